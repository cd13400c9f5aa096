"""e_k along a line, by multiplying out ∏(1 + t xᵢ) one factor at a time.

For a short vector that is a far smaller program than the sums over a circle, and in NumPy far
fewer calls.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._platform.batching import on_stacks

# Each entry is a turn of a loop. Cancellation can cost as many digits as the count of terms has.
_MOST_ENTRIES, _MOST_TERMS = 64, 2e4
# Beyond this many, NumPy's calls for each entry cost more than the sums over a circle.
_MOST_ENTRIES_IN_NUMPY = 24


def suits(x: Array, k: int) -> bool:
    """Also no term may underflow, though each of its factors is a rounding of the largest entry."""
    n, info = x.shape[-1], np.finfo(x.dtype)
    most = _MOST_ENTRIES if xp.traced(x) else _MOST_ENTRIES_IN_NUMPY
    is_short = n <= most and math.comb(n, k) <= _MOST_TERMS
    return is_short and k * math.log(info.eps) > math.log(info.tiny)


def curve(x: Array, along: Array, k: int) -> tuple[Array, Array, Array]:
    """A `Curve`."""
    if xp.traced(x, along):
        found = on_stacks(functools.partial(_curves, k))(*jnp.broadcast_arrays(x, along))
    else:
        found = _curves(k, *np.broadcast_arrays(x, along))
    return found[..., :1], found[..., 1:2], found[..., 2:]


def _multiplied_out(one: Array, entries: Array) -> Array:
    """Entry (j, m) of the series is the coefficient of uʲtᵐ in ∏(1 + t(xᵢ + u·alongᵢ))."""
    shape = (*one.shape[:-1], entries.shape[-1])
    if not xp.traced(entries):
        series = one + np.zeros(shape, one.dtype)
        raised, lower, mixed, plain = (
            series[:, 1:],
            series[:, :-1],
            series[1:, 1:],
            series[:-1, :-1],
        )
        for value, slope in entries:
            by_u_and_t = slope * plain
            raised += value * lower
            mixed += by_u_and_t
        return series

    def multiply(series: Array, entry: Array) -> tuple[Array, None]:
        by_t = jnp.pad(series[:, :-1], ((0, 0), (1, 0), (0, 0)))
        by_u_and_t = jnp.pad(series[:-1, :-1], ((1, 0), (1, 0), (0, 0)))
        return series + entry[0] * by_t + entry[1] * by_u_and_t, None

    return jax.lax.scan(multiply, jnp.broadcast_to(one, shape), entries)[0]


def _curves(k: int, x: Array, along: Array) -> Array:
    """The vectors lie along the last axis meanwhile, since that is the one that is vectorised."""
    *stack, n = x.shape
    size = xp.halved(abs(x), "max").max(axis=-1).ravel()
    entries = xp.stack([x, along]).reshape(2, -1, n).transpose(2, 0, 1) / size
    one = (np.arange(3 * (k + 1)) == 0).astype(x.dtype).reshape(3, k + 1, 1)
    p, first, half_second = _multiplied_out(one, entries)[:, k]
    found = xp.log(p) + k * xp.log(size), first / p, (first / p) ** 2 - 2 * half_second / p
    return xp.stack(found).T.reshape(*stack, 3)
