"""The block of the exponential cone. Its barrier is −log(ψyz), with ψ = y log(z/y) − x."""

import math
from typing import Any

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.barriers import nearest_exponential
from hyperjax._cones.barriers.block import BarrierBlock, inner
from hyperjax._cones.barriers.nearest_exponential import Geometry
from hyperjax._cones.second_order.frame import third_of_log
from hyperjax._platform.loops import repeat

_NEWTON_STEPS = 5  # from half of β they reach the rounding, whatever β is


def _terms(s: Array) -> tuple[Array, Array]:
    """log(z/y), and ψ."""
    ratio = xp.log(s[2] / s[1])
    return ratio, s[1] * ratio - s[0]


def log_barrier(s: Array) -> Array:
    return xp.log(_terms(s)[1]) + xp.log(s[1]) + xp.log(s[2])


@record
class ExponentialBlock(BarrierBlock):
    def _log(self, s: Array) -> Array:
        return log_barrier(s)

    def _contains(self, s: Array) -> Array:
        return (s[1] > 0) & (_terms(s)[1] > 0)

    def _holds(self, v: Array, noise: Array) -> Array:
        """The closure adds the points with y = 0, x ≤ 0 and z ≥ 0."""
        x, y, z = v[0] - noise[0], v[1], v[2] + noise[2]
        return xp.where(y == 0, (x <= 0) & (z >= 0), self._contains((x, y, z)))

    def _eased(self, s: Array, room: Array) -> Array:
        """ψ is largest at y = z/e."""
        z = s[2] + room[2]
        return xp.stack([s[0] - room[0], xp.clip(z / math.e, s[1] - room[1], s[1] + room[1]), z])

    def _parts(self, v: Array) -> tuple[Array, Array, Geometry]:
        return nearest_exponential.parts(v)

    def slope(self, spectrum: Geometry, stretch: Array, dtype: Any) -> Array:
        return nearest_exponential.slope_of(spectrum, stretch)

    def _along(self, slope: Array, change: Array) -> Array:
        return inner(slope, change[:, None])

    def _as_primal(self, z: Array) -> Array:
        """The dual cone is −u·exp(v/u − 1) ≤ w."""
        return xp.stack([-z[1], -z[0], math.e * z[2]])

    def _gradient(self, s: Array) -> Array:
        (_, y, z), (ratio, psi) = s, _terms(s)
        return xp.stack([-1 / psi, (ratio - 1) / psi + 1 / y, (y / psi + 1) / z])

    def _shadow(self, z: Array) -> Array:
        """Its ψ is −1/u, and t = ψ/y solves t + log(1 + t) = β. That is concave in t."""
        psi = -1 / z[0]
        beta = _terms(self._as_primal(z))[1] * psi

        def newton(_: int, t: Array) -> Array:
            return t + (beta - t - xp.log1p(t)) * (1 + t) / (2 + t)

        t = repeat(_NEWTON_STEPS, newton, beta / 2)
        y, last = psi / t, (1 / t + 1) / z[2]
        return xp.stack([y * (z[1] * psi + 1) - 2 * psi, y, last])

    def _root(self, s: Array, u: Array) -> Array:
        (_, y, z), (ratio, psi) = s, _terms(s)
        b, c = u[1] / y, u[2] / z
        slope = (ratio * u[1] + y * (c - b) - u[0]) / psi
        return xp.stack([slope, xp.sqrt(y / psi) * (b - c), b, c])

    def _inverse_root(self, s: Array, y: Array) -> Array:
        """x is in the first row of the root alone, which leaves two unknowns."""
        ratio, psi = _terms(s)
        first, second = s[1] * (y[1] + y[0] * (ratio - 1)), s[2] * y[2] + y[0] * s[1]
        apart = (first - second) / xp.sqrt(2 + 4 * s[1] / psi)
        return xp.stack([psi * y[0], (first + second) / math.sqrt(2), apart])

    def _third(self, s: Array, a: Array, b: Array) -> Array:
        (_, y, z), (ratio, psi), zero = s, _terms(s), 0 * s[0]
        (a1, a2), (b1, b2) = a[1:] / s[1:], b[1:] / s[1:]
        of_a, of_b, lean = a1 - a2, b1 - b2, y / z
        first, bend = xp.stack([zero - 1, ratio - 1, lean]), xp.stack([zero, zero - 1, lean])
        third = xp.stack([zero, a1 * b1 - a2 * b2, -lean * (a2 * of_b + b2 * of_a)])
        logs = xp.stack([zero, a1 * b1 / y, a2 * b2 / z])
        return third_of_log(psi, first, of_a * bend, of_b * bend, third, a, b, inner) + logs
