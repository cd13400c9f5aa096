"""Layers. The timed call gives the value and the gradient of a weighted sum of the solutions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.case import Answer, Case, Layer, Unsupported
from benchmarks.solvers import Call


def value_and_gradient(model: Layer, build: Callable[..., Any], jit: bool, **options: Any) -> Call:
    jax.config.update("jax_enable_x64", True)
    layer = build(model.problem, model.parameters, [model.variable], **options)
    values = [jnp.asarray(value) for value in model.values]

    def loss(values: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        (x,) = layer(*values)
        return jnp.vdot(model.weights, x), x

    both = jax.value_and_grad(loss, has_aux=True)
    both = jax.jit(both) if jit else both

    def call() -> Answer:
        (value, x), gradients = both(values)
        status = "optimal" if np.isfinite(value) else "not solved"
        return Answer(status, np.array(x), gradients=[np.array(each) for each in gradients])

    return call


def _peer(case: Case, jit: bool, **options: Any) -> Call:
    from cvxpylayers.jax import CvxpyLayer

    if case.layer is None:
        raise Unsupported
    return value_and_gradient(case.layer, CvxpyLayer, jit, **options)


def cvxpylayers(case: Case, tol: float, time_limit: float) -> Call:
    """With its default solver, diffcp over SCS, which cannot be jitted."""
    return _peer(case, jit=False, solver_args={"eps_abs": tol, "eps_rel": tol})


def cvxpylayers_moreau(case: Case, tol: float, time_limit: float) -> Call:
    """cvxpylayers 1.2 does not pass PSD cones on to Moreau."""
    import cvxpy as cp
    import moreau

    if case.layer and any(isinstance(each, cp.PSD) for each in case.layer.problem.constraints):
        raise Unsupported
    ipm = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    return _peer(case, jit=True, solver="MOREAU", solver_args={"ipm_settings": ipm})
