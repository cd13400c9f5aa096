"""Centring: L-BFGS on the barrier within a level set, in the round's inner product."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array
from hyperjax._backend.loops import select
from hyperjax._methods.lbfgs import Memory, empty_memory
from hyperjax._methods.recentered.level import LevelSet

_PAIRS = 8  # a centring seldom takes more steps


class Centred(NamedTuple):
    point: Array
    value: Array  # −∞ if not even the start was interior
    decrement: Array  # an estimate of Newton's, squared
    scale: Array  # how the inverse Hessian there compares with the round's
    evaluations: Array


class _Search(NamedTuple):
    best: Centred
    gradient: Array
    projected: Array
    step: Array
    memory: Memory


def centre(
    level: LevelSet, damping: Array, start: Array, scale: Array, target: Array, budget: Array
) -> Centred:
    """Maximise log p(s) − damping·s, until the decrement is below `target`.

    The linear term keeps the centre finite where the level set is unbounded.
    """

    def evaluate(x: Array) -> tuple[Array, Array, Array]:
        s = level.program.slack(x)
        value, gradient = level.frame.barrier(s)
        value -= damping @ (s - level.frame.point)
        inside = value > -jnp.inf
        whole = level.pull_back(jnp.where(inside, gradient - damping, 0))
        return jnp.where(inside, value, -jnp.inf), *level.reduce(whole)

    def iterate(search: _Search) -> _Search:
        best, step = search.best, search.step
        value, gradient, projected = evaluate(best.point + step)
        first, inside = best.evaluations == 0, value > -jnp.inf
        change, projected_change = search.gradient - gradient, search.projected - projected
        curvature, spread = step @ change, change @ projected_change
        learned = inside & ~first & (curvature > 0) & (spread > 0)
        memory = search.memory.remember(learned, step, change, projected_change)
        # By concavity a step that still points uphill at its end has gained, though rounding may
        # hide that in the values.
        accepted = inside & (first | (value > best.value) | (gradient @ step >= 0))
        reached = (best.point + step, value, gradient, projected)
        point, value, gradient, projected = select(
            accepted, reached, (best.point, best.value, search.gradient, search.projected)
        )
        scale = jnp.where(learned, curvature / spread, best.scale / jnp.where(inside, 1, 2))
        direction = level.flatten(memory.direction(gradient, projected, scale))
        decrement = gradient @ direction
        # Newton's damped step is as long as self-concordance vouches for.
        fresh = direction / jnp.maximum(
            1, jnp.sqrt(jnp.abs(decrement)) / level.program.cone.degree**0.25
        )
        best = Centred(
            point,
            value,
            jnp.where(accepted, decrement, best.decrement),
            scale,
            best.evaluations + 1,
        )
        return _Search(best, gradient, projected, jnp.where(accepted, fresh, step / 2), memory)

    def unfinished(search: _Search) -> Array:
        best = search.best
        hopeful = (best.value > -jnp.inf) & (best.decrement > target**2)
        return (best.evaluations == 0) | (hopeful & (best.evaluations < budget))

    zero = jnp.zeros_like(start)
    infinite = jnp.full((), jnp.inf, start.dtype)
    best = Centred(start, -infinite, infinite, scale, jnp.int32(0))
    search = _Search(best, zero, zero, zero, empty_memory(start, _PAIRS))
    return jax.lax.while_loop(unfinished, iterate, search).best
