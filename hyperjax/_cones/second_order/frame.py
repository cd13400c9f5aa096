"""The frame of a cone with p(x) = x·Jx, and the scaling of a second-order cone."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.interface.descriptions import PolynomialCone
from hyperjax._cones.interface.frame import Frame, SoftMin
from hyperjax._cones.interface.metric import SplitMetric, Terms
from hyperjax._cones.interface.scaling import Prediction, Scaling
from hyperjax._cones.packing import ROOT_TWO


def third_of_log(
    value: Array, first: Array, of_a: Array, of_b: Array, third: Array, a: Array, b: Array, dot: Any
) -> Array:
    """½∇³log ψ[a, b], from ψ, ∇ψ, ∇²ψ a, ∇²ψ b and ∇³ψ[a, b]."""
    along_a, along_b = dot(first, a) / value, dot(first, b) / value
    bend = along_a * along_b - dot(a, of_b) / (2 * value)
    return (bend * first + (third - of_a * along_b - of_b * along_a) / 2) / value


class QuadraticCone(PolynomialCone, Protocol):
    """What the blocks and frames of p(x) = x·Jx read of their cone. `Lorentz` documents each."""

    @property
    def _head(self) -> int: ...

    def _reflect(self, x: Array) -> Array: ...

    def _reflect_back(self, x: Array) -> Array: ...

    def _square(self, x: Array) -> Array: ...

    def _is_interior(self, x: Array) -> Array: ...

    def _frame(self, e: Array) -> "LorentzFrame": ...


@record
class LorentzFrame(Frame):
    """With p = e·Je:  H = 4 (Je)(Je)ᵀ/p² − 2J/p  and  H⁻¹ = eeᵀ − pJ/2."""

    cone: QuadraticCone
    e: Array
    p: Array

    def point(self) -> Array:
        return self.e

    def gradient(self) -> Array:
        return 2 * self.cone._reflect(self.e) / self.p

    def hessian(self, u: Array) -> Array:
        gradient = self.gradient()
        return gradient * xp.dot(gradient, u) - 2 * self.cone._reflect(u) / self.p

    def inverse_hessian(self, z: Array) -> Array:
        return self.e * xp.dot(self.e, z) - self.p / 2 * self.cone._reflect_back(z)

    def third(self, a: Array, b: Array) -> Array:
        first, of_a, of_b = (2 * self.cone._reflect(v) for v in (self.e, a, b))
        return third_of_log(self.p, first, of_a, of_b, 0, a, b, xp.dot)

    def approximation(self) -> Terms:
        normal = self.gradient()[None]
        return self.diagonal(inverse=False), normal, 1 + 0 * normal[..., :1]

    def decompose(self, u: Array) -> tuple[Array, Array, Array]:
        """u = mean·e + rest, with eigenvalues mean ± radius.

        Taking the mean out first keeps a double eigenvalue accurate; the discriminant would not.
        """
        mean = xp.dot(self.gradient(), u) / 2
        rest = u - mean * self.e
        square = -self.cone._square(rest) / self.p
        return mean, xp.where(square <= 0, 0, xp.sqrt(xp.where(square <= 0, 1, square))), rest

    def min_eigenvalue(self, u: Array) -> Array:
        mean, radius, _ = self.decompose(u)
        return mean - radius

    def soft_min(self, u: Array, mu: Array) -> SoftMin:
        mean, radius, rest = self.decompose(u)
        slope = xp.where(radius > 0, xp.tanh(radius / mu) / xp.positive_or(radius, 1), 1 / mu)
        value = mean - radius - mu * xp.log1p(xp.exp(-2 * radius / mu))
        return SoftMin(mean - radius, value, self.cone._reflect(self.e + slope * rest) / self.p)

    def barrier(self, s: Array) -> tuple[Array, Array]:
        p = self.cone._square(s)
        return xp.where(self.contains(s), xp.log(p / self.p), -np.inf), 2 * self.cone._reflect(
            s
        ) / p

    def contains(self, s: Array) -> Array:
        return self.cone._is_interior(s)


class _AxisAndRest(NamedTuple):
    """A vector of a second-order cone as height·axis + rest, once its heads are of one size."""

    height: Array
    rest: Array


def _apart(v: Array, boost: Array | None) -> _AxisAndRest:
    """A rotated cone's two heads are multiplied by `boost` and its reciprocal, and then turned."""
    if boost is None:
        return _AxisAndRest(v[..., :1], v[..., 1:])
    first, second = v[..., :1] * (boost / ROOT_TWO), v[..., 1:2] / (boost * ROOT_TWO)
    return _AxisAndRest(first + second, xp.concatenate([first - second, v[..., 2:]]))


def _together(height: Array, rest: Array, boost: Array | None) -> Array:
    """The transpose of `_apart`."""
    if boost is None:
        return xp.concatenate([height, rest])
    first, second = height + rest[..., :1], height - rest[..., :1]
    return xp.concatenate([first * (boost / ROOT_TWO), second / (boost * ROOT_TWO), rest[..., 1:]])


def _reciprocal(boost: Array | None) -> Array | None:
    return None if boost is None else 1 / boost


@record
class CircularFrame(SplitMetric, LorentzFrame):
    """All eigenvalues of H but two are equal. The term of the smaller leaves it definite."""

    terms: tuple[Terms, Terms]  # of H and of H⁻¹

    def split(self, inverse: bool) -> Terms:
        return self.terms[inverse]

    def certifies(self, z: Array, u: Array) -> Array:
        return self.contains(z)


def circular_frame(cone: QuadraticCone, e: Array, p: Array) -> CircularFrame:
    boost = None if cone._head == 1 else xp.sqrt(e[..., 1:2] / e[..., :1])
    height, rest = _apart(e, boost)
    radius = xp.norm(rest)
    outward, large, one = rest / xp.positive_or(radius, 1), height + radius, 1 + 0 * p
    # H⁻¹ has the eigenvalues large²/2, p/2 and p²/(2·large²), and large² − p = 2·radius·large.
    lengths = xp.sqrt(xp.stack([radius * large, p * radius / large]) / 2)
    signs = xp.stack([one, -one])

    def terms(weight: Array, lengths: Array, outward: Array, boost: Array | None) -> Terms:
        if boost is None:
            diagonal = xp.broadcast_to(weight, e.shape)
        else:
            diagonal = weight * xp.concatenate([boost**2, boost**-2, 1 + 0 * e[..., 2:]])
        return diagonal, _together(lengths, lengths * signs * outward, boost), signs

    both = terms(2 / p, 2 / p * lengths, -outward, boost)
    return CircularFrame(cone, e, p, (both, terms(p / 2, lengths, outward, _reciprocal(boost))))


def lorentz_scaling(cone: QuadraticCone, s: Array, z: Array) -> "_LorentzScaling":
    """Nesterov and Todd's, by Vandenberghe's formulas. Dividing by √p leaves points with p = 1."""
    of_s, of_z = (xp.where(v[..., :1] > 0, xp.sqrt(cone._square(v)), np.nan) for v in (s, z))
    boost = None
    if cone._head == 2:  # so that neither head drowns the other
        boost = (s[..., 1:2] * z[..., :1] / (s[..., :1] * z[..., 1:2])) ** 0.25
    gradient, s, z = 2 * cone._reflect(s) / of_s**2, s / of_s, z / of_z
    (s0, s1), (z0, z1) = _apart(s, boost), _apart(z, _reciprocal(boost))
    gamma, eta = xp.sqrt((1 + xp.dot(s, z)) / 2), xp.sqrt(of_s / of_z)
    w = _AxisAndRest((s0 + z0) / (2 * gamma), (s1 - z1) / (2 * gamma))
    point = _AxisAndRest(gamma, ((gamma + z0) * s1 + (gamma + s0) * z1) / (s0 + z0 + 2 * gamma))
    e = (s + cone._reflect(z)) * (eta / (ROOT_TWO * gamma))
    metric = circular_frame(cone, e, 2 * eta**2)
    return _LorentzScaling(metric, gradient, boost, w, point, of_s, of_z)


@record
class _LorentzScaling(Scaling):
    """The hyperbolic rotation that takes w to the axis takes s to a multiple of the point λ.

    Its inverse takes z there too. The corrector is the v with λ∘v = ds∘dz, in Jordan's product.
    """

    metric: CircularFrame
    gradient: Array
    boost: Array | None
    w: _AxisAndRest
    point: _AxisAndRest  # λ, with p = 1
    of_s: Array  # √p(s)
    of_z: Array

    def _rotated(self, v: _AxisAndRest, sign: int) -> _AxisAndRest:
        (w0, w1), (v0, v1) = self.w, v
        along = xp.dot(w1, v1)
        return _AxisAndRest(w0 * v0 - sign * along, v1 + (along / (1 + w0) - sign * v0) * w1)

    def _span(self, scaled: _AxisAndRest) -> tuple[Array, Array]:
        """The eigenvalues relative to λ are this mean ± this radius."""
        (l0, l1), (v0, v1) = self.point, scaled
        mean = l0 * v0 - xp.dot(l1, v1)
        return mean, xp.norm(v1 - (mean + v0) / (l0 + 1) * l1)

    def predict(self, ds: Array, target: Array) -> Prediction:
        (a0, a1), (l0, l1) = self._rotated(_apart(ds / self.of_s, self.boost), 1), self.point
        share = 2 * target / (self.of_s * self.of_z)
        b0, b1 = (share - 1) * l0 - a0, -(share + 1) * l1 - a1
        rest = a0 * b1 + b0 * a1
        height = l0 * (a0 * b0 + xp.dot(a1, b1)) - xp.dot(l1, rest)
        bend = self._rotated(_AxisAndRest(height, (rest - height * l1) / l0), 1)
        mean, radius = self._span(_AxisAndRest(a0, a1))
        return Prediction(mean - radius, mean + radius, self.of_z * _together(*bend, self.boost))

    def inverse_step(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        of_s = self._rotated(_apart(ds / self.of_s, self.boost), 1)
        of_z = self._rotated(_apart(dz / self.of_z, _reciprocal(self.boost)), -1)
        (first, radius), (second, other) = self._span(of_s), self._span(of_z)
        return xp.maximum(radius - first, other - second), abs(first) + radius
