"""The power sums Σ yᵢʲ for j = 1, …, k, with a rule for their derivative that saves memory.

Under that rule, reverse mode keeps a long y alone and none of its powers, and the gradient is
Horner's rule. For a shorter y it keeps about √k of the powers.
"""

import functools
import math

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Matrix, Vector
from hyperjax._platform.precision import without_tf32

# A vector this long leaves the cache, so its powers are summed as they are made and not stored.
_LONG = 2**14
# Each pass over a long vector takes at most this many powers. More would mean fewer passes, but a
# larger program.
_POWERS_PER_PASS = 12


def powers(y: Vector, count: int, first: Vector) -> Matrix:
    """Return the rows first·yʲ for j = 0, …, count − 1."""
    rows = [first]
    for _ in range(count - 1):
        rows.append(rows[-1] * y)
    return jnp.stack(rows)


def _weighted_sums(y: Vector, weights: Vector, count: int) -> Vector:
    """Return Σᵢ weightsᵢ·yᵢʲ for j = 0, …, count − 1."""
    if y.size < _LONG:
        # With a stride s, each power is (yˢ)ᵃ·yᵇ for some b < s. So about 2√count rows of powers
        # and one matrix product give all the sums.
        stride = math.isqrt(count - 1) + 1
        coarse_powers = powers(y**stride, math.ceil(count / stride), jnp.ones_like(y))
        return (coarse_powers @ powers(y, stride, weights).T).ravel()[:count]

    passes = math.ceil(count / _POWERS_PER_PASS)

    def one_pass(terms: Vector, _: None) -> tuple[Vector, Vector]:
        sums = []
        for _power in range(math.ceil(count / passes)):
            sums.append(jnp.sum(terms))
            terms = terms * y
        return terms, jnp.stack(sums)

    _, sums_by_pass = jax.lax.scan(one_pass, weights, length=passes)
    return sums_by_pass.ravel()[:count]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def power_sums(y: Vector, k: int) -> Vector:
    return _weighted_sums(y, y, k)


@power_sums.defjvp
@without_tf32
def _power_sums_jvp(
    k: int, primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Vector, Vector]:
    """The derivative of Σ yᵢʲ is j Σ dyᵢ·yᵢʲ⁻¹."""
    (y,), (dy,) = primals, tangents
    return power_sums(y, k), jnp.arange(1, k + 1, dtype=y.real.dtype) * _weighted_sums(y, dy, k)
