"""The frame of a cone with p(x) = x·Jx: the cone as seen from an interior point e.

`LorentzFrame` serves any symmetric J with one positive eigenvalue. `CircularFrame` serves the
second-order cones, and also gives the barrier's Hessian H as a diagonal plus two terms of rank one.

A rotated cone has two *head* entries, and p = 2st − ‖u‖². Multiplying s by a *boost* and dividing
t by it keeps p. Once a boost has made them of one size, a turn by 45° gives the plain cone without
losing the digits of either. A boost of None stands for the plain cone, which needs neither step.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Mask, Scalar, Vector, record
from hyperjax._cones.interface.descriptions import PolynomialCone
from hyperjax._cones.interface.frame import Frame, SoftMin
from hyperjax._cones.interface.metric import SplitMetric, Terms
from hyperjax._cones.packing import ROOT_TWO


def third_of_log(
    value: Scalar,
    gradient: Array,
    second_a: Array,
    second_b: Array,
    third: Array,
    a: Array,
    b: Array,
    dot: Callable[[Array, Array], Array],
) -> Array:
    """Return ½∇³log ψ[a, b] by the chain rule, for any function ψ.

    The first five arguments are ψ, ∇ψ, ∇²ψ a, ∇²ψ b and ∇³ψ[a, b]. `dot` is the inner product for
    the layout that the vectors have.
    """
    slope_a = dot(gradient, a) / value
    slope_b = dot(gradient, b) / value
    gradient_weight = slope_a * slope_b - dot(a, second_b) / (2 * value)
    other_terms = (third - second_a * slope_b - second_b * slope_a) / 2
    return (gradient_weight * gradient + other_terms) / value


class QuadraticCone(PolynomialCone, Protocol):
    """What the blocks and frames of p(x) = x·Jx read of their cone. `Lorentz` documents each."""

    @property
    def _head_size(self) -> int: ...

    def _reflect(self, x: Vector) -> Vector: ...

    def _reflect_back(self, x: Vector) -> Vector: ...

    def _square(self, x: Vector) -> Scalar: ...

    def _is_interior(self, x: Vector) -> Mask: ...

    def _frame(self, e: Vector) -> "LorentzFrame": ...


@record
class LorentzFrame(Frame):
    """The frame at e, where H = 4(Je)(Je)ᵀ/p² − 2J/p and H⁻¹ = eeᵀ − pJ⁻¹/2."""

    cone: QuadraticCone
    e: Vector
    p: Scalar  # e·Je

    def point(self) -> Vector:
        return self.e

    def gradient(self) -> Vector:
        return 2 * self.cone._reflect(self.e) / self.p

    def hessian(self, u: Vector) -> Vector:
        gradient = self.gradient()
        return gradient * xp.dot(gradient, u) - 2 * self.cone._reflect(u) / self.p

    def inverse_hessian(self, z: Vector) -> Vector:
        return self.e * xp.dot(self.e, z) - self.p / 2 * self.cone._reflect_back(z)

    def third(self, a: Vector, b: Vector) -> Vector:
        gradient_of_p, second_a, second_b = (2 * self.cone._reflect(v) for v in (self.e, a, b))
        return third_of_log(self.p, gradient_of_p, second_a, second_b, 0, a, b, xp.dot)

    def approximation(self) -> Terms:
        """Return H's diagonal and the term ggᵀ of the gradient, which rules near the boundary."""
        gradient = self.gradient()[None]
        return self.diagonal(inverse=False), gradient, 1 + 0 * gradient[..., :1]

    def decompose(self, u: Vector) -> tuple[Scalar, Scalar, Vector]:
        """Return (mean, radius, radial): u is mean·e + radial, with eigenvalues mean ± radius.

        Taking the mean out first keeps a double eigenvalue accurate; the discriminant would not.
        """
        mean = xp.dot(self.gradient(), u) / 2
        radial = u - mean * self.e
        square = -self.cone._square(radial) / self.p
        # The inner `where` keeps the derivative of the root finite at a double eigenvalue.
        radius = xp.where(square <= 0, 0, xp.sqrt(xp.where(square <= 0, 1, square)))
        return mean, radius, radial

    def min_eigenvalue(self, u: Vector) -> Scalar:
        mean, radius, _ = self.decompose(u)
        return mean - radius

    def soft_min(self, u: Vector, mu: Scalar) -> SoftMin:
        """For the two eigenvalues mean ± radius, f̂_μ is mean − μ log(2 cosh(radius/μ))."""
        mean, radius, radial = self.decompose(u)
        radial_weight = xp.where(
            radius > 0, xp.tanh(radius / mu) / xp.positive_or(radius, 1), 1 / mu
        )
        value = mean - radius - mu * xp.log1p(xp.exp(-2 * radius / mu))
        gradient = self.cone._reflect(self.e + radial_weight * radial) / self.p
        return SoftMin(mean - radius, value, gradient)

    def barrier(self, s: Vector) -> tuple[Scalar, Vector]:
        p_of_s = self.cone._square(s)
        value = xp.where(self.contains(s), xp.log(p_of_s / self.p), -np.inf)
        return value, 2 * self.cone._reflect(s) / p_of_s

    def contains(self, s: Vector) -> Mask:
        return self.cone._is_interior(s)


class AxialCoordinates(NamedTuple):
    """A vector in the coordinates of the plain cone, where p = height² − ‖radial‖²."""

    height: Scalar
    radial: Vector


def to_axial(v: Vector, boost: Scalar | None) -> AxialCoordinates:
    """Return v in the plain cone's coordinates. A rotated cone's heads are boosted and turned."""
    if boost is None:
        return AxialCoordinates(v[..., :1], v[..., 1:])
    first = v[..., :1] * (boost / ROOT_TWO)
    second = v[..., 1:2] / (boost * ROOT_TWO)
    return AxialCoordinates(first + second, xp.concatenate([first - second, v[..., 2:]]))


def to_axial_transposed(height: Scalar, radial: Vector, boost: Scalar | None) -> Vector:
    """Apply the transpose of `to_axial`, which is its inverse for the reciprocal boost."""
    if boost is None:
        return xp.concatenate([height, radial])
    first = height + radial[..., :1]
    second = height - radial[..., :1]
    heads = first * (boost / ROOT_TWO), second / (boost * ROOT_TWO)
    return xp.concatenate([*heads, radial[..., 1:]])


def dual_boost(boost: Scalar | None) -> Scalar | None:
    """Return the boost of a dual vector: the reciprocal, which keeps s·z."""
    return None if boost is None else 1 / boost


@record
class CircularFrame(SplitMetric, LorentzFrame):
    """The frame of a second-order cone, with H and H⁻¹ each as a diagonal plus two terms.

    All eigenvalues of H but two are equal. One term adds the larger of those two, and the other
    subtracts for the smaller. The diagonal less that second term is still definite.
    """

    terms: tuple[Terms, Terms]  # of H and of H⁻¹

    def split(self, inverse: bool) -> Terms:
        return self.terms[inverse]

    def certifies(self, z: Vector, u: Vector) -> Mask:
        return self.contains(z)


def circular_frame(cone: QuadraticCone, e: Vector, p: Scalar) -> CircularFrame:
    """Return the frame at e, where p is e·Je.

    In axial coordinates let e = (height, radius·outward), and large = height + radius. Then H⁻¹
    has the eigenvalue large²/2 along (1, outward), p²/(2·large²) along (1, −outward), and p/2
    across both. So it is p/2 times I, plus and minus the squares of multiples of those two vectors.
    The identity large² − p = 2·radius·large gives the multiples with no subtraction.

    H is (2/p)²·JH⁻¹J, so its terms are the same ones, scaled and reflected.
    """
    boost = None if cone._head_size == 1 else xp.sqrt(e[..., 1:2] / e[..., :1])
    height, radial = to_axial(e, boost)
    radius = xp.norm(radial)
    outward = radial / xp.positive_or(radius, 1)
    large = height + radius
    multiples = xp.sqrt(xp.stack([radius * large, p * radius / large]) / 2)
    one = 1 + 0 * p
    signs = xp.stack([one, -one])

    def terms(weight: Scalar, multiples: Array, outward: Vector, boost: Scalar | None) -> Terms:
        """Return weight·I and the two terms, taken back to the cone's coordinates."""
        if boost is None:
            diagonal = xp.broadcast_to(weight, e.shape)
        else:
            diagonal = weight * xp.concatenate([boost**2, boost**-2, 1 + 0 * e[..., 2:]])
        return diagonal, to_axial_transposed(multiples, multiples * signs * outward, boost), signs

    hessian_terms = terms(2 / p, 2 / p * multiples, -outward, boost)
    inverse_terms = terms(p / 2, multiples, outward, dual_boost(boost))
    return CircularFrame(cone=cone, e=e, p=p, terms=(hessian_terms, inverse_terms))
