"""The nearest point s of the exponential cone to v = (x, y, z), and the derivative of s in v.

The *dual part* s − v lies in the dual cone, at right angles to s. The cone's curved boundary has
the rays (ρ, 1, e^ρ), and the dual cone's the *normals* (−1, ρ − 1, e^−ρ) at right angles to them.
So one equation in ρ is left: v has no part along the tangent t(ρ), which is at right angles to both
(Friberg, "Projection onto the exponential cone: a univariate root-finding problem"). It reads

    v·t = ((ρ − 1)x + y)e^ρ − (x − ρy)e^−ρ − z(ρ² − ρ + 1) = 0.

Three cases need no equation, since s then keeps some entries of v and zeroes the others: v is in
the cone; v is *polar*, which is to say that −v is in the dual cone; or neither x nor y is
positive, so that s lies on the flat face y = 0. Entries lie along the first axis throughout.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Mask, Scalar
from hyperjax._linalg.brackets import bracketed_roots


class Geometry(NamedTuple):
    """What the projection's derivative is made of. Each vector has the shape (3, count).

    On the curved boundary it is ray·rayᵀ plus a share of tangent·tangentᵀ. Elsewhere those two
    vectors are zero, and it is a diagonal.
    """

    diagonal: Array  # 1 for each entry of v that s keeps, and else 0
    ray: Array  # of length 1, as the tangent is
    tangent: Array
    # (2, count): how fast s and the dual part move along the tangent as ρ changes. The two share a
    # positive factor, so only their ratio has a meaning.
    speeds: Array


def _scaled_exponentials(rho: Array) -> tuple[Array, Array, Array]:
    """Return e^ρ, 1 and e^−ρ, each over the largest of them, so that none overflows."""
    one = xp.exp(-abs(rho))
    is_positive = rho > 0
    return xp.where(is_positive, 1, one * one), one, xp.where(is_positive, one * one, 1)


def _newton_step(rho: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array, Mask]:
    """Return v·t over e^|ρ|, a step towards its root, and whether it is down to rounding.

    Inside the bracket v·t is a difference plus − minus of two positive terms. Where they are far
    apart Newton's step on it is short, and that on log(plus/minus) is taken, being the longer.
    `bracketed_roots` needs a value that is positive above the root, as v·t is.
    """
    up, one, down = _scaled_exponentials(rho)
    up_factor = (rho - 1) * x + y
    down_factor = x - rho * y
    quadratic = rho * (rho - 1) + 1
    z_term = z * one * quadratic
    z_slope = z * one * (2 * rho - 1)

    # The term in z joins whichever side it keeps positive.
    plus = up_factor * up - xp.minimum(z_term, 0)
    minus = down_factor * down + xp.maximum(z_term, 0)
    plus_slope = (up_factor + x) * up - (z < 0) * z_slope
    minus_slope = -(down_factor + y) * down + (z > 0) * z_slope

    value = plus - minus
    # The last term of the divisor is the derivative of the scaling by e^−|ρ|.
    plain_step = -value / (plus_slope - minus_slope - xp.sign(rho) * value)
    log_step = xp.log(minus / plus) / (plus_slope / plus - minus_slope / minus)
    step = xp.where(abs(log_step) > abs(plain_step), log_step, plain_step)
    is_settled = abs(value) <= 2 * xp.eps(rho) * (1 + abs(rho) + quadratic * one)
    return value, step, is_settled


def _unit_vector(*entries: Array) -> Array:
    vector = xp.stack(entries)
    return vector / xp.sqrt((vector * vector).sum(axis=0))


def parts(v: Array) -> tuple[Array, Array, Geometry]:
    """Return the nearest point s, the dual part s − v, and what the derivative needs.

    It sorts each block into its case, solves for ρ, and projects v on that ray and −v on that
    normal. So each part lies in its cone even where ρ is inexact. All blocks go through every
    step, and the cases are selected at the end.
    """
    eps = xp.eps(v)
    negligible = eps**2  # beside the largest entry, which is scaled to 1
    x, y, z = v / xp.positive_or(abs(v).max(axis=0), 1)
    is_inside = (y > 0) & (y * xp.log(z / y) >= x)
    is_polar = (x > 0) & (x * (1 + xp.log(-z / x)) >= y)
    is_flat = (x <= negligible) & (y <= negligible)

    # The ray has a positive multiple in s where (ρ − 1)x + y > 0, and the normal has one in the
    # dual part where x − ρy > 0. Where that leaves an end of the bracket open, it is put `far`
    # out, beyond which an exponential is rounding.
    far = -4 * np.log(eps).item()
    ray_limit = 1 - y / x
    normal_limit = x / y
    low = xp.where(x > negligible, ray_limit, xp.minimum(normal_limit, 0) - far)
    high = xp.where(y > negligible, normal_limit, xp.maximum(ray_limit, 0) + far)
    # An empty bracket spares the cases that need no equation.
    low, high = (xp.where(is_inside | is_polar | is_flat, 0, end) for end in (low, high))
    # The guess only starts the search. Any ρ in the bracket would do.
    guess = xp.sign(z) * xp.log1p(abs(z) / (abs(x) + abs(y) + negligible))
    rho = bracketed_roots(_newton_step, xp.clip(guess, low, high), low, high, x, y, z)

    # The ray and the normal are each divided by their exponential where that is large. A
    # negligible e^−|ρ| is rounded to the side on which the vector stays in its cone.
    is_positive = rho > 0
    decay = xp.exp(-abs(rho))
    rounded_up = xp.maximum(decay, negligible)
    rounded_down = decay * (decay > negligible)
    ray_scale = xp.where(is_positive, rounded_down, 1)
    normal_scale = xp.where(is_positive, 1, rounded_down)
    ray = _unit_vector(rho * ray_scale, ray_scale, xp.where(is_positive, 1, rounded_up))
    normal = _unit_vector(
        -normal_scale, (rho - 1) * normal_scale, xp.where(is_positive, rounded_up, 1)
    )
    s = xp.maximum((v * ray).sum(axis=0), 0) * ray
    dual_part = xp.maximum((-v * normal).sum(axis=0), 0) * normal

    up, one, down = _scaled_exponentials(rho)
    tangent = _unit_vector((rho - 1) * up - down, up + rho * down, -one * (rho * (rho - 1) + 1))
    primal_speed = s[1] * (down + ((rho - 1) ** 2 + 1) * up)
    dual_speed = -dual_part[0] * (up + (rho**2 + 1) * down)

    # Off the curved boundary, each entry of v goes wholly to s or to the dual part. Where cases
    # overlap, being inside comes first, and then being polar.
    is_curved = ~(is_inside | is_polar | is_flat)
    to_s = xp.stack([is_inside | (is_flat & (x <= 0)), is_inside, is_inside | (is_flat & (z > 0))])
    to_dual = xp.stack([is_polar, is_polar | (is_flat & (y <= 0)), is_polar | (is_flat & (z <= 0))])
    to_s = to_s & (is_inside | ~is_polar)
    to_dual = to_dual & ~is_inside

    geometry = Geometry(
        diagonal=to_s.astype(v.dtype),
        ray=is_curved * ray,
        tangent=is_curved * tangent,
        speeds=xp.stack([primal_speed, dual_speed]),
    )
    return xp.where(is_curved, s, to_s * v), xp.where(is_curved, dual_part, to_dual * -v), geometry


def slope_of(geometry: Geometry, stretch: Scalar) -> Array:
    """Return the derivative as (3, 3, count), at the v whose dual part is times `stretch`.

    s follows all of a move along the ray, and none of one along the normal. A move along the
    tangent changes ρ, and is shared between s and the dual part in proportion to their speeds.
    """
    diagonal, ray, tangent, (primal_speed, dual_speed) = geometry
    share = primal_speed / xp.positive_or(primal_speed + stretch * dual_speed, 1)
    matrix = ray[:, None] * ray + tangent[:, None] * (share * tangent)
    return matrix + xp.eye(3, ray)[..., None] * diagonal
