"""e_k along a line, by multiplying out ∏(1 + t xᵢ) one factor at a time.

For a short vector that is a far smaller program than the sums over a circle.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array
from hyperjax._backend.batching import on_stacks

# Each entry is a turn of a loop. Cancellation can cost as many digits as the count of terms has.
_MOST_ENTRIES, _MOST_TERMS = 64, 2e4


def suits(x: Array, k: int) -> bool:
    """Also no term may underflow, though each of its factors is a rounding of the largest entry."""
    n, info = x.shape[-1], np.finfo(x.dtype)
    is_short = n <= _MOST_ENTRIES and math.comb(n, k) <= _MOST_TERMS
    return is_short and k * math.log(info.eps) > math.log(info.tiny)


def curve(x: Array, along: Array, k: int) -> tuple[Array, Array, Array]:
    """A `Curve`, in a trace."""
    found = on_stacks(functools.partial(_curves, k))(*jnp.broadcast_arrays(x, along))
    return found[..., :1], found[..., 1:2], found[..., 2:]


def _curves(k: int, x: Array, along: Array) -> Array:
    """The vectors lie along the last axis meanwhile, since that is the one that XLA vectorises."""
    *stack, n = x.shape
    size = xp.halved(abs(x), "max").max(axis=-1).ravel()
    entries = jnp.stack([x, along]).reshape(2, -1, n).transpose(2, 0, 1) / size

    def multiply(series: Array, entry: Array) -> tuple[Array, None]:
        """Entry (j, m) of `series` is the coefficient of uʲtᵐ in ∏(1 + t(xᵢ + u·alongᵢ))."""
        by_t = jnp.pad(series[:, :-1], ((0, 0), (1, 0), (0, 0)))
        by_u_and_t = jnp.pad(series[:-1, :-1], ((1, 0), (1, 0), (0, 0)))
        return series + entry[0] * by_t + entry[1] * by_u_and_t, None

    one = (np.arange(3 * (k + 1)) == 0).astype(x.dtype).reshape(3, k + 1, 1)
    start = jnp.broadcast_to(one, (3, k + 1, size.size))
    p, first, half_second = jax.lax.scan(multiply, start, entries)[0][:, k]
    found = jnp.log(p) + k * jnp.log(size), first / p, (first / p) ** 2 - 2 * half_second / p
    return jnp.stack(found, axis=-1).reshape(*stack, 3)
