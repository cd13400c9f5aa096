"""The block of the exponential cone: the points s = (x, y, z) with y·exp(x/y) ≤ z.

Its barrier is −log(ψyz), with ψ = y log(z/y) − x. A dual vector is (u, v, w). Every vector here
has its entries along the first axis. `BarrierBlock` says what each formula must return.
"""

import math

from jax.typing import DTypeLike

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Mask, Scalar, record
from hyperjax._cones.barriers import nearest_exponential
from hyperjax._cones.barriers.block import BarrierBlock, inner
from hyperjax._cones.barriers.nearest_exponential import Geometry
from hyperjax._cones.second_order.frame import third_of_log
from hyperjax._platform.loops import repeat

# Newton's steps for the shadow. From β/2 this many reach the rounding, whatever β is.
_NEWTON_STEPS = 5


def _log_ratio_and_psi(s: Array) -> tuple[Array, Array]:
    """Return log(z/y) and ψ."""
    log_ratio = xp.log(s[2] / s[1])
    return log_ratio, s[1] * log_ratio - s[0]


def log_barrier(s: Array) -> Array:
    """Return log(ψyz), which is minus the barrier."""
    _, psi = _log_ratio_and_psi(s)
    return xp.log(psi) + xp.log(s[1]) + xp.log(s[2])


@record
class ExponentialBlock(BarrierBlock):
    def _log(self, s: Array) -> Array:
        return log_barrier(s)

    def _contains(self, s: Array) -> Mask:
        _, psi = _log_ratio_and_psi(s)
        return (s[1] > 0) & (psi > 0)

    def _holds(self, v: Array, noise: Array) -> Mask:
        """The closure adds the points with y = 0, x ≤ 0 and z ≥ 0."""
        x = v[0] - noise[0]
        y = v[1]
        z = v[2] + noise[2]
        return xp.where(y == 0, (x <= 0) & (z >= 0), self._contains((x, y, z)))

    def _eased(self, s: Array, room: Array) -> Array:
        """ψ grows as x falls and as z rises, and is largest at y = z/e."""
        x = s[0] - room[0]
        z = s[2] + room[2]
        y = xp.clip(z / math.e, s[1] - room[1], s[1] + room[1])
        return xp.stack([x, y, z])

    def _parts(self, v: Array) -> tuple[Array, Array, Geometry]:
        return nearest_exponential.parts(v)

    def slope(self, spectrum: Geometry, stretch: Scalar, dtype: DTypeLike) -> Array:
        return nearest_exponential.slope_of(spectrum, stretch)

    def _along(self, slope: Array, change: Array) -> Array:
        """`slope` is a symmetric matrix for each block, of the shape (3, 3, count)."""
        return inner(slope, change[:, None])

    def _as_primal(self, z: Array) -> Array:
        """The dual cone is −u·exp(v/u − 1) ≤ w, which says that (−v, −u, e·w) is in the cone."""
        return xp.stack([-z[1], -z[0], math.e * z[2]])

    def _gradient(self, s: Array) -> Array:
        _, y, z = s
        log_ratio, psi = _log_ratio_and_psi(s)
        return xp.stack([-1 / psi, (log_ratio - 1) / psi + 1 / y, (y / psi + 1) / z])

    def _shadow(self, dual: Array) -> Array:
        """Return the (x, y, z) whose gradient is (u, v, w), by solving for t = ψ/y.

        The gradient's first entry gives ψ = −1/u, and its last z = (1/t + 1)/w. The middle one is
        then t + log(1 + t) = β, where β is ψ times the ψ of the dual point's primal image. The
        left side is concave and at most 2t, so Newton's steps rise from β/2 to the root.
        """
        psi = -1 / dual[0]
        _, psi_of_image = _log_ratio_and_psi(self._as_primal(dual))
        beta = psi_of_image * psi

        def newton_step(_: int, t: Array) -> Array:
            return t + (beta - t - xp.log1p(t)) * (1 + t) / (2 + t)

        t = repeat(_NEWTON_STEPS, newton_step, beta / 2)
        y = psi / t
        z = (1 / t + 1) / dual[2]
        x = y * (dual[1] * psi + 1) - 2 * psi
        return xp.stack([x, y, z])

    def _root(self, s: Array, u: Array) -> Array:
        """Return four numbers whose squares sum to u·Hu.

        With dy and dz for the relative changes of y and z along u, that sum is
        (∇ψ·u/ψ)² + (y/ψ)(dy − dz)² + dy² + dz².
        """
        _, y, z = s
        log_ratio, psi = _log_ratio_and_psi(s)
        dy = u[1] / y
        dz = u[2] / z
        dpsi = (log_ratio * u[1] + y * (dz - dy) - u[0]) / psi
        return xp.stack([dpsi, xp.sqrt(y / psi) * (dy - dz), dy, dz])

    def _inverse_root(self, s: Array, u: Array) -> Array:
        """Return three numbers whose squares sum to u·H⁻¹u.

        x occurs only in the first row of `_root`, so eliminating it leaves a 2 × 2 matrix in dy
        and dz. That has the eigenvalue 1 along (1, 1), and 1 + 2y/ψ along (1, −1).
        """
        log_ratio, psi = _log_ratio_and_psi(s)
        on_dy = s[1] * (u[1] + u[0] * (log_ratio - 1))
        on_dz = s[2] * u[2] + u[0] * s[1]
        along_sum = (on_dy + on_dz) / math.sqrt(2)
        along_difference = (on_dy - on_dz) / xp.sqrt(2 + 4 * s[1] / psi)
        return xp.stack([psi * u[0], along_sum, along_difference])

    def _third(self, s: Array, a: Array, b: Array) -> Array:
        """Add the part of log ψ, by the chain rule, to that of log y + log z."""
        _, y, z = s
        log_ratio, psi = _log_ratio_and_psi(s)
        zero = 0 * s[0]
        y_over_z = y / z
        # The relative changes of y and z along each direction.
        a_y, a_z = a[1:] / s[1:]
        b_y, b_z = b[1:] / s[1:]
        a_difference = a_y - a_z
        b_difference = b_y - b_z

        gradient = xp.stack([zero - 1, log_ratio - 1, y_over_z])
        # ∇²ψ has rank one: it maps a direction to its difference times this vector.
        curved = xp.stack([zero, zero - 1, y_over_z])
        second_a = a_difference * curved
        second_b = b_difference * curved
        third_in_z = -y_over_z * (a_z * b_difference + b_z * a_difference)
        third = xp.stack([zero, a_y * b_y - a_z * b_z, third_in_z])

        of_logs = xp.stack([zero, a_y * b_y / y, a_z * b_z / z])
        return third_of_log(psi, gradient, second_a, second_b, third, a, b, inner) + of_logs
