"""Nesterov and Todd's scaling of a second-order cone, by Vandenberghe's formulas.

The formulas are for the plain cone, where p(x) = x·Jx = x₀² − ‖x₁‖². A name that ends in 0 is a
height along the axis, and one that ends in 1 is the radial part. `to_axial` brings a rotated cone
to that form, with a *boost* that `frame.py` explains.

s and z are first divided by their *norms* √p. The scaling point w then has p = 1 too. The
hyperbolic rotation that takes w to the axis takes s to the *scaled point* λ, and its inverse takes
z there too. Jordan's product is a∘b = (a·b, a₀b₁ + b₀a₁).
"""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar, Vector, record
from hyperjax._cones.interface.scaling import Prediction, Scaling
from hyperjax._cones.packing import ROOT_TWO
from hyperjax._cones.second_order.frame import (
    AxialCoordinates,
    CircularFrame,
    QuadraticCone,
    circular_frame,
    dual_boost,
    to_axial,
    to_axial_transposed,
)


def lorentz_scaling(cone: QuadraticCone, s: Vector, z: Vector) -> "_LorentzScaling":
    """Return the scaling W with W s = z. It is NaN if either point is outside the cone.

    For s and z of norm 1, w = (s + Jz)/2γ with γ² = (1 + s·z)/2. W is the barrier's Hessian at
    e = √2·η·w, where η² is the norm of s over that of z. So p(e) = 2η², with no cancellation.
    """
    norm_s, norm_z = (xp.where(v[..., :1] > 0, xp.sqrt(cone._square(v)), np.nan) for v in (s, z))
    boost = None
    if cone._head_size == 2:
        # This is the geometric mean of the boosts that would balance the heads of s and of z, so
        # that neither head drowns the other.
        boost = (s[..., 1:2] * z[..., :1] / (s[..., :1] * z[..., 1:2])) ** 0.25
    gradient = 2 * cone._reflect(s) / norm_s**2

    s = s / norm_s
    z = z / norm_z
    s0, s1 = to_axial(s, boost)
    z0, z1 = to_axial(z, dual_boost(boost))
    gamma = xp.sqrt((1 + xp.dot(s, z)) / 2)
    eta = xp.sqrt(norm_s / norm_z)
    w = AxialCoordinates((s0 + z0) / (2 * gamma), (s1 - z1) / (2 * gamma))
    scaled_radial = ((gamma + z0) * s1 + (gamma + s0) * z1) / (s0 + z0 + 2 * gamma)
    e = (s + cone._reflect(z)) * (eta / (ROOT_TWO * gamma))
    return _LorentzScaling(
        metric=circular_frame(cone, e, 2 * eta**2),
        gradient=gradient,
        boost=boost,
        w=w,
        scaled_point=AxialCoordinates(gamma, scaled_radial),
        norm_s=norm_s,
        norm_z=norm_z,
    )


@record
class _LorentzScaling(Scaling):
    """A *scaled* move is one that was divided by its point's norm, and rotated as that point is."""

    metric: CircularFrame
    gradient: Vector
    boost: Scalar | None
    w: AxialCoordinates
    scaled_point: AxialCoordinates  # λ, with p = 1
    norm_s: Scalar  # √p(s)
    norm_z: Scalar

    def _rotated(self, v: AxialCoordinates, sign: int) -> AxialCoordinates:
        """Apply the rotation that takes w to the axis, or for a `sign` of −1 its inverse."""
        w0, w1 = self.w
        v0, v1 = v
        along = xp.dot(w1, v1)
        return AxialCoordinates(w0 * v0 - sign * along, v1 + (along / (1 + w0) - sign * v0) * w1)

    def _mean_and_radius(self, scaled: AxialCoordinates) -> tuple[Scalar, Scalar]:
        """A scaled move's eigenvalues relative to λ are this mean ± this radius.

        They are its height and its radial length, after the rotation that takes λ to the axis.
        """
        lambda0, lambda1 = self.scaled_point
        v0, v1 = scaled
        mean = lambda0 * v0 - xp.dot(lambda1, v1)
        return mean, xp.norm(v1 - (mean + v0) / (lambda0 + 1) * lambda1)

    def predict(self, ds: Vector, target: Scalar) -> Prediction:
        """The scaled corrector is the v with λ∘v = a∘b, where a and b are the scaled ds and dz."""
        lambda0, lambda1 = self.scaled_point
        scaled_ds = self._rotated(to_axial(ds / self.norm_s, self.boost), 1)
        a0, a1 = scaled_ds
        # The predictor has b = scaled_target·Jλ − λ − a, since the gradient at λ is 2Jλ.
        scaled_target = 2 * target / (self.norm_s * self.norm_z)
        b0 = (scaled_target - 1) * lambda0 - a0
        b1 = -(scaled_target + 1) * lambda1 - a1

        product1 = a0 * b1 + b0 * a1
        v0 = lambda0 * (a0 * b0 + xp.dot(a1, b1)) - xp.dot(lambda1, product1)
        v1 = (product1 - v0 * lambda1) / lambda0
        # The corrector is a dual vector, so it goes back by the inverse of what scaled z.
        height, radial = self._rotated(AxialCoordinates(v0, v1), 1)
        corrector = self.norm_z * to_axial_transposed(height, radial, self.boost)

        mean, radius = self._mean_and_radius(scaled_ds)
        return Prediction(mean - radius, mean + radius, corrector)

    def inverse_step(self, ds: Vector, dz: Vector) -> tuple[Scalar, Scalar]:
        scaled_ds = self._rotated(to_axial(ds / self.norm_s, self.boost), 1)
        scaled_dz = self._rotated(to_axial(dz / self.norm_z, dual_boost(self.boost)), -1)
        mean_s, radius_s = self._mean_and_radius(scaled_ds)
        mean_z, radius_z = self._mean_and_radius(scaled_dz)
        return xp.maximum(radius_s - mean_s, radius_z - mean_z), abs(mean_s) + radius_s
