"""The frame of a cone of which only log p is known."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

from hyperjax._arrays import Array, record
from hyperjax._cones.frame import Frame, SoftMin
from hyperjax._operators import take
from hyperjax._polynomials import companion, contour, line
from hyperjax._polynomials.laguerre import smallest_root

if TYPE_CHECKING:
    from hyperjax._cones.base import Cone


@record
class Lines:
    """The lines through a cone in the direction e. `scale`·e is where p is near 1."""

    cone: "Cone"
    e: Array
    scale: Array

    def log_p(self, x: Array) -> Array:
        return self.cone._log(self.scale * x)

    def moments(self, u: Array) -> line.Moments:
        return line.moments(self.log_p, self.cone.degree, u, self.e)

    def smallest(self, u: Array, known: line.Moments, *stopping: Array) -> Array:
        fixed, u, known, stopping = jax.lax.stop_gradient((self, u, known, stopping))
        return smallest_root(fixed.log_p, self.cone.degree, u, fixed.e, known, *stopping)

    def soft_min(self, u: Array, mu: Array, known: line.Moments, rough: bool = False) -> SoftMin:
        sigma = self.smallest(u, known, (0.03 if rough else 1e-3) * mu)
        count = contour.ROUGH if rough else contour.FINE
        return SoftMin(
            sigma, *contour.contour_soft_min(self.log_p, u, self.e, mu, sigma, known.mean, count)
        )

    def roots(self, u: Array, steps: int | None = None) -> tuple[companion.Roots, Array]:
        """The eigenvalues, without derivatives, and their spread."""
        fixed, u = jax.lax.stop_gradient((self, u))
        known, degree = fixed.moments(u), self.cone.degree
        # At an m-fold root each step gains a factor of (m + 1)/(m − 1).
        found = companion.roots(fixed.log_p, degree, u, fixed.e, known, steps or 100 + 25 * degree)
        return found, companion.spread(degree, known)

    def eigenvalues(self, u: Array) -> Array:
        found, unit = self.roots(u)
        values = found.values.real
        return _with_tangents(self, u, values, unit)


@jax.custom_jvp
def _with_tangents(lines: Lines, u: Array, values: Array, unit: Array) -> Array:
    return values


@_with_tangents.defjvp
def _tangents(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values, unit = primals[2:]

    def moved(lines: Lines, u: Array) -> Array:
        return companion.root_tangents(lines.log_p, u, lines.e, values, unit)

    return values, jax.jvp(moved, primals[:2], tangents[:2])[1]


def lines_of(cone: "Cone", e: Array) -> Lines:
    fixed, point = jax.lax.stop_gradient((cone, e))
    scale = line.balanced(fixed._log, cone.degree, point) if cone._overflows else 1.0
    return Lines(cone, e, jnp.asarray(scale, e.dtype))


def general_frame(cone: "Cone", e: Array) -> "GeneralFrame":
    lines = lines_of(cone, e)
    value, gradient, hessian = cone._log_derivatives(lines.scale * e)
    return GeneralFrame(lines, value, lines.scale * gradient, -(lines.scale**2) * hessian)


@record
class GeneralFrame(Frame):
    lines: Lines
    value: Array
    slope: Array
    matrix: Array  # H

    def point(self) -> Array:
        return self.lines.e

    def gradient(self) -> Array:
        return self.slope

    def hessian(self, u: Array) -> Array:
        return self.matrix @ u

    def inverse_hessian(self, z: Array) -> Array:
        return cho_solve(cho_factor(self._definite()), z)

    def _definite(self) -> Array:
        """H is singular if the cone holds a line, and may be so by rounding."""
        diagonal = jnp.diag(self.matrix)
        floor = 64 * jnp.finfo(diagonal.dtype).eps
        return self.matrix + jnp.diag(floor * jnp.where(diagonal > 0, diagonal, jnp.max(diagonal)))

    def entries(self, positions: Array, inverse: bool) -> Array:
        unit = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        rows = take(self.inverse_hessian(unit) if inverse else self.matrix, positions)
        return jnp.take(rows, positions, axis=1, mode="clip")

    def _square(self, u: Array) -> Array:
        """u·Hu, or a little more: the allowance covers the rounding of H."""
        weight = jnp.abs(u) @ jnp.sqrt(jnp.abs(jnp.diag(self.matrix)))
        return jnp.abs(u @ self.matrix @ u) + jnp.finfo(u.dtype).eps * weight**2

    def _moments(self, u: Array) -> line.Moments:
        mean = self.slope @ u / self.lines.cone.degree
        return line.Moments(mean, self._square(u - mean * self.lines.e))

    def min_eigenvalue(self, u: Array) -> Array:
        return self.lines.smallest(u, self.lines.moments(u))

    def soft_min(self, u: Array, mu: Array) -> SoftMin:
        return self.lines.soft_min(u, mu, self.lines.moments(u))

    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        return self.lines.soft_min(u, mu, self._moments(u), rough=True)

    def barrier(self, s: Array) -> tuple[Array, Array]:
        known = self._moments(s)
        inside = self.lines.smallest(s, known, 0.0, 0.0) > 0
        value, gradient = line.gradient(self.lines.log_p, s / known.mean)
        value += self.lines.cone.degree * jnp.log(known.mean) - self.value
        return jnp.where(inside & jnp.isfinite(value), value, -jnp.inf), gradient / known.mean

    def certifies(self, z: Array, u: Array) -> Array:
        return self._square(u) < 1
