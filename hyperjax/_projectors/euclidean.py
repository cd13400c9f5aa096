"""The projector for a diagonal metric, which is factored seldom and solved with very often."""

import contextlib
import functools
from typing import Any, cast

from hyperjax._backend.arrays import record
from hyperjax._backend.layouts import Layout, both_ways
from hyperjax._backend.memory import fits
from hyperjax._backend.sparse import Pattern
from hyperjax._cones.nonnegative import orthant_of
from hyperjax._projectors import choice
from hyperjax._projectors.base import Projector
from hyperjax._projectors.choice import Plan, Shapes, entries_of, shape_of

_SOLVES_PER_FACTOR = 100
# A dense matrix of this order is factored and solved with in next to no time.
_CHEAP_ORDER = 300


@record
class Euclidean:
    projector: Projector
    layouts: tuple[tuple[Layout, Layout] | None, ...]  # of A, G and P, where they are sparse


def _plan(shapes: Shapes) -> Plan:
    (A, G, P), name = shapes[:3], shapes.name
    orthant = orthant_of(shape_of(G)[0])
    if name == "auto" and sum(shape_of(A)) <= _CHEAP_ORDER:
        name = "dense"
    plans = []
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
        with contextlib.suppress(ValueError):  # it takes no P
            plans.append(choice.named(name, A, G, P, orthant))
    if fitting := [plan for plan in plans if fits(plan.numbers)]:
        return min(
            fitting,
            key=lambda plan: plan.factor_cost + _SOLVES_PER_FACTOR * plan.solve_cost
            + choice.reluctance(plan, shapes.host),
        )  # fmt: skip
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
