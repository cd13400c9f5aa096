"""The line λ ↦ x − λe, on which the roots of p are the eigenvalues of x."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Array

Function = Callable[[Array], Array]
# `curve` of one polynomial. Of its value, it matters only whether it is finite.
Curve = Callable[[Array, Array], tuple[Array, Array, Array]]


class Moments(NamedTuple):
    """The eigenvalues' mean, and the sum of their squared distances from it."""

    mean: Array
    scatter: Array


def slope(log_p: Function, x: Array, along: Array) -> tuple[Array, Array]:
    """log p(x) and its derivative. Along e, that is Σ 1/λᵢ(x)."""
    return jax.jvp(log_p, (x,), (along.astype(x.dtype),))


def curve(log_p: Function, x: Array, along: Array) -> tuple[Array, Array, Array]:
    """log p(x), its derivative, and minus its second. Along e, the last is Σ 1/λᵢ(x)²."""
    (value, first), (_, second) = jax.jvp(lambda at: slope(log_p, at, along), (x,), (along,))
    return value, first, -second


def moments(log_p: Function, degree: int, x: Array, e: Array) -> Moments:
    """From two derivatives of log p at e. Taking the mean out first spares a cancellation."""
    mean = slope(log_p, e, x)[1] / degree
    return Moments(mean, jnp.maximum(curve(log_p, e, x - mean * e)[2], 0))


def gradient(log_p: Function, x: Array) -> tuple[Array, Array]:
    """log p(x) and its gradient, at a real or a complex x."""
    value, pull_back = jax.vjp(log_p, x)
    return value, pull_back(jnp.ones_like(value))[0]


def balanced(log_p: Function, degree: int, e: Array) -> Array:
    """The multiple of e at which p is near 1, so that p stays in range at the points around it."""
    reach = -0.8 * jnp.log(jnp.finfo(e.dtype).tiny)

    def adjust(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, exponent, _ = carry
        value = log_p(jnp.exp(exponent) * e)
        error = jnp.nan_to_num(value, nan=0, posinf=reach, neginf=-reach)
        return count + 1, exponent - error / degree, jnp.isinf(value) & (count < 30)

    start = (jnp.int32(0), jnp.zeros((), e.dtype), jnp.array(True))
    return jnp.exp(jax.lax.while_loop(lambda carry: carry[2], adjust, start)[1])
