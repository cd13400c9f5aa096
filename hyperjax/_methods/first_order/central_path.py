"""The point of the central path beside a solution, for the derivatives of a method that left it."""

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Array
from hyperjax._certify import optimum
from hyperjax._linalg.operators import entrywise
from hyperjax._methods.stage import Progress
from hyperjax._prepare.task import Task
from hyperjax._projectors.base import CAREFUL

_CENTRED, _MOST_STEPS = 1e-4, 60


def central_point(task: Task, progress: Progress) -> tuple[Array, Array]:
    """Its slack and μ, by damped Newton steps from a strictly feasible x with duals."""
    program, x, degree = task.program, progress.x, task.program.cone.degree
    least = 1e-4 * optimum.gap_allowed(task, x, task.settings.aim)
    mu = jnp.fmax(program.slack(x) @ progress.z, least) / degree
    pull = program.A.T @ jnp.nan_to_num(progress.y)
    P = None if program.P is None else entrywise(lambda v: v / mu, program.P)

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = carry
        frame = program.cone.frame(program.slack(x))
        factor = task.projector.factor(program.A, program.G, frame, jnp.full_like(mu, CAREFUL), P)
        force = -(program.gradient(x) + pull) / mu - program.G.T @ frame.gradient()
        dx = factor.solve(force, jnp.zeros_like(program.b))[0]
        moved = program.G @ dx
        size = jnp.sqrt(jnp.abs(moved @ frame.hessian(moved)))
        return jnp.where(jnp.isfinite(size), x + dx / (1 + size), x), size, count + 1

    start = (x, jnp.where(jnp.isfinite(progress.bound), jnp.inf, 0 * mu), jnp.int32(0))
    x = jax.lax.while_loop(lambda c: (c[1] > _CENTRED) & (c[2] < _MOST_STEPS), newton, start)[0]
    return program.slack(x), mu
