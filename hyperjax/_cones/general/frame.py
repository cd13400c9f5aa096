"""A stack of cones of which only log p is known: what gives that, and their frame."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.general.lines import Lines
from hyperjax._cones.interface.descriptions import PolynomialCone
from hyperjax._cones.interface.frame import Frame, SoftMin
from hyperjax._cones.interface.metric import Metric, Terms
from hyperjax._platform.loops import while_loop
from hyperjax._polynomials.laguerre import Neighbour, origin, smallest_root
from hyperjax._polynomials.line import Moments
from hyperjax._polynomials.oracle import derivatives

# By how much log p is moved to see its rounding: enough to round every term anew.
_STRETCH = 0.3
# Dikin's ellipsoid is trusted while p itself has no larger a relative error than this.
_ERROR_OF_P = 1e-4
# What multiplies the depth of a normal that was only rounding.
_DEEPER = 10


@record
class Oracle:
    """log p and its derivatives. p is taken at `scale` times the point, where it is in range."""

    cone: PolynomialCone
    scale: Array

    # Whether JAX's own derivative of `derivatives` keeps their digits.
    differentiable: ClassVar[bool] = True

    @property
    def may_cancel(self) -> bool:
        """Whether p is a user's function, whose terms may cancel with nothing to show it."""
        return type(self) is Oracle and self.cone._may_cancel

    def _scaled(self, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        value, g, images = derivatives(self.cone, x, rows)
        return value[..., None], g, images

    def derivatives(self, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        """log p, its gradient, and H times each of the `rows`."""
        value, g, images = self._scaled(self.scale * x, self.scale * rows)
        value = value - self.cone.degree * xp.log(self.scale)
        return value, self.scale * g, self.scale * images

    def gradient(self, x: Array) -> tuple[Array, Array]:
        return self.derivatives(x, x[None][:0])[:2]

    def twice(self, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        """`derivatives` with two different roundings, which lie along the axis after the rows'.

        p is homogeneous, so a multiple of x gives the same numbers anew. Near a repeated root of
        a sum of terms, rounding is soon all that they hold.
        """
        stretch = math.exp(_STRETCH / self.cone.degree)
        factors = np.array([1, stretch], x.dtype).reshape(2, *(1,) * x.ndim)
        value, g, images = self.derivatives(factors * x, factors * rows[:, None])
        return value - self.cone.degree * np.log(factors), factors * g, factors * images

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        value, g, images = self.derivatives(x, along[None])
        return value, xp.dot(g, along), xp.dot(images[0], along)

    def smallest(self, u: Array, e: Array, known: Moments | Neighbour, *stopping: Any) -> Neighbour:
        fixed, u, e, known, stopping = xp.constant((self, u, e, known, stopping))
        return smallest_root(fixed.curve, self.cone.degree, u, e, known, *stopping)

    def normal(self, found: Neighbour, e: Array, depth: Array) -> Array:
        """∇log p at that depth inside the boundary, scaled as ∇λ_min is. It is in the dual cone.

        It weighs each eigenvalue by the reciprocal of its distance. Where the smallest stands
        apart by far more than μ and the depth, it is ∇f̂_μ at the cost of one real gradient.
        Where rounding spoils it, it is taken deeper, and is NaN only if that does not help.
        """

        def at_depth(depth: Array) -> Array:
            at = found.smallest - depth
            return self._normal_at((found.point - at * e) / (found.mean - at), e)

        if not self.may_cancel:
            return at_depth(depth)

        depth = xp.maximum(depth, xp.eps(e) ** 2) + 0 * found.mean
        deepest = xp.maximum(depth, found.mean - found.smallest)

        def is_wanting(depth: Array, normal: Array) -> Array:
            return xp.isnan(normal[..., :1]) & (depth <= deepest)

        def deeper(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            depth, normal = carry
            return _DEEPER * depth, xp.where(is_wanting(*carry), at_depth(depth), normal)

        start = depth, np.nan * found.point
        return while_loop(lambda carry: is_wanting(*carry).any(), deeper, start)[1]

    def _normal_at(self, point: Array, e: Array) -> Array:
        """∇log p, scaled to a product of 1 with e. It is NaN if rounding has spoilt it."""
        if not self.may_cancel:
            gradient = self.gradient(point)[1]
            return gradient / xp.dot(gradient, e)
        values, gradients, _ = self.twice(point, point[None][:0])
        normal, again = gradients / xp.dot(gradients, e)
        has_a_digit = abs(values[1] - values[0]) < 1
        agrees = xp.norm(again - normal) <= negligible(normal)
        return xp.where(has_a_digit & agrees, normal, np.nan)


def negligible(z: Array) -> Array:
    """The length of an error of z that is far below the residual that any certificate allows."""
    return xp.eps(z) ** 0.5 * xp.norm(z)


def oracle_near(cone: PolynomialCone, e: Array, kind: type[Oracle] = Oracle) -> Oracle:
    """With the multiple of e at which p is near 1, so that p stays in range around it."""
    fixed, point = xp.constant((cone, e))
    reach, exponent = -0.8 * np.log(np.finfo(e.dtype).tiny), xp.zeros_like(point[..., :1])

    def adjust(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, exponent, _ = carry
        value = kind(fixed, 1.0).gradient(xp.exp(exponent) * point)[0]
        error = xp.where(out := abs(value) == np.inf, xp.sign(value) * reach, value)
        return count + 1, exponent - xp.number_or(error, 0) / cone.degree, out.any() & (count < 30)

    if cone._overflows:
        exponent = while_loop(lambda carry: carry[2], adjust, (np.int32(0), exponent, np.True_))[1]
    return kind(cone, xp.exp(exponent))


@record
class GeneralFrame(Frame):
    oracle: Oracle
    metric: Metric
    e: Array
    g: Array
    magnitudes: Array  # entry (i, j) of H is rounded as the product of these two is

    def point(self) -> Array:
        return self.e

    def gradient(self) -> Array:
        return self.g

    def hessian(self, u: Array) -> Array:
        return self.metric.hessian(u)

    def inverse_hessian(self, z: Array) -> Array:
        return self.metric.inverse_hessian(z)

    def matrix(self, inverse: bool) -> Array:
        return self.metric.matrix(inverse)

    def entries(self, positions: Array, inverse: bool) -> Array:
        return self.metric.entries(positions, inverse)

    def split(self, inverse: bool) -> Terms:
        return self.metric.split(inverse)

    def approximation(self) -> Terms:
        return self.metric.approximation()

    def _square(self, u: Array) -> Array:
        """u·Hu, or a little more: the allowance covers the rounding of H's largest terms."""
        return abs(xp.dot(u, self.hessian(u))) + xp.eps(u) * xp.dot(abs(u), self.magnitudes) ** 2

    def _moments(self, u: Array) -> Moments:
        mean = xp.dot(self.g, u) / self.oracle.cone.degree
        return Moments(mean, self._square(u - mean * self.e))

    def min_eigenvalue(self, u: Array) -> Array:
        return self.oracle.smallest(u, self.e, origin(u)).smallest

    def _on_the_contour(self, u: Array, mu: Array, known: Moments | None) -> SoftMin:
        """It is rough if the moments are `known`."""

        def one(
            cone: PolynomialCone, e: Array, scale: Array, u: Array, known: Moments | None
        ) -> SoftMin:
            return Lines(cone, e, scale).soft_min(u, mu, known)

        oracle, known = self.oracle, known and Moments(*(part[:, 0] for part in known))
        return stacked_soft_min(one, oracle.cone, self.e, oracle.scale, u, known)

    def soft_min(self, u: Array, mu: Array) -> SoftMin:
        return self._on_the_contour(u, mu, None)

    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        return self._on_the_contour(u, mu, self._moments(u))

    def contains(self, s: Array) -> Array:
        return self.oracle.smallest(s, self.e, self._moments(s), 0.0, (0.0, 0.0)).smallest > 0

    def barrier(self, s: Array) -> tuple[Array, Array]:
        degree = self.oracle.cone.degree
        mean = xp.dot(self.g, s) / degree
        value, gradient = self.oracle.gradient(s / mean)
        value = value + degree * xp.log(mean)
        return xp.where(self.contains(s) & xp.isfinite(value), value, -np.inf), gradient / mean

    def may_cancel(self) -> bool:
        return self.oracle.may_cancel

    def certifies(self, z: Array, u: Array) -> Array:
        inside = self._square(u) < 1
        if not self.oracle.may_cancel:
            return inside
        values = self.oracle.twice(self.e, self.e[None][:0])[0]
        return inside & (abs(values[1] - values[0]) < _ERROR_OF_P)


def stacked_soft_min(function: Callable[..., SoftMin], *arguments: Any) -> SoftMin:
    """For a function of one block, in JAX. A stack of one keeps `cond` a real branch."""
    if len(jax.tree.leaves(arguments)[-1]) > 1:
        smallest, value, gradient = jax.vmap(function)(*arguments)
    else:
        found = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
        smallest, value, gradient = (part[None] for part in found)
    return SoftMin(smallest.reshape(-1, 1), value.reshape(-1, 1), gradient)
