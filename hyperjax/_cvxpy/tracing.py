"""A layer's traced solve stays on the device."""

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
    """Where "auto" would call back to the host, name the cheapest projector that does not."""
    if options.projector != "auto":
        return options
    lowered, shapes = lower(problem, None, options, host=False)
    stages = choose(lowered, shapes, options)
    if stages[0].is_euclidean:
        smoothed = [] if options.smoothing is None else [plan_hessian(shapes)]
        if all(plan.name != "sparse" for plan in (plan_euclidean(shapes)[1], *smoothed)):
            return options
        options = dataclasses.replace(options, method="splitting")
    elif plan_hessian(shapes).name != "sparse":
        if stages[-1].needs_e:
            lowered = for_renegar(problem, lowered, options, host=False)
        if not isinstance((lowered.epigraph or (0, 0))[1], SparseProjector):
            return options
    costs = {}
    for name in ("dense", "low-rank", "matrix-free"):
        with contextlib.suppress(MemoryError, ValueError):  # it does not fit, or takes no P
            named = shapes._replace(name=name)
            plan = plan_euclidean(named)[1] if stages[0].is_euclidean else plan_hessian(named)
            costs[name] = plan.cost if plan.exact else float("inf")
    return dataclasses.replace(options, projector=min(costs, key=costs.__getitem__))
