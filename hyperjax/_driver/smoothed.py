"""`smoothing=μ`: a solution with the derivatives of the central path's point at μ.

That point minimises the objective plus μ times the barrier, and is smooth in the data even where
the optimum is not. The solution keeps its values. Its derivatives come from a *surrogate*: a
function that solves for that point, and is traced only if a derivative is taken.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Scalar
from hyperjax._differentiate import gated, has_derivatives
from hyperjax._driver.run import Call, run_stages
from hyperjax._linalg.operators import entrywise
from hyperjax._methods.primal_dual import centring
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution
from hyperjax._platform.surrogates import with_derivatives_of
from hyperjax._prepare.lowering import Lowered, lower
from hyperjax._prepare.rounding import without_rounding
from hyperjax._projectors.choice import Shapes

# What a surrogate returns: an array for each of these fields of a `Solution`.
SolutionFields = dict[str, Array]
_DIFFERENTIABLE_FIELDS = ("x", "s", "y", "z", "_block_duals", "objective", "bound")


def with_smoothed_derivatives(solution: Solution, problem: Problem, call: Call) -> Solution:
    """Attach the smoothed derivatives to a solution of `problem` that has none yet."""
    return with_surrogate_derivatives(_central_point, solution, call, problem)


def with_surrogate_derivatives(
    surrogate: Callable[..., SolutionFields], solution: Solution, call: Call, *data: Any
) -> Solution:
    """Return `solution`, with the derivatives of `surrogate(solution, call, usable, *data)`.

    `usable` is false if the solve ended with a status that has no derivatives. They are then zero,
    whatever the surrogate gives. μ itself is never differentiated.
    """

    def if_usable(solution: Solution, call: Call, usable: Flag, *data: Any) -> SolutionFields:
        call, data = gated(usable, (call, data))
        call = call.with_options(smoothing=xp.constant(call.options.smoothing))
        return gated(usable, surrogate(solution, call, usable, *data))

    usable = has_derivatives(solution._code, solution.bound, call.only_optimal)
    fields = {name: getattr(solution, name) for name in _DIFFERENTIABLE_FIELDS}
    fields = with_derivatives_of(if_usable, fields, solution, call, usable, *data)
    return dataclasses.replace(solution, **fields)


def minimise_with_barrier(lowered: Lowered, shapes: Shapes, call: Call, usable: Flag) -> Solution:
    """Minimise the objective plus the barrier, with a weight of 1, in a trace.

    The result's `objective` means nothing. A solve that is not `usable` takes no steps.
    """
    options = Options(max_gradients=xp.where(usable, centring.MOST_STEPS, 0))
    centring_call = Call(options, traced=True, began=call.began)
    return run_stages(lowered, shapes, (centring.STAGE,), centring_call)


def _central_point(
    solution: Solution, call: Call, usable: Flag, problem: Problem
) -> SolutionFields:
    """Solve for the central path's point at μ, starting from the optimum. This is a surrogate.

    Dividing the objective by μ gives the barrier a weight of 1. It divides the duals by μ too.
    """
    options = dataclasses.replace(call.options, warm_start=solution)
    mu: Scalar = options.smoothing
    lowered, shapes = lower(without_rounding(problem, warn=False), None, options, host=False)
    program = lowered.program
    x, y, z = lowered.hints.warm  # type: ignore[misc]
    P = None if program.P is None else entrywise(lambda values: values / mu, program.P)
    divided = dataclasses.replace(
        lowered,
        program=dataclasses.replace(program, c=program.c / mu, P=P, offset=0 * mu),
        hints=lowered.hints._replace(warm=(x, y / mu, z / mu)),
    )
    centred = minimise_with_barrier(divided, shapes, call, usable)
    y = mu * centred.y
    block_duals = mu * centred._block_duals
    objective = lowered.sign * (program.value(centred.x) + program.offset)
    bound = objective - lowered.sign * mu * program.cone.degree  # on the path, the gap is μ·degree
    return {
        "x": centred.x,
        "s": centred.s,
        "y": y,
        "z": mu * centred.z,
        "_block_duals": block_duals,
        "objective": objective,
        "bound": bound,
    }
