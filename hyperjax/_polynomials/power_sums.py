"""The sums Σ yᵢʲ for j = 1, …, k. Reverse mode keeps y alone, and its gradient is Horner's rule."""

import functools
import math

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Array
from hyperjax._platform.precision import without_tf32

# A vector this long leaves the cache, so it is streamed; a few powers go through each pass.
_LONG, _PASS = 2**14, 12


def powers(y: Array, count: int, first: Array) -> Array:
    """first·yʲ for j below `count`, along a new first axis."""
    rows = [first]
    for _ in range(count - 1):
        rows.append(rows[-1] * y)
    return jnp.stack(rows)


def _moments(y: Array, weights: Array, count: int) -> Array:
    """Σ weights·yʲ for j below `count`."""
    if y.size < _LONG:
        # Power a + rb is a product of two, so about 2√count rows and one matrix product do.
        r = math.isqrt(count - 1) + 1
        outer = powers(y**r, -(-count // r), jnp.ones_like(y))
        return (outer @ powers(y, r, weights).T).ravel()[:count]

    passes = -(-count // _PASS)

    def one_pass(term: Array, nothing: None) -> tuple[Array, Array]:
        sums = []
        for _ in range(-(-count // passes)):
            sums.append(jnp.sum(term))
            term = term * y
        return term, jnp.stack(sums)

    return jax.lax.scan(one_pass, weights, length=passes)[1].ravel()[:count]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def power_sums(y: Array, k: int) -> Array:
    return _moments(y, y, k)


@power_sums.defjvp
@without_tf32
def _(k: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (y,), (dy,) = primals, tangents
    return power_sums(y, k), jnp.arange(1, k + 1, dtype=y.real.dtype) * _moments(y, dy, k)
