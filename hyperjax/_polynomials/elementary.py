"""The elementary symmetric polynomial e_k, in logarithms, at any length and in any order.

e_k is coefficient k of ∏(1 + t xᵢ), and coefficient n − k of ∏(xᵢ + t). Whichever needs fewer
coefficients is used; call their number w.

Multiplying the factors out one by one takes n small steps, and loses every digit on a sorted
vector, whose negative half cancels against the positive one. Power sums and Newton's identities
have neither fault, but cannot cope with an entry that outweighs the rest. So the 2w entries that
weigh most are multiplied out, and the rest enter by w power sums. Both are dealt evenly over a few
lanes, in which signs cancel early, and the lanes are multiplied at the end.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._polynomials.power_sums import power_sums

_LANES = 8
_SHORT = 12  # so few entries cannot cancel much, and are multiplied out as they come
_RUN = 64  # the heavy entries are first sought among the maxima of runs of this length


class _HeavyEntries(NamedTuple):
    """Which entries weigh most, and the scale ρ of t that keeps the coefficients in range."""

    heavy: Array  # their values, heaviest first
    counted: Array  # which of them are multiplied out: a tie with the lightest goes to the rest
    light: Array  # for each entry of x, whether it is among the rest; None if none can be
    rho: Array


def _width(n: int, k: int) -> tuple[int, bool]:
    """w, and whether the factors are 1 + t xᵢ."""
    return min(k, n - k), k <= n - k


def _heavy_count(n: int, w: int) -> int:
    return n if n <= _SHORT else min(n, _LANES * (2 * w // _LANES + 1))


def _heaviest(x: Array, keys: Array, count: int) -> tuple[Array, Array]:
    """The largest keys in falling order, and their entries of x."""
    run = math.gcd(x.size, _RUN) if x.size > 4 * _RUN * count else 1
    if run == 1:
        top, places = jax.lax.top_k(keys, count)
        return top, x[places]
    # They lie in the runs with the largest maxima. XLA would gather a sharded vector for `top_k`.
    runs = jax.lax.top_k(keys.reshape(-1, run).max(axis=1), count)[1]
    top, chosen = jax.lax.top_k(keys.reshape(-1, run)[runs].ravel(), count)
    places = runs[chosen // run] * run + chosen % run
    return top, x[places]


def _size(x: Array) -> Array:
    x = jax.lax.stop_gradient(x)
    return jnp.abs(x.real) + jnp.abs(x.imag) if jnp.iscomplexobj(x) else jnp.abs(x)


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


def _light_part(x: Array, light: Array, rising: bool) -> Array:
    """The rest as they enter 1 + t y, with 0 for the heavy entries."""
    if rising:
        return jnp.where(light, x, 0)
    usable = light & (x != 0)
    return jnp.where(usable, 1 / jnp.where(usable, x, 1), 0)


def _split(x: Array, k: int) -> _HeavyEntries:
    (w, rising), n, sizes = _width(x.size, k), x.size, _size(x)
    if n <= _SHORT:
        unit = _or_one(jnp.max(sizes))
        return _HeavyEntries(x, jnp.ones(n, bool), None, 1 / unit if rising else unit)
    count = _heavy_count(n, w)
    keys = (sizes / _or_one(jnp.max(sizes)) * (1 if rising else -1)).astype(jnp.float32)
    top, heavy = _heaviest(x, keys, count)
    # t is scaled so that about w factors have their larger term in t.
    pivot = _size(heavy)[w - 1]
    pivot = jnp.where(pivot > 0, pivot, _or_one(jnp.max(sizes)))
    rho = 1 / pivot if rising else pivot
    if count == n:
        return _HeavyEntries(heavy, jnp.ones(n, bool), None, rho)
    light = keys <= top[-1]
    y = rho * _light_part(jax.lax.stop_gradient(x), light, rising)
    first, second = jnp.abs(jnp.sum(y)), jnp.sum(_size(y) ** 2)
    rho *= jnp.minimum(1, 2 * w / (first + jnp.sqrt(first**2 + 4 * w * second)))
    return _HeavyEntries(heavy, top > top[-1], light, rho)


def _normalised(coefficients: Array) -> tuple[Array, Array]:
    size = _or_one(jnp.max(_size(coefficients)))
    return coefficients / size, jnp.log(size)


def _from_power_sums(sums: Array) -> Array:
    """Newton's identities: the coefficients of ∏(1 + t y), given the power sums of y."""
    w = sums.size
    signed = sums * jnp.asarray((-1.0) ** np.arange(w), sums.real.dtype)

    def extend(latest: Array, degree: Array) -> tuple[Array, None]:
        return jnp.concatenate([jnp.sum(signed * latest[:w])[None] / degree, latest[:w]]), None

    start = jnp.asarray(np.arange(w + 1) == 0, sums.dtype)
    return jax.lax.scan(extend, start, jnp.arange(1, w + 1, dtype=sums.real.dtype))[0][::-1]


def _toeplitz(coefficients: Array) -> Array:
    """The matrix whose row j is the polynomial times tʲ, cut at the same degree."""
    size = coefficients.size
    tiled = jnp.tile(jnp.pad(coefficients, (0, size)), size)
    return tiled[: size * (2 * size - 1)].reshape(size, -1)[:, :size]


def _lanes(
    heavy: Array, sums: Array, split: _HeavyEntries, w: int, rising: bool
) -> tuple[Array, Array]:
    """Polynomials up to degree w in ρt, and the logarithm of what their product was divided by."""
    lanes, one = 1 if heavy.size <= _SHORT and sums is None else _LANES, jnp.ones_like(heavy)
    keep, carry = (one, split.rho * heavy) if rising else (heavy, split.rho * one)
    keep, carry = jnp.where(split.counted, keep, 1), jnp.where(split.counted, carry, 0)
    sizes, spare = _size(keep) + _size(carry), (0, -heavy.size % lanes)
    keep = jnp.pad(keep / sizes, spare, constant_values=1).reshape(-1, lanes, 1)
    carry = jnp.pad(carry / sizes, spare).reshape(-1, lanes, 1)
    start, exponent = jnp.asarray(np.arange(w + 1) == 0, heavy.dtype), jnp.sum(jnp.log(sizes))
    if sums is not None:
        start, shrunk = _normalised(_from_power_sums(sums / lanes))
        exponent += lanes * shrunk

    def absorb(product: Array, factor: tuple[Array, Array]) -> tuple[Array, None]:
        return factor[0] * product + factor[1] * jnp.pad(product[:, :-1], ((0, 0), (1, 0))), None

    return jax.lax.scan(absorb, jnp.tile(start, (lanes, 1)), (keep, carry))[0], exponent


def _last_coefficient(lanes: Array) -> tuple[Array, Array]:
    """(m, a) such that m·exp(a) is that of the lanes' product."""
    if len(lanes) == 1:
        return lanes[0, -1], 0.0

    def multiply(product: Array, lane: Array) -> tuple[Array, Array]:
        return _normalised(product @ _toeplitz(lane))

    total, shrunk = jax.lax.scan(multiply, lanes[0], lanes[1:-1])
    return total @ lanes[-1, ::-1], jnp.sum(shrunk)


def scaled_mean(x: Array, k: int) -> tuple[Array, Array]:
    """(m, a) with e_k(x) / C(n, k) = m·exp(a). a is real."""
    (w, rising), n = _width(x.size, k), x.size
    if w == 0:
        return _scaled_product(x)
    split, sums = _split(x, k), None
    if split.light is not None:
        sums = power_sums(split.rho * _light_part(x, split.light, rising), w)
    lanes, exponent = _lanes(split.heavy, sums, split, w, rising)
    mean, shrunk = _last_coefficient(lanes)
    exponent += shrunk
    if split.light is not None and not rising:
        sign, size = _scaled_product(jnp.where(split.light, x, 1))
        mean, exponent = mean * sign, exponent + size
    return mean, exponent - w * jnp.log(split.rho) - log_count(n, k)


def log_count(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def _scaled_product(x: Array) -> tuple[Array, Array]:
    if jnp.iscomplexobj(x):
        total = jnp.sum(jnp.log(x))
        return jnp.exp(1j * total.imag), total.real
    return 1 - 2 * (jnp.sum(x < 0) % 2).astype(x.dtype), jnp.sum(jnp.log(jnp.abs(x)))


@functools.partial(jax.jit, static_argnums=1)  # so that it is traced once
def log_mean(x: Array, k: int) -> Array:
    mean, exponent = scaled_mean(x, k)
    return jnp.log(mean) + exponent
