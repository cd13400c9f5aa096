"""Exact feasibility: an interior point where one is cheap, and the paper's radial projection."""

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array
from hyperjax._blocks.stacked import join
from hyperjax._certify import optimum
from hyperjax._methods.splitting.system import System
from hyperjax._prepare.task import Task

# Depths are tried at this many powers of this base, those nearest to 1 first.
_TRIALS, _BASE = 11, 4.0


def find_interior(task: Task, system: System) -> Array:
    """The x whose slack is nearest to t·direction, for a t at which it is well inside; or NaN.

    That x is affine in t, so all trials share two solves. `system` must have no P.
    """
    program, mu, direction = task.program, system.mu, task.direction

    def least_squares(sides: tuple[Array, Array]) -> tuple[Array, Array]:
        def correct(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, y, image = carry
            top = program.G.T @ (sides[0] - image) / mu[0] - program.A.T @ y
            dx, dy = system.solve(mu, top, sides[1] - program.A @ x)
            return x + dx, y + dy, program.G @ (x + dx)

        zeros = tuple(map(jnp.zeros_like, (program.c, program.b, program.h)))
        return jax.lax.fori_loop(0, 2, correct, zeros)[::2]

    sides = jnp.stack([program.h, -direction]), jnp.stack([program.b, 0 * program.b])
    points, images = jax.lax.map(least_squares, sides)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count = carry[0]
        t = _BASE ** ((count + 1) // 2 * (1 - 2 * (count % 2))).astype(mu.dtype)
        lowered = program.h - images[0] - t * images[1] - t / _BASE * direction
        inside = program.cone.over(lambda block, s: block.frame(s).contains(s), lowered)
        return count + 1, t, jnp.all(join(inside))

    start = (jnp.int32(0), mu[0], jnp.array(False))
    _, t, found = jax.lax.while_loop(lambda c: ~c[2] & (c[0] < _TRIALS), attempt, start)
    e = points[0] + t * points[1]
    return jnp.where(found & program.meets_equalities(e), e, jnp.nan)


def pulled_inside(task: Task, e: Array, x: Array) -> Array:
    """The point nearest to x on the way from e that is inside, with room for rounding."""
    program, eps = task.program, jnp.finfo(x.dtype).eps
    smallest = program.cone.smallest(program.slack(x), program.slack(e))
    spare = optimum.gap_allowed(task, x, task.settings.tol) / jnp.abs(task.value(e) - task.value(x))
    inset = jnp.clip(jnp.nan_to_num(spare) / 100, eps**0.8, eps**0.5)
    return e + (x - e) / jnp.maximum(1 - smallest + inset, 1)
