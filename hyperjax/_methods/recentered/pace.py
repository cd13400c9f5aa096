"""What the re-centred method adapts from one round to the next."""

from typing import NamedTuple

import jax.numpy as jnp

from hyperjax._backend.arrays import Array

# A move leaves this share of the way to the boundary. Below the least, centring costs more than
# the longer move gains; above the most, a round hardly gains at all.
_LEAST_SHRINK, _MOST_SHRINK = 0.02, 0.2
# The decrement that centring aims at. It is only estimated, so the first is well below the 1 that
# a certificate needs; the aim falls each time that the next round finds the estimate misleading.
_TARGET, _LEAST_TARGET = 0.3, 0.01
_EASY, _HARD = 3, 25  # evaluations of the barrier in one centring
# The soft bound on the slack's mean eigenvalue starts at this many times e's.
_EXTENT = 100.0


class Pace(NamedTuple):
    damping: Array  # the barrier's term −damping·trace(s), a soft bound on the size of s
    shrink: Array
    target: Array

    @property
    def distrustful(self) -> Array:
        """Whether centring has claimed too much, again and again."""
        return self.target <= 4 * _LEAST_TARGET

    def after(self, delta: Array, moved: Array, evaluations: Array, mean: Array) -> "Pace":
        """Go closer to the boundary while centring is easy, and loosen a bound that binds."""
        load, hard = self.damping * mean, evaluations >= _HARD
        easy = moved & (evaluations <= _EASY) & (delta < 0.7)
        wary = jnp.where(moved, hard, self.shrink < _MOST_SHRINK / 2)
        shrink = self.shrink * jnp.where(easy, 0.5, jnp.where(wary, 1.5, 1))
        target = self.target * jnp.where((delta > 0.8) & ~hard, 0.4, 1.5)
        return Pace(
            self.damping / jnp.where((load > 1.2) & moved, 10 * load, 1),
            jnp.clip(shrink, _LEAST_SHRINK, _MOST_SHRINK),
            jnp.clip(target, _LEAST_TARGET, _TARGET),
        )


def first_pace(mean: Array) -> Pace:
    one = jnp.ones_like(mean)
    return Pace(1 / (_EXTENT * jnp.maximum(mean, 1)), one * _MOST_SHRINK / 2, one * _TARGET)
