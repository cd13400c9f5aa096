"""Scales for the rows and columns that bring the matrices' entries near 1."""

from collections.abc import Callable

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer, ones_like
from hyperjax._linalg.operators import Entries, Operator, diagonal_of, entrywise, rescale, stored
from hyperjax._platform.loops import repeat
from hyperjax._prepare.program import Program

_GEOMETRIC_PASSES = 10
_NORM_PASSES = 4
# A geometric mean hears every entry alike, so high powers of small numbers would swamp it.
_NEGLIGIBLE = 1e-6


def _heard(sizes: Operator, row_sums: Array, column_sums: Array) -> Operator:
    """The sizes, without those that are negligible both in their row and in their column."""
    own = stored(sizes)
    in_row = stored(rescale(sizes, 1 / row_sums, 1 + 0 * column_sums))
    in_column = stored(rescale(sizes, 1 + 0 * row_sums, 1 / column_sums))
    kept = xp.where((in_row > _NEGLIGIBLE) | (in_column > _NEGLIGIBLE), own, 0)
    return entrywise(lambda _: kept, sizes)


def _used_rows(program: Program) -> tuple[Operator, Callable[..., Array], Callable[..., Array]]:
    """G, its `by_block`, and the way back. A large sparse LMI goes without its empty rows."""
    G, cone = program.G, program.cone
    if (
        not isinstance(G, Entries)
        or xp.traced(G.values, G.rows)
        or not 0 < 4 * G.rows.size < cone.dim
    ):
        return G, cone.by_block, lambda rows: rows
    (used, rows), first = (
        np.unique(G.rows, return_inverse=True),
        cone.by_block(np.arange(cone.dim), "min"),
    )
    blocks, starts, owner = np.unique(first[used], return_index=True, return_inverse=True)

    def by_block(values: Array, reduction: str) -> Array:
        return (np.add if reduction == "sum" else np.maximum).reduceat(values, starts)[owner]

    def spread(scales: Array) -> Array:
        return xp.put(np.ones(cone.dim), blocks, scales[starts]).take(first)

    return Entries(G.values, rows, G.columns, (used.size, G.shape[1])), by_block, spread


def equilibrate(program: Program) -> tuple[Array, Array, Array]:
    """Scales for A's rows, G's rows and the columns.

    Geometric means come first, since they undo whatever units the user chose. They give tiny
    entries too much say, so passes on the Euclidean norms follow. P enters as one more row: the
    roots of its diagonal.
    """
    dtype, (G, by_block, spread) = program.c.dtype, _used_rows(program)
    matrices: list[Operator] = [G, program.A]
    if program.P is not None:
        matrices.append(xp.sqrt(diagonal_of(program.P))[None])

    def each(function: Callable[[Array], Array]) -> list[Operator]:
        return [entrywise(function, matrix) for matrix in matrices]

    def across(parts: list[Operator], columns: Array, reduction: str = "sum") -> list[Array]:
        of_G, *rest = (part @ columns for part in parts)
        return [by_block(of_G, reduction), *rest]

    def down(parts: list[Operator], rows: list[Array]) -> Array:
        return sum(part.T @ own for part, own in zip(parts, rows, strict=True) if own.size)

    wide, high = ones_like(program.c), [np.ones(M.shape[0], dtype) for M in matrices]
    if has_tracer(matrices):
        wide, high = xp.staged((wide, high))
    sizes = each(abs)
    heard = [_heard(M, M @ wide, down(sizes, high)) for M in sizes]
    ones = [entrywise(lambda v: (v > 0).astype(dtype), M) for M in heard]
    logs = [entrywise(lambda v: xp.log(xp.where(v > 0, v, 1)), M) for M in heard]
    row_logs, row_counts = across(logs, wide), [xp.maximum(v, 1) for v in across(ones, wide)]
    column_logs, column_counts = down(logs, high), xp.maximum(down(ones, high), 1)

    def geometric(_: int, scales: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        sums = zip(row_logs, across(ones, scales[1]), row_counts, strict=True)
        rows = [-(own + others) / count for own, others, count in sums]
        return rows, -(column_logs + down(ones, rows)) / column_counts

    def damped(square: Array, total: Array) -> Array:
        return square / xp.sqrt(xp.where(total > 0, square * total, 1))

    def by_norm(_: int, scales: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        """It works on the scales' squares."""
        rows, columns = scales
        totals = across(squares, columns, "max")
        return list(map(damped, rows, totals)), damped(columns, down(squares, rows))

    squares = each(xp.square)
    scales = repeat(_GEOMETRIC_PASSES, geometric, ([0 * v for v in high], 0 * wide))
    scales = repeat(_NORM_PASSES, by_norm, jax.tree.map(lambda v: xp.exp(2 * v), scales))
    (rows, equalities, *_), columns = jax.tree.map(xp.sqrt, scales)
    return equalities, spread(rows), columns
