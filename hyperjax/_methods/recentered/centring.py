"""Centring: L-BFGS on the barrier within a level set, in the round's inner product."""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._methods.lbfgs import Memory, empty_memory
from hyperjax._methods.recentered.level import LevelSet
from hyperjax._platform.loops import select, while_loop

_PAIRS = 8  # a centring seldom takes more steps


class Centred(NamedTuple):
    point: Array
    value: Array  # −∞ if not even the start was interior
    decrement: Array  # an estimate of Newton's, squared
    scale: Array  # how the inverse Hessian there compares with the round's
    evaluations: Array


class _Ascent(NamedTuple):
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
        inside = value > -np.inf
        ascent = xp.where(inside, gradient - damping, 0)
        return xp.where(inside, value, -np.inf), *level.along_level(ascent)

    def iterate(search: _Ascent) -> _Ascent:
        best, step = search.best, search.step
        value, gradient, projected = evaluate(best.point + step)
        first, inside = best.evaluations == 0, value > -np.inf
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
        scale = xp.where(learned, curvature / spread, best.scale / xp.where(inside, 1, 2))
        direction = level.flatten(memory.direction(gradient, projected, scale))
        decrement = gradient @ direction
        # Newton's damped step is as long as self-concordance vouches for.
        fresh = direction / xp.maximum(1, xp.sqrt(abs(decrement)) / level.program.cone.degree**0.25)
        best = Centred(
            point,
            value,
            xp.where(accepted, decrement, best.decrement),
            scale,
            best.evaluations + 1,
        )
        return _Ascent(best, gradient, projected, xp.where(accepted, fresh, step / 2), memory)

    def unfinished(search: _Ascent) -> Array:
        best = search.best
        hopeful = (best.value > -np.inf) & (best.decrement > target**2)
        return (best.evaluations == 0) | (hopeful & (best.evaluations < budget))

    zero = xp.zeros_like(start)
    infinite = xp.full((), np.inf, start)[()]
    best = Centred(start, -infinite, infinite, scale, np.int32(0))
    search = _Ascent(best, zero, zero, zero, empty_memory(start, _PAIRS))
    return while_loop(unfinished, iterate, search).best
