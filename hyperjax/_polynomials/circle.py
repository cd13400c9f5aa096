"""e_k and its derivatives at a point of its cone, as sums over a circle in the complex plane.

e_k(x) is coefficient k of Q(t) = ∏(1 + t xᵢ), so the trapezoid rule on a circle gives it. With
uᵢ = t/(1 + t xᵢ), a derivative in xᵢ multiplies Q by uᵢ. So each derivative, over e_k, is a
weighted sum of products of the u. A circle through the saddle point of Q/tᵏ loses no digits, and
needs about √w nodes, where w is the lesser of k and n − k.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._platform.loops import while_anyone

_MOST_STEPS = 50
# A long vector's factors are multiplied in runs of 2³, since logarithms are dear.
_HALVINGS = 3
# NumPy multiplies up to this many factors as they are, which loses two digits. It starts again with
# logarithms if a product is this near to overflow.
_LONGEST_AT_ONCE, _NEAR_OVERFLOW = 4096, 1e290


def node_count(n: int, k: int) -> int:
    """Of those above the real axis. Coefficient k is confused with k ± twice that.

    Those are beyond the degree, or below rounding. They fall slowest, as exp(−j²/4w), where Q is
    near the generating function of Hermite's polynomials.
    """
    return min(max(k, n - k) // 2 + 1, math.ceil(6 * math.sqrt(min(k, n - k + 1)) + 11))


class Rows(NamedTuple):
    """Complex matrices with a row for each node. Real products are far faster."""

    real: Array
    imag: Array

    def times(self, vector: Array) -> Array:
        return xp.complex(xp.times(self.real, vector), xp.times(self.imag, vector))

    def summed(self, weights: Array) -> Array:
        """The real part of the weighted sum of the rows."""
        real, imag = xp.contiguous(weights.real), xp.contiguous(weights.imag)
        return xp.times(self.real.mT, real) - xp.times(self.imag.mT, imag)

    def gram(self, weights: Array, other: "Rows | None" = None) -> Array:
        """`summed` for the outer products with `other`'s rows, or with its own."""
        weighted = (other or self).entrywise(Rows(weights.real[..., None], weights.imag[..., None]))
        return self.real.mT @ weighted.real - self.imag.mT @ weighted.imag

    def entrywise(self, other: "Rows") -> "Rows":
        (a, b), (c, d) = self, other
        return Rows(a * c - b * d, a * d + b * c)


class Circle(NamedTuple):
    weights: Array  # their real parts sum to 1. They are NaN unless e_k is positive
    u: Rows
    log_p: Array


def _reciprocal_radius(x: Array, k: int) -> Array:
    """The σ with Σ xᵢ/(σ + xᵢ) = k − ½, or near the boundary the one that comes closest.

    That equation is φ(σ) = σ − m/Σ(σ + xᵢ)⁻¹ = 0, with m = n − k + ½. φ is convex and nearly
    linear, so Newton's steps from above are quick. Bisection takes over where one overshoots.
    """
    n, target = x.shape[-1], k - 0.5
    close = 0.5 / math.sqrt(min(k, n - k + 1))
    shape = *x.shape[:-1], 1
    summed: Callable[[Array], Array] = xp.total
    if is_alone := xp.is_one_vector(x):
        x, summed = x.ravel(), np.add.reduce

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, sigma, going, count = carry
        shares = x / (shifted := sigma + x)
        total, reciprocals = summed(shares), summed(sigma / shifted)
        slope = target / n - (n - target) * summed((shares - total / n) ** 2) / reciprocals**2
        step = sigma * (target - total) / reciprocals / slope
        above = (slope > 0) & (step >= -close * sigma)
        low, high = xp.where(going & ~above, sigma, low), xp.where(going & above, sigma, high)
        middle = xp.where(low > 0, xp.sqrt(low * high), high / 16)
        trial = xp.where(above & (sigma - step > low), sigma - step, middle)
        return low, high, trial, going & (trial < (1 - close) * high), count + 1

    pole = xp.maximum(-x.min(axis=-1, keepdims=not is_alone), 0)
    first = xp.maximum((n - target) / target * summed(x) / n, 2 * pole)
    start = (
        pole,
        first,
        first,
        np.True_ if is_alone else xp.full_like(first, True, bool),
        np.int32(0),
    )
    found = while_anyone(lambda carry: xp.some(carry[3]) & (carry[4] < _MOST_STEPS), narrow, start)
    return found[1].reshape(shape)


def _products(terms: Rows) -> tuple[Array, Array]:
    """∏(1 + term) in each row, over the exponential of the second result.

    In a long row, small terms keep their digits.
    """
    n = terms.real.shape[-1]
    if 2 * n < np.finfo(terms.real.dtype).maxexp // 4:
        return xp.complex(1 + terms.real, terms.imag).prod(axis=-1), 0.0
    spare = *((0, 0),) * (terms.real.ndim - 1), (0, -n % 2**_HALVINGS)
    terms = Rows(*(xp.pad(part, spare) for part in terms))
    for _ in range(_HALVINGS):
        half = terms.real.shape[-1] // 2
        first, second = (Rows(*(v[..., at : at + half] for v in terms)) for at in (0, half))
        terms = Rows(*map(sum, zip(first, second, first.entrywise(second), strict=True)))
    (a, b), square = terms, terms.real * (2 + terms.real) + terms.imag**2
    size = xp.where(square > -0.5, xp.log1p(square), xp.log((1 + a) ** 2 + b**2))
    size, angle = size.sum(axis=-1) / 2, xp.arctan2(b, 1 + a).sum(axis=-1)
    top = size.max(axis=-1, keepdims=True)
    return xp.exp(xp.complex(size - top, angle)), top


@functools.lru_cache(maxsize=64)
def _nodes(count: int, dtype: Any) -> tuple[Array, Array, Array]:
    """Their angles; and their cosines and sines, as columns."""
    angles = (np.pi * (np.arange(count) + 0.5) / count).astype(dtype)
    return angles, np.cos(angles)[:, None], np.sin(angles)[:, None]


@functools.lru_cache(maxsize=64)
def _powers(count: int, k: int) -> tuple[Array, Array]:
    """The rows 1 and ζ, with real and imaginary parts in turn; and ζ⁻ᵏ."""
    angles = _nodes(count, float)[0]
    # k times an angle is reduced in whole numbers, so that it keeps its digits.
    turns = np.pi * (k * (2 * np.arange(count) + 1) % (4 * count)) / (2 * count)
    return np.exp(1j * np.outer([0, 1], angles)).view(float), np.exp(-1j * turns)


def _terms_at_once(y: Array, count: int, k: int) -> tuple[Array, Array]:
    """As `_terms`, in NumPy's fewest calls. Each factor is divided by the larger of 1 and |y|."""
    (one_and_node, turns), sizes = _powers(count, k), np.maximum(abs(y), 1)
    coefficients = np.empty((*y.shape, 2))
    np.divide(1, sizes, out=coefficients[..., 0])
    np.divide(y, sizes, out=coefficients[..., 1])
    factors = (coefficients @ one_and_node).view(complex)
    return np.multiply.reduce(factors, -2) * turns, xp.total(np.log(sizes))


def _terms(y: Array, count: int, k: int) -> tuple[Array, Array]:
    """∏(1 + ζyᵢ)/ζᵏ at each node ζ, over the exponential of the second result."""
    if type(y) is np.ndarray and y.dtype == float and y.shape[-1] <= _LONGEST_AT_ONCE:
        terms, log_scale = _terms_at_once(y, count, k)
        if not (abs(terms[..., 0]) > _NEAR_OVERFLOW).any() and np.isfinite(terms).all():
            return terms, log_scale
    angles, cos, sin = _nodes(count, y.dtype)
    # For a large y, the factor 1 + ζy is taken as ζy(1 + 1/ζy).
    large = abs(y) > 1
    big = xp.where(large, y, 1)
    small = xp.where(large, 1 / big, y)
    signed = xp.where(large, -small, small)
    products, top = _products(Rows(cos * small[..., None, :], sin * signed[..., None, :]))
    turns = (xp.total(large) - k).astype(y.dtype) * angles
    sign = 1 - 2 * (xp.total(y < -1) % 2).astype(y.dtype)
    terms = products * xp.complex(sign * xp.cos(turns), sign * xp.sin(turns))
    return terms, top + xp.total(xp.log(abs(big)))


class _Sums(NamedTuple):
    """With y = x/σ, u is (y + ζ)·`inverse`/σ, where `inverse` is 1/|y + ζ|²."""

    weights: Array
    log_p: Array
    sigma: Array
    shifted: Array  # y + cos
    sin: Array
    inverse: Array


def _sums(x: Array, k: int) -> _Sums:
    count, sigma = node_count(x.shape[-1], k), _reciprocal_radius(xp.constant(x), k)
    y, (_, cos, sin) = x / sigma, _nodes(count, x.dtype)
    terms, log_scale = _terms(y, count, k)
    total = xp.positive_or(xp.total(terms.real), np.nan)
    log_p = xp.log(total / count) + log_scale + k * xp.log(sigma)
    shifted = y[..., None, :] + cos
    squares = shifted * shifted
    squares += sin * sin
    return _Sums(terms * (1 / total), log_p, sigma, shifted, sin, 1 / squares)


def circle(x: Array, k: int) -> Circle:
    """For a stack of real x in the cone, or just outside."""
    weights, log_p, sigma, shifted, sin, inverse = _sums(x, k)
    inverse = inverse / sigma[..., None]
    return Circle(weights, Rows(shifted * inverse, sin * inverse), log_p)


def gradient(x: Array, k: int) -> tuple[Array, Array]:
    """log e_k, and its gradient."""
    weights, log_p, sigma, shifted, sin, inverse = _sums(x, k)
    of_real = xp.times((shifted * inverse).mT, xp.contiguous(weights.real))
    return log_p, (of_real - xp.times(inverse.mT, weights.imag * sin[:, 0])) / sigma


def _curve_at_the_direction(x: Array, along: Array, k: int) -> tuple[Array, Array, Array]:
    """Where x is c·(1, …, 1). The first-order path asks for this at each of its steps."""
    n, c = x.shape[-1], x[..., :1]
    mean = xp.total(along) / n
    scatter = xp.total((along - mean) ** 2)
    log_p = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1) + k * np.log(c)
    return log_p, k * mean / c, k * (mean**2 + (k - 1) / (n * (n - 1)) * scatter) / c**2


def curve(x: Array, along: Array, k: int) -> tuple[Array, Array, Array]:
    """A `Curve`. As |σu|² is `inverse`, the square of u costs no further complex product."""
    if xp.is_one_vector(x) and x.flat[0] == x.flat[-1] and x.min() == x.max() > 0:
        return _curve_at_the_direction(x, along, k)
    weights, log_p, sigma, shifted, sin, inverse = _sums(x, k)
    real, sin, along = shifted * inverse, sin[:, 0], along / sigma
    squared = along * along
    first = xp.complex(xp.times(real, along), sin * xp.times(inverse, along))
    squares = xp.complex(
        xp.times(inverse, squared) - 2 * sin**2 * xp.times(inverse * inverse, squared),
        2 * sin * xp.times(real * inverse, squared),
    )
    slope = xp.total(weights * first).real
    return log_p, slope, slope**2 - xp.total(weights * (first**2 - squares)).real
