"""The point of the central path beside a solution.

Derivatives of a solution come from the central path's equations. The first-order path ends next to
the boundary and far from centred, so its point is centred first. This runs only under a derivative,
and is the one place where the method factors a Hessian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._certify import optimum
from hyperjax._linalg.operators import entrywise
from hyperjax._methods.stage import Progress
from hyperjax._prepare.task import Task
from hyperjax._projectors.base import CAREFUL

# A point is centred once Newton's step is this short in the norm of the barrier's Hessian.
_CENTRED = 1e-4
# Each step is a factorisation, so this bounds the time lost if they do not converge.
_MOST_STEPS = 60
# μ comes from the solution's gap, which counts as at least this share of the gap aimed at.
_LEAST_GAP_SHARE = 1e-4


class _DampedNewtonState(NamedTuple):
    x: Vector
    decrement: Scalar  # the length of the last Newton step, in the norm of the barrier's Hessian
    count: Scalar


def central_point(task: Task, progress: Progress) -> tuple[Vector, Scalar]:
    """Return the slack and μ of the central point that has the solution's gap.

    Damped Newton steps minimise objective/μ − log p(slack), from the strictly feasible
    `progress.x`. They keep A x as it is.
    """
    program = task.program
    least_gap = _LEAST_GAP_SHARE * optimum.gap_allowed(task, progress.x, task.settings.aim)
    mu = jnp.fmax(program.slack(progress.x) @ progress.z, least_gap) / program.cone.degree
    # Adding Aᵀy changes no step. It cancels most of the gradient before that is divided by μ.
    equality_term = program.A.T @ jnp.nan_to_num(progress.y)
    P = None if program.P is None else entrywise(lambda entries: entries / mu, program.P)

    def newton_step(state: _DampedNewtonState) -> _DampedNewtonState:
        x = state.x
        frame = program.cone.frame(program.slack(x))
        factor = task.projector.factor(program.A, program.G, frame, jnp.full_like(mu, CAREFUL), P)
        downhill = -(program.gradient(x) + equality_term) / mu - program.G.T @ frame.gradient()
        dx = factor.solve(downhill, jnp.zeros_like(program.b))[0]
        image = program.G @ dx
        decrement = jnp.sqrt(jnp.abs(image @ frame.hessian(image)))
        # The damping keeps the step in Dikin's ellipsoid, and so in the cone.
        x = jnp.where(jnp.isfinite(decrement), x + dx / (1 + decrement), x)
        return _DampedNewtonState(x, decrement, state.count + 1)

    def unfinished(state: _DampedNewtonState) -> Flag:
        return (state.decrement > _CENTRED) & (state.count < _MOST_STEPS)

    # Without a bound there are no duals, and no step is taken.
    first_decrement = jnp.where(jnp.isfinite(progress.bound), jnp.inf, 0 * mu)
    start = _DampedNewtonState(progress.x, first_decrement, jnp.int32(0))
    return program.slack(jax.lax.while_loop(unfinished, newton_step, start).x), mu
