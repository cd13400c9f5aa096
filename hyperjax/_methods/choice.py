"""Which stages a solve runs. It depends on structure and cost alone, so a trace chooses alike."""

from hyperjax._blocks.stacked import StackedCone
from hyperjax._methods import epigraph, paper
from hyperjax._methods.first_order import boundary
from hyperjax._methods.first_order import steps as first_order
from hyperjax._methods.primal_dual import steps as primal_dual
from hyperjax._methods.recentered import rounds as recentered
from hyperjax._methods.stage import Stage
from hyperjax._model.options import Options
from hyperjax._prepare.lowering import Lowered
from hyperjax._projectors.choice import Plan

# About the steps of a primal–dual solve, and the operations that take as long as compiling a stage.
STEPS, _COMPILATION = 15, 6e10


def choose(lowered: Lowered, plan: Plan, options: Options) -> tuple[Stage, ...]:
    cone, method = lowered.program.cone, options.asked
    has_e = lowered.hints.e is not None
    if method == "auto" and cone.standard and has_e and not lowered.own_start:
        method = "recentered"
    first: tuple[Stage, ...] = ()
    if options.leaves_the_path_open and _gradients_may_do(cone, plan, lowered.distance):
        first = (first_order.STAGE,)
    if method in ("auto", "primal-dual"):
        return *first, primal_dual.STAGE
    renegars: tuple[Stage, ...] = paper.STAGES.get(method, (recentered.STAGE,))
    if lowered.program.P is not None:
        renegars = tuple(map(epigraph.around, renegars))
    return *first, *(() if has_e else (primal_dual.STAGE,)), *renegars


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
    return STEPS * (cone.scaling_cost + plan.cost) > _COMPILATION * (1 if smooth else 10)
