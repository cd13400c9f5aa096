"""A cone of which only log p is known, along the lines in the direction of an interior point."""

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Array, record
from hyperjax._cones.interface.descriptions import PolynomialCone
from hyperjax._cones.interface.frame import SoftMin
from hyperjax._platform.precision import without_tf32
from hyperjax._polynomials import companion, contour, line
from hyperjax._polynomials.laguerre import Neighbour, smallest_root


@record
class Lines:
    """The lines through a cone in the direction e. `scale`·e is where p is near 1."""

    cone: PolynomialCone
    e: Array
    scale: Array

    def log_p(self, x: Array) -> Array:
        return self.cone._log(self.scale * x)

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        return self.cone._curve(self.scale * x, self.scale * along)

    def moments(self, u: Array) -> line.Moments:
        return line.moments(self.log_p, self.cone.degree, u, self.e)

    def smallest(self, u: Array, known: line.Moments | None, accuracy: Array = 0.0) -> Neighbour:
        fixed, u, known, accuracy = jax.lax.stop_gradient((self, u, known, accuracy))
        zero = jnp.zeros((), u.dtype)
        start = known or Neighbour(jnp.zeros_like(u), zero, zero)
        return smallest_root(fixed.curve, self.cone.degree, u, fixed.e, start, accuracy)

    def soft_min(self, u: Array, mu: Array, known: line.Moments | None = None) -> SoftMin:
        """It is rough if the moments are `known`."""
        rough = known is not None
        _, sigma, mean = self.smallest(u, known, (0.03 if rough else 1e-3) * mu)
        count = contour.ROUGH if rough else contour.FINE
        return SoftMin(
            sigma, *contour.contour_soft_min(self.log_p, u, self.e, mu, sigma, mean, count)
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
        values = jnp.where(found.unreal, jnp.nan, found.values.real)
        return _with_tangents(self, u, values, unit)


@jax.custom_jvp
def _with_tangents(lines: Lines, u: Array, values: Array, unit: Array) -> Array:
    return values


@_with_tangents.defjvp
@without_tf32
def _tangents(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values, unit = primals[2:]

    def moved(lines: Lines, u: Array) -> Array:
        return companion.root_tangents(lines.log_p, u, lines.e, values, unit)

    return values, jax.jvp(moved, primals[:2], tangents[:2])[1]


def lines_of(cone: PolynomialCone, e: Array) -> Lines:
    fixed, point = jax.lax.stop_gradient((cone, e))
    scale = line.balanced(fixed._log, cone.degree, point) if cone._overflows else 1.0
    return Lines(cone, e, jnp.asarray(scale, e.dtype))
