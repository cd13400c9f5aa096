"""e_k and its derivatives at a point of its cone, as sums over a circle in the complex plane.

e_k(x) is coefficient k of Q(t) = ∏(1 + t xᵢ), so the trapezoid rule on a circle gives it. With
uᵢ = t/(1 + t xᵢ), a derivative in xᵢ multiplies Q by uᵢ. So each derivative, over e_k, is a
weighted sum of products of the u. A circle through the saddle point of Q/tᵏ loses no digits, and
needs about √w nodes, where w is the lesser of k and n − k.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array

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
    """A complex matrix with a row for each node. XLA's real products are far faster."""

    real: Array
    imag: Array

    def times(self, vector: Array) -> Array:
        return jax.lax.complex(self.real @ vector, self.imag @ vector)

    def summed(self, weights: Array) -> Array:
        """The real part of the weighted sum of the rows."""
        return weights.real @ self.real - weights.imag @ self.imag

    def entrywise(self, other: "Rows") -> "Rows":
        (a, b), (c, d) = self, other
        return Rows(a * c - b * d, a * d + b * c)


class Circle(NamedTuple):
    weights: Array  # their real parts sum to 1. They are NaN unless e_k is positive
    u: Rows


def _reciprocal_radius(x: Array, k: int) -> Array:
    """The σ with Σ xᵢ/(σ + xᵢ) = k − ½, or near the boundary the one that comes closest.

    That equation is φ(σ) = σ − m/Σ(σ + xᵢ)⁻¹ = 0, with m = n − k + ½. φ is convex and nearly
    linear, so Newton's steps from above are quick. Bisection takes over where one overshoots.
    """
    n, target, close = x.size, k - 0.5, 0.2 / math.sqrt(min(k, x.size - k + 1))

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, sigma, count = carry
        shares = x / (sigma + x)
        total, reciprocals = jnp.sum(shares), jnp.sum(sigma / (sigma + x))
        slope = target / n - (n - target) * jnp.sum((shares - total / n) ** 2) / reciprocals**2
        step = sigma * (target - total) / reciprocals / slope
        above = (slope > 0) & (step >= -close * sigma)
        low, high = jnp.where(above, low, sigma), jnp.where(above, sigma, high)
        middle = jnp.where(low > 0, jnp.sqrt(low * high), high / 16)
        trial = jnp.where(above & (sigma - step > low), sigma - step, middle)
        return low, high, trial, count + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[3] == 0) | ((carry[2] < (1 - close) * carry[1]) & (carry[3] < _MOST_STEPS))

    pole = jnp.maximum(-jnp.min(x), 0)
    first = jnp.maximum((n - target) / target * jnp.mean(x), 2 * pole)
    return jax.lax.while_loop(unfinished, narrow, (pole, first, first, jnp.int32(0)))[1]


def _products(terms: Rows) -> Array:
    """∏(1 + term) in each row, times one number. In a long row, small terms keep their digits."""
    if 2 * terms.real.shape[1] < jnp.finfo(terms.real.dtype).maxexp // 4:
        return jnp.prod(jax.lax.complex(1 + terms.real, terms.imag), axis=1)
    spare = (0, 0), (0, -terms.real.shape[1] % 2**_HALVINGS)
    terms = Rows(*(jnp.pad(part, spare) for part in terms))
    for _ in range(_HALVINGS):
        first, second = map(Rows._make, zip(*(jnp.split(v, 2, 1) for v in terms), strict=True))
        terms = jax.tree.map(lambda *v: sum(v), first, second, first.entrywise(second))
    (a, b), square = terms, terms.real * (2 + terms.real) + terms.imag**2
    size = jnp.where(square > -0.5, jnp.log1p(square), jnp.log((1 + a) ** 2 + b**2))
    size, angle = jnp.sum(size, axis=1) / 2, jnp.sum(jnp.arctan2(b, 1 + a), axis=1)
    return jnp.exp(jax.lax.complex(size - jnp.max(size), angle))


def circle(x: Array, k: int) -> Circle:
    """For a real x in the cone, or just outside."""
    count, sigma = node_count(x.size, k), _reciprocal_radius(jax.lax.stop_gradient(x), k)
    angles = np.pi * (np.arange(count) + 0.5) / count
    cos, sin = (jnp.asarray(part(angles)[:, None], x.dtype) for part in (np.cos, np.sin))
    # With y = x/σ and ζ on the unit circle, a factor is 1 + ζy, or for a large y, ζy(1 + 1/ζy).
    y, large = x / sigma, jnp.abs(x) > sigma
    small = jnp.where(large, 1 / jnp.where(large, y, 1), y)
    products = _products(Rows(cos * small, sin * jnp.where(large, -small, small)))
    turns = (jnp.sum(large) - k).astype(x.dtype) * angles.astype(x.dtype)
    terms = products * jax.lax.complex(jnp.cos(turns), jnp.sin(turns))
    total, flipped = jnp.sum(terms.real), jnp.sum(large & (x < 0)) % 2 == 1
    scale = 1 / (sigma * ((y + cos) ** 2 + sin**2))
    weights = terms * jnp.where((total < 0) == flipped, 1 / total, jnp.nan)
    return Circle(weights, Rows((y + cos) * scale, sin * scale))


def curve(x: Array, along: Array, k: int) -> tuple[Array, Array, Array]:
    """As `line.curve`, with a value of 0 inside the cone."""
    weights, u = circle(x, k)
    first, squares = u.times(along), u.entrywise(u).times(along**2)
    slope = jnp.sum(weights * first).real
    return 0 * slope, slope, slope**2 - jnp.sum(weights * (first**2 - squares)).real
