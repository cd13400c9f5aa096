"""A *plan* for each kind of projector: the projector itself, and what it would cost.

Planning needs only the cone and the *structure* of A, G and P, never their values. A is p × n, and
`host` says that the solve runs in NumPy: it is not traced, and is on a CPU.

A cost is a time, in the operations of a matrix product that takes as long. Memory is counted in
*numbers*, that is floats. The coefficients are rough estimates. They decide which projector is
chosen and how a solve is paced, but nothing that a projector computes.
"""

from typing import NamedTuple, cast

import numpy as np

from hyperjax._cones.interface.stacked import Stack, StackedCone
from hyperjax._linalg.operators import Entries
from hyperjax._linalg.sparse import Pattern
from hyperjax._projectors.base import Core, Projector
from hyperjax._projectors.bordered import MOST_FACTORED_ROWS, factors_equalities
from hyperjax._projectors.dense import DenseProjector
from hyperjax._projectors.elimination import plan_elimination
from hyperjax._projectors.fill import estimate_fill
from hyperjax._projectors.gram import plan_gram
from hyperjax._projectors.iterative import IterativeCore, preconditioner_rank
from hyperjax._projectors.low_rank import LowRankProjector, Substitution, substitute
from hyperjax._projectors.saddle import DirectCore
from hyperjax._projectors.sparse import SparseProjector, plan_sparse
from hyperjax._projectors.structured import StructuredCore, kept_terms

# About how many solves one round of a method makes with each factorisation.
_SOLVES_PER_ROUND = 20

# Dense factors.
_TRIANGULAR_SLOWDOWN = 10.0  # of an operation in a triangular solve, which waits for memory
_CHOLESKY_ENTRY = 200  # the work on each entry of the matrix, apart from the factorisation itself
_LU_ENTRY = 600  # the same for LU, whose matrix is equilibrated in several passes

# Elimination.
_ELIMINATED_ENTRY = 1e3  # each entry of the sparse factors, when they are made
_ELIMINATED_ENTRY_IN_A_SOLVE = 100
_DENSE_LEVEL_ENTRY = 60  # gathering each entry of the dense level

# The sparse projector.
CALLBACKS_COST = 2e7  # a trace's callbacks to the host in one round
SPARSE_ENTRY_COST = 5e3  # each entry of the matrix before fill, in one round
_FILL_MULTIPLICATION = 8.0  # each multiplication of the factorisation, as `fill.py` counts them
_FILL_ENTRY = 30.0  # each entry of the factor, in one solve

# Conjugate gradients.
_STEP_OVERHEAD = 1e6  # any one step, however small the problem
_PRODUCT_ENTRY = 200.0  # each entry of A and G, in a step
_TERM_ENTRY = 40.0  # each entry of the preconditioner's low-rank terms, in a step
_STEPS_IF_EXACT = 3  # in one solve, if the structured preconditioner is exact
_STEPS_IF_ROUGH = 40  # and if it is not
_STEPS_IF_UNSTRUCTURED = 300  # under the partial Cholesky preconditioner

# A sparse matrix's pattern, or the shape of a dense matrix.
Structure = Pattern | tuple[int, int]


class Plan(NamedTuple):
    projector: Projector
    name: str  # as the option `projector` has it
    factor_cost: float
    solve_cost: float
    numbers: float  # the memory that it needs
    exact: bool = True  # or else it may stall before a tight tolerance

    @property
    def cost(self) -> float:
        """The cost of one round: a factorisation and its solves."""
        return self.factor_cost + _SOLVES_PER_ROUND * self.solve_cost


def shape_of(structure: Structure) -> tuple[int, int]:
    return structure.shape if isinstance(structure, Pattern) else structure


def pattern_of(structure: Structure | None) -> Pattern:
    """Return the pattern, which has every entry for a dense matrix, and none for an absent P."""
    if isinstance(structure, Pattern):
        return structure
    shape = structure or (0, 0)
    rows, columns = np.indices(shape, np.int32)
    return Pattern(rows.ravel(), columns.ravel(), shape)


def entries_of(structure: Structure) -> int:
    return structure.rows.size if isinstance(structure, Pattern) else structure[0] * structure[1]


class _CorePlan(NamedTuple):
    core: Core
    factor_cost: float
    solve_cost: float
    numbers: float


def _plan_direct_core(
    V: Pattern | None, width: int, border_rows: int, cone: StackedCone
) -> _CorePlan:
    """Plan to factor [VᵀHV Bᵀ; B 0] densely. V has `width` columns, and is None if it is dense."""
    gram, gram_cost, gram_numbers = plan_gram(V, width, cone)
    order = float(width + border_rows)
    if border_rows:
        factoring = order**3 + _LU_ENTRY * order**2
    else:
        factoring = order**3 / 2 + _CHOLESKY_ENTRY * order**2
    return _CorePlan(
        core=DirectCore(gram),
        factor_cost=gram_cost + factoring,
        solve_cost=2 * _TRIANGULAR_SLOWDOWN * order**2,
        numbers=gram_numbers + 4 * order**2,
    )


def dense_plan(A: Structure, G: Structure, P: Structure | None, cone: StackedCone) -> Plan:
    p, n = shape_of(A)
    direct = _plan_direct_core(G if isinstance(G, Pattern) else None, n, p, cone)
    return Plan(
        projector=DenseProjector(direct.core),
        name="dense",
        factor_cost=direct.factor_cost,
        solve_cost=direct.solve_cost,
        numbers=direct.numbers,
    )


def elimination_plan(
    A: Structure, G: Structure, P: Structure | None, cone: StackedCone, host: bool
) -> Plan:
    """Plan to eliminate sparse pivots before a dense core. To the user this too is "dense"."""
    projector, entries, gram_cost, gram_numbers = plan_elimination(
        pattern_of(A), pattern_of(G), pattern_of(P), cone, for_xla=not host
    )
    # `wide` pivots go by one matrix product, and leave a dense matrix of order `core`.
    wide, core = map(float, projector.ordering.dense.shape)
    factor_cost = (
        gram_cost
        + _ELIMINATED_ENTRY * entries
        + (core + 2 * wide + _CHOLESKY_ENTRY) * core**2
        + _DENSE_LEVEL_ENTRY * wide * core
    )
    dense_solve_cost = 2 * _TRIANGULAR_SLOWDOWN * (core + 2 * wide) * core
    return Plan(
        projector=projector,
        name="dense",
        factor_cost=factor_cost,
        solve_cost=_ELIMINATED_ENTRY_IN_A_SOLVE * entries + dense_solve_cost,
        numbers=gram_numbers + 20 * entries + 4 * (core + wide) * core,
    )


def _low_rank_projector(
    substitution: Substitution, CT: Pattern, border: Pattern, core: Core, mostly_full: bool
) -> Projector:
    """Return the projector for the three results of `substitute`."""
    return LowRankProjector(
        substitution=substitution,
        CT=Entries(None, CT.rows, CT.columns, CT.shape),
        border=Entries(None, border.rows, border.columns, border.shape),
        core=core,
        mostly_full=mostly_full,
    )


def low_rank_plan(A: Structure, G: Structure, P: Structure | None, cone: StackedCone) -> Plan:
    """Plan to factor C H⁻¹ Cᵀ, which has a row for each constraint. `low_rank.py` defines C."""
    if P is not None:
        raise ValueError(
            'the low-rank projector takes no quadratic objective; pass projector="auto"'
        )
    substitution, CT, border = substitute(pattern_of(A), pattern_of(G))
    m, constraint_count = CT.shape
    mostly_full = 4 * CT.rows.size > m * constraint_count  # over a quarter of C is not zero
    direct = _plan_direct_core(None if mostly_full else CT, constraint_count, border.shape[0], cone)
    inverse_ratio = cone.costs.inverse_ratio or 1  # the cost of H⁻¹, over that of H
    return Plan(
        projector=_low_rank_projector(substitution, CT, border, direct.core, mostly_full),
        name="low-rank",
        factor_cost=inverse_ratio * direct.factor_cost,
        solve_cost=2 * (direct.solve_cost + inverse_ratio * cone.costs.hessian),
        numbers=direct.numbers,
    )


def sparse_plan(
    A: Structure,
    G: Structure,
    P: Structure | None,
    cone: StackedCone,
    host: bool = True,
    radial: bool = False,
) -> Plan:
    """Plan a sparse factorisation on the host. Its costs are lower bounds until `with_fill`."""
    projector, entries = plan_sparse(pattern_of(A), pattern_of(G), pattern_of(P), cone, radial)
    round_cost = (0.0 if host else CALLBACKS_COST) + SPARSE_ENTRY_COST * entries
    # Half of a round is put down to the factorisation, and half to the solves.
    return Plan(
        projector=projector,
        name="sparse",
        factor_cost=round_cost / 2,
        solve_cost=round_cost / (2 * _SOLVES_PER_ROUND),
        numbers=60 * entries,
    )


def with_fill(plan: Plan) -> Plan:
    """Add the cost of the factor's fill to a sparse plan. Estimating that takes time."""
    if plan.name != "sparse":
        return plan
    A, G, P, _ = cast(SparseProjector, plan.projector).host.structure
    fill = estimate_fill(A, G, P)
    return plan._replace(
        factor_cost=plan.factor_cost + _FILL_MULTIPLICATION * fill.multiplications,
        solve_cost=plan.solve_cost + _FILL_ENTRY * fill.entries,
    )


def _has_one_entry_per_row(structure: Structure) -> bool:
    """Return whether it is sparse, and no row has two entries."""
    return isinstance(structure, Pattern) and np.bincount(structure.rows, minlength=1).max() <= 1


def _is_held_exactly(stack: Stack) -> bool:
    """Return whether the stack's H is a diagonal plus terms that the preconditioner all keeps."""
    block = stack.block
    return block.is_low_rank and kept_terms(stack) == stack.count * block.approximation_rank


def _has_cheap_entries(stack: Stack) -> bool:
    """Return whether an entry of the stack's H costs no more than to gather it."""
    return stack.block.reads_entries and not stack.block.costs.entries(1)


def _product_cost(A: Structure, G: Structure, cone: StackedCone) -> float:
    """Return the cost of one product with the saddle-point matrix."""
    return cone.costs.hessian + _PRODUCT_ENTRY * (entries_of(A) + entries_of(G))


def structured_plan(A: Structure, G: Structure, P: Structure | None, cone: StackedCone) -> Plan:
    """Plan conjugate gradients under the preconditioner of `structured.py`.

    That holds the diagonal of GᵀHG + P, and each block's low-rank terms. It is the matrix itself if
    G and P add nothing off the diagonal, A is factored, and every stack is held exactly. The plan
    counts as exact, and so competes with those that factor, also if some stacks are held only
    roughly, unless the entries of their H are cheap.
    """
    p, n = shape_of(A)
    product_cost = _product_cost(A, G, cone)
    terms = sum(map(kept_terms, cone.stacks))
    data_is_held = (
        _has_one_entry_per_row(G)
        and (P is None or _has_one_entry_per_row(P))
        and factors_equalities(p, entries_of(A) if isinstance(A, Pattern) else 0)
    )
    rough_stacks = [stack for stack in cone.stacks if not _is_held_exactly(stack)]
    steps = _STEPS_IF_EXACT if data_is_held and not rough_stacks else _STEPS_IF_ROUGH
    return Plan(
        projector=DenseProjector(StructuredCore()),
        name="matrix-free",
        factor_cost=2.0 * n * (terms + min(p, MOST_FACTORED_ROWS)) ** 2 + terms * product_cost,
        solve_cost=steps * (_STEP_OVERHEAD + product_cost + _TERM_ENTRY * terms * n),
        numbers=4.0 * terms * n,
        exact=data_is_held and not any(map(_has_cheap_entries, rough_stacks)),
    )


def matrix_free_plan(A: Structure, G: Structure, P: Structure | None, cone: StackedCone) -> Plan:
    """Plan conjugate gradients. For standard cones they have a partial Cholesky preconditioner.

    They run in the multipliers if no free variable would be left as a border, since a border needs
    a second, outer iteration. Otherwise they run in the unknowns.
    """
    if not cone.standard:
        return structured_plan(A, G, P, cone)
    p, order = shape_of(A)
    product_cost = _product_cost(A, G, cone)
    projector: Projector = DenseProjector(IterativeCore(preconditioner_rank(order)))
    if p and P is None and cone.invertible and isinstance(G, Pattern):
        substitution, CT, border = substitute(pattern_of(A), G)
        if not border.shape[0]:
            order = CT.shape[1]
            core = IterativeCore(preconditioner_rank(order))
            projector = _low_rank_projector(substitution, CT, border, core, mostly_full=False)
    rank = preconditioner_rank(order)
    return Plan(
        projector=projector,
        name="matrix-free",
        factor_cost=rank * product_cost,
        solve_cost=_STEPS_IF_UNSTRUCTURED * product_cost,
        numbers=4.0 * rank * order,
        exact=False,
    )
