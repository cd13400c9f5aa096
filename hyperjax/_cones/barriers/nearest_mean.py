"""The nearest point (r, x) to (w, v) with r ≤ ∏xᵢ^αᵢ, and its derivative.

That product is the *mean* of x, as the weights α sum to 1. Power cones and root cones both project
by this. A vector's entries lie along the first axis, and the stack along the last.

The constraint's multiplier is λ = w − r, and the *dual part* is (−λ, z) = (r, x) − (w, v). Given
r, each xᵢ follows from xᵢ − zᵢ = vᵢ and xᵢzᵢ = αᵢrλ. One equation is left, that the mean of x is r.
Its unknown is θ = log(r/λ), which keeps the digits of both (Hien, "Differential properties of
Euclidean projection onto power cone").
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Mask, Scalar
from hyperjax._linalg.brackets import bracketed_roots

# w is taken to be at least the rounding to this power, beside the largest entry. That is too little
# to show in the answer, and keeps the logarithms finite.
NEGLIGIBLE_POWER = 1.2
# θ is sought where r/λ and λ/r are above the rounding to this power. Beyond, the smaller is lost.
_BRACKET_POWER = 1.3


class MeanParts(NamedTuple):
    """(r, x) is in the cone, and (−λ, z) in its dual. `multiplier` is λ."""

    r: Array  # (count,), as λ is
    x: Array  # (entries, count), as z is
    multiplier: Array
    z: Array


def _parts_at(theta: Array, alpha: Array, w: Array, v: Array) -> tuple[MeanParts, Array]:
    """Return the parts for this θ, and the *excess* log(mean/r), which is zero at the answer."""
    r = w / (1 + xp.exp(-theta))
    multiplier = w / (1 + xp.exp(theta))
    product = alpha * (r * multiplier)
    # The larger of xᵢ and zᵢ comes from the quadratic formula, where nothing cancels.
    larger = (abs(v) + xp.sqrt(v * v + 4 * product)) / 2
    smaller = product / larger
    x = xp.where(v > 0, larger, smaller)
    z = xp.where(v > 0, smaller, larger)
    excess = (alpha * xp.log(x / r)).sum(axis=0)
    return MeanParts(r, x, multiplier, z), excess


def _newton_step(theta: Array, alpha: Array, w: Array, v: Array) -> tuple[Array, Array, Mask]:
    """Return minus the excess, a step in θ, and whether the error is down to rounding.

    With the elasticity η = d log(mean)/d log(rλ), the excess falls with θ at the rate
    (λ(1 − η) + rη)/w. The step is Newton's in r where that stays between 0 and w, and else in θ.
    The excess is negated since `bracketed_roots` needs a value that is positive above the root.
    """
    (r, x, multiplier, z), excess = _parts_at(theta, alpha, w, v)
    elasticity = (alpha * z / (x + z)).sum(axis=0)
    step_in_theta = excess * w / (multiplier * (1 - elasticity) + r * elasticity)
    step_in_r = xp.log1p(step_in_theta * multiplier / w) - xp.log1p(-step_in_theta * r / w)
    step = xp.where(xp.isfinite(step_in_r), step_in_r, step_in_theta)
    # This is by how much `parts` would have to shrink λ or r to make both parts feasible.
    error = abs(excess) * xp.where(excess > 0, multiplier, r)
    return -excess, step, error <= 4 * xp.eps(w)


def parts(alpha: Array, w: Array, v: Array) -> MeanParts:
    """Return the nearest point to (w, v), and the dual part.

    Two cases need no equation, and have x = max(v, 0). If w is at most the mean of that x, then
    r = w. If w is at most the mean of max(−v, 0)/α, then r = 0.
    """
    eps = xp.eps(v)
    alpha = alpha + 0 * v  # the root finder needs weights for each block
    size = xp.positive_or(xp.maximum(abs(v).max(axis=0), abs(w)), 1)
    scaled_w = xp.maximum(w / size, eps**NEGLIGIBLE_POWER)
    scaled_v = v / size

    primal_mean = xp.exp((alpha * xp.log(xp.maximum(scaled_v, 0))).sum(axis=0))
    dual_mean = xp.exp((alpha * xp.log(xp.maximum(-scaled_v / alpha, 0))).sum(axis=0))
    keeps_w = (w <= 0) | (primal_mean >= scaled_w)
    drops_w = dual_mean >= scaled_w

    # An empty bracket spares those two cases.
    far = xp.where(keeps_w | drops_w, 0, xp.full_like(scaled_w, -_BRACKET_POWER * np.log(eps)))
    theta = bracketed_roots(_newton_step, 0 * far, -far, far, alpha, scaled_w, scaled_v)
    (r, x, multiplier, z), excess = _parts_at(theta, alpha, scaled_w, scaled_v)
    # What is left of the excess would put one part outside its cone, so that one's head shrinks.
    r = r * xp.exp(xp.minimum(excess, 0))
    multiplier = multiplier * xp.exp(-xp.maximum(excess, 0))

    is_entrywise = keeps_w | drops_w
    return MeanParts(
        r=xp.where(is_entrywise, w * keeps_w, size * r),
        x=xp.where(is_entrywise, xp.maximum(v, 0), size * x),
        multiplier=xp.where(is_entrywise, w * ~keeps_w, size * multiplier),
        z=xp.where(is_entrywise, xp.maximum(-v, 0), size * z),
    )


class MeanSlope(NamedTuple):
    """The projection's derivative: dx = diagonal·dv + g·d(rλ)/w.

    `coupling` maps the two numbers (g·dv, dw) to (d(rλ)/w, dr).
    """

    diagonal: Array  # x/(x + z)
    g: Array  # αw/(x + z), or zero where the constraint on r is not active
    coupling: Array  # (2, 2, count)

    def along(self, dw: Array, dv: Array) -> tuple[Array, Array]:
        """Return dr, and the part of dx along g. The caller adds diagonal·dv."""
        g_dot_dv = (self.g * dv).sum(axis=0)
        product_row, r_row = self.coupling
        dr = r_row[0] * g_dot_dv + r_row[1] * dw
        dproduct = product_row[0] * g_dot_dv + product_row[1] * dw
        return dr, dproduct * self.g


def slope_of(alpha: Array, projection: MeanParts, stretch: Scalar) -> MeanSlope:
    """Return the derivative at the (w, v) whose dual part is multiplied by `stretch`.

    Differentiating xᵢzᵢ = αᵢrλ gives dx. Putting that into dr/r = Σαᵢdxᵢ/xᵢ, with dλ = dw − dr,
    leaves one linear equation for dr. Off the curved boundary dr is dw if λ = 0, and else 0.
    """
    r = projection.r
    x = projection.x
    multiplier = stretch * projection.multiplier
    z = stretch * projection.z
    is_curved = (r > 0) & (multiplier > 0)
    sums = xp.positive_or(x + z, 1)
    w = xp.positive_or(r + multiplier, 1)
    elasticity = (alpha * z / sums).sum(axis=0)  # as in `_newton_step`

    r_share = r / w
    multiplier_share = multiplier / w
    rate = multiplier_share * (1 - elasticity) + r_share * elasticity
    weight = xp.where(is_curved, r_share / rate, 0)
    mixed = weight * multiplier_share
    r_by_w = xp.where(is_curved, weight * elasticity, multiplier_share == 0)
    product_row = xp.stack([mixed * (multiplier_share - r_share), mixed])
    r_row = xp.stack([mixed, r_by_w])
    return MeanSlope(
        diagonal=x / sums,
        g=xp.where(is_curved, alpha * w / sums, 0),
        coupling=xp.stack([product_row, r_row]),
    )
