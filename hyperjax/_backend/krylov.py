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


def conjugate_gradients(apply: Linear, precondition: Linear, right: Array, most: int) -> Array:
    """The iterate with the least preconditioned residual, after at most `most` steps."""
    first = precondition(right)
    start = right @ first
    goal = jnp.finfo(right.dtype).eps ** 1.4 * start

    def iterate(old: _Search) -> _Search:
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
    return jax.lax.while_loop(lambda s: (s.size > goal) & (s.count < most), iterate, search).best
