"""The elementary symmetric polynomial e_k along a line, by multiplying out one factor at a time.

For a point x and a vector a, e_k(x + ua) is the coefficient of tᵏ in ∏(1 + t(xᵢ + u aᵢ)). The
*series* holds that product's coefficients up to u² and tᵏ, which give e_k and two derivatives.

For a short vector this is a far smaller program than the sums of `circle.py`, and in NumPy far
fewer calls.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Scalar, Vector
from hyperjax._platform.batching import on_stacks

# Each entry of x is a turn of a loop, so a longer vector goes to the sums over a circle.
_MOST_ENTRIES = 64
# Beyond this many, NumPy's calls for each entry cost more than those sums.
_MOST_ENTRIES_IN_NUMPY = 24
# Cancellation among the C(n, k) terms of e_k can cost as many digits as their count has.
_MOST_TERMS = 2e4


def suits(x: Vector, k: int) -> bool:
    """Return whether the recurrence is fast and accurate for vectors of this length and dtype."""
    n = x.shape[-1]
    info = np.finfo(x.dtype)
    most_entries = _MOST_ENTRIES if xp.traced(x) else _MOST_ENTRIES_IN_NUMPY
    is_short = n <= most_entries and math.comb(n, k) <= _MOST_TERMS
    # No term may underflow, even if each of its k factors is only eps times the largest entry.
    return is_short and k * math.log(info.eps) > math.log(info.tiny)


def curve(x: Vector, along: Vector, k: int) -> tuple[Scalar, Scalar, Scalar]:
    """Return log e_k(x), its derivative along a vector, and minus its second derivative."""
    if xp.traced(x, along):
        packed = on_stacks(functools.partial(_packed_curves, k))(*jnp.broadcast_arrays(x, along))
    else:
        packed = _packed_curves(k, *np.broadcast_arrays(x, along))
    return packed[..., :1], packed[..., 1:2], packed[..., 2:]


def _multiplied_out(one: Array, entries: Array) -> Array:
    """Return the series, of shape (3, k + 1, vectors). Entry (j, m) is the coefficient of uʲtᵐ.

    `one` is the series of the constant 1. `entries` holds each xᵢ and aᵢ: (n, 2, vectors).
    """
    shape = (*one.shape[:-1], entries.shape[-1])
    if not xp.traced(entries):
        series = one + np.zeros(shape, one.dtype)
        # Multiplying by t moves each coefficient from a source to its target, and so does ut.
        t_source, t_target = series[:, :-1], series[:, 1:]
        ut_source, ut_target = series[:-1, :-1], series[1:, 1:]
        for x_i, a_i in entries:
            times_ut = a_i * ut_source  # read before the next line overwrites the series
            t_target += x_i * t_source
            ut_target += times_ut
        return series

    def multiply(series: Array, entry: Array) -> tuple[Array, None]:
        times_t = jnp.pad(series[:, :-1], ((0, 0), (1, 0), (0, 0)))
        times_ut = jnp.pad(series[:-1, :-1], ((1, 0), (1, 0), (0, 0)))
        x_i, a_i = entry[0], entry[1]
        return series + x_i * times_t + a_i * times_ut, None

    return jax.lax.scan(multiply, jnp.broadcast_to(one, shape), entries)[0]


def _packed_curves(k: int, x: Vector, along: Vector) -> Array:
    """Return the three results of `curve` along the last axis, for a stack of any shape."""
    *stack, n = x.shape
    size = xp.halved(abs(x), "max").max(axis=-1).ravel()  # dividing by it keeps e_k in range
    # The stack moves to the last axis for the loop, since that is the axis that is vectorised.
    entries = xp.stack([x, along]).reshape(2, -1, n).transpose(2, 0, 1) / size
    one = (np.arange(3 * (k + 1)) == 0).astype(x.dtype).reshape(3, k + 1, 1)
    p, first, half_second = _multiplied_out(one, entries)[:, k]
    log_p = xp.log(p) + k * xp.log(size)
    slope = first / p
    curvature = (first / p) ** 2 - 2 * half_second / p
    return xp.stack((log_p, slope, curvature)).T.reshape(*stack, 3)
