"""e_k and its derivatives at a point of its cone, as sums over a circle in the complex plane.

The elementary symmetric polynomial e_k(x), in n variables, is coefficient k of Q(t) = ∏(1 + t xᵢ).
So it is the mean of Q/tᵏ over a circle, which the trapezoid rule gives. The rule's *nodes* are
t = ζ/σ with |ζ| = 1, and y stands for x/σ. A node's *weight* is its term's share of the sum. x is
real, so only the nodes above the real axis are taken, and then the real part.

With uᵢ = t/(1 + t xᵢ), a derivative in xᵢ multiplies Q by uᵢ. So each derivative, over e_k, is a
weighted sum of products of the u: ∂ᵢe_k/e_k = Re Σ weight·uᵢ, and for i ≠ j the second derivative
has uᵢuⱼ in its place.

A circle through the saddle point of Q/tᵏ loses no digits, and needs about √w nodes. Here w is
min(k, n − k + 1), which is at least 1 even for k = n. The w of `elementary.py` lacks the + 1.

The vectors x may be a stack. An axis for the nodes comes after the stack's.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Mask, Matrix, Scalar, Vector
from hyperjax._platform.loops import while_anyone

# A guard on the search for the saddle point. Its last radius serves, if with fewer digits.
_MOST_STEPS = 50
# Logarithms are dear, so a long vector's factors are first multiplied in pairs, this many times.
_HALVINGS = 3
# NumPy multiplies up to this many factors as they are, which loses two digits.
_LONGEST_AT_ONCE = 4096
# It starts again with logarithms if such a product is this near to overflow.
_NEAR_OVERFLOW = 1e290


def node_count(n: int, k: int) -> int:
    """Return how many nodes above the real axis give e_k in n variables with all its digits.

    With N of them, the rule confuses coefficient k of Q with coefficients k ± 2N. So those must be
    beyond the degree, or below rounding. The coefficients at a distance j from k fall slowest, as
    exp(−j²/4w), where Q is near the generating function of Hermite's polynomials. At j = 2N
    and N = 6√w that is exp(−36), the precision of a float64. The other 11 nodes are a margin.
    """
    beyond_the_degree = max(k, n - k) // 2 + 1
    below_rounding = math.ceil(6 * math.sqrt(min(k, n - k + 1)) + 11)
    return min(beyond_the_degree, below_rounding)


class Rows(NamedTuple):
    """A complex matrix with a row for each node, in two parts: real products are far faster."""

    real: Matrix  # (..., nodes, n)
    imag: Matrix

    def times(self, vector: Vector) -> Vector:
        """Return the product with a real vector, which has a complex entry for each node."""
        return xp.complex(xp.times(self.real, vector), xp.times(self.imag, vector))

    def summed(self, weights: Vector) -> Vector:
        """Return the real part of the weighted sum of the rows."""
        real, imag = xp.contiguous(weights.real), xp.contiguous(weights.imag)
        return xp.times(self.real.mT, real) - xp.times(self.imag.mT, imag)

    def gram(self, weights: Vector, other: "Rows | None" = None) -> Matrix:
        """Return Re Σ weight·a bᵀ, over the rows a of this and b of `other`, or of this again."""
        weighted = (other or self).entrywise(Rows(weights.real[..., None], weights.imag[..., None]))
        return self.real.mT @ weighted.real - self.imag.mT @ weighted.imag

    def entrywise(self, other: "Rows") -> "Rows":
        """Return the complex product, entry by entry."""
        (a, b), (c, d) = self, other
        return Rows(a * c - b * d, a * d + b * c)


class Circle(NamedTuple):
    """All that the derivatives of e_k at one point are made from."""

    weights: Vector  # complex, with real parts that sum to 1. They are NaN unless e_k is positive
    u: Rows
    log_p: Scalar  # log e_k


class _SaddleSearch(NamedTuple):
    low: Scalar  # `low` and `high` bracket the σ that is sought
    high: Scalar
    sigma: Scalar  # the next trial
    going: Mask  # which vectors of the stack need that trial
    steps: Scalar


def _reciprocal_radius(x: Vector, k: int) -> Scalar:
    """Return the σ for which the circle |t| = 1/σ passes through the saddle point, or near it.

    At the saddle point of Q/tᵏ, Σ xᵢ/(σ + xᵢ) = k. The target here is k − ½, which has a solution
    for k = n too. Near the cone's boundary there may be none, and the σ that comes closest serves.

    The equation is φ(σ) = σ − m/Σ(σ + xᵢ)⁻¹ = 0, with m = n − k + ½. φ is convex and nearly
    linear, so Newton's steps from above are quick. Bisection takes over where one overshoots.

    The first trial is at least m·mean(x)/(k − ½). No solution lies above that, since the harmonic
    mean of the σ + xᵢ is at most their mean. The result is `high`, the last trial that was not seen
    to be too low. So it lies above every pole, even if the search is cut short.
    """
    n = x.shape[-1]
    target = k - 0.5
    # At the saddle point, log(Q/tᵏ) has a curvature of at most w in log σ. So an error of this size
    # makes the terms only about exp(1/8) times as large.
    tolerance = 0.5 / math.sqrt(min(k, n - k + 1))  # relative to σ
    shape = (*x.shape[:-1], 1)
    # NumPy is faster on scalars than on arrays of one number.
    as_scalars = xp.is_one_vector(x)
    add_up: Callable[[Vector], Scalar] = xp.total
    if as_scalars:
        x = x.ravel()
        add_up = np.add.reduce

    def narrow(old: _SaddleSearch) -> _SaddleSearch:
        low, high, sigma, going, steps = old
        shifted = sigma + x
        shares = x / shifted
        total = add_up(shares)
        complement = add_up(sigma / shifted)  # n − total, without the cancellation
        slope = target / n - (n - target) * add_up((shares - total / n) ** 2) / complement**2  # φ′
        step = sigma * (target - total) / complement / slope  # φ/φ′
        is_above = (slope > 0) & (step >= -tolerance * sigma)
        low = xp.where(going & ~is_above, sigma, low)
        high = xp.where(going & is_above, sigma, high)
        # The bisection is of log σ. While `low` is 0 that has no middle, so σ just shrinks.
        middle = xp.where(low > 0, xp.sqrt(low * high), high / 16)
        trial = xp.where(is_above & (sigma - step > low), sigma - step, middle)
        going = going & (trial < (1 - tolerance) * high)
        return _SaddleSearch(low, high, trial, going, steps + 1)

    def is_unfinished(search: _SaddleSearch) -> Flag:
        return xp.some(search.going) & (search.steps < _MOST_STEPS)

    # σ must stay above every pole −xᵢ. The first trial is exact if all entries are equal.
    pole = xp.maximum(-x.min(axis=-1, keepdims=not as_scalars), 0)
    first_trial = xp.maximum((n - target) / target * add_up(x) / n, 2 * pole)
    start = _SaddleSearch(
        low=pole,
        high=first_trial,
        sigma=first_trial,
        going=np.True_ if as_scalars else xp.full_like(first_trial, True, bool),
        steps=np.int32(0),
    )
    return while_anyone(is_unfinished, narrow, start).high.reshape(shape)


def _row_products(z: Rows) -> tuple[Vector, Scalar]:
    """Return (m, s) such that m·exp(s) is ∏(1 + zᵢ) in each row. No |zᵢ| may exceed 1.

    In a long row the 1 is never added to a small zᵢ, which so keeps its digits.
    """
    n = z.real.shape[-1]
    if 2 * n < np.finfo(z.real.dtype).maxexp // 4:  # a product is at most 2ⁿ, far from overflow
        return xp.complex(1 + z.real, z.imag).prod(axis=-1), 0.0

    padding = (*((0, 0),) * (z.real.ndim - 1), (0, -n % 2**_HALVINGS))
    z = Rows(xp.pad(z.real, padding), xp.pad(z.imag, padding))
    for _ in range(_HALVINGS):
        half = z.real.shape[-1] // 2
        left = Rows(z.real[..., :half], z.imag[..., :half])
        right = Rows(z.real[..., half:], z.imag[..., half:])
        # (1 + a)(1 + b) = 1 + (a + b + ab), in the real part and in the imaginary one.
        z = Rows(*map(sum, zip(left, right, left.entrywise(right), strict=True)))

    excess = z.real * (2 + z.real) + z.imag**2  # |1 + z|² − 1
    log_squares = xp.where(excess > -0.5, xp.log1p(excess), xp.log((1 + z.real) ** 2 + z.imag**2))
    log_moduli = log_squares.sum(axis=-1) / 2
    angles = xp.arctan2(z.imag, 1 + z.real).sum(axis=-1)
    log_scale = log_moduli.max(axis=-1, keepdims=True)
    return xp.exp(xp.complex(log_moduli - log_scale, angles)), log_scale


@functools.lru_cache(maxsize=64)
def _nodes(count: int, dtype: DTypeLike) -> tuple[Vector, Matrix, Matrix]:
    """Return the angles of the nodes ζ; and their cosines and sines, each as a column."""
    angles = (np.pi * (np.arange(count) + 0.5) / count).astype(dtype)
    return angles, np.cos(angles)[:, None], np.sin(angles)[:, None]


@functools.lru_cache(maxsize=64)
def _node_powers(count: int, k: int) -> tuple[Matrix, Vector]:
    """Return a real matrix with the rows 1 and ζ, real and imaginary parts in turn; and ζ⁻ᵏ."""
    angles = _nodes(count, float)[0]
    # k times an angle is reduced modulo 2π in whole numbers, so that it keeps its digits.
    k_angles = np.pi * (k * (2 * np.arange(count) + 1) % (4 * count)) / (2 * count)
    return np.exp(1j * np.outer([0, 1], angles)).view(float), np.exp(-1j * k_angles)


def _terms_at_once(y: Vector, count: int, k: int) -> tuple[Vector, Scalar]:
    """Return what `_terms` does, in the fewest calls of NumPy. The products may overflow.

    Each factor 1 + ζyᵢ is divided by the larger of 1 and |yᵢ|. One real matrix product forms all
    the factors at all the nodes.
    """
    one_and_node, inverse_powers = _node_powers(count, k)
    sizes = np.maximum(abs(y), 1)
    coefficients = np.empty((*y.shape, 2))
    np.divide(1, sizes, out=coefficients[..., 0])
    np.divide(y, sizes, out=coefficients[..., 1])
    factors = (coefficients @ one_and_node).view(complex)
    return np.multiply.reduce(factors, -2) * inverse_powers, xp.total(np.log(sizes))


def _terms(y: Vector, count: int, k: int) -> tuple[Vector, Scalar]:
    """Return (m, s) such that m·exp(s) is ∏(1 + ζyᵢ)/ζᵏ at each node ζ."""
    if type(y) is np.ndarray and y.dtype == float and y.shape[-1] <= _LONGEST_AT_ONCE:
        terms, log_scale = _terms_at_once(y, count, k)
        if not (abs(terms[..., 0]) > _NEAR_OVERFLOW).any() and np.isfinite(terms).all():
            return terms, log_scale

    angles, cos, sin = _nodes(count, y.dtype)
    # Where |y| > 1, the factor 1 + ζy is taken as ζy(1 + ζ̄/y), so that the bracket stays small.
    is_large = abs(y) > 1
    large = xp.where(is_large, y, 1)
    small = xp.where(is_large, 1 / large, y)
    of_sin = xp.where(is_large, -small, small)  # the minus turns ζ into its conjugate
    products, log_scale = _row_products(Rows(cos * small[..., None, :], sin * of_sin[..., None, :]))
    # What remains is ζ⁻ᵏ and the factors ζy. They have a phase, a sign and a modulus.
    phases = (xp.total(is_large) - k).astype(y.dtype) * angles
    sign = 1 - 2 * (xp.total(y < -1) % 2).astype(y.dtype)
    terms = products * xp.complex(sign * xp.cos(phases), sign * xp.sin(phases))
    return terms, log_scale + xp.total(xp.log(abs(large)))


class _Quadrature(NamedTuple):
    """The weights, and the pieces of u = (y + ζ)/(σ|y + ζ|²) = (shifted + i·sin)·inverse/σ."""

    weights: Vector
    log_p: Scalar
    sigma: Scalar
    shifted: Matrix  # y + Re ζ: (..., nodes, n)
    sin: Matrix  # Im ζ: (nodes, 1)
    inverse: Matrix  # 1/|y + ζ|²: (..., nodes, n)


def _quadrature(x: Vector, k: int) -> _Quadrature:
    """Choose the circle, and apply the trapezoid rule on it."""
    count = node_count(x.shape[-1], k)
    sigma = _reciprocal_radius(xp.constant(x), k)  # e_k does not depend on it
    y = x / sigma
    _, cos, sin = _nodes(count, x.dtype)
    terms, log_scale = _terms(y, count, k)
    total = xp.positive_or(xp.total(terms.real), np.nan)
    log_p = xp.log(total / count) + log_scale + k * xp.log(sigma)
    shifted = y[..., None, :] + cos
    squares = shifted * shifted
    squares += sin * sin
    return _Quadrature(
        weights=terms * (1 / total),
        log_p=log_p,
        sigma=sigma,
        shifted=shifted,
        sin=sin,
        inverse=1 / squares,
    )


def circle(x: Vector, k: int) -> Circle:
    """Return the weights, the u and log e_k, for a stack of real x in the cone or just outside."""
    weights, log_p, sigma, shifted, sin, inverse = _quadrature(x, k)
    inverse = inverse / sigma[..., None]
    return Circle(weights, Rows(shifted * inverse, sin * inverse), log_p)


def gradient(x: Vector, k: int) -> tuple[Scalar, Vector]:
    """Return log e_k and its gradient Re Σ weight·u, without forming the imaginary part of u."""
    weights, log_p, sigma, shifted, sin, inverse = _quadrature(x, k)
    of_real_parts = xp.times((shifted * inverse).mT, xp.contiguous(weights.real))
    return log_p, (of_real_parts - xp.times(inverse.mT, weights.imag * sin[:, 0])) / sigma


def _curve_at_the_direction(x: Vector, along: Vector, k: int) -> tuple[Scalar, Scalar, Scalar]:
    """Return `curve` in closed form, for x = c·(1, …, 1).

    The first-order method asks for this at each of its steps.
    """
    n = x.shape[-1]
    c = x[..., :1]
    mean = xp.total(along) / n
    scatter = xp.total((along - mean) ** 2)
    log_p = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1) + k * np.log(c)
    return log_p, k * mean / c, k * (mean**2 + (k - 1) / (n * (n - 1)) * scatter) / c**2


def curve(x: Vector, along: Vector, k: int) -> tuple[Scalar, Scalar, Scalar]:
    """Return log e_k(x), its derivative along a vector a, and minus its second derivative.

    At each node, let L = Σ uᵢaᵢ and S = Σ uᵢ²aᵢ². Then the first two derivatives of e_k, over e_k,
    are the weighted sums of L and of L² − S.
    """
    # Comparing the two ends first rules out most x cheaply.
    if xp.is_one_vector(x) and x.flat[0] == x.flat[-1] and x.min() == x.max() > 0:
        return _curve_at_the_direction(x, along, k)
    weights, log_p, sigma, shifted, sin, inverse = _quadrature(x, k)
    real_u = shifted * inverse  # Re σu; the σ is made up for in `along`
    sin = sin[:, 0]
    along = along / sigma
    squared = along * along
    linear = xp.complex(xp.times(real_u, along), sin * xp.times(inverse, along))
    # Since |σu|² is `inverse`, Re (σu)² = inverse − 2(Im σu)². So S takes no complex product.
    squares = xp.complex(
        xp.times(inverse, squared) - 2 * sin**2 * xp.times(inverse * inverse, squared),
        2 * sin * xp.times(real_u * inverse, squared),
    )
    slope = xp.total(weights * linear).real
    return log_p, slope, slope**2 - xp.total(weights * (linear**2 - squares)).real
