"""Which stages a solve runs. It depends on structure and cost alone."""

import math
from collections.abc import Callable
from typing import cast

from hyperjax._arrays.trees import has_tracer
from hyperjax._cones.base import Cone
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._cones.spectral.cone import OfMatrices
from hyperjax._methods import epigraph, paper
from hyperjax._methods.burer_monteiro.statement import Unsuited
from hyperjax._methods.first_order import boundary
from hyperjax._methods.first_order import steps as first_order
from hyperjax._methods.primal_dual import steps as primal_dual
from hyperjax._methods.recentered import rounds as recentered
from hyperjax._methods.splitting import steps as splitting
from hyperjax._methods.stage import Stage
from hyperjax._model.options import MOST_ITERATIONS, Options
from hyperjax._prepare.lowering import Lowered
from hyperjax._projectors.choice import Plan, Shapes, plan_hessian, reluctance
from hyperjax._projectors.euclidean import plan_euclidean

# About the steps of a primal–dual solve, and the operations that take as long as compiling a stage.
STEPS, _COMPILATION = 15, 6e10
# A primal–dual solve below this cost takes milliseconds, so no stage is compiled to precede it.
_QUICK = 1e8
# The iterations for each digit of tol that the splitting must be able to afford.
_FOR_A_DIGIT = 300
# A plain call compiles nothing, so fewer are worth a trial there. Also the least cost of one.
_TRIAL, _TRIAL_FOR_A_DIGIT, _ITERATION = 100, 40, 6e6
# How much cheaper a primal–dual step is in NumPy than these costs say, beside an iteration.
_IN_NUMPY = 3
# The cost of a PSD block's step in NumPy, over its order cubed; and what a decomposition must gain.
_PRODUCTS_IN_A_STEP, _CLEARLY = 40, 1.25


def choose(lowered: Lowered, shapes: Shapes, options: Options) -> tuple[Stage, ...]:
    cone, method = lowered.program.cone, options.asked
    if method == "burer-monteiro":  # `solve` has taken it before this, so here is a projection
        raise Unsuited("the objective is a distance")
    if method == "splitting":
        _require_projection(cone)
        return (splitting.STAGE,)
    if method == options.projector == "auto" and _splitting_pays(cone, shapes, options):
        plan = plan_hessian(shapes)
        affordable = plan.exact and iterations_worth(cone, shapes) < MOST_ITERATIONS
        later = affordable and not reluctance(plan, shapes.host)
        return splitting.STAGE, *((primal_dual.STAGE,) if later else ())
    if not cone.hyperbolic:
        if method not in ("auto", "primal-dual"):
            block = next(stack.block for stack in cone.stacks if not stack.block.hyperbolic)
            raise block.cone._lacks_a_polynomial(f'Renegar\'s method, "{method}",')
        return (primal_dual.STAGE,)
    plan, has_e = plan_hessian(shapes), lowered.hints.e is not None
    first: tuple[Stage, ...] = ()
    is_quick = method == "auto" and not shapes.host and primal_dual_cost(cone, plan) < _QUICK
    if (
        options.allows_first_order
        and not is_quick
        and _gradients_may_do(cone, plan, lowered.program.is_distance)
    ):
        first = (first_order.STAGE,)
    if method in ("auto", "primal-dual"):
        return *first, primal_dual.STAGE
    renegars: tuple[Stage, ...] = paper.STAGES.get(method, (recentered.STAGE,))
    if lowered.program.P is not None:
        renegars = tuple(map(epigraph.around, renegars))
    return *first, *(() if has_e else (primal_dual.STAGE,)), *renegars


def _require_projection(cone: StackedCone) -> None:
    for stack in cone.stacks:
        if not stack.block.has_projection:
            others = ', "primal-dual" or "recentered"' if cone.hyperbolic else ' or "primal-dual"'
            raise ValueError(
                'method="splitting" takes Nonnegative, second-order, PSD, exponential and power '
                "cones, and the Root of one orthant or one PSD cone, but not "
                f'{stack.block.cone!r}; pass method="auto"{others}'
            )


def iteration_cost(cone: StackedCone, shapes: Shapes) -> float:
    return _ITERATION + cone.costs.projection + plan_euclidean(shapes)[1].solve_cost


def iterations_worth(cone: StackedCone, shapes: Shapes) -> float:
    """How many iterations of the splitting cost as much as a primal–dual solve."""
    whole = primal_dual_cost(cone, plan_hessian(shapes)) / (_IN_NUMPY if shapes.host else 1)
    return whole / iteration_cost(cone, shapes)


def primal_dual_cost(cone: StackedCone, plan: Plan) -> float:
    return STEPS * (cone.costs.scaling + plan.cost) if plan.exact else math.inf


def least_cost(cone: StackedCone, shapes: Shapes, options: Options) -> float:
    """The operations of a whole solve, if the first method that is tried succeeds."""
    takes_the_splitting = options.asked == "splitting" or (
        options.asked == options.projector == "auto" and _splitting_pays(cone, shapes, options)
    )
    if takes_the_splitting and cone.has_projection:
        return _TRIAL * iteration_cost(cone, shapes)
    return primal_dual_cost(cone, plan_hessian(shapes))


def cliques_pay(blocks: list[Cone], cost: float, whole: Callable[[], Shapes]) -> bool:
    """Whether steps at this `cost` clearly beat those with these PSD blocks whole."""
    products = sum(cast(OfMatrices, block)._product_cost for block in blocks)
    rest = _CLEARLY * cost - _PRODUCTS_IN_A_STEP * products
    return rest < 0 or not (plan := plan_hessian(whole())).exact or rest < plan.cost


def _splitting_pays(cone: StackedCone, shapes: Shapes, options: Options) -> bool:
    """The cheaper tests come first, since planning a projector takes time too."""
    if not cone.has_projection or has_tracer(cone):  # it has no derivative in a cone's numbers
        return False
    digits = -math.log10(Options.tol if has_tracer(options.tol) else options.tol)
    needed = _TRIAL + _TRIAL_FOR_A_DIGIT * digits if shapes.host else _FOR_A_DIGIT * digits
    least = max(needed * (cone.costs.projection + _ITERATION), _COMPILATION * (not shapes.host))
    return (
        primal_dual_cost(cone, plan_hessian(shapes)) > least
        and iterations_worth(cone, shapes) > needed
    )


def _gradients_may_do(cone: StackedCone, plan: Plan, projection: bool) -> bool:
    """They win where few blocks bind, each at a smooth point. A try costs a compilation.

    A cone of low degree for its size is nearly round, and the nearest point of any is often smooth.
    """
    curved = [stack for stack in cone.stacks if not stack.block.separable]
    if cone.standard or sum(stack.count for stack in curved) > boundary.MOST_PIECES:
        return False
    smooth = projection or all(s.block.degree**2 <= max(s.block.dim / 4, 16) for s in curved)
    if smooth and boundary.pieces(cone) <= boundary.MOST_PIECES:
        return True
    return STEPS * (cone.costs.scaling + plan.cost) > _COMPILATION * (1 if smooth else 10)
