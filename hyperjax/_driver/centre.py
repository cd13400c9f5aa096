"""A well-centred point of a problem's feasible set, for any cone. It takes a plain call."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from hyperjax._arrays.trees import Array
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


def well_centred_point(lowered: Lowered, shapes: Shapes) -> Array:
    """The analytic centre. An unbounded set has none, so there the barrier is damped.

    The damping is the sum of the slack's eigenvalues in equilibrated units. It keeps a slack that
    nothing bounds at about the size of the data. If the set has no interior, x is on its boundary.
    """
    feasibility = lowered.program.without_objective()
    shapes = shapes._replace(P=None)

    def run(stage: Stage, c: Array, hints: Hints, steps: int | None) -> Solution:
        call = Call(Options(max_gradients=steps), traced=False, began=perf_counter())
        problem = replace(lowered, program=replace(feasibility, c=c), hints=hints)
        return run_stages(problem, shapes, (stage,), call)

    first = run(primal_dual.STAGE, feasibility.c, Hints(None, None, None), None)
    if first.status == Status.INFEASIBLE:
        raise ValueError(
            "the problem is infeasible, so it has no strictly feasible point; "
            "solve(problem) gives the proof"
        )
    units = presolve(feasibility)[1]
    z = feasibility.cone.trace() * units.live_rows / units.s
    warm = first.x, np.zeros_like(feasibility.b), z
    damping = -(feasibility.G.T @ z)
    damped = run(centring.STAGE, damping, Hints(None, warm, None), centring.MOST_STEPS)
    if damped.status != Status.OPTIMAL:
        return first.x
    centre = run(centring.STAGE, feasibility.c, Hints(damped.x, None, None), _STEPS_TO_THE_CENTRE)
    return centre.x if centre.status == Status.OPTIMAL else damped.x
