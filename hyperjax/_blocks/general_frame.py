"""The frame of a cone of which only log p is known."""

import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._blocks.frame import Frame, SoftMin
from hyperjax._blocks.lines import Lines
from hyperjax._blocks.metric import Metric
from hyperjax._polynomials import line
from hyperjax._polynomials.laguerre import origin


@record
class GeneralFrame(Frame):
    lines: Lines
    g: Array
    metric: Metric
    magnitudes: Array  # entry (i, j) of H is rounded as the product of these two is

    def point(self) -> Array:
        return self.lines.e

    def gradient(self) -> Array:
        return self.g

    def hessian(self, u: Array) -> Array:
        return self.metric.hessian(u)

    def inverse_hessian(self, z: Array) -> Array:
        return self.metric.inverse_hessian(z)

    def entries(self, positions: Array, inverse: bool) -> Array:
        return self.metric.entries(positions, inverse)

    def split(self, inverse: bool) -> tuple[Array, Array, Array]:
        return self.metric.split(inverse)

    def approximation(self) -> tuple[Array, Array, Array]:
        return self.metric.approximation()

    def _square(self, u: Array) -> Array:
        """u·Hu, or a little more: the allowance covers the rounding of H's largest terms."""
        weight = jnp.abs(u) @ self.magnitudes
        return jnp.abs(u @ self.hessian(u)) + jnp.finfo(u.dtype).eps * weight**2

    def _moments(self, u: Array) -> line.Moments:
        mean = self.gradient() @ u / self.lines.cone.degree
        return line.Moments(mean, self._square(u - mean * self.lines.e))

    def min_eigenvalue(self, u: Array) -> Array:
        return self.lines.smallest(u, origin(u)).smallest

    def soft_min(self, u: Array, mu: Array) -> SoftMin:
        return self.lines.soft_min(u, mu, self.lines.moments(u))

    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        return self.lines.soft_min(u, mu, self._moments(u), rough=True)

    def contains(self, s: Array) -> Array:
        return self.lines.smallest(s, self._moments(s), 0.0, (0.0, 0.0)).smallest > 0

    def barrier(self, s: Array) -> tuple[Array, Array]:
        degree = self.lines.cone.degree
        mean = self.gradient() @ s / degree
        value, gradient = line.gradient(self.lines.log_p, s / mean)
        value += degree * jnp.log(mean)
        return jnp.where(self.contains(s) & jnp.isfinite(value), value, -jnp.inf), gradient / mean

    def certifies(self, z: Array, u: Array) -> Array:
        return self._square(u) < 1
