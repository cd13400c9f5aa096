"""Where a plain call runs, if JAX's default device is an accelerator.

On the accelerator it would compile for seconds, however small the problem. So it runs on the host
CPU, unless the solve is long enough to be worth that, or the user has chosen the device or put the
data there. Each function returns a context to solve in, which either makes the host the default
device or changes nothing.
"""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax

from hyperjax._cones.base import Cone
from hyperjax._cones.interface.stacked import stack_cone
from hyperjax._methods.choice import STEPS, least_cost
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._platform.devices import host_in_place_of_the_default
from hyperjax._prepare.lowering import lower
from hyperjax._projectors.choice import plan_hessian

# A solve of this many operations is worth an accelerator. They keep the host busy for twice as long
# as compiling for a GPU takes.
_WORTH_AN_ACCELERATOR = 3e11
# A cone with more rows than this goes to the accelerator, without an estimate of its cost.
_MOST_ROWS = 1e7


def device_for_a_low_rank_factor(problem: Problem) -> AbstractContextManager[Any]:
    """Prefer the host at any size: Burer and Monteiro's steps are too small to gain elsewhere."""
    return _on_the_host_if(lambda: True, problem._is_placed)


def device_for_a_solve(problem: Problem, options: Options) -> AbstractContextManager[Any]:
    """Plan the solve for the host, and choose the host if that plan is cheap or sparse."""

    def suits_the_host() -> bool:
        if problem.cone.dim > _MOST_ROWS:
            return False
        try:
            lowered, shapes = lower(problem, None, options, host=True)
            if plan_hessian(shapes).name == "sparse":  # no accelerator factors such a matrix
                return True
            return least_cost(lowered.program.cone, shapes, options) < _WORTH_AN_ACCELERATOR
        except (MemoryError, ValueError):  # the solve needs no such plan, or raises this itself
            return False

    return _on_the_host_if(suits_the_host, problem._is_placed)


def device_for_a_projection(cone: Cone, is_placed: bool) -> AbstractContextManager[Any]:
    """Choose the host if the cone's scalings, over a typical number of steps, are cheap."""

    def suits_the_host() -> bool:
        stacked, _ = stack_cone(cone)
        return STEPS * stacked.costs.scaling <= _WORTH_AN_ACCELERATOR

    return _on_the_host_if(suits_the_host, is_placed)


def _on_the_host_if(
    suits_the_host: Callable[[], bool], is_placed: bool
) -> AbstractContextManager[Any]:
    """Choose the host if the work suits it, and the user has left the choice to us.

    The question is put only if there is a choice. It is put with the host as the default device,
    so that a plan is made for the host.
    """
    host = None if is_placed else host_in_place_of_the_default()
    if host is None:
        return contextlib.nullcontext()
    with jax.default_device(host):
        is_chosen = suits_the_host()
    return jax.default_device(host) if is_chosen else contextlib.nullcontext()
