"""Read the user's problem as: minimise C·X over PSD X with 𝒜(X) = b, or ≤ b in some rows.

The dual of that has the PSD slack S = C + 𝒜ᵀy. The user's problem minimises c·x subject to A x = b
and s = h − G x in the cone, with the duals y and z. It can be read in two ways:

- as a *matrix variable*, if each entry of x is in one row of the PSD block. X is then the user's
  slack s, and S is z.
- as an *LMI*, if there are no equalities. X is then the user's dual z, S is s, and y is x.

Each y has a *floor*, which is its lower bound: −∞ for an equality, and 0 for an inequality. A bound
on an LMI's variable may give any finite floor. That row is an inequality too, and it adds
floor·(𝒜(X) − b) to the objective C·X. The dual maximises −b·y in every case.

The reading depends on patterns alone, so the numbers may be traced.

A *touched* entry of the packed X is one on the diagonal or in some constraint. The usual checks of
a point never see the whole problem, but a *summary* of it. That is a `Program` with the user's rows
and columns for the touched entries, and one row for the product of C with all the other entries.
Those others need no check, since they hold exactly by their construction.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Indices, Matrix, Vector, has_tracer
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

# The costs of variables that share an entry count as symmetric within this many units of rounding.
_SYMMETRY_ROUNDING = 64


class Unsuited(ValueError):
    """The problem is not of a form that this method takes. "auto" then goes on to another."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            'method="burer-monteiro" takes a linear objective and one PSD or HermitianPSD block '
            "whose trace the constraints fix or bound: either a matrix variable with linear "
            "equalities and inequalities, or an LMI with no equalities and at most one bound on "
            f'each variable. Here {reason}; pass method="auto"'
        )


class Outline(NamedTuple):
    """What the cone alone shows: where the matrix block is, and which rows are inequalities."""

    cone: Cone  # the matrix block
    shape: Shape
    block: slice  # the matrix block's rows of G and h
    plain: Indices  # the rows of G and h that are scalar inequalities


class Variables(NamedTuple):
    """How a matrix variable's slack gives x. Each field has one entry for each entry of x."""

    rows: Indices  # the one row of the block that the variable is in
    coefficients: Vector  # G's entry there
    from_slack: Vector  # x = from_slack · (s − h)[rows]


class Statement(NamedTuple):
    """The problem in this method's form, still in the user's units.

    A matrix variable's constraints are the user's equalities, then the inequalities, and then one
    equality for each pinned entry. An LMI has one constraint for each of the user's variables.
    """

    outline: Outline
    lmi: bool
    cost: Vector  # C, packed
    positions: Indices  # of the touched entries in the packed X, sorted
    A: Sparse  # 𝒜, with a column for each touched entry
    b: Vector
    floor: Vector  # the lower bound on each y: −∞ for an equality
    signs: Vector  # ±1, which turns y into the user's
    summary: Program  # its cone's rows are the touched entries, all the others, the inequalities
    variables: Variables | None = None  # None for an LMI, or if x is s
    # The entries of a matrix variable that have no x, so that h fixes them. It indexes `positions`.
    pinned: Indices = np.zeros(0, int)


def outline_of(problem: Problem) -> Outline:
    """Locate the one matrix block, or raise `Unsuited`. This does not look at A or G."""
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
    cone = blocks[curved[0]]
    start = sum(block.dim for block in blocks[: curved[0]])
    stop = start + cone.dim
    return Outline(
        cone=cone,
        shape=Shape(cone.degree, cone._hermitian),
        block=slice(start, stop),
        plain=np.append(np.arange(start), np.arange(stop, problem.cone.dim)),
    )


def read_statement(problem: Problem, outline: Outline, touch_all: bool) -> Statement:
    """Read the problem as a matrix variable or as an LMI, or raise `Unsuited`.

    With `touch_all`, every entry of a matrix variable counts as touched. The summary then has all
    of x, as `keep_iterates` needs.
    """
    A = _no_rows(problem.c.size) if problem._A is None else _without_zeros(problem._A)
    b = np.zeros(0) if problem.b is None else problem.b
    if problem._G is None and outline.plain.size:
        raise Unsuited("x has entries outside the matrix")
    diagonal = outline.shape.diagonal_positions()
    always_touched = np.arange(outline.shape.dim) if touch_all else diagonal
    if problem._G is None:
        no_inequalities = _no_rows(problem.c.size), np.zeros(0)
        return _read_variable(problem, outline, (A, b), no_inequalities, None, always_touched)

    G, h = _without_zeros(problem._G), problem.h
    if not xp.traced(h):
        if not np.isfinite(h[outline.block]).all():
            raise ValueError(
                "h may be infinite only in a Nonnegative block; remove that constraint"
            )
        outline = outline._replace(plain=outline.plain[h[outline.plain] < np.inf])
    inequalities = _inequalities(G, h, outline.plain)
    inequality_pattern = inequalities[0].pattern
    G = _select_rows(G, outline.block)

    can_be_variable = (np.bincount(G.pattern.columns, minlength=G.shape[1]) == 1).all()
    only_bounds = _are_bounds(inequality_pattern)
    can_be_lmi = only_bounds and not b.size
    if can_be_variable and (
        not can_be_lmi or _is_better_as_variable(G.pattern, inequality_pattern, diagonal)
    ):
        return _read_variable(problem, outline, (A, b), inequalities, _variables(G), always_touched)
    if b.size:
        hint = " (a traced G shows that only if it is sparse)" * xp.traced(problem._G)
        raise Unsuited(
            f"there are equalities, but not each variable is one entry of the block{hint}"
        )
    if not only_bounds:
        raise Unsuited("the LMI has other inequalities beside it")
    return _read_lmi(problem, outline, G, inequalities)


def _inequalities(G: Sparse, h: Vector, rows: Indices) -> tuple[Sparse, Vector]:
    """Return these rows of G and h. A trace cannot drop a row with h = ∞, so it becomes 0 ≤ 1."""
    matrix = _select_rows(G, rows)
    finite = h[rows] < np.inf
    matrix = Sparse(xp.where(finite[matrix.pattern.rows], matrix.values, 0), matrix.pattern)
    return matrix, xp.where(finite, h[rows], 1)


def _is_better_as_variable(block: Pattern, bounds: Pattern, diagonal: Indices) -> bool:
    """Choose between the two readings, where both hold.

    The matrix variable is taken if it has fewer constraints, no two variables share an entry, and
    each diagonal entry is fixed or has a bound. Without the last, nothing would bound the trace.
    """
    entry_count, variable_count = block.shape
    is_free = np.zeros(entry_count, bool)
    is_free[block.rows] = True
    # A matrix variable has a constraint for each fixed entry and each bound. An LMI has one for
    # each variable.
    constraint_count = entry_count - is_free.sum() + bounds.shape[0]
    has_fewer_constraints = constraint_count < variable_count
    shares_no_entry = variable_count == is_free.sum()
    is_free[block.rows[np.isin(block.columns, bounds.columns)]] = False
    return bool(has_fewer_constraints and shares_no_entry and not is_free[diagonal].any())


def _variables(G: Sparse) -> Variables:
    """Invert s = h − G x, for a G with one entry in each column.

    Where several variables share a row, the x of least norm is taken.
    """
    by_column = np.empty(G.shape[1], np.int32)
    by_column[G.pattern.columns] = np.arange(by_column.size, dtype=np.int32)
    rows = G.pattern.rows[by_column]
    coefficients = xp.take(G.values, by_column)
    row_squares = xp.sum_by(coefficients**2, rows, G.shape[0])
    return Variables(rows, coefficients, from_slack=-coefficients / xp.take(row_squares, rows))


def _read_variable(
    problem: Problem,
    outline: Outline,
    equalities: tuple[Sparse, Vector],
    inequalities: tuple[Sparse, Vector],
    variables: Variables | None,
    always_touched: Indices,
) -> Statement:
    """Read the problem with X as the block's slack. `variables` is None if x is that slack.

    It finds the touched entries, builds the summary on their variables, and then substitutes
    x = from_slack · (X − h) in the user's constraints to get 𝒜 and b.
    """
    A, b = equalities
    inequality_matrix, limits = inequalities
    c, dim = problem.c, outline.shape.dim
    M = stack([A, inequality_matrix])  # all the user's linear constraints on x

    # `positions` are the touched entries, and `columns` the variables in them, which are `kept`.
    columns: Indices
    if variables is None:
        cost = c
        positions = columns = np.union1d(always_touched, M.pattern.columns)
        kept = Variables(columns, -np.ones(columns.size), np.ones(columns.size))
        pinned_positions = np.zeros(0, int)
        h = np.zeros(columns.size)
        untouched_constant = 0.0
    else:
        cost = xp.sum_by(variables.from_slack * c, variables.rows, dim)
        variable_counts = np.bincount(variables.rows, minlength=dim)
        h = problem.h[outline.block]
        _require_symmetry(c, M, cost, variables, variable_counts)
        touched = variable_counts == 0
        pinned_positions = np.flatnonzero(touched)
        touched[always_touched] = True
        touched[variables.rows[M.pattern.columns]] = True
        positions = np.flatnonzero(touched)
        columns = np.flatnonzero(touched[variables.rows])
        kept = Variables(*(field[columns] for field in variables))
        untouched_constant = xp.where(touched, 0, h) @ cost
        h = h[positions]
    touched_count, kept_count, equality_count = positions.size, columns.size, b.size
    kept_rows: Indices = positions.searchsorted(kept.rows)  # among the touched entries
    M_columns = columns.searchsorted(M.pattern.columns)  # among the kept variables

    # The summary has one more variable, whose cost is 1: the sum of c·x over those not kept. Its
    # block has one more row, whose slack is the product of C with the untouched entries.
    narrow_M = Sparse(M.values, Pattern(M.pattern.rows, M_columns, (M.shape[0], kept_count + 1)))
    block_pattern = Pattern(
        np.append(kept_rows, touched_count),
        np.arange(kept_count + 1),
        (touched_count + 1, kept_count + 1),
    )
    block_G = Sparse(xp.append(kept.coefficients, -1.0), block_pattern)
    summary = _summary(
        problem,
        c=xp.append(c[columns], 1.0),
        A=_select_rows(narrow_M, slice(0, equality_count)),
        b=b,
        G=stack([block_G, _select_rows(narrow_M, slice(equality_count, M.shape[0]))]),
        h=xp.concatenate([xp.append(h, untouched_constant), limits]),
        touched_count=touched_count,
    )

    M_on_entries = Sparse(
        M.values * xp.take(kept.from_slack, M_columns),
        Pattern(M.pattern.rows, kept_rows[M_columns], (M.shape[0], touched_count)),
    )
    pinned = positions.searchsorted(pinned_positions)
    pinning_rows = Sparse(
        np.ones(pinned.size), Pattern(np.arange(pinned.size), pinned, (pinned.size, touched_count))
    )
    right_sides = xp.concatenate([xp.concatenate([b, limits]) + M_on_entries @ h, h[pinned]])
    floor = np.repeat([-np.inf, 0.0, -np.inf], [equality_count, limits.size, pinned.size])
    return Statement(
        outline=outline,
        lmi=False,
        cost=cost,
        positions=positions,
        A=stack([M_on_entries, pinning_rows]),
        b=right_sides,
        floor=floor,
        signs=np.ones(floor.size),
        summary=summary,
        variables=variables,
        pinned=pinned,
    )


def _require_symmetry(
    c: Vector, M: Sparse, cost: Vector, variables: Variables, variable_counts: Indices
) -> None:
    """Raise `Unsuited` if the problem can tell apart two variables that share an entry.

    CVXPY's square matrices have such pairs. They are harmless if no constraint in M uses them, and
    if their costs are those of one cost on the entry. Traced costs cannot be checked.
    """
    if variable_counts.max() <= 1:
        return
    if (
        has_tracer((c, variables))
        or (variable_counts[variables.rows[M.pattern.columns]] > 1).any()
        or (
            abs(c + variables.coefficients * cost[variables.rows])
            > _SYMMETRY_ROUNDING * xp.eps(c) * abs(c)
        ).any()
    ):
        raise Unsuited("several variables share an entry of the matrix, which should be symmetric")


def _read_lmi(
    problem: Problem, outline: Outline, G: Sparse, bounds: tuple[Sparse, Vector]
) -> Statement:
    """Read the problem with X as the block's dual. G has the block's rows alone.

    S = h − G x gives C = h, 𝒜 = −Gᵀ and b = c. A bound on x becomes the floor of its y, so a
    variable with an upper bound changes sign.
    """
    bound_matrix, limits = bounds
    c, h = problem.c, problem.h[outline.block]
    positions = np.union1d(outline.shape.diagonal_positions(), G.pattern.rows)
    touched_count = positions.size
    G_rows = positions.searchsorted(G.pattern.rows)  # among the touched entries
    G_columns = G.pattern.columns

    # The summary's extra row has the slack 1, and its dual is C·X over the untouched entries.
    block_G = Sparse(G.values, Pattern(G_rows, G_columns, (touched_count + 1, c.size)))
    summary = _summary(
        problem,
        c=c,
        A=_no_rows(c.size),
        b=np.zeros(0),
        G=stack([block_G, bound_matrix]),
        h=xp.concatenate([xp.append(h[positions], 1.0), limits]),
        touched_count=touched_count,
    )

    bounded, slopes = bound_matrix.pattern.columns, bound_matrix.values
    signs = xp.put(np.ones(c.size), bounded, xp.where(slopes > 0, -1.0, 1.0))
    lower_bounds = xp.where(slopes == 0, -np.inf, -limits[bound_matrix.pattern.rows] / abs(slopes))
    A = Sparse(
        -G.values * xp.take(signs, G_columns), Pattern(G_columns, G_rows, (c.size, touched_count))
    )
    return Statement(
        outline=outline,
        lmi=True,
        cost=h,
        positions=positions,
        A=A,
        b=signs * c,
        floor=xp.put(np.full(c.size, -np.inf), bounded, lower_bounds),
        signs=signs,
        summary=summary,
    )


def _summary(
    problem: Problem, c: Vector, A: Sparse, b: Vector, G: Sparse, h: Vector, touched_count: int
) -> Program:
    """Build the summary from its data.

    Its second-order cone is only a placeholder, which tells the checks that those rows form one
    block. They never test membership in it: X = R Rᴴ is PSD, and a Cholesky factor shows that S is.
    """
    cones: list[Cone] = [SecondOrder(touched_count + 1)]
    inequality_count = h.size - touched_count - 1
    if inequality_count:
        cones.append(Nonnegative(inequality_count))
    return Program(
        c=c,
        A=as_operator(A),
        b=b,
        G=as_operator(G),
        h=h,
        offset=problem.sign * problem.offset,
        cone=StackedCone(tuple(map(stack_of, cones))),
    )


def _are_bounds(pattern: Pattern) -> bool:
    """Whether each of these inequalities has one variable, and no variable has two of them."""
    entry_count = pattern.rows.size
    return pattern.shape[0] == entry_count == len(set(pattern.rows)) == len(set(pattern.columns))


def _no_rows(width: int) -> Sparse:
    return Sparse(np.zeros(0), Pattern([], [], (0, width)))


def _without_zeros(matrix: Matrix | Sparse) -> Sparse:
    """Return the matrix in sparse form, without the entries that are known to be zero."""
    if not isinstance(matrix, Sparse):
        return as_sparse(matrix if xp.traced(matrix) else scipy.sparse.csr_array(matrix))
    if xp.traced(matrix.values):
        return matrix
    nonzero = matrix.values != 0
    if nonzero.all():
        return matrix
    pattern = Pattern(matrix.pattern.rows[nonzero], matrix.pattern.columns[nonzero], matrix.shape)
    return Sparse(matrix.values[nonzero], pattern)


def _select_rows(matrix: Sparse, wanted: slice | Indices) -> Sparse:
    """Return matrix[wanted], for a slice or for sorted indices."""
    rows = matrix.pattern.rows
    height, width = matrix.shape
    if not isinstance(wanted, slice):
        kept = np.flatnonzero(np.isin(rows, wanted))
        rows = wanted.searchsorted(rows[kept])
        height = wanted.size
    elif wanted.stop - wanted.start == height:
        return matrix
    else:
        kept = np.flatnonzero((wanted.start <= rows) & (rows < wanted.stop))
        rows = rows[kept] - wanted.start
        height = wanted.stop - wanted.start
    return Sparse(matrix.values[kept], Pattern(rows, matrix.pattern.columns[kept], (height, width)))
