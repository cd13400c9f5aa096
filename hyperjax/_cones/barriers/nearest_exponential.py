"""The nearest point of the exponential cone, and how it moves. Entries lie along the first axis.

The cone's curved boundary has the rays (ρ, 1, e^ρ), and the dual cone's the rays (−1, ρ − 1, e^−ρ)
at right angles to them. So one equation is left: v has no part along the tangent t(ρ), which is
normal to both (Friberg, "Projection onto the exponential cone: a univariate root-finding problem").
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._linalg.brackets import bracketed_roots


class Geometry(NamedTuple):
    """The projection's derivative is a diagonal, or else made of the two dyads."""

    diagonal: Array
    ray: Array  # unit vectors, or zero
    tangent: Array
    speeds: Array  # of s and of z along the tangent, as ρ changes


def _exponentials(rho: Array) -> tuple[Array, Array, Array]:
    """e^ρ, 1 and e^−ρ, over the largest of them."""
    one, rising = xp.exp(-abs(rho)), rho > 0
    return xp.where(rising, 1, one * one), one, xp.where(rising, one * one, 1)


def _newton(rho: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array, Array]:
    """v·t is a difference of two positive terms. Where they are far apart, it takes their logs."""
    (up, one, down), a, b = _exponentials(rho), (rho - 1) * x + y, x - rho * y
    last, slope = z * one * (square := rho * (rho - 1) + 1), z * one * (2 * rho - 1)
    a, b, of_a, of_b = a * up, b * down, (a + x) * up, -(b + y) * down
    a, of_a = a - xp.minimum(last, 0), of_a - (z < 0) * slope
    b, of_b = b + xp.maximum(last, 0), of_b + (z > 0) * slope
    value, sign = a - b, xp.sign(rho)
    plain = -value / (of_a - of_b - sign * value)
    logarithmic = xp.log(b / a) / (of_a / a - of_b / b)
    step = xp.where(abs(logarithmic) > abs(plain), logarithmic, plain)
    return value, step, abs(value) <= 2 * xp.eps(rho) * (1 + abs(rho) + square * one)


def _unit(*entries: Array) -> Array:
    vector = xp.stack(entries)
    return vector / xp.sqrt((vector * vector).sum(axis=0))


def parts(v: Array) -> tuple[Array, Array, Geometry]:
    """As `Block.parts`."""
    size = xp.positive_or(abs(v).max(axis=0), 1)
    (x, y, z), eps = v / size, xp.eps(v)
    inside = (y > 0) & (y * xp.log(z / y) >= x)
    polar = (x > 0) & (x * (1 + xp.log(-z / x)) >= y)
    flat = (x <= eps**2) & (y <= eps**2)
    # Both rays have positive multiples in the bracket. Beyond `far` an exponential is rounding.
    far = -4 * np.log(eps).item()
    low, high = 1 - y / x, x / y
    low, high = (
        xp.where(x > eps**2, low, xp.minimum(high, 0) - far),
        xp.where(y > eps**2, high, xp.maximum(low, 0) + far),
    )
    low, high = (xp.where(inside | polar | flat, 0, end) for end in (low, high))
    guess = xp.sign(z) * xp.log1p(abs(z) / (abs(x) + abs(y) + eps**2))
    rho = bracketed_roots(_newton, xp.clip(guess, low, high), low, high, x, y, z)

    # A small exponential is rounded to the side on which its ray stays in the cone.
    rising, fall = rho > 0, xp.exp(-abs(rho))
    floored, flushed = xp.maximum(fall, eps**2), fall * (fall > eps**2)
    of_s, of_z = xp.where(rising, flushed, 1), xp.where(rising, 1, flushed)
    ray = _unit(rho * of_s, of_s, xp.where(rising, 1, floored))
    normal = _unit(-of_z, (rho - 1) * of_z, xp.where(rising, floored, 1))
    s, rest = (
        xp.maximum((own * way).sum(axis=0), 0) * way for own, way in ((v, ray), (-v, normal))
    )

    (up, one, down), curved = _exponentials(rho), ~(inside | polar | flat)
    tangent = _unit((rho - 1) * up - down, up + rho * down, -one * (rho * (rho - 1) + 1))
    speeds = [s[1] * (down + ((rho - 1) ** 2 + 1) * up), -rest[0] * (up + (rho**2 + 1) * down)]
    kept = xp.stack([inside | (flat & (x <= 0)), inside, inside | (flat & (z > 0))])
    given = xp.stack([polar, polar | (flat & (y <= 0)), polar | (flat & (z <= 0))])
    kept, given = kept & (inside | ~polar), given & ~inside
    geometry = Geometry(kept.astype(v.dtype), curved * ray, curved * tangent, xp.stack(speeds))
    return xp.where(curved, s, kept * v), xp.where(curved, rest, given * -v), geometry


def slope_of(geometry: Geometry, stretch: Array) -> Array:
    """The derivative's matrix, at the point whose dual part is multiplied by `stretch`."""
    diagonal, ray, tangent, (of_s, of_z) = geometry
    share = of_s / xp.positive_or(of_s + stretch * of_z, 1)
    matrix = ray[:, None] * ray + tangent[:, None] * (share * tangent)
    return matrix + xp.eye(3, ray)[..., None] * diagonal
