"""`smoothing=μ`: a solution with the derivatives of the central path's point at μ."""

import dataclasses
from collections.abc import Callable
from typing import Any

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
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

Fields = dict[str, Array]
MOVING = ("x", "s", "y", "z", "_block_duals", "objective", "bound")


def with_smoothed_derivatives(solution: Solution, problem: Problem, call: Call) -> Solution:
    """`solution` is that of `problem`, but has no derivatives yet."""
    return moving_as(_minimiser, solution, call, problem)


def moving_as(
    surrogate: Callable[..., Fields], solution: Solution, call: Call, *data: Any
) -> Solution:
    """`solution`, with the derivatives of `surrogate(solution, call, usable, *data)`."""

    def if_usable(solution: Solution, call: Call, usable: Array, *data: Any) -> Fields:
        call, data = gated(usable, (call, data))
        call = call.with_options(smoothing=xp.constant(call.options.smoothing))
        return gated(usable, surrogate(solution, call, usable, *data))

    usable = has_derivatives(solution._code, solution.bound, call.only_optimal)
    values = {name: getattr(solution, name) for name in MOVING}
    moving = with_derivatives_of(if_usable, values, solution, call, usable, *data)
    return dataclasses.replace(solution, **moving)


def centre(lowered: Lowered, shapes: Shapes, call: Call, usable: Array) -> Solution:
    """The minimiser of the objective plus the barrier. Its own `objective` means nothing."""
    options = Options(max_gradients=xp.where(usable, centring.MOST_STEPS, 0))
    return run_stages(lowered, shapes, (centring.STAGE,), Call(options, True, call.began))


def _minimiser(solution: Solution, call: Call, usable: Array, problem: Problem) -> Fields:
    options = dataclasses.replace(call.options, warm_start=solution)
    mu: Array = options.smoothing
    lowered, shapes = lower(without_rounding(problem, warn=False), None, options, host=False)
    program, (x, y, z) = lowered.program, lowered.hints.warm  # type: ignore[misc]
    P = None if program.P is None else entrywise(lambda values: values / mu, program.P)
    cooled = dataclasses.replace(
        lowered,
        program=dataclasses.replace(program, c=program.c / mu, P=P, offset=0 * mu),
        hints=lowered.hints._replace(warm=(x, y / mu, z / mu)),
    )
    found = centre(cooled, shapes, call, usable)
    x, y, z = found.x, mu * found.y, mu * found._block_duals
    value = lowered.sign * (program.value(x) + program.offset)
    bound = value - lowered.sign * mu * program.cone.degree
    return dict(zip(MOVING, (x, found.s, y, mu * found.z, z, value, bound), strict=True))
