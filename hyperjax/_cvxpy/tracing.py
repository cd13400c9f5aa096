"""Keeping a layer's traced solve on the device.

In a trace the sparse projector calls back to Python, and `projector="auto"` may choose it. A layer
promises no callback unless the user asks for one, so it names another projector in that case.
"""

import contextlib
import dataclasses

from hyperjax._methods.choice import choose
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._prepare.lowering import for_renegar, lower
from hyperjax._projectors.choice import plan_hessian
from hyperjax._projectors.euclidean import plan_euclidean
from hyperjax._projectors.sparse import SparseProjector


def on_the_device(problem: Problem, options: Options) -> Options:
    """Return the options, with the cheapest other projector if "auto" would use the sparse one.

    This repeats the driver's choices of method and projector, for a trace (`host=False`). `shapes`
    is what the choice of a projector depends on, and its `name` is the projector that is asked for.
    The splitting's projector works in a diagonal metric, and `plan_euclidean` returns it with its
    plan. That of any other method is planned by `plan_hessian`.

    `choose` returns the stages in the order in which they run. The splitting always comes first.
    The primal–dual method may follow it as a fall-back, but in a trace never with the sparse
    projector, so that stage needs no check here. Renegar's methods always come last.

    With a named projector, `method="auto"` never chooses the splitting. So the splitting is then
    named too, and it runs with no fall-back. An *exact* plan is one that does not stall before a
    tight tolerance.

    A named projector also rules out the first-order path, by `Options.allows_first_order`. A
    `metric` other than the Hessian has a projector of its own, which is not checked here.
    """
    if options.projector != "auto":
        return options
    lowered, shapes = lower(problem, None, options, host=False)  # A layer takes no e.
    stages = choose(lowered, shapes, options)
    is_splitting = stages[0].is_euclidean  # Only the splitting works in a diagonal metric.

    if is_splitting:
        # Smoothed derivatives take a further stage, whose projector works in the Hessian's metric.
        smoothing_plans = [] if options.smoothing is None else [plan_hessian(shapes)]
        _, splitting_plan = plan_euclidean(shapes)
        if all(plan.name != "sparse" for plan in (splitting_plan, *smoothing_plans)):
            return options
        # Name the method too, or the change of projector would rule it out.
        options = dataclasses.replace(options, method="splitting")
    elif plan_hessian(shapes).name != "sparse":
        # The driver marks the shapes of Renegar's methods as `radial`. That changes how a sparse
        # plan is made, but not which plan is chosen, so it is left out here.
        # Renegar's methods turn P into a cone, and that problem has a projector of its own.
        if stages[-1].needs_e:  # Only Renegar's methods need a strictly feasible point.
            lowered = for_renegar(problem, lowered, options, host=False)
        # Only `for_renegar` sets `epigraph`, and only if there is a P: a program and its projector.
        _, epigraph_projector = lowered.epigraph or (None, None)
        if not isinstance(epigraph_projector, SparseProjector):
            return options

    # These costs are those of the problem with its P, even if only the epigraph's plan was sparse.
    costs = {}
    for name in ("dense", "low-rank", "matrix-free"):
        with contextlib.suppress(MemoryError, ValueError):  # It does not fit, or it takes no P.
            named = shapes._replace(name=name)
            plan = plan_euclidean(named)[1] if is_splitting else plan_hessian(named)
            # An inexact projector may stall before a tight tolerance, so it is the last resort.
            costs[name] = plan.cost if plan.exact else float("inf")
    if not costs:
        raise MemoryError(
            "only the sparse projector fits this layer in memory, and it calls back to Python; "
            'pass projector="sparse" to Layer to allow that'
        )
    # If no plan is exact, they tie, and the first of them is taken.
    cheapest = min(costs, key=costs.__getitem__)
    return dataclasses.replace(options, projector=cheapest)
