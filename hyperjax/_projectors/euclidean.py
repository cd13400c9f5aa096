"""Choose the projector for the splitting, whose metric H is diagonal whatever the cone.

So the plans of `plans.py` are made for an orthant of the cone's dimension. The system is factored
seldom and solved with very often, which weighs their costs differently from `choice.py`. A cost is
a time, in the operations of a matrix product.
"""

import contextlib
import functools
from typing import cast

from hyperjax._arrays.trees import record
from hyperjax._cones.nonnegative import orthant_of
from hyperjax._linalg.layouts import Layout, layouts_with_transpose
from hyperjax._linalg.sparse import Pattern
from hyperjax._platform.memory import fits
from hyperjax._projectors.base import Projector
from hyperjax._projectors.choice import (
    Shapes,
    callback_penalty,
    cheapest,
    exact_plans,
    plan_by_name,
)
from hyperjax._projectors.conjugate import (
    MOST_REMAINING_EQUALITIES,
    ConjugateProjector,
    count_remaining_equalities,
)
from hyperjax._projectors.elimination import EliminatingProjector
from hyperjax._projectors.plans import (
    Plan,
    elimination_plan,
    entries_of,
    shape_of,
    sparse_plan,
    structured_plan,
    with_fill,
)

# About how many solves the splitting makes with each factorisation.
_SOLVES_PER_FACTOR = 100
# A dense matrix of this order is factored and solved with in next to no time.
_CHEAP_ORDER = 300
# The cost of each entry of G, in the products with G that go with a solve.
_SPARSE_PRODUCT_ENTRY = 100.0
_DENSE_PRODUCT_ENTRY = 20.0

# Conjugate gradients.
_USUAL_STEPS = 6  # in one solve
_SET_UP_STEPS = 30  # as many steps cost as much as the set-up that stands for a factorisation
_STEP_OVERHEAD = 1e6  # the cost of any one step
_STEP_ENTRY = 60.0  # the cost of each entry of A, G and P in a step
_LEAST_GAIN = 2  # they are chosen if the sparse factor costs over this many times as much
_GIVE_UP_RATIO = 4  # a solve gives up once it has cost this many times a sparse one


@record
class Euclidean:
    """The splitting's projector, and how a trace lays out its sparse matrices for fast products."""

    projector: Projector
    layouts: tuple[tuple[Layout, Layout] | None, ...]  # of A, G and P, each with its transpose's


def _cost_per_factorisation(plan: Plan, host: bool) -> float:
    return plan.factor_cost + _SOLVES_PER_FACTOR * plan.solve_cost + callback_penalty(plan, host)


def _conjugate_plan(shapes: Shapes) -> Plan | None:
    """Return a plan for conjugate gradients, if they cost well below the sparse factor.

    They keep that factor in reserve.
    """
    A, G, P = shapes.A, shapes.G, shapes.P
    if not (shapes.host and isinstance(A, Pattern) and isinstance(G, Pattern)):
        return None
    if count_remaining_equalities(A) > MOST_REMAINING_EQUALITIES:
        return None
    entries = sum(entries_of(matrix) for matrix in (A, G, P) if matrix is not None)
    step_cost = _STEP_OVERHEAD + _STEP_ENTRY * entries
    direct = sparse_plan(A, G, P, orthant_of(G.shape[0]))
    direct_cost = _cost_per_factorisation(with_fill(direct), host=True) / _SOLVES_PER_FACTOR
    break_even_steps = int(direct_cost / step_cost)
    if break_even_steps <= _LEAST_GAIN * _USUAL_STEPS:
        return None
    return Plan(
        projector=ConjugateProjector(direct.projector, _GIVE_UP_RATIO * break_even_steps),
        name="matrix-free",
        factor_cost=_SET_UP_STEPS * step_cost,
        solve_cost=_USUAL_STEPS * step_cost,
        numbers=direct.numbers,
    )


def _choose_plan(shapes: Shapes) -> Plan:
    """Return the first plan that is plainly cheap, or else the cheapest that fits in memory."""
    A, G, P = shapes.A, shapes.G, shapes.P
    orthant = orthant_of(shape_of(G)[0])
    name = shapes.name
    if name == "auto" and sum(shape_of(A)) <= _CHEAP_ORDER:
        name = "dense"
    if name == "auto":
        conjugate = _conjugate_plan(shapes)
        if conjugate is not None:
            return conjugate

    candidates = []
    if name in ("auto", "low-rank") and isinstance(G, Pattern) and isinstance(P, Pattern | None):
        # In a diagonal metric no variable has to stay in the dense core, so elimination can do what
        # the low-rank projector does. It goes by that name here.
        elimination = elimination_plan(A, G, P, orthant, shapes.host)._replace(name="low-rank")
        _, core_order = cast(EliminatingProjector, elimination.projector).ordering.dense.shape
        if core_order <= _CHEAP_ORDER:
            return elimination
        candidates.append(elimination)
    if name == "auto":
        candidates += exact_plans(A, G, P, orthant, shapes.host)
        structured = structured_plan(A, G, P, orthant)
        if structured.exact:
            candidates.append(structured)
    elif candidates:  # the low-rank projector itself competes with the elimination
        with contextlib.suppress(ValueError, MemoryError):  # it takes no P, or is too large
            candidates.append(plan_by_name(name, A, G, P, orthant))

    candidates = [plan for plan in candidates if fits(plan.numbers)]
    if candidates:
        return cheapest(candidates, lambda plan: _cost_per_factorisation(plan, shapes.host))
    return plan_by_name(name, A, G, P, orthant)


@functools.lru_cache(maxsize=4)
def plan_euclidean(shapes: Shapes) -> tuple[Euclidean, Plan]:
    """Return the splitting's projector and its plan, whose solves include their products with G."""
    plan = _choose_plan(shapes)
    layouts = tuple(
        layouts_with_transpose(matrix)
        if isinstance(matrix, Pattern)
        and matrix.rows.size
        and not (matrix.is_diagonal or shapes.host)
        else None
        for matrix in (shapes.A, shapes.G, shapes.P)
    )
    entry_cost = _SPARSE_PRODUCT_ENTRY if isinstance(shapes.G, Pattern) else _DENSE_PRODUCT_ENTRY
    solve_cost = plan.solve_cost + entry_cost * entries_of(shapes.G)
    return Euclidean(plan.projector, layouts), plan._replace(solve_cost=solve_cost)
