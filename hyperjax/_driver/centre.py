"""Find a well-centred point of a problem's feasible set, for `Radial`. This needs a plain call.

The *analytic centre* is the minimiser of the cone's barrier over the feasible set.
"""

from dataclasses import replace
from time import perf_counter

import numpy as np

from hyperjax._arrays.trees import Vector
from hyperjax._driver.run import Call, run_stages
from hyperjax._methods.primal_dual import centring
from hyperjax._methods.primal_dual import steps as primal_dual
from hyperjax._methods.stage import Stage
from hyperjax._model.options import Options
from hyperjax._model.solution import Solution, Status
from hyperjax._prepare.lowering import Lowered
from hyperjax._prepare.presolve import presolve
from hyperjax._prepare.task import Hints
from hyperjax._projectors.choice import Shapes

# From the damped centre, Newton's method finds the analytic one in about ten steps if there is one.
_STEPS_TO_THE_CENTRE = 25


def well_centred_point(lowered: Lowered, shapes: Shapes) -> Vector:
    """Return the analytic centre, or the best-centred point that was found on the way to it.

    It takes three solves, none with the problem's objective:

    1. The primal–dual method finds a feasible x. If the set has no interior, the next solve fails,
       and this x is returned, on the boundary.
    2. Centring steps minimise the barrier plus a damping term: the sum of the slack's eigenvalues,
       in equilibrated units. That keeps a slack that nothing bounds at about the size of the data,
       so even an unbounded set, which has no analytic centre, has this damped one.
    3. Centring steps go on from there without the damping.
    """
    feasibility = lowered.program.without_objective()
    shapes = shapes._replace(P=None)

    def run(stage: Stage, c: Vector, hints: Hints, most_steps: int | None) -> Solution:
        call = Call(Options(max_gradients=most_steps), traced=False, began=perf_counter())
        problem = replace(lowered, program=replace(feasibility, c=c), hints=hints)
        return run_stages(problem, shapes, (stage,), call)

    cold = Hints(e=None, warm=None, metric=None)
    feasible = run(primal_dual.STAGE, feasibility.c, cold, None)
    if feasible.status == Status.INFEASIBLE:
        raise ValueError(
            "the problem is infeasible, so it has no strictly feasible point; "
            "solve(problem) gives the proof"
        )

    # The damping is z·(h − G x). As a cost on x that is −Gᵀz, for which z itself is a valid dual.
    _, units = presolve(feasibility)
    z = feasibility.cone.trace() * units.live_rows / units.s
    from_feasible = cold._replace(warm=(feasible.x, np.zeros_like(feasibility.b), z))
    damping = -(feasibility.G.T @ z)
    damped = run(centring.STAGE, damping, from_feasible, centring.MOST_STEPS)
    if damped.status != Status.OPTIMAL:
        return feasible.x

    centre = run(centring.STAGE, feasibility.c, cold._replace(e=damped.x), _STEPS_TO_THE_CENTRE)
    return centre.x if centre.status == Status.OPTIMAL else damped.x
