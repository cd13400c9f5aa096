"""Choose a projector by its cost, and refuse one that cannot fit in memory.

`plan_hessian` is the way in. It compares the *plans* of `plans.py`, each of which is a projector
with its estimated costs. A cost is a time, in the operations of a matrix product, and memory is
counted in *numbers*, that is floats. A is p × n. A plan is *exact* unless it may stall before a
tight tolerance.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from hyperjax._cones.interface.stacked import StackedCone, separable_rows
from hyperjax._linalg.sparse import Pattern
from hyperjax._platform.memory import fits, require_room
from hyperjax._projectors.augmented import AugmentedProjector
from hyperjax._projectors.plans import (
    CALLBACKS_COST,
    SPARSE_ENTRY_COST,
    Plan,
    Structure,
    dense_plan,
    elimination_plan,
    entries_of,
    low_rank_plan,
    matrix_free_plan,
    shape_of,
    sparse_plan,
    structured_plan,
    with_fill,
)
from hyperjax._projectors.sparse import SparseProjector

# About how many vectors of the cone's dimension a solve holds at once.
VECTORS = 100.0
# Up to this many variables and rows, dense matrices are faster under `vmap`.
SMALL = 300

# What it costs to plan the projectors that are not sparse.
_PLANNING_COST = 1e8
# A callback keeps JAX from exporting or caching a trace. So a trace takes the sparse projector only
# if that saves this much in a round.
_CALLBACK_PENALTY = 2e11
# The augmented matrix may keep this many rows of G for each variable and equality. Only a careful
# step factors it, but every step holds its memory.
_MOST_AUGMENTED_ROWS = 3
# After a stall, another projector's step may cost this many times the first one's.
_RETRY_COST_RATIO = 10.0
# It may also cost this much, however cheap the first one's was.
_RETRY_COST_FLOOR = 1e10
# With more entries in G, a sparse step would cost more than that, so no sparse retry is planned.
_RETRY_MOST_SPARSE_ENTRIES = _RETRY_COST_FLOOR / SPARSE_ENTRY_COST

_PLANNERS: dict[str, Callable[..., Plan]] = {
    "dense": dense_plan,
    "low-rank": low_rank_plan,
    "sparse": sparse_plan,
    "matrix-free": matrix_free_plan,
}


class Shapes(NamedTuple):
    """All that the choice depends on. It is hashable, so that plans can be cached."""

    A: Structure
    G: Structure
    P: Structure | None
    cone: Any  # the structure of the `StackedCone`'s pytree
    name: str  # of the projector that was asked for, or "auto"
    host: bool  # whether the solve runs in NumPy: it is not traced, and is on a CPU
    # Whether the last block is the second-order cone that `_methods/epigraph.py` puts in P's place.
    # Its duals must give P x, and its H⁻¹ keeps too few digits for that. So the low-rank projector,
    # which works with H⁻¹, is then not chosen.
    epigraph: bool = False
    radial: bool = False  # whether the projector is for one of Renegar's methods


@functools.lru_cache(maxsize=16)
def plan_hessian(shapes: Shapes) -> Plan:
    """Return the plan for a method whose metric is the cone's Hessian, or a scaling like it.

    For "auto" that is the cheapest exact plan that fits in memory, or failing that the matrix-free
    one. Any other name gets its projector, or an error.
    """
    A, G, P = shapes.A, shapes.G, shapes.P
    host = shapes.host
    cone = _cone_without_values(shapes)
    working = working_numbers(cone)
    require_room(working, "this cone", "split its largest block, or use a larger machine")

    candidates = []
    if shapes.name == "auto":
        candidates = exact_plans(A, G, P, cone, host)
    elif shapes.name == "dense" and P is not None and _is_worth_eliminating(A, G, P, cone):
        candidates = [dense_plan(A, G, P, cone), elimination_plan(A, G, P, cone, host)]
    if shapes.epigraph:
        candidates = [plan for plan in candidates if plan.name != "low-rank"]
    candidates = [plan for plan in candidates if fits(working + plan.numbers)]

    if candidates:
        chosen = cheapest(candidates, lambda plan: plan.cost + callback_penalty(plan, host))
        # A candidate's `cost` has neither the callback's penalty nor the fill. So this asks whether
        # the sparse plan has lost only by those.
        if any(plan.name == "sparse" and plan.cost < chosen.cost for plan in candidates):
            chosen = _with_augmented_reserve(chosen, A, G, cone)
    else:
        chosen = plan_by_name(shapes.name, A, G, P, cone)
    if shapes.radial and chosen.name == "sparse":  # those methods keep fewer blocks as a border
        return sparse_plan(A, G, P, cone, host, radial=True)
    return chosen


def more_accurate(shapes: Shapes) -> list[str]:
    """Return the affordable projectors to try after a stall on the one that "auto" chose.

    The normal equations of "low-rank" lose the most digits, and the pivoting of "sparse" the
    fewest. But "dense" and "sparse" round differently, so one may succeed where the other stalls.
    """
    chosen = plan_hessian(shapes)
    cone = _cone_without_values(shapes)
    A, G, P = shapes.A, shapes.G, shapes.P
    plans = [dense_plan(A, G, P, cone)]
    if entries_of(G) <= _RETRY_MOST_SPARSE_ENTRIES:
        plans.append(sparse_plan(A, G, P, cone, shapes.host))
    budget = max(_RETRY_COST_RATIO * (chosen.cost + cone.costs.scaling), _RETRY_COST_FLOOR)
    # The fill is estimated only for a plan that is affordable without it.
    plans = [with_fill(plan) for plan in plans if plan.name != chosen.name and plan.cost <= budget]
    return [plan.name for plan in plans if plan.cost <= budget and fits(plan.numbers)]


def exact_plans(
    A: Structure, G: Structure, P: Structure | None, cone: StackedCone, host: bool
) -> list[Plan]:
    """Return the exact plans among which "auto" chooses.

    Planning takes time too, so a plan that cannot win is left out.
    """
    p, n = shape_of(A)
    G_is_sparse = isinstance(G, Pattern)
    plans = []
    if host and G_is_sparse:
        sparse = sparse_plan(A, G, P, cone, host)
        plans.append(sparse)
        # Any other plan must be made, and then factors a dense matrix of order about p or n. The
        # estimate of the fill takes H to be diagonal, so it is trusted only if G is all a border.
        others_at_least = _PLANNING_COST + min(p, n) ** 3
        blocks = cast(SparseProjector, sparse.projector).host.blocks
        if (
            all(is_bordered for _, _, _, is_bordered in blocks)
            and sparse.cost < others_at_least
            and with_fill(sparse).cost < others_at_least
        ):
            return plans

    plans.append(dense_plan(A, G, P, cone))
    small_without_equalities = host and not p and n <= SMALL
    if G_is_sparse and cone.invertible and P is None and not small_without_equalities:
        plans.append(low_rank_plan(A, G, P, cone))
    least_cost = min(plan.cost for plan in plans)
    if G_is_sparse and not host and least_cost > CALLBACKS_COST:
        plans.append(sparse_plan(A, G, P, cone, host))
    may_repay_planning = least_cost > _PLANNING_COST or (P is not None and not host)
    if may_repay_planning and _is_worth_eliminating(A, G, P, cone):
        plans.append(elimination_plan(A, G, P, cone, host))
    if not cone.standard:
        structured = structured_plan(A, G, P, cone)
        if structured.exact:
            plans.append(structured)
    return plans


def cheapest(plans: list[Plan], cost: Callable[[Plan], float]) -> Plan:
    """Return the plan of least `cost`. A sparse plan's fill is estimated only if it would win."""
    leader = min(plans, key=cost)
    return min((with_fill(plan) if plan is leader else plan for plan in plans), key=cost)


def plan_by_name(
    name: str, A: Structure, G: Structure, P: Structure | None, cone: StackedCone
) -> Plan:
    """Return the plan of that name, or raise if it cannot fit. "auto" gets its last resort."""
    plan = _PLANNERS["matrix-free" if name == "auto" else name](A, G, P, cone)
    cure = "use a larger machine" if name == "auto" else 'pass projector="auto"'
    require_room(working_numbers(cone) + plan.numbers, f"the {plan.name} projector", cure)
    return plan


def callback_penalty(plan: Plan, host: bool) -> float:
    """Return what is added to a plan's cost because a trace would need a callback for it."""
    return _CALLBACK_PENALTY if plan.name == "sparse" and not host else 0


def working_numbers(cone: StackedCone) -> float:
    """Return the floats that a solve holds whatever its projector: vectors and frames."""
    return VECTORS * cone.dim + cone.costs.floats_held


def has_sum_of_squares(A: Pattern, G: Pattern) -> bool:
    """Return whether a quarter of the variables are like the t of ‖t‖², with t = (data)·x − v.

    Such a variable occurs in one equality, and in no row of G.
    """
    entries_in_A = np.bincount(A.columns, minlength=A.shape[1])
    entries_in_G = np.bincount(G.columns, minlength=G.shape[1])
    return 4 * np.sum((entries_in_A == 1) & (entries_in_G == 0)) >= entries_in_A.size


def _is_worth_eliminating(
    A: Structure, G: Structure, P: Structure | None, cone: StackedCone
) -> bool:
    """Return whether `elimination.py` could remove a quarter of the variables or more.

    Those are the variables of a sum of squares, or those that no curved block touches, as of an l1
    term. A *curved* block is any but an orthant. Beside an orthant alone, eliminating an l1 term's
    variables would lose digits.
    """
    if not (isinstance(A, Pattern) and isinstance(G, Pattern) and isinstance(P, Pattern | None)):
        return False
    if P is not None and has_sum_of_squares(A, G):
        return True
    in_orthant = separable_rows(cone)
    curved_variables = np.unique(G.columns[~in_orthant[G.rows]]).size
    return not in_orthant.all() and 4 * curved_variables <= 3 * G.shape[1]


def _with_augmented_reserve(plan: Plan, A: Structure, G: Structure, cone: StackedCone) -> Plan:
    """Give a dense plan for an LP or a QP the accuracy that the sparse one would have had.

    `augmented.py` says how. Any other plan, or one that would grow too large, stays as it is.
    """
    if not (cone.polyhedral and plan.name == "dense" and isinstance(G, Pattern)):
        return plan
    long_rows = np.flatnonzero(np.bincount(G.rows, minlength=G.shape[0]) > 1).astype(np.int32)
    p, n = shape_of(A)
    numbers = plan.numbers + 4.0 * (p + n + long_rows.size) ** 2
    if not (0 < long_rows.size <= _MOST_AUGMENTED_ROWS * (p + n) and fits(numbers)):
        return plan
    return plan._replace(projector=AugmentedProjector(plan.projector, long_rows), numbers=numbers)


def _cone_without_values(shapes: Shapes) -> StackedCone:
    """Return the cone with None for each of its arrays. Its sizes and costs can still be read."""
    return jax.tree.unflatten(shapes.cone, [None] * shapes.cone.num_leaves)
