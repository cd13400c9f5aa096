"""The frame and the scaling of a cone with p(x) = x·Jx."""

import math
from typing import Any

import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._blocks.frame import Frame, SoftMin
from hyperjax._blocks.scaling import NesterovTodd


@record
class LorentzFrame(Frame):
    """With p = e·Je:  H = 4 (Je)(Je)ᵀ/p² − 2J/p  and  H⁻¹ = eeᵀ − pJ/2."""

    cone: Any
    e: Array
    p: Array

    def point(self) -> Array:
        return self.e

    def gradient(self) -> Array:
        return 2 * self.cone._reflect(self.e) / self.p

    def hessian(self, u: Array) -> Array:
        gradient = self.gradient()
        return gradient * jnp.sum(gradient * u) - 2 * self.cone._reflect(u) / self.p

    def inverse_hessian(self, z: Array) -> Array:
        return self.e * jnp.sum(self.e * z) - self.p / 2 * self.cone._reflect(z)

    def _terms(self, inverse: bool) -> tuple[Array, Array]:
        """(v, a) such that the matrix is vvᵀ − aJ."""
        return (self.e, self.p / 2) if inverse else (self.gradient(), 2 / self.p)

    def split(self, inverse: bool) -> tuple[Array, Array, Array]:
        """All eigenvalues but two are equal. The term of the smaller leaves it definite."""
        (vector, weight), axis = self._terms(inverse), self.cone._axis(self.e)
        height, rest = _parts(axis, vector)
        radius = jnp.linalg.norm(rest)
        outward, large = rest / jnp.where(radius > 0, radius, 1), height + radius
        # The two are large²/2 and 2·weight²/large², and large² − 2·weight = 2·radius·large.
        up, down = radius * large, 2 * weight * radius / large
        vectors = jnp.stack(
            [jnp.sqrt(up / 2) * (axis + outward), jnp.sqrt(down / 2) * (axis - outward)]
        )
        return jnp.full_like(vector, weight), vectors, jnp.array([1.0, -1.0], vector.dtype)

    def approximation(self) -> tuple[Array, Array, Array]:
        return self.split(inverse=False)

    def diagonal(self, inverse: bool) -> Array:
        vector, weight = self._terms(inverse)
        return jnp.abs(vector**2 - weight * (2 * self.cone._axis(vector) ** 2 - 1))

    def entries(self, positions: Array, inverse: bool) -> Array:
        vector, weight = self._terms(inverse)
        in_head = positions < self.cone._head
        mirror = jnp.where(in_head, self.cone._head - 1 - positions, positions)
        reflection = (positions[:, None] == mirror) * jnp.where(in_head, weight, -weight)
        return jnp.outer(vector[positions], vector[positions]) - reflection

    def decompose(self, u: Array) -> tuple[Array, Array, Array]:
        """u = mean·e + rest, with eigenvalues mean ± radius.

        Taking the mean out first keeps a double eigenvalue accurate; the discriminant would not.
        """
        mean = jnp.sum(self.gradient() * u) / 2
        rest = u - mean * self.e
        square = -self.cone._square(rest) / self.p
        radius = jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))
        return mean, radius, rest

    def min_eigenvalue(self, u: Array) -> Array:
        mean, radius, _ = self.decompose(u)
        return mean - radius

    def soft_min(self, u: Array, mu: Array) -> SoftMin:
        mean, radius, rest = self.decompose(u)
        slope = jnp.where(
            radius > 0, jnp.tanh(radius / mu) / jnp.where(radius > 0, radius, 1), 1 / mu
        )
        value = mean - radius - mu * jnp.log1p(jnp.exp(-2 * radius / mu))
        return SoftMin(mean - radius, value, self.cone._reflect(self.e + slope * rest) / self.p)

    def barrier(self, s: Array) -> tuple[Array, Array]:
        there = self.cone._frame(s)
        value = jnp.where(self.cone._is_interior(s), jnp.log(there.p / self.p), -jnp.inf)
        return value, there.gradient()

    def contains(self, s: Array) -> Array:
        return self.cone._is_interior(s)

    def certifies(self, z: Array, u: Array) -> Array:
        return self.cone._is_interior(z)


def lorentz_scaling(cone: Any, s: Array, z: Array) -> "_LorentzScaling":
    """Vandenberghe's formulas, for any axis. Dividing by √p leaves points with p = 1."""
    of_s, of_z = (_root_of_square(cone, v) for v in (s, z))
    boost = cone._boost(s, z)
    s, z, axis = boost * s / of_s, z / boost / of_z, cone._axis(s)
    gamma = jnp.sqrt((1 + s @ z) / 2)
    w, eta = (s + cone._reflect(z)) / (2 * gamma), jnp.sqrt(of_s / of_z)
    (s0, s1), (z0, z1) = _parts(axis, s), _parts(axis, z)
    point = gamma * axis + ((gamma + z0) * s1 + (gamma + s0) * z1) / (s0 + z0 + 2 * gamma)
    metric = LorentzFrame(cone, math.sqrt(2) * eta * w / boost, 2 * eta**2)
    return _LorentzScaling(
        metric, boost, w, eta, LorentzFrame(cone, jnp.sqrt(of_s * of_z) * point, of_s * of_z)
    )


def _root_of_square(cone: Any, v: Array) -> Array:
    return jnp.where(v[0] > 0, jnp.sqrt(cone._square(v)), jnp.nan)


def _parts(axis: Array, v: Array) -> tuple[Array, Array]:
    height = jnp.sum(axis * v)
    return height, v - height * axis


@record
class _LorentzScaling(NesterovTodd):
    metric: LorentzFrame
    boost: Array  # a diagonal map of the cone to itself, which comes first
    w: Array  # with p(w) = 1
    eta: Array
    at_point: LorentzFrame

    def dual(self) -> Array:
        return self.at_point.e

    def scale(self, ds: Array) -> Array:
        return self._rotate(self.boost * ds)

    def _rotate(self, ds: Array) -> Array:
        """The hyperbolic rotation that takes w to the axis, over η. It is symmetric."""
        axis = self.metric.cone._axis(ds)
        (w0, w1), (v0, v1) = _parts(axis, self.w), _parts(axis, ds)
        along = jnp.sum(w1 * v1)
        return ((w0 * v0 - along) * axis + v1 + (along / (1 + w0) - v0) * w1) / self.eta

    def unscale(self, scaled: Array) -> Array:
        return self.boost * self._rotate(scaled)

    def gradient(self) -> Array:
        return self.at_point.gradient()

    def corrector(self, ds: Array, first: Array, second: Array) -> Array:
        axis = self.metric.cone._axis(first)
        (a0, a1), (b0, b1), (l0, l1) = (_parts(axis, v) for v in (first, second, self.dual()))
        head, rest = jnp.sum(first * second), a0 * b1 + b0 * a1
        height = (l0 * head - jnp.sum(l1 * rest)) / self.at_point.p
        return height * axis + (rest - height * l1) / l0

    def _span(self, scaled: Array, safe: bool) -> Array:
        mean, radius, _ = self.at_point.decompose(scaled)
        return jnp.stack([mean - radius, mean + radius])
