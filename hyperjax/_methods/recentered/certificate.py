"""Duals from a well-centred point, with no description of the dual cone.

Let Δ be Newton's step for log p − τ·objective, and u its effect on the slack. By its equations,
z = (∇log p(e) − H u)/τ satisfies c + Aᵀy + Gᵀz = 0. If ‖Δ‖ < 1, z lies in Dikin's ellipsoid of
the dual cone. ‖Δ‖² = δ² + (τ − τ₀)²‖c‖², where δ is the distance to the level set's centre, so a δ
below 1 leaves room for a τ above τ₀, and the gap is about ν/τ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.interface.face import rounding
from hyperjax._methods.recentered.level import Centre
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Task

# How much of Dikin's ellipsoid is used. A round uses the square, to leave room for its refinement.
_RADIUS = 0.9
_REFINEMENTS = 6


class Duals(NamedTuple):
    y: Array
    z: Array
    in_cone: Array


def dikin_duals(task: Task, at: Centre, damping: Array, y: Array) -> Duals:
    """The level set holds the objective as c + Aᵀy.

    The barrier's damping leaves a dual residual. It is left out wherever the point is central
    enough without it, which happens when the dual has an interior.
    """
    level, program, frame = at.level, task.program, at.level.frame
    with_, without = (level.decrement(at.barrier.minus(own, at.trace)) for own in (damping, 0))
    exact = without < jnp.maximum(_RADIUS, with_ / _RADIUS)
    damping, delta = jnp.where(exact, 0, damping), jnp.where(exact, without, with_)
    barrier = at.barrier.minus(damping, at.trace)
    room = jnp.sqrt(jnp.maximum((_RADIUS * _RADIUS) ** 2 - delta**2, 0) / level.slope_squared)
    tau = level.share(barrier.move) + (0 if task.is_epigraph else room)
    newton = barrier.minus(tau, level.objective)
    u = level.slack_step(newton.move)
    y, z = y + newton.multipliers / tau, (at.gradient - frame.hessian(u)) / tau
    cost = program.c - damping / tau * (program.G.T @ at.unit_trace)
    enough = rounding(z) * (1 + xp.largest(cost))

    # Progress is judged in the metric: the largest entry may grow for a pass while that falls.
    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, y, z, u, residual, previous = carry
        dx, dy = level.factor.solve(-residual, jnp.zeros_like(y))
        du, size = program.G @ dx, jnp.abs(dx @ residual)
        y, z, u = select(size < previous, (y + dy, z + frame.hessian(du), u - tau * du), (y, z, u))
        count = jnp.where(size < previous / 2, count + 1, _REFINEMENTS)
        return count, y, z, u, cost + program.dual_image(y, z), size

    def rough(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < _REFINEMENTS) & (xp.largest(carry[4]) > enough) & (tau > 0)

    start = (jnp.int32(0), y, z, u, cost + program.dual_image(y, z), jnp.inf + jnp.abs(tau))
    _, y, z, u, _, _ = jax.lax.while_loop(rough, refine, start)
    return Duals(y, z, (tau > 0) & frame.certifies(z, u))


def duals_from_gradient(at: Centre, gradient: Array) -> Duals:
    """Duals from a vector of the dual cone that is nearly orthogonal to the level set.

    An average of AGM's gradients is one. Adding α∇log p at the centre buys a Dikin ellipsoid just
    large enough to absorb its residual.
    """
    level, own = at.level, at.level.pull_back(gradient)
    room = _RADIUS - level.decrement(at.barrier)
    alpha = level.decrement(own) / room + jnp.finfo(gradient.dtype).eps ** 0.7
    total = own.minus(-alpha, at.barrier)
    tau = level.share(total.move)
    newton = total.minus(tau, level.objective)
    u = level.slack_step(newton.move)
    z = (gradient + alpha * at.gradient - level.frame.hessian(u)) / tau
    inside = (room > 0) & (tau > 0) & level.frame.certifies(z, u / alpha)
    return Duals(newton.multipliers / tau, z, inside)
