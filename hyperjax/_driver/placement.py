"""Where a plain call runs, if JAX's default device is an accelerator.

There it would compile for seconds, however small the problem. So it runs on the host unless the
device will repay that, or the user has chosen the device or put the data there.
"""

import contextlib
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

# The operations that keep the host busy for twice as long as compiling for a GPU takes.
_REPAYS = 3e11
# A cone with more rows than this is not even planned for the host.
_MOST_ROWS = 1e7


def device_for_a_low_rank_factor(problem: Problem) -> AbstractContextManager[Any]:
    """Burer and Monteiro's steps are small and many, so a device does not repay its compiling."""
    host = None if problem._is_placed else host_in_place_of_the_default()
    return contextlib.nullcontext() if host is None else jax.default_device(host)


def device_for_a_solve(problem: Problem, options: Options) -> AbstractContextManager[Any]:
    host = None if problem._is_placed else host_in_place_of_the_default()
    if host is None or problem.cone.dim > _MOST_ROWS:
        return contextlib.nullcontext()
    # If there is no such plan, the solve either needs none, or raises the same error itself.
    with jax.default_device(host), contextlib.suppress(MemoryError, ValueError):
        lowered, shapes = lower(problem, None, options, host=True)
        is_sparse = plan_hessian(shapes).name == "sparse"  # no accelerator factors such a matrix
        if is_sparse or least_cost(lowered.program.cone, shapes, options) < _REPAYS:
            return jax.default_device(host)
    return contextlib.nullcontext()


def device_for_a_projection(cone: Cone, is_placed: bool) -> AbstractContextManager[Any]:
    host = None if is_placed else host_in_place_of_the_default()
    if host is None or STEPS * stack_cone(cone)[0].costs.scaling > _REPAYS:
        return contextlib.nullcontext()
    return jax.default_device(host)
