"""The nearest point with u ≤ ∏xᵢ^αᵢ, and how it moves. Entries lie along the first axis.

From (w, v), the point's u = r and the multiplier λ = w − r give each xᵢ by xᵢ − zᵢ = vᵢ and
xᵢzᵢ = αᵢrλ. One equation is left, that the mean of x is r. Its unknown is log(r/λ), which keeps
the digits of both (Hien, "Differential properties of Euclidean projection onto power cone").
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._linalg.brackets import bracketed_roots


class MeanParts(NamedTuple):
    """(r, x) is in the cone, and (−λ, z) in its dual."""

    r: Array
    x: Array
    lam: Array
    z: Array


def _at(theta: Array, alpha: Array, w: Array, v: Array) -> tuple[MeanParts, Array]:
    """Also log(mean/r)."""
    r, lam = w / (1 + xp.exp(-theta)), w / (1 + xp.exp(theta))
    product = alpha * (r * lam)
    larger = (abs(v) + xp.sqrt(v * v + 4 * product)) / 2
    smaller = product / larger
    x, z = xp.where(v > 0, larger, smaller), xp.where(v > 0, smaller, larger)
    return MeanParts(r, x, lam, z), (alpha * xp.log(x / r)).sum(axis=0)


def _newton(theta: Array, alpha: Array, w: Array, v: Array) -> tuple[Array, Array, Array]:
    """The step is Newton's in r where that stays between 0 and w."""
    (r, x, lam, z), excess = _at(theta, alpha, w, v)
    share = (alpha * z / (x + z)).sum(axis=0)
    step = excess * w / (lam * (1 - share) + r * share)
    linear = xp.log1p(step * lam / w) - xp.log1p(-step * r / w)
    missed = abs(excess) * xp.where(excess > 0, lam, r)
    return -excess, xp.where(xp.isfinite(linear), linear, step), missed <= 4 * xp.eps(w)


def parts(alpha: Array, w: Array, v: Array) -> MeanParts:
    size, eps = xp.positive_or(xp.maximum(abs(v).max(axis=0), abs(w)), 1), xp.eps(v)
    alpha, top, unit = alpha + 0 * v, xp.maximum(w / size, eps**1.2), v / size
    # The means of the positive parts of v, and of −v/α, show whether v or −v is in its cone.
    means = [
        xp.exp((alpha * xp.log(xp.maximum(own, 0))).sum(axis=0)) for own in (unit, -unit / alpha)
    ]
    inside, polar = (w <= 0) | (means[0] >= top), means[1] >= top
    far = xp.where(inside | polar, 0, xp.full_like(top, -1.3 * np.log(eps)))
    theta = bracketed_roots(_newton, 0 * far, -far, far, alpha, top, unit)
    (r, x, lam, z), excess = _at(theta, alpha, top, unit)
    r, lam = r * xp.exp(xp.minimum(excess, 0)), lam * xp.exp(-xp.maximum(excess, 0))
    plain = inside | polar
    return MeanParts(
        xp.where(plain, w * inside, size * r), xp.where(plain, xp.maximum(v, 0), size * x),
        xp.where(plain, w * ~inside, size * lam), xp.where(plain, xp.maximum(-v, 0), size * z),
    )  # fmt: skip


class MeanSlope(NamedTuple):
    """dx = kept·dv + g·d(rλ), where both d(rλ) and dr follow from g·dv and dw."""

    kept: Array
    g: Array
    coupling: Array  # a 2 × 2 matrix

    def along(self, dw: Array, dv: Array) -> tuple[Array, Array]:
        """dr, and the part of dx along g."""
        pull, (of_product, of_r) = (self.g * dv).sum(axis=0), self.coupling
        return of_r[0] * pull + of_r[1] * dw, (of_product[0] * pull + of_product[1] * dw) * self.g


def slope_of(alpha: Array, found: MeanParts, stretch: Array) -> MeanSlope:
    """At the point whose dual part is multiplied by `stretch`."""
    r, x, lam, z = found.r, found.x, stretch * found.lam, stretch * found.z
    curved, sums, w = (r > 0) & (lam > 0), xp.positive_or(x + z, 1), xp.positive_or(r + lam, 1)
    share, r, lam = (alpha * z / sums).sum(axis=0), r / w, lam / w
    weight = xp.where(curved, r / (lam * (1 - share) + r * share), 0)
    cross, own = weight * lam, xp.where(curved, weight * share, lam == 0)
    coupling = xp.stack([xp.stack([cross * (lam - r), cross]), xp.stack([cross, own])])
    return MeanSlope(x / sums, xp.where(curved, alpha * w / sums, 0), coupling)
