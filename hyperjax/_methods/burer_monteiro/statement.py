"""Read a problem as: minimise C·X over PSD X with 𝒜(X) = b, or ≤ b in some rows.

Its dual has S = C + 𝒜ᵀy PSD. For a *variable*, X is the slack s and S is z. For an *LMI*, X is z,
S is s, and y is x. The reading depends on patterns alone, so the numbers may be traced.

The checks see a *summary*: the user's own rows and columns where a constraint touches the matrix,
and one row for the product of C with all other entries. Those hold exactly, by their construction.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._cones.base import Cone
from hyperjax._cones.interface.stacked import StackedCone, stack_of
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.psd.cone import Semidefinite
from hyperjax._cones.second_order.cone import SecondOrder
from hyperjax._linalg.operators import as_operator
from hyperjax._linalg.sparse import Pattern, Sparse, as_sparse, stack
from hyperjax._methods.burer_monteiro.places import Shape
from hyperjax._model.problem import Problem
from hyperjax._prepare.program import Program


class Unsuited(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            'method="burer-monteiro" takes a linear objective and one PSD or HermitianPSD block '
            "whose trace the constraints fix or bound: either a matrix variable with linear "
            "equalities and inequalities, or an LMI with no equalities and at most one bound on "
            f'each variable. Here {reason}; pass method="auto"'
        )


class Outline(NamedTuple):
    """What the cone alone shows."""

    cone: Cone  # the matrix block
    shape: Shape
    block: slice  # its rows
    plain: Array  # the rows that are inequalities


class Variables(NamedTuple):
    """How a matrix variable's slack gives x. Each entry of x is in one row of the block."""

    rows: Array
    entries: Array  # of G there
    shares: Array  # x = shares · (s − h)[rows]


class Statement(NamedTuple):
    outline: Outline
    lmi: bool
    cost: Array  # C, packed
    positions: Array  # of the entries that constraints touch, with all of the diagonal
    A: Sparse  # on those entries
    b: Array
    floor: Array  # of y: −∞ for an equality
    signs: Array  # what turns y into the user's
    summary: Program  # its rows are the touched entries, all the others, and the inequalities
    variables: Variables | None = None  # None for an LMI, or if x is s
    pinned: Array = np.zeros(0, int)  # the touched entries of a variable that h alone gives


def outline_of(problem: Problem) -> Outline:
    if problem._P is not None:
        raise Unsuited("the objective has a P")
    blocks, linear_map = problem.cone._lower()
    curved = [k for k, block in enumerate(blocks) if not block._block.separable]
    if (
        linear_map is not None
        or len(curved) != 1
        or not isinstance(blocks[curved[0]], Semidefinite)
    ):
        raise Unsuited(f"the cone is {problem.cone!r}")
    cone, start = blocks[curved[0]], sum(block.dim for block in blocks[: curved[0]])
    plain = np.append(np.arange(start), np.arange(start + cone.dim, problem.cone.dim))
    shape = Shape(cone.degree, cone._hermitian)
    return Outline(cone, shape, slice(start, start + cone.dim), plain)


def read(problem: Problem, outline: Outline, everything: bool) -> Statement:
    """With `everything`, the summary has every entry, and so all of x."""
    A = _no_rows(problem.c.size) if problem._A is None else _nonzero(problem._A)
    b, always = np.zeros(0) if problem.b is None else problem.b, outline.shape.starts()[:-1]
    if problem._G is None and outline.plain.size:
        raise Unsuited("x has entries outside the matrix")
    whole = np.arange(outline.shape.dim) if everything else always
    if problem._G is None:
        nothing = _no_rows(problem.c.size), np.zeros(0)
        return _of_variable(problem, outline, (A, b), nothing, None, whole)

    G, h, rows = _nonzero(problem._G), problem.h, outline.plain
    if not xp.traced(h):
        if not np.isfinite(h[outline.block]).all():
            raise ValueError(
                "h may be infinite only in a Nonnegative block; remove that constraint"
            )
        outline = outline._replace(plain=(rows := rows[h[rows] < np.inf]))
    plain, live = _rows(G, rows), h[rows] < np.inf
    plain = Sparse(xp.where(live[plain.pattern.rows], plain.values, 0), plain.pattern)
    inequalities, G = (plain, xp.where(live, h[rows], 1)), _rows(G, outline.block)
    once = (np.bincount(G.pattern.columns, minlength=G.shape[1]) == 1).all()
    bounds = _are_bounds(plain.pattern)
    if once and (b.size or not bounds or _is_rather_a_variable(G.pattern, plain.pattern, always)):
        return _of_variable(problem, outline, (A, b), inequalities, _variables(G), whole)
    if b.size:
        hint = " (a traced G shows that only if it is sparse)" * xp.traced(problem._G)
        raise Unsuited(
            f"there are equalities, but not each variable is one entry of the block{hint}"
        )
    if not bounds:
        raise Unsuited("the LMI has other inequalities beside it")
    return _of_lmi(problem, outline, G, inequalities, always)


def _is_rather_a_variable(block: Pattern, bounds: Pattern, diagonal: Array) -> bool:
    """Where each variable is one entry, both readings hold. This one must bound the trace."""
    free = np.zeros(block.shape[0], bool)
    free[block.rows] = True
    fewer = free.size - free.sum() + bounds.shape[0] < block.shape[1] == free.sum()
    free[block.rows[np.isin(block.columns, bounds.columns)]] = False
    return bool(fewer and not free[diagonal].any())


def _variables(G: Sparse) -> Variables:
    order = np.empty(G.shape[1], np.int32)
    order[G.pattern.columns] = np.arange(order.size, dtype=np.int32)
    rows, entries = G.pattern.rows[order], xp.take(G.values, order)
    squares = xp.sum_by(entries**2, rows, G.shape[0])
    return Variables(rows, entries, -entries / xp.take(squares, rows))


def _of_variable(
    problem: Problem,
    outline: Outline,
    equalities: tuple[Sparse, Array],
    inequalities: tuple[Sparse, Array],
    variables: Variables | None,
    always: Array,
) -> Statement:
    (A, b), (plain, limits), c, dim = equalities, inequalities, problem.c, outline.shape.dim
    M, bare = stack([A, plain]), np.zeros(0, int)
    columns: Array
    if variables is None:
        cost, columns = c, np.union1d(always, M.pattern.columns)
        own, positions = Variables(columns, -np.ones(columns.size), np.ones(columns.size)), columns
        h, others = np.zeros(columns.size), 0.0
    else:
        cost = xp.sum_by(variables.shares * c, variables.rows, dim)
        counts, h = np.bincount(variables.rows, minlength=dim), problem.h[outline.block]
        _require_symmetry(c, M, cost, variables, counts)
        touched, bare = counts == 0, np.flatnonzero(counts == 0)
        touched[always] = touched[variables.rows[M.pattern.columns]] = True
        positions, columns = np.flatnonzero(touched), np.flatnonzero(touched[variables.rows])
        own = Variables(*(v[columns] for v in variables))
        h, others = h[positions], xp.where(touched, 0, h) @ cost

    t, k, p = positions.size, columns.size, b.size
    at: Array = positions.searchsorted(own.rows)
    among = columns.searchsorted(M.pattern.columns)
    narrow = Sparse(M.values, Pattern(M.pattern.rows, among, (M.shape[0], k + 1)))
    places = Pattern(np.append(at, t), np.arange(k + 1), (t + 1, k + 1))
    G = stack([Sparse(xp.append(own.entries, -1.0), places), _rows(narrow, slice(p, M.shape[0]))])
    sides = xp.concatenate([xp.append(h, others), limits])
    summary = _summary(
        problem, xp.append(c[columns], 1.0), _rows(narrow, slice(0, p)), b, G, sides, t
    )

    values, pins = M.values * xp.take(own.shares, among), positions.searchsorted(bare)
    on_entries = Sparse(values, Pattern(M.pattern.rows, at[among], (M.shape[0], t)))
    pinned = Sparse(np.ones(pins.size), Pattern(np.arange(pins.size), pins, (pins.size, t)))
    sides = xp.concatenate([xp.concatenate([b, limits]) + on_entries @ h, h[pins]])
    floor = np.repeat([-np.inf, 0.0, -np.inf], [p, limits.size, pins.size])
    constraints = stack([on_entries, pinned]), sides, floor, np.ones(floor.size)
    return Statement(outline, False, cost, positions, *constraints, summary, variables, pins)


def _require_symmetry(c: Array, M: Sparse, cost: Array, own: Variables, counts: Array) -> None:
    """Two variables may share an entry, as in a square matrix of CVXPY, if nothing parts them."""
    if counts.max() <= 1:
        return
    apart = has_tracer((c, own)) or (counts[own.rows[M.pattern.columns]] > 1).any()
    if apart or (abs(c + own.entries * cost[own.rows]) > 64 * xp.eps(c) * abs(c)).any():
        raise Unsuited("several variables share an entry of the matrix, which should be symmetric")


def _of_lmi(
    problem: Problem, outline: Outline, G: Sparse, inequalities: tuple[Sparse, Array], always: Array
) -> Statement:
    (plain, limits), c, h = inequalities, problem.c, problem.h[outline.block]
    positions = np.union1d(always, G.pattern.rows)
    at, t, columns = positions.searchsorted(G.pattern.rows), positions.size, G.pattern.columns
    narrow = Sparse(G.values, Pattern(at, columns, (t + 1, c.size)))
    sides = xp.concatenate([xp.append(h[positions], 1.0), limits])
    summary = _summary(problem, c, _no_rows(c.size), np.zeros(0), stack([narrow, plain]), sides, t)

    bounded, slopes = plain.pattern.columns, plain.values
    signs = xp.put(np.ones(c.size), bounded, xp.where(slopes > 0, -1.0, 1.0))
    least = xp.where(slopes == 0, -np.inf, -limits[plain.pattern.rows] / abs(slopes))
    floor = xp.put(np.full(c.size, -np.inf), bounded, least)
    A = Sparse(-G.values * xp.take(signs, columns), Pattern(columns, at, (c.size, t)))
    return Statement(outline, True, h, positions, A, signs * c, floor, signs, summary)


def _summary(
    problem: Problem, c: Array, A: Sparse, b: Array, G: Sparse, h: Array, touched: int
) -> Program:
    """The checks ask of its cone only which rows form a block. R and a factor show the rest."""
    cones = [SecondOrder(touched + 1), *([Nonnegative(k)] if (k := h.size - touched - 1) else [])]
    cone, offset = StackedCone(tuple(map(stack_of, cones))), problem.sign * problem.offset
    return Program(c, as_operator(A), b, as_operator(G), h, offset, cone)


def _are_bounds(rows: Pattern) -> bool:
    """Whether each row has one variable, and no variable two rows."""
    return rows.shape[0] == rows.rows.size == len(set(rows.rows)) == len(set(rows.columns))


def _no_rows(width: int) -> Sparse:
    return Sparse(np.zeros(0), Pattern([], [], (0, width)))


def _nonzero(matrix: Any) -> Sparse:
    """Without the entries that are known to be zero."""
    if not isinstance(matrix, Sparse):
        return as_sparse(matrix if xp.traced(matrix) else scipy.sparse.csr_array(matrix))
    if xp.traced(matrix.values) or (kept := matrix.values != 0).all():
        return matrix
    pattern = Pattern(matrix.pattern.rows[kept], matrix.pattern.columns[kept], matrix.shape)
    return Sparse(matrix.values[kept], pattern)


def _rows(matrix: Sparse, wanted: Any) -> Sparse:
    """Those of a slice, or of sorted indices."""
    rows, (height, width) = matrix.pattern.rows, matrix.shape
    if not isinstance(wanted, slice):
        kept = np.flatnonzero(np.isin(rows, wanted))
        rows, height = wanted.searchsorted(rows[kept]), wanted.size
    elif wanted.stop - wanted.start == height:
        return matrix
    else:
        kept = np.flatnonzero((wanted.start <= rows) & (rows < wanted.stop))
        rows, height = rows[kept] - wanted.start, wanted.stop - wanted.start
    return Sparse(matrix.values[kept], Pattern(rows, matrix.pattern.columns[kept], (height, width)))
