"""The block of a power cone: the points s = (x, z) with ‖z‖ ≤ φ, where φ = ∏xᵢ^αᵢ.

Its barrier is −log(φ² − ‖z‖²) − Σ(1 − αᵢ) log xᵢ. The formulas are in

    w = z/φ,    ζ = 1 − ‖w‖²,    κ = 2/ζ − 1,

so that s is interior where ζ > 0. A dual vector is (u, v). Every vector here has its entries along
the first axis. `BarrierBlock` says what each formula must return.
"""

from typing import NamedTuple, Protocol

from jax.typing import DTypeLike

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Mask, Scalar, Vector, record
from hyperjax._cones.barriers import nearest_mean
from hyperjax._cones.barriers.block import BarrierBlock, inner
from hyperjax._cones.interface.descriptions import DescribedCone
from hyperjax._cones.second_order.frame import third_of_log
from hyperjax._platform.loops import repeat

# Newton's steps for the shadow. The count is fixed, so that the loop needs no test.
_NEWTON_STEPS = 10
# The shadow's β is cut off here, where v is only rounding beside u. It is infinite for v = 0.
_LARGEST_BETA = 40.0


def _x_phi_w_zeta(alpha: Array, s: Array) -> tuple[Array, Array, Array, Array]:
    x = s[: len(alpha)]
    z = s[len(alpha) :]
    phi = xp.exp(inner(alpha, xp.log(x)))
    w = z / phi
    return x, phi, w, 1 - inner(w, w)


def log_barrier(alpha: Array, s: Array) -> Array:
    """Return minus the barrier, as log ζ + Σ(1 + αᵢ) log xᵢ."""
    x, _, _, zeta = _x_phi_w_zeta(alpha, s)
    return xp.log(zeta) + inner(1 + alpha, xp.log(x))


def _joined(*pieces: Array) -> Array:
    return xp.concatenate(pieces, 0)


class WeightedCone(DescribedCone, Protocol):
    """What the block reads of its cone."""

    @property
    def weights(self) -> Vector:
        """α."""


class _PowerSpectrum(NamedTuple):
    """What a projection leaves for its derivative."""

    of_length: nearest_mean.MeanParts  # the projection of (‖z‖, x)
    outward: Array  # z/‖z‖


class _PowerSlope(NamedTuple):
    """The projection's derivative."""

    of_length: nearest_mean.MeanSlope  # that for (‖z‖, x)
    outward: Array
    shrinkage: Array  # what the projection multiplies z by, and so any move of z across `outward`


@record
class PowerBlock(BarrierBlock):
    cone: WeightedCone

    def _alpha(self, like: Array) -> Array:
        """Return the weights, shaped to broadcast against the x of the vectors `like`."""
        weights = self.cone.weights.T
        return weights.reshape(len(weights), *(1,) * (like.ndim - 2), -1)

    def _x_and_z(self, v: Array) -> tuple[Array, Array]:
        """Split a vector after its weighted entries, of which there are degree − 1."""
        return v[: self.degree - 1], v[self.degree - 1 :]

    def _log(self, s: Array) -> Array:
        return log_barrier(self._alpha(s), s)

    def _contains(self, s: Array) -> Mask:
        """An xᵢ that is not positive makes ζ NaN or −∞, so one test serves."""
        _, _, _, zeta = _x_phi_w_zeta(self._alpha(s), s)
        return zeta > 0

    def _eased(self, s: Array, room: Array) -> Array:
        x, z = self._x_and_z(s)
        x_room, z_room = self._x_and_z(room)
        return _joined(x + x_room, z - xp.clip(z, -z_room, z_room))

    def _holds(self, v: Array, noise: Array) -> Mask:
        """Where z is zero but for its noise, x need only be nonnegative."""
        eased = self._eased(v, noise)
        _, eased_z = self._x_and_z(eased)
        x, _ = self._x_and_z(v)
        return xp.where((eased_z == 0).all(axis=0), (x >= 0).all(axis=0), self._contains(eased))

    def _parts(self, v: Array) -> tuple[Array, Array, _PowerSpectrum]:
        """z keeps its direction, so only (‖z‖, x) is projected.

        A z of zero counts as a tiny one, which gives the derivative there.
        """
        x, z = self._x_and_z(v)
        size = abs(v).max(axis=0)
        scaled_z = z / xp.positive_or(size, 1)  # so that its square is in range
        tiny = xp.eps(v) ** nearest_mean.NEGLIGIBLE_POWER
        length = size * xp.maximum(xp.sqrt(inner(scaled_z, scaled_z)), tiny)
        outward = z / xp.positive_or(length, 1)
        projection = nearest_mean.parts(self._alpha(v), length, x)
        s = _joined(projection.x, projection.r * outward)
        dual_part = _joined(projection.z, -projection.multiplier * outward)
        return s, dual_part, _PowerSpectrum(projection, outward)

    def slope(self, spectrum: _PowerSpectrum, stretch: Scalar, dtype: DTypeLike) -> _PowerSlope:
        projection, outward = spectrum
        length = xp.positive_or(projection.r + stretch * projection.multiplier, 1)
        of_length = nearest_mean.slope_of(self._alpha(outward), projection, stretch)
        return _PowerSlope(of_length, outward, shrinkage=projection.r / length)

    def _along(self, slope: _PowerSlope, change: Array) -> Array:
        of_length, outward, shrinkage = slope
        x_change, z_change = self._x_and_z(change)
        length_change = inner(outward, z_change)
        dr, coupled_dx = of_length.along(length_change, x_change)
        dx = of_length.diagonal * x_change + coupled_dx
        dz = shrinkage * z_change + (dr - shrinkage * length_change) * outward
        return _joined(dx, dz)

    def _as_primal(self, z: Array) -> Array:
        """The dual cone is ‖v‖ ≤ ∏(uᵢ/αᵢ)^αᵢ."""
        u, v = self._x_and_z(z)
        return _joined(u / self._alpha(z), v)

    def _gradient(self, s: Array) -> Array:
        alpha = self._alpha(s)
        x, phi, w, zeta = _x_phi_w_zeta(alpha, s)
        kappa = 2 / zeta - 1
        return _joined((1 + kappa * alpha) / x, -2 * w / (zeta * phi))

    def _shadow(self, z: Array) -> Array:
        """Return the point whose gradient is (u, v), by solving for its κ.

        The gradient gives x = (1 + κα)/u, and the point's z as −vφ²/(1 + κ). Write 1/κ = tanh θ
        and β = log(∏(uᵢ/αᵢ)^αᵢ/‖v‖). That κ agrees with this point then reads
        Σα log(1 + tanh θ/α) + log cosh θ = β, which is nearly linear in θ.
        """
        alpha = self._alpha(z)
        u, v = self._x_and_z(z)
        beta = xp.minimum(inner(alpha, xp.log(u / alpha)) - xp.log(inner(v, v)) / 2, _LARGEST_BETA)

        def newton_step(_: int, theta: Array) -> Array:
            tanh = xp.tanh(theta)
            log_cosh = xp.log1p(xp.sinh(theta) ** 2) / 2  # this form keeps a small θ's digits
            value = inner(alpha, xp.log1p(tanh / alpha)) + log_cosh
            derivative = (1 - tanh**2) * inner(alpha, 1 / (alpha + tanh)) + tanh
            return theta + (beta - value) / derivative

        # The start is the first Newton step from θ = 0.
        tanh = xp.tanh(repeat(_NEWTON_STEPS, newton_step, beta / len(alpha)))
        x = (1 + alpha / tanh) / u
        phi_squared = xp.exp(2 * inner(alpha, xp.log(x)))
        return _joined(x, -v * tanh / (1 + tanh) * phi_squared)

    def _root(self, s: Array, u: Array) -> Array:
        """Return four groups of rows whose squares sum to u·Hu.

        Along u, let b be the relative change of x, m = α·b that of φ, and dw the change of w. The
        sum is ‖b‖² + κΣαᵢ(bᵢ − m)² + 2‖dw‖²/ζ + (2w·dw/ζ − m)².
        """
        alpha = self._alpha(s)
        x, phi, w, zeta = _x_phi_w_zeta(alpha, s)
        dx, dz = self._x_and_z(u)
        kappa = 2 / zeta - 1
        b = dx / x
        m = inner(alpha, b)
        dw = dz / phi - m * w
        last_row = 2 * inner(w, dw) / zeta - m
        return _joined(b, xp.sqrt(kappa * alpha) * (b - m), xp.sqrt(2 / zeta) * dw, last_row[None])

    def _inverse_root(self, s: Array, u: Array) -> Array:
        """Return the rows of `_root` for the move H⁻¹u. So C is BH⁻¹, and CᵀC = H⁻¹.

        That move minimises half the sum of squares in `_root`, less its product with u. In the
        unknowns b and dw, only m and the last row tie the entries together. So those two numbers
        are solved for first, and each entry then follows alone.
        """
        alpha = self._alpha(s)
        x, phi, w, zeta = _x_phi_w_zeta(alpha, s)
        kappa = 2 / zeta - 1
        # The move's product with u is on_b·b + on_dw·dw.
        on_x, on_z = self._x_and_z(u)
        on_dw = phi * on_z
        on_m = inner(w, on_dw)
        on_b = x * on_x + on_m * alpha

        damping = 1 / (1 + kappa * alpha)  # the inverse of the diagonal that multiplies b
        coupling = inner(alpha**2, damping) / kappa
        m = (inner(alpha * damping, on_b) + coupling * on_m) / (inner(alpha, damping) + coupling)
        last_row = (on_m - m) / kappa
        b_less_m = damping * (on_b + alpha * last_row - m)
        dw_rows = xp.sqrt(2 / zeta) * (zeta * on_dw / 2 - last_row * w)
        return _joined(m + b_less_m, xp.sqrt(kappa * alpha) * b_less_m, dw_rows, last_row[None])

    def _third(self, s: Array, a: Array, b: Array) -> Array:
        """Add the part of log ψ, for ψ = φ² − ‖z‖², to that of Σ(1 − αᵢ) log xᵢ.

        ψ and all its derivatives are divided by φ², which leaves those of log ψ as they are.
        """
        alpha = self._alpha(s)
        x, phi, w, zeta = _x_phi_w_zeta(alpha, s)
        a_x, a_z = self._x_and_z(a)
        b_x, b_z = self._x_and_z(b)
        # The relative changes of x, and of φ², along each direction.
        a_x = a_x / x
        b_x = b_x / x
        a_phi = 2 * inner(alpha, a_x)
        b_phi = 2 * inner(alpha, b_x)
        ab_x = a_x * b_x

        # Each derivative of φ² is its gradient times a factor for each entry.
        gradient_in_x = 2 * alpha / x
        third_factor = a_phi * b_phi - 2 * inner(alpha, ab_x) - a_x * b_phi - b_x * a_phi + 2 * ab_x
        of_log_psi = third_of_log(
            value=zeta,
            gradient=_joined(gradient_in_x, -2 * w / phi),
            second_a=_joined(gradient_in_x * (a_phi - a_x), -2 * a_z / phi**2),
            second_b=_joined(gradient_in_x * (b_phi - b_x), -2 * b_z / phi**2),
            third=_joined(gradient_in_x * third_factor, 0 * w),
            a=a,
            b=b,
            dot=inner,
        )
        return of_log_psi + _joined((1 - alpha) * ab_x / x, 0 * w)
