"""Switch off idle rows, and equilibrate. Concrete data stays in NumPy, and compiles nothing."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hyperjax._backend.arrays import Array, has_tracer, namespace
from hyperjax._backend.operators import Operator, diagonal_of, entrywise, rescale, stored
from hyperjax._cones.stacked import StackedCone
from hyperjax._prepare.program import Program, Units, separable_rows

_GEOMETRIC_PASSES = 10
_NORM_PASSES = 4
# A geometric mean hears every entry alike, so high powers of small numbers would swamp it.
_NEGLIGIBLE = 1e-6


def _repeat(count: int, body: Callable[[Any], Any], carry: Any) -> Any:
    if has_tracer(carry):
        return jax.lax.fori_loop(0, count, lambda _, carry: body(carry), carry)
    for _ in range(count):
        carry = body(carry)
    return carry


def _switch_off(program: Program, live: Array) -> Program:
    """Replace the rows that are not `live` by 0 ≤ 1. Shapes stay, so this works on traced data."""
    xp = namespace(program, live)
    if xp is np and live.all():
        return program
    G = rescale(program.G, live.astype(program.c.dtype), xp.ones_like(program.c))
    return replace(program, G=G, h=xp.where(live, program.h, 1))


def _live_rows(program: Program) -> Array:
    """False for an inequality that cannot bind: h = ∞, or it holds and its variables are fixed.

    Such a row would otherwise leave the problem without an interior. A variable is fixed by an
    equality in which it is the only one not yet fixed.
    """
    xp, separable = namespace(program), separable_rows(program.cone)
    if not separable.any():
        return xp.ones(separable.size, bool)
    A, dtype = program.A, program.c.dtype
    in_A, in_G = (entrywise(lambda v: (v != 0).astype(dtype), M) for M in (A, program.G))

    def fix(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        loose, x, single = carry
        weight = entrywise(xp.square, A).T @ single.astype(dtype)
        found = (loose > 0) & (weight > 0)
        value = A.T @ xp.where(single, program.b - A @ x, 0) / xp.where(found, weight, 1)
        loose = xp.where(found, 0, loose)
        return loose, xp.where(found, value, x), (in_A @ loose == 1) & found.any()

    loose = xp.ones_like(program.c)
    carry = (loose, xp.zeros_like(loose), in_A @ loose == 1)
    if xp is np:
        while carry[2].any():
            carry = fix(carry)
    elif A.shape[0]:
        carry = jax.lax.while_loop(lambda carry: carry[2].any(), fix, carry)
    settled = (in_G @ carry[0] == 0) & (program.slack(carry[1]) >= 0)
    return ~(separable & (settled | (program.h == np.inf)))


@np.errstate(all="ignore")
def presolve(program: Program, uniformly: bool = False) -> tuple[Program, Units]:
    """`uniformly`, all of x and s have the size of h as their unit, which keeps lengths."""
    xp = namespace(program)
    if uniformly:
        size = _typical(program.h)
        unit = power_of_two(xp.where(size > 0, size, xp.ones_like(size)))
        x, s = (xp.full_like(v, unit) for v in (program.c, program.h))
        return replace(program, h=program.h / unit), Units(x, program.b, s, unit**2, s > 0)
    live = _live_rows(program)
    program = _switch_off(program, live)
    equalities, rows, columns = map(power_of_two, _equilibrate(program))
    sides = (equalities * program.b, xp.where(live, rows * program.h, 0))
    primal, dual = _typical(*sides), _typical(columns * program.c)
    if program.P is not None:
        # With no right-hand side, the size of x is that of the unconstrained minimiser.
        stiffness = _typical(columns**2 * diagonal_of(program.P))
        primal = xp.where((primal == 0) & (stiffness > 0), dual / stiffness, primal)
        dual = xp.maximum(dual, stiffness * primal)
    primal, dual = (power_of_two(xp.where(v > 0, v, xp.ones_like(v))) for v in (primal, dual))
    units = Units(columns * primal, primal / equalities, primal / rows, primal * dual, live)
    return in_units(program, units), units


def in_units(program: Program, units: Units) -> Program:
    """The scaled program. It is linear in the data."""
    program = _switch_off(program, units.live_rows)
    return Program(
        c=program.c * units.x / units.objective,
        A=rescale(program.A, 1 / units.equality, units.x),
        b=program.b / units.equality,
        G=rescale(program.G, 1 / units.s, units.x),
        h=namespace(program, units).where(units.live_rows, program.h / units.s, 1),
        offset=program.offset / units.objective,
        cone=program.cone,
        P=None if program.P is None else rescale(program.P, units.x / units.objective, units.x),
    )


def power_of_two(values: Array) -> Array:
    xp = namespace(values)
    return xp.ldexp(xp.ones_like(values), xp.round(xp.log2(values)).astype(np.int32))


def _typical(*vectors: Array) -> Array:
    """The mean size of the entries that are not zero; 0 if there are none."""
    count = namespace(vectors).maximum(sum((v != 0).sum() for v in vectors), 1)
    return (sum(abs(v).sum() for v in vectors) / count).astype(vectors[0].dtype)


def _by_block(cone: StackedCone, values: Array, reduction: str) -> Array:
    """Rows of one block must share a scale, unless each is a cone of its own."""
    xp, pieces = namespace(values), []
    for stack, piece in zip(cone.stacks, cone.pieces(values), strict=True):
        if not stack.block._separable:
            piece = xp.broadcast_to(getattr(piece, reduction)(axis=1)[:, None], piece.shape)
        pieces.append(piece.ravel())
    return xp.concatenate(pieces) if len(pieces) > 1 else pieces[0]


def _heard(sizes: Operator, row_sums: Array, column_sums: Array) -> Operator:
    """The sizes, without those that are negligible both in their row and in their column."""
    xp, own = namespace(sizes), stored(sizes)
    in_row = stored(rescale(sizes, 1 / row_sums, xp.ones_like(column_sums)))
    in_column = stored(rescale(sizes, xp.ones_like(row_sums), 1 / column_sums))
    kept = xp.where((in_row > _NEGLIGIBLE) | (in_column > _NEGLIGIBLE), own, 0)
    return entrywise(lambda _: kept, sizes)


def _equilibrate(program: Program) -> tuple[Array, Array, Array]:
    """Scales for A's rows, G's rows and the columns.

    Geometric means come first, since they undo whatever units the user chose. They give tiny
    entries too much say, so passes on the Euclidean norms follow. P enters as one more row: the
    roots of its diagonal.
    """
    xp, cone, dtype = namespace(program), program.cone, program.c.dtype
    matrices: list[Operator] = [program.G, program.A]
    if program.P is not None:
        matrices.append(xp.sqrt(diagonal_of(program.P))[None])

    def each(function: Callable[[Array], Array]) -> list[Operator]:
        return [entrywise(function, matrix) for matrix in matrices]

    def across(parts: list[Operator], columns: Array, reduction: str = "sum") -> list[Array]:
        of_G, *rest = (part @ columns for part in parts)
        return [_by_block(cone, of_G, reduction), *rest]

    def down(parts: list[Operator], rows: list[Array]) -> Array:
        return sum(part.T @ own for part, own in zip(parts, rows, strict=True) if own.size)

    wide, high = xp.ones_like(program.c), [xp.ones(M.shape[0], dtype) for M in matrices]
    sizes = each(abs)
    heard = [_heard(M, M @ wide, down(sizes, high)) for M in sizes]
    ones = [entrywise(lambda v: (v > 0).astype(dtype), M) for M in heard]
    logs = [entrywise(lambda v: xp.log(xp.where(v > 0, v, 1)), M) for M in heard]
    row_logs, row_counts = across(logs, wide), [xp.maximum(v, 1) for v in across(ones, wide)]
    column_logs, column_counts = down(logs, high), xp.maximum(down(ones, high), 1)

    def geometric(scales: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        sums = zip(row_logs, across(ones, scales[1]), row_counts, strict=True)
        rows = [-(own + others) / count for own, others, count in sums]
        return rows, -(column_logs + down(ones, rows)) / column_counts

    def damped(square: Array, total: Array) -> Array:
        return square / xp.sqrt(xp.where(total > 0, square * total, 1))

    def by_norm(scales: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        """It works on the scales' squares."""
        rows, columns = scales
        totals = across(squares, columns, "max")
        return list(map(damped, rows, totals)), damped(columns, down(squares, rows))

    squares = each(xp.square)
    scales = _repeat(_GEOMETRIC_PASSES, geometric, ([0 * v for v in high], 0 * wide))
    scales = _repeat(_NORM_PASSES, by_norm, jax.tree.map(lambda v: xp.exp(2 * v), scales))
    (rows, equalities, *_), columns = jax.tree.map(xp.sqrt, scales)
    return equalities, rows, columns
