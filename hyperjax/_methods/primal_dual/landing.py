"""The end of a solve.

Iterates meet the constraints only in the limit, and stray from the central path. So the last steps
are *at rest*: they aim at a fixed μ, make the point feasible, and centre it.
"""

from typing import NamedTuple

import jax.numpy as jnp

from hyperjax._backend.arrays import Array

# Each gains up to two digits of the residuals, so more would find no interior.
MOST_RESTS = 5
# They begin once the errors are within this many times the aim, and head for this share of it.
_NEAR, _SHARE = 5.0, 0.5
# A full step at rest that changes no eigenvalue by more than this leaves about a thirtieth of its
# cube. Off the central path by δ, x errs by δ√μ on a curved cone, and its derivatives by δ.
_SETTLED, SETTLED_FOR_DERIVATIVES = 0.6, 0.03
# A step shorter than this shows a point to be far from the path, or as near as it will get.
SHORT = 0.1


class Landing(NamedTuple):
    remaining: Array  # the iterate's largest error, as a multiple of what the aim allows
    done: Array  # whether the best point has met the aim
    rests: Array  # the steps at rest, counted afresh once it has
    eager: Array  # whether they may begin before: until they fail to get there
    thorough: Array  # whether those that do so remove the dual residual too

    @property
    def near(self) -> Array:
        return self.remaining <= jnp.where(self.eager, _NEAR, 1)

    def factor(self) -> Array:
        """By which the next step is to lower μ, if it is at rest; else 0."""
        return self.near * jnp.clip(_SHARE / self.remaining, jnp.where(self.eager, 0, 0.8), 1)

    def settles(self, length: Array, size: Array, polyhedral: bool) -> Array:
        """Whether the step just taken leaves nothing to gain. In an LP only residuals matter."""
        if polyhedral:
            return self.near & ((length == 1) | ~self.eager | (self.done & (self.rests >= 1)))
        return self.near & (((length == 1) & (size < _SETTLED)) | (length < SHORT))

    def after(self, length: Array, arrived: Array, remaining: Array, roughly: Array) -> "Landing":
        """A step at rest removes the residuals whole, so it need only be `roughly` near."""
        rests = jnp.where(arrived & ~self.done, 0, self.rests + self.near)
        failed = self.near & ((length < 0.5) | (~self.done & (rests >= MOST_RESTS)))
        eager = self.eager & ~failed
        remaining = jnp.where(eager, jnp.fmin(roughly, remaining), remaining)
        remaining = jnp.nan_to_num(remaining, nan=jnp.inf)
        return Landing(remaining, self.done | arrived, rests, eager, self.thorough)
