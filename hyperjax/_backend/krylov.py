"""Conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array

Linear = Callable[[Array], Array]


class _Search(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array  # the preconditioned residual, squared
    best: Array
    least: Array
    count: Array


class Found(NamedTuple):
    x: Array
    share: Array  # its preconditioned residual, squared, over that of x = 0


def conjugate_gradients(apply: Linear, precondition: Linear, right: Array, most: int) -> Array:
    """To about the rounding."""
    return iterate(apply, precondition, right, most, jnp.finfo(right.dtype).eps ** 1.4).x


def iterate(apply: Linear, precondition: Linear, right: Array, most: int, share: Array) -> Found:
    """The iterate with the least residual, once that is this `share` or after `most` steps."""
    first = precondition(right)
    start = right @ first
    goal = share * start

    def step(old: _Search) -> _Search:
        image = apply(old.direction)
        length = old.size / (old.direction @ image)
        x, residual = old.x + length * old.direction, old.residual - length * image
        scaled = precondition(residual)
        size = residual @ scaled
        best, least = jnp.where(size < old.least, x, old.best), jnp.fmin(size, old.least)
        direction = scaled + size / old.size * old.direction
        return _Search(x, residual, direction, size, best, least, old.count + 1)

    zero = jnp.zeros_like(right)
    search = _Search(zero, right, first, start, zero, jnp.inf + start, jnp.int32(0))
    search = jax.lax.while_loop(lambda s: (s.size > goal) & (s.count < most), step, search)
    return Found(search.best, jnp.where(start > 0, search.least / start, 0 * start))
