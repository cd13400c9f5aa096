"""The block of a power cone. With φ = ∏xᵢ^αᵢ its barrier is −log(φ² − ‖z‖²) − Σ(1 − αᵢ) log xᵢ.

Formulas are in w = z/φ and ζ = 1 − ‖w‖², with κ = 2/ζ − 1.
"""

from typing import Any, Protocol

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.barriers import nearest_mean
from hyperjax._cones.barriers.block import BarrierBlock, inner
from hyperjax._cones.interface.descriptions import DescribedCone
from hyperjax._cones.second_order.frame import third_of_log
from hyperjax._platform.loops import repeat

_NEWTON_STEPS = 10
_FAR = 40.0  # a β beyond which z is rounding


def _terms(alpha: Array, s: Array) -> tuple[Array, Array, Array, Array]:
    """x, φ, w and ζ."""
    x, z = s[: len(alpha)], s[len(alpha) :]
    w = z / (phi := xp.exp(inner(alpha, xp.log(x))))
    return x, phi, w, 1 - inner(w, w)


def log_barrier(alpha: Array, s: Array) -> Array:
    x, _, _, zeta = _terms(alpha, s)
    return xp.log(zeta) + inner(1 + alpha, xp.log(x))


def _joined(*parts: Array) -> Array:
    return xp.concatenate(parts, 0)


class WeightedCone(DescribedCone, Protocol):
    """What the block reads of its cone."""

    @property
    def weights(self) -> Array:
        """α."""


@record
class PowerBlock(BarrierBlock):
    cone: WeightedCone

    def _alpha(self, like: Array) -> Array:
        weights = self.cone.weights.T
        return weights.reshape(len(weights), *(1,) * (like.ndim - 2), -1)

    def _halves(self, v: Array) -> tuple[Array, Array]:
        return v[: self.degree - 1], v[self.degree - 1 :]

    def _log(self, s: Array) -> Array:
        return log_barrier(self._alpha(s), s)

    def _contains(self, s: Array) -> Array:
        return _terms(self._alpha(s), s)[3] > 0

    def _eased(self, s: Array, room: Array) -> Array:
        (x, z), (above, beside) = self._halves(s), self._halves(room)
        return _joined(x + above, z - xp.clip(z, -beside, beside))

    def _holds(self, v: Array, noise: Array) -> Array:
        flat = (self._halves(eased := self._eased(v, noise))[1] == 0).all(axis=0)
        return xp.where(flat, (self._halves(v)[0] >= 0).all(axis=0), self._contains(eased))

    def _parts(self, v: Array) -> tuple[Array, Array, Any]:
        """z keeps its direction. A z of zero counts as a tiny one, which gives its slope."""
        (x, z), size = self._halves(v), abs(v).max(axis=0)
        unit = z / xp.positive_or(size, 1)
        length = size * xp.maximum(xp.sqrt(inner(unit, unit)), xp.eps(v) ** 1.2)
        found, way = nearest_mean.parts(self._alpha(v), length, x), z / xp.positive_or(length, 1)
        return _joined(found.x, found.r * way), _joined(found.z, -found.lam * way), (found, way)

    def slope(self, spectrum: Any, stretch: Array, dtype: Any) -> Any:
        found, way = spectrum
        share = found.r / xp.positive_or(found.r + stretch * found.lam, 1)
        return nearest_mean.slope_of(self._alpha(way), found, stretch), way, share

    def _along(self, slope: Any, change: Array) -> Array:
        (own, way, share), (dv, dz) = slope, self._halves(change)
        dr, dx = own.along(dw := inner(way, dz), dv)
        return _joined(own.kept * dv + dx, share * dz + (dr - share * dw) * way)

    def _as_primal(self, z: Array) -> Array:
        u, v = self._halves(z)
        return _joined(u / self._alpha(z), v)

    def _gradient(self, s: Array) -> Array:
        x, phi, w, zeta = _terms(alpha := self._alpha(s), s)
        return _joined((1 + (2 / zeta - 1) * alpha) / x, -2 * w / (zeta * phi))

    def _shadow(self, z: Array) -> Array:
        """With 1/κ = tanh θ, Σα log(1 + tanh θ/α) + log cosh θ = β, which is nearly linear in θ."""
        alpha, (u, v) = self._alpha(z), self._halves(z)
        beta = xp.minimum(inner(alpha, xp.log(u / alpha)) - xp.log(inner(v, v)) / 2, _FAR)

        def newton(_: int, theta: Array) -> Array:
            t = xp.tanh(theta)
            value = inner(alpha, xp.log1p(t / alpha)) + xp.log1p(xp.sinh(theta) ** 2) / 2
            return theta + (beta - value) / ((1 - t**2) * inner(alpha, 1 / (alpha + t)) + t)

        t = xp.tanh(repeat(_NEWTON_STEPS, newton, beta / len(alpha)))
        x = (1 + alpha / t) / u
        return _joined(x, -v * t / (1 + t) * xp.exp(2 * inner(alpha, xp.log(x))))

    def _root(self, s: Array, u: Array) -> Array:
        x, phi, w, zeta = _terms(alpha := self._alpha(s), s)
        of_x, of_z = self._halves(u)
        mean = inner(alpha, b := of_x / x)
        turn = of_z / phi - mean * w
        rows = [b, xp.sqrt((2 / zeta - 1) * alpha) * (b - mean), xp.sqrt(2 / zeta) * turn]
        return _joined(*rows, (2 * inner(w, turn) / zeta - mean)[None])

    def _inverse_root(self, s: Array, y: Array) -> Array:
        """The root of H⁻¹y, in whose unknowns only their mean ties the entries of x together."""
        x, phi, w, zeta = _terms(alpha := self._alpha(s), s)
        on_x, on_z = self._halves(y)
        kappa, on_turn = 2 / zeta - 1, phi * on_z
        pull, damping = inner(w, on_turn), 1 / (1 + kappa * alpha)
        on_b, stiff = x * on_x + pull * alpha, inner(alpha**2, damping) / kappa
        mean = (inner(alpha * damping, on_b) + stiff * pull) / (inner(alpha, damping) + stiff)
        last = (pull - mean) / kappa
        off_mean = damping * (on_b + alpha * last - mean)
        turn = xp.sqrt(2 / zeta) * (zeta * on_turn / 2 - last * w)
        return _joined(mean + off_mean, xp.sqrt(kappa * alpha) * off_mean, turn, last[None])

    def _third(self, s: Array, a: Array, b: Array) -> Array:
        """The derivatives of φ² − ‖z‖² are divided by φ²."""
        x, phi, w, zeta = _terms(alpha := self._alpha(s), s)
        (of_a, a_z), (of_b, b_z), slope = self._halves(a), self._halves(b), 2 * alpha / x
        of_a, of_b = of_a / x, of_b / x
        mean_a, mean_b, both = 2 * inner(alpha, of_a), 2 * inner(alpha, of_b), of_a * of_b
        third = mean_a * mean_b - 2 * inner(alpha, both) - of_a * mean_b - of_b * mean_a + 2 * both
        return third_of_log(
            zeta,
            _joined(slope, -2 * w / phi),
            _joined(slope * (mean_a - of_a), -2 * a_z / phi**2),
            _joined(slope * (mean_b - of_b), -2 * b_z / phi**2),
            _joined(slope * third, 0 * w),
            a, b, inner,
        ) + _joined((1 - alpha) * both / x, 0 * w)  # fmt: skip
