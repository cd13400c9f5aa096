"""e_k and its derivatives at a point of its cone, as sums over a circle in the complex plane.

e_k(x) is coefficient k of Q(t) = ∏(1 + t xᵢ), so the trapezoid rule on a circle gives it. With
uᵢ = t/(1 + t xᵢ), a derivative in xᵢ multiplies Q by uᵢ. So each derivative, over e_k, is a
weighted sum of products of the u. A circle through the saddle point of Q/tᵏ loses no digits, and
needs about √w nodes, where w is the lesser of k and n − k.
"""

import math
from typing import NamedTuple

import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array
from hyperjax._backend.loops import while_anyone

_MOST_STEPS = 50
# A long vector's factors are multiplied in runs of 2³, since logarithms are dear.
_HALVINGS = 3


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

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, sigma, going, count = carry
        shares = x / (shifted := sigma + x)
        total, reciprocals = xp.total(shares), xp.total(sigma / shifted)
        slope = target / n - (n - target) * xp.total((shares - total / n) ** 2) / reciprocals**2
        step = sigma * (target - total) / reciprocals / slope
        above = (slope > 0) & (step >= -close * sigma)
        low, high = xp.where(going & ~above, sigma, low), xp.where(going & above, sigma, high)
        middle = xp.where(low > 0, xp.sqrt(low * high), high / 16)
        trial = xp.where(above & (sigma - step > low), sigma - step, middle)
        return low, high, trial, going & (trial < (1 - close) * high), count + 1

    pole = xp.maximum(-x.min(axis=-1, keepdims=True), 0)
    first = xp.maximum((n - target) / target * xp.total(x) / n, 2 * pole)
    start = (pole, first, first, xp.full_like(first, True, bool), np.int32(0))
    return while_anyone(lambda carry: carry[3].any() & (carry[4] < _MOST_STEPS), narrow, start)[1]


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


def circle(x: Array, k: int) -> Circle:
    """For a stack of real x in the cone, or just outside."""
    count, sigma = node_count(x.shape[-1], k), _reciprocal_radius(xp.constant(x), k)
    angles = (np.pi * (np.arange(count) + 0.5) / count).astype(x.dtype)
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    # With y = x/σ and ζ on the unit circle, a factor is 1 + ζy, or for a large y, ζy(1 + 1/ζy).
    y, large = x / sigma, abs(x) > sigma
    big = xp.where(large, y, 1)
    small = xp.where(large, 1 / big, y)
    signed = xp.where(large, -small, small)
    products, top = _products(Rows(cos * small[..., None, :], sin * signed[..., None, :]))
    turns = (xp.total(large) - k).astype(x.dtype) * angles
    terms = products * xp.complex(xp.cos(turns), xp.sin(turns))
    total, flipped = xp.total(terms.real), xp.total(large & (x < 0)) % 2 == 1
    total = xp.where((total < 0) == flipped, total, np.nan)
    log_p = xp.log(abs(total) / count) + top + xp.total(xp.log(abs(big))) + k * xp.log(sigma)
    shifted = y[..., None, :] + cos
    scale = 1 / (sigma[..., None] * (shifted**2 + sin**2))
    return Circle(terms * (1 / total), Rows(shifted * scale, sin * scale), log_p)


def curve(x: Array, along: Array, k: int) -> tuple[Array, Array, Array]:
    """A `Curve`."""
    weights, u, log_p = circle(x, k)
    first, squares = u.times(along), u.entrywise(u).times(along**2)
    slope = xp.total(weights * first).real
    return log_p, slope, slope**2 - xp.total(weights * (first**2 - squares)).real
