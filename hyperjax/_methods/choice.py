"""Which stages a solve runs, in order. The choice depends on structure and cost, not on values.

Costs are in operations of a matrix product. `Shapes` describes the program's matrices, and its
`host` is true for a plain call in NumPy, which compiles nothing. A `Plan` is a projector with the
cost of one factorisation and its solves. One that is not `exact` iterates, and may stall. Its cost
assumes a number of iterations, so `primal_dual_cost` does not trust it.
"""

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
from hyperjax._projectors.choice import Plan, Shapes, callback_penalty, plan_hessian
from hyperjax._projectors.euclidean import plan_euclidean

# About the steps of a primal–dual solve.
STEPS = 15
# The operations that take as long as compiling a stage.
_COMPILATION_COST = 6e10
# A primal–dual solve below this cost takes milliseconds, so no stage is compiled to precede it.
_QUICK_SOLVE_COST = 1e8

# The least cost of an iteration of the splitting, however small the problem.
_ITERATION_OVERHEAD = 6e6
# In a trace, the splitting is tried if it can afford this many iterations for each digit of tol.
_TRACED_ITERATIONS_PER_DIGIT = 300
# A plain call compiles nothing, so fewer are worth a trial there: this many,
_PLAIN_ITERATIONS = 100
# and this many more for each digit.
_PLAIN_ITERATIONS_PER_DIGIT = 40
# How much cheaper a primal–dual step is in NumPy than these costs say, beside an iteration.
_NUMPY_STEP_DISCOUNT = 3

# The cost of a PSD block's step in NumPy, in products of matrices of its order.
_PRODUCTS_IN_A_STEP = 40
# A chordal decomposition must make a step this many times cheaper, since costs are only estimates.
_LEAST_CHORDAL_GAIN = 1.25

# A general cone counts as nearly round if its degree squared is at most its dimension over this,
_DIMENSIONS_PER_SQUARED_DEGREE = 4
# or if its degree is at most this, whatever its dimension.
_ALWAYS_ROUND_DEGREE = 4
# On any other cone the first-order path may well fail. It is tried only where a primal–dual solve
# costs this many compilations.
_COMPILATIONS_FOR_A_LONG_SHOT = 10


def choose(lowered: Lowered, shapes: Shapes, options: Options) -> tuple[Stage, ...]:
    """Return the stages to run. A later one runs only if those before it reach no status.

    `options.asked` is the method that the user named, or implied by an option that only it has.

    A first stage that may give way to the next reads `settings.budget`. `_settings_from_costs` in
    `_driver/run.py` sets that: by one rule for the splitting, and by another for all other stages.
    """
    cone = lowered.program.cone
    method = options.asked
    if method == "burer-monteiro":
        # `solve` runs that method without coming here, so the caller is `project`.
        raise Unsuited("the objective is a distance")
    if method == "splitting":
        _require_projection(cone)
        return (splitting.STAGE,)
    if method == options.projector == "auto" and _splitting_is_worth_trying(cone, shapes, options):
        plan = plan_hessian(shapes)
        # A primal–dual solve is no fall-back if it costs more than the splitting's default limit.
        can_fall_back = plan.exact and iterations_worth(cone, shapes) < MOST_ITERATIONS
        # `callback_penalty` is positive for a plan that would call the host from a trace. That
        # would keep JAX from exporting or caching the trace, even if the fall-back never ran.
        if can_fall_back and not callback_penalty(plan, shapes.host):
            return splitting.STAGE, primal_dual.STAGE
        return (splitting.STAGE,)
    if not cone.hyperbolic:
        if method not in ("auto", "primal-dual"):
            block = next(stack.block for stack in cone.stacks if not stack.block.hyperbolic)
            raise block.cone._lacks_a_polynomial(f'Renegar\'s method, "{method}",')
        return (primal_dual.STAGE,)

    plan = plan_hessian(shapes)
    stages: list[Stage] = []
    # On the host the first-order path runs in NumPy, so it costs no compilation there.
    is_quicker_than_compiling = (
        method == "auto" and not shapes.host and primal_dual_cost(cone, plan) < _QUICK_SOLVE_COST
    )
    if (
        options.allows_first_order
        and not is_quicker_than_compiling
        and _suits_first_order(cone, plan, lowered.program.is_distance)
    ):
        stages.append(first_order.STAGE)
    if method in ("auto", "primal-dual"):
        return *stages, primal_dual.STAGE

    # Renegar's methods need a strictly feasible point e, and a linear objective. The primal–dual
    # stage hands over once it has an e. If its search stalls, it seeks the optimum itself.
    if lowered.hints.e is None:
        stages.append(primal_dual.STAGE)
    renegars_stages: tuple[Stage, ...] = paper.STAGES.get(method, (recentered.STAGE,))
    if lowered.program.P is not None:
        renegars_stages = tuple(map(epigraph.around, renegars_stages))
    return *stages, *renegars_stages


def _require_projection(cone: StackedCone) -> None:
    """Raise unless the splitting can project on every block."""
    for stack in cone.stacks:
        if not stack.block.has_projection:
            others = ', "primal-dual" or "recentered"' if cone.hyperbolic else ' or "primal-dual"'
            raise ValueError(
                'method="splitting" takes Nonnegative, second-order, PSD, exponential and power '
                "cones, and the Root of one orthant or one PSD cone, but not "
                f'{stack.block.cone!r}; pass method="auto"{others}'
            )


def iteration_cost(cone: StackedCone, shapes: Shapes) -> float:
    """Return the cost of one iteration of the splitting: a projection, and a linear solve."""
    return _ITERATION_OVERHEAD + cone.costs.projection + plan_euclidean(shapes)[1].solve_cost


def iterations_worth(cone: StackedCone, shapes: Shapes) -> float:
    """Return how many iterations of the splitting cost as much as a primal–dual solve."""
    discount = _NUMPY_STEP_DISCOUNT if shapes.host else 1
    return primal_dual_cost(cone, plan_hessian(shapes)) / discount / iteration_cost(cone, shapes)


def primal_dual_cost(cone: StackedCone, plan: Plan) -> float:
    """Return the cost of a whole primal–dual solve. It is infinite without a factorisation."""
    return STEPS * (cone.costs.scaling + plan.cost) if plan.exact else math.inf


def least_cost(cone: StackedCone, shapes: Shapes, options: Options) -> float:
    """Return the cost of a whole solve, by which `_driver/placement.py` chooses a device.

    If the splitting is tried, this is the cost of a short run of it that succeeds. Otherwise it is
    that of a primal–dual solve, even if the first-order path or one of Renegar's methods will run.
    """
    takes_the_splitting = options.asked == "splitting" or (
        options.asked == options.projector == "auto"
        and _splitting_is_worth_trying(cone, shapes, options)
    )
    if takes_the_splitting and cone.has_projection:
        return _PLAIN_ITERATIONS * iteration_cost(cone, shapes)
    return primal_dual_cost(cone, plan_hessian(shapes))


def cliques_are_cheaper(blocks: list[Cone], cost: float, whole: Callable[[], Shapes]) -> bool:
    """Whether a step on the cliques, at this `cost`, clearly beats one on the whole PSD `blocks`.

    `whole()` gives the shapes of the undecomposed program. Planning its projector takes time, so
    that is skipped if the blocks' own products already cost more.
    """
    products = sum(cast(OfMatrices, block)._product_cost for block in blocks)
    # The cliques win if factoring the whole program costs more than this.
    break_even = _LEAST_CHORDAL_GAIN * cost - _PRODUCTS_IN_A_STEP * products
    if break_even < 0:
        return True
    plan = plan_hessian(whole())
    return not plan.exact or break_even < plan.cost


def _splitting_is_worth_trying(cone: StackedCone, shapes: Shapes, options: Options) -> bool:
    """Whether the cost of a primal–dual solve would buy the splitting enough iterations to try."""
    # The splitting has no derivative in a cone's own numbers, so those must not be traced.
    if not cone.has_projection or has_tracer(cone):
        return False
    digits = -math.log10(Options.tol if has_tracer(options.tol) else options.tol)
    if shapes.host:
        needed = _PLAIN_ITERATIONS + _PLAIN_ITERATIONS_PER_DIGIT * digits
        compilation = 0.0
    else:
        needed = _TRACED_ITERATIONS_PER_DIGIT * digits
        compilation = _COMPILATION_COST
    # The first test leaves out the linear solves, since planning their projector takes time too.
    lower_bound = max(needed * (cone.costs.projection + _ITERATION_OVERHEAD), compilation)
    return (
        primal_dual_cost(cone, plan_hessian(shapes)) > lower_bound
        and iterations_worth(cone, shapes) > needed
    )


def _suits_first_order(cone: StackedCone, plan: Plan, is_projection: bool) -> bool:
    """Whether the first-order path is worth a try, which costs a compilation except on the host.

    It wins where few blocks bind, each at a smooth point of its boundary. A cone of low degree for
    its size is nearly round, and the nearest point of any cone is often smooth.

    A *piece* of the boundary is a block, or one row of a `separable` block, such as the orthant.
    The path gives multipliers to at most `boundary.MOST_PIECES` of them. Unlike `primal_dual_cost`,
    the last test takes an inexact plan's cost as it stands.
    """
    curved = [stack for stack in cone.stacks if not stack.block.separable]
    if cone.standard or sum(stack.count for stack in curved) > boundary.MOST_PIECES:
        return False
    is_likely_smooth = is_projection or all(
        stack.block.degree <= _ALWAYS_ROUND_DEGREE
        or stack.block.degree**2 <= stack.block.dim / _DIMENSIONS_PER_SQUARED_DEGREE
        for stack in curved
    )
    if is_likely_smooth and boundary.count_pieces(cone) <= boundary.MOST_PIECES:
        return True
    compilations = 1 if is_likely_smooth else _COMPILATIONS_FOR_A_LONG_SHOT
    return STEPS * (cone.costs.scaling + plan.cost) > _COMPILATION_COST * compilations
