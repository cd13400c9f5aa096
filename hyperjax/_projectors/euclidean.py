"""The projector for a diagonal metric, which is factored seldom and solved with very often."""

import contextlib
import functools
from typing import Any, cast

from hyperjax._arrays.trees import record
from hyperjax._cones.nonnegative import orthant_of
from hyperjax._linalg.layouts import Layout, both_ways
from hyperjax._linalg.sparse import Pattern
from hyperjax._platform.memory import fits
from hyperjax._projectors import choice
from hyperjax._projectors.base import Projector
from hyperjax._projectors.choice import Plan, Shapes, entries_of, shape_of
from hyperjax._projectors.conjugate import MOST_EQUALITIES, ConjugateProjector, unsubstituted

_SOLVES_PER_FACTOR = 100
# A dense matrix of this order is factored and solved with in next to no time.
_CHEAP_ORDER = 300
# Of conjugate gradients: the usual steps in a solve, and the cost of a step and of an entry in it.
_STEPS, _STEP, _ENTRY = 6, 1e6, 60.0


@record
class Euclidean:
    projector: Projector
    layouts: tuple[tuple[Layout, Layout] | None, ...]  # of A, G and P, where they are sparse


def _cost(plan: Plan, host: bool) -> float:
    own = plan.factor_cost + _SOLVES_PER_FACTOR * plan.solve_cost
    return own + choice.reluctance(plan, host)


def _conjugate(shapes: Shapes) -> Plan | None:
    """If they cost well below the sparse factor, which they keep in reserve."""
    A, G, P = shapes[:3]
    if not (shapes.host and isinstance(A, Pattern) and isinstance(G, Pattern)):
        return None
    if unsubstituted(A) > MOST_EQUALITIES:
        return None
    step = _STEP + _ENTRY * sum(entries_of(M) for M in (A, G, P) if M)
    direct = choice.sparse(A, G, P, orthant_of(G.shape[0]))
    most = int(_cost(choice.with_fill(direct), True) / _SOLVES_PER_FACTOR / step)
    projector = ConjugateProjector(direct.projector, 4 * most)
    plan = Plan(projector, "matrix-free", 30 * step, _STEPS * step, direct.numbers)
    return plan if most > 2 * _STEPS else None


def _plan(shapes: Shapes) -> Plan:
    (A, G, P), name = shapes[:3], shapes.name
    orthant = orthant_of(shape_of(G)[0])
    if name == "auto" and sum(shape_of(A)) <= _CHEAP_ORDER:
        name = "dense"
    plans = []
    if name == "auto" and (conjugate := _conjugate(shapes)):
        return conjugate
    if name in ("auto", "low-rank") and all(isinstance(M, Pattern | None) for M in (G, P)):
        plan = choice.eliminating(A, G, P, orthant, shapes.host)._replace(name="low-rank")
        if cast(Any, plan.projector).ordering.dense.shape[1] <= _CHEAP_ORDER:
            return plan
        plans.append(plan)
    if name == "auto":
        plans += choice.exact_plans(A, G, P, orthant, shapes.host)
        if (structured := choice.structured(A, G, P, orthant)).exact:
            plans.append(structured)
    elif plans:
        with contextlib.suppress(ValueError, MemoryError):  # it takes no P, or is too large
            plans.append(choice.named(name, A, G, P, orthant))
    if fitting := [plan for plan in plans if fits(plan.numbers)]:
        return choice.cheapest(fitting, lambda plan: _cost(plan, shapes.host))
    return choice.named(name, A, G, P, orthant)


@functools.lru_cache(maxsize=4)
def plan_euclidean(shapes: Shapes) -> tuple[Euclidean, Plan]:
    """The plan's solve includes the products with G that go with it."""
    plan = _plan(shapes)
    layouts = tuple(
        both_ways(part)
        if isinstance(part, Pattern) and part.rows.size and not (part.is_diagonal or shapes.host)
        else None
        for part in shapes[:3]
    )
    products = (100.0 if isinstance(shapes.G, Pattern) else 20.0) * entries_of(shapes.G)
    return Euclidean(plan.projector, layouts), plan._replace(solve_cost=plan.solve_cost + products)
