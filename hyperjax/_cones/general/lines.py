"""The eigenvalues of one cone of which only log p is known.

The eigenvalues of u, relative to an interior point e, are the roots of p along the line
λ ↦ u − λe. Their soft minimum is f̂_μ(u) = −μ log Σ exp(−λᵢ/μ).

Unlike a block's oracles, this code runs only in JAX, and on one vector. Callers `vmap` it over a
stack.
"""

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Scalar, Vector, record
from hyperjax._cones.interface.descriptions import PolynomialCone
from hyperjax._cones.interface.frame import SoftMin
from hyperjax._platform.precision import without_tf32
from hyperjax._polynomials import companion, contour, line
from hyperjax._polynomials.laguerre import Neighbour, smallest_root

# The error allowed in λ_min, as a share of μ, in a soft minimum of full accuracy. The contour is
# placed at λ_min, and needs that only to within about μ.
_FINE_ROOT_ACCURACY = 1e-3
# The same in a rough soft minimum, which saves steps of Laguerre's iteration.
_ROUGH_ROOT_ACCURACY = 0.03


@record
class Lines:
    """p on the lines in the direction e. `lines_of` makes one."""

    cone: PolynomialCone
    e: Vector
    scale: Scalar  # multiplies each point before p sees it; p(scale·e) is near 1

    def log_p(self, x: Vector) -> Scalar:
        """log p(x), up to a constant. x may be complex."""
        return self.cone._log(self.scale * x)

    def curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
        """`log_p` at a real x, its derivative along a line, and minus its second derivative."""
        return self.cone._curve(self.scale * x, self.scale * along)

    def moments(self, u: Vector) -> line.Moments:
        """The mean and the scatter of the eigenvalues of u."""
        return line.moments(self.log_p, self.cone.degree, u, self.e)

    def smallest(self, u: Vector, known: line.Moments | None, accuracy: Scalar = 0.0) -> Neighbour:
        """λ_min(u) from below, by Laguerre's iteration. The result has no derivative."""
        frozen, u, known, accuracy = jax.lax.stop_gradient((self, u, known, accuracy))
        zero = jnp.zeros((), u.dtype)
        # With no moments the search starts from the origin, whose eigenvalues are all zero.
        start = known or Neighbour(point=jnp.zeros_like(u), smallest=zero, mean=zero)
        return smallest_root(frozen.curve, self.cone.degree, u, frozen.e, start, accuracy)

    def soft_min(self, u: Vector, mu: Scalar, known: line.Moments | None = None) -> SoftMin:
        """f̂_μ(u) by a contour integral, which needs no root but the least.

        Passing u's moments as `known` also asks for the rough result, from fewer nodes.
        """
        rough = known is not None
        accuracy = _ROUGH_ROOT_ACCURACY if rough else _FINE_ROOT_ACCURACY
        nodes = contour.ROUGH if rough else contour.FINE
        _, smallest, mean = self.smallest(u, known, accuracy * mu)
        value, gradient = contour.contour_soft_min(self.log_p, u, self.e, mu, smallest, mean, nodes)
        return SoftMin(smallest, value, gradient)

    def roots(self, u: Vector, steps: int | None = None) -> tuple[companion.Roots, Scalar]:
        """Return all the eigenvalues, without derivatives, and their standard deviation.

        `steps` limits Aberth's iteration. At an m-fold root each step gains only a factor of
        (m + 1)/(m − 1), so the default grows with the degree.
        """
        frozen, u = jax.lax.stop_gradient((self, u))
        degree = self.cone.degree
        moments = frozen.moments(u)
        steps = steps or 100 + 25 * degree
        roots = companion.roots(frozen.log_p, degree, u, frozen.e, moments, steps)
        return roots, companion.spread(degree, moments)

    def eigenvalues(self, u: Vector) -> Vector:
        """The eigenvalues, unsorted and differentiable. One that is clearly not real is NaN."""
        roots, spread = self.roots(u)
        values = jnp.where(roots.unreal, jnp.nan, roots.values.real)
        return _with_derivatives(self, u, values, spread)


@jax.custom_jvp
def _with_derivatives(lines: Lines, u: Vector, values: Vector, spread: Scalar) -> Vector:
    """Return `values`, the eigenvalues of u, with derivatives in u, e and the cone's numbers."""
    return values


@_with_derivatives.defjvp
@without_tf32
def _eigenvalue_tangents(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    """Differentiate p at the known roots, and not the iteration that found them."""
    lines, u, values, spread = primals
    lines_tangent, u_tangent, _, _ = tangents

    def with_same_tangents(lines: Lines, u: Vector) -> Vector:
        return companion.root_tangents(lines.log_p, u, lines.e, values, spread)

    _, values_tangent = jax.jvp(with_same_tangents, (lines, u), (lines_tangent, u_tangent))
    return values, values_tangent


def lines_of(cone: PolynomialCone, e: Vector) -> Lines:
    """The cone's `Lines` along e, with a scale that keeps p within the range of floats."""
    frozen_cone, frozen_e = jax.lax.stop_gradient((cone, e))
    scale = line.balanced(frozen_cone._log, cone.degree, frozen_e) if cone._overflows else 1.0
    return Lines(cone=cone, e=e, scale=jnp.asarray(scale, e.dtype))
