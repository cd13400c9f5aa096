"""A general block's `Oracle`, which evaluates log p and its derivatives, and its frame.

p is the block's polynomial, and H the Hessian of −log p. The eigenvalues of u relative to an
interior point e are the roots of λ ↦ p(u − λe). λ_min is the least, and f̂_μ their soft minimum.
Vectors have the shape (count, dim), for the `count` blocks of a stack.

Two things go wrong with a user's p. Its value can leave the range of floats, which `oracle_near`
prevents. And its terms can cancel and leave only rounding, which `Oracle.twice` detects.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Indices, Matrix, Scalar, Vector, record
from hyperjax._cones.general.lines import Lines
from hyperjax._cones.interface.descriptions import PolynomialCone
from hyperjax._cones.interface.frame import Frame, SoftMin
from hyperjax._cones.interface.metric import Metric, Terms
from hyperjax._platform.loops import while_loop
from hyperjax._polynomials.laguerre import Neighbour, origin, smallest_root
from hyperjax._polynomials.line import Moments
from hyperjax._polynomials.oracle import derivatives

# By how much `twice` moves log p between its evaluations: enough to round every term anew.
_LOG_STRETCH = 0.3
# Dikin's ellipsoid is trusted while p itself has no larger a relative error than this.
_ERROR_OF_P = 1e-4
# What multiplies the depth of a normal that was only rounding, for the next try. A larger factor
# takes fewer tries, and may go needlessly deep.
_DEEPER = 10
# Where p overflows or underflows, the search for a scale takes log p to be this share of the
# largest that floats allow. So one step cannot jump over the whole of their range.
_SHARE_OF_RANGE = 0.8
# That search gives up after this many further steps out of range, as where p is zero at e.
_MOST_RESCALINGS = 30

# The `window` of `smallest_root` that stops it as soon as the sign of λ_min is plain.
SIGN_ONLY = (0.0, 0.0)


@record
class Oracle:
    """log p and its derivatives, for a stack. `oracle_near` makes one.

    A subclass with formulas of its own may override `_scaled`, or any method that calls it.
    """

    cone: PolynomialCone
    scale: Scalar  # multiplies each point before p sees it, so that p is in range

    # Whether JAX's derivative of `derivatives` keeps their digits.
    differentiable: ClassVar[bool] = True

    @property
    def may_cancel(self) -> bool:
        """Whether p is a user's function, whose terms may cancel with nothing to show it.

        A subclass is trusted to keep its digits.
        """
        return type(self) is Oracle and self.cone._may_cancel

    def _scaled(self, x: Vector, rows: Array) -> tuple[Scalar, Vector, Array]:
        """`derivatives` for arguments that have been multiplied by `scale` already."""
        value, g, images = derivatives(self.cone, x, rows)
        return value[..., None], g, images

    def derivatives(self, x: Vector, rows: Array) -> tuple[Scalar, Vector, Array]:
        """Return log p(x), its gradient, and H times each of the `rows`.

        `rows` has the shape (k, *x.shape), and k may be 0. p is homogeneous, so the effect of
        `scale` on each result is known, and is undone. log p is NaN where p has the wrong sign.
        """
        value, g, images = self._scaled(self.scale * x, self.scale * rows)
        value = value - self.cone.degree * xp.log(self.scale)
        return value, self.scale * g, self.scale * images

    def gradient(self, x: Vector) -> tuple[Scalar, Vector]:
        """Return log p(x) and its gradient."""
        no_rows = x[None][:0]
        value, g, _ = self.derivatives(x, no_rows)
        return value, g

    def twice(self, x: Vector, rows: Array) -> tuple[Array, Array, Array]:
        """Compute `derivatives` with two different roundings, whose difference shows their error.

        p is homogeneous, so a multiple of x gives the same numbers anew. Near a repeated root of a
        sum of terms, rounding is soon all that they hold. Each result has a new axis of length 2:
        the first axis of the value and of the gradient, and the second of the rows' images.
        """
        stretch = math.exp(_LOG_STRETCH / self.cone.degree)
        factors = np.array([1, stretch], x.dtype).reshape(2, *(1,) * x.ndim)
        value, g, images = self.derivatives(factors * x, factors * rows[:, None])
        return value - self.cone.degree * np.log(factors), factors * g, factors * images

    def curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
        """Return log p(x), its derivative along a line, and minus its second derivative."""
        value, g, images = self.derivatives(x, along[None])
        return value, xp.dot(g, along), xp.dot(images[0], along)

    def smallest(
        self, u: Vector, e: Vector, known: Moments | Neighbour, *stopping: Any
    ) -> Neighbour:
        """λ_min(u) relative to e, by Laguerre's iteration. The result has no derivative.

        `known` gives the start. `stopping` holds the `accuracy` and `window` of `smallest_root`.
        """
        frozen, u, e, known, stopping = xp.constant((self, u, e, known, stopping))
        return smallest_root(frozen.curve, self.cone.degree, u, e, known, *stopping)

    def normal(self, found: Neighbour, e: Vector, depth: Scalar) -> Vector:
        """Approximate ∇λ_min at a point, by ∇log p a little inside the boundary.

        `found` is the result of `smallest` for the point u. The gradient is taken at
        u − (λ_min − depth)·e, whose least eigenvalue is `depth`, so it is in the dual cone. It is
        scaled as ∇λ_min is, to a product of 1 with e.

        It weighs each eigenvalue's gradient by the reciprocal of that eigenvalue there. Where the
        smallest stands apart by far more than μ and the depth, it is ∇f̂_μ at the cost of one real
        gradient. Where rounding spoils it, it is taken deeper and deeper. It is NaN only if the
        depth passes the eigenvalues' mean with no success.
        """

        def normal_at_depth(depth: Scalar) -> Vector:
            shift = found.smallest - depth
            # The point is scaled to a mean eigenvalue of 1, which keeps p in range.
            return self._normal_at((found.point - shift * e) / (found.mean - shift), e)

        if not self.may_cancel:
            return normal_at_depth(depth)

        # Each block gets a depth of its own. It must be positive, or it would never grow.
        depth = xp.maximum(depth, xp.eps(e) ** 2) + 0 * found.mean
        deepest = xp.maximum(depth, found.mean - found.smallest)

        def needs_a_try(depth: Scalar, normal: Vector) -> Flag:
            return xp.isnan(normal[..., :1]) & (depth <= deepest)

        def try_and_deepen(carry: tuple[Scalar, Vector]) -> tuple[Scalar, Vector]:
            depth, normal = carry
            normal = xp.where(needs_a_try(depth, normal), normal_at_depth(depth), normal)
            return _DEEPER * depth, normal

        start = depth, np.nan * found.point  # NaN marks a block that has no normal yet
        _, normal = while_loop(lambda carry: needs_a_try(*carry).any(), try_and_deepen, start)
        return normal

    def _normal_at(self, point: Vector, e: Vector) -> Vector:
        """∇log p, scaled to a product of 1 with e. It is NaN if two roundings of it disagree."""
        if not self.may_cancel:
            _, gradient = self.gradient(point)
            return gradient / xp.dot(gradient, e)
        no_rows = point[None][:0]
        values, gradients, _ = self.twice(point, no_rows)
        normal, second_normal = gradients / xp.dot(gradients, e)
        p_has_a_digit = abs(values[1] - values[0]) < 1
        normals_agree = xp.norm(second_normal - normal) <= negligible(normal)
        return xp.where(p_has_a_digit & normals_agree, normal, np.nan)


def negligible(z: Vector) -> Scalar:
    """The length of an error of z that is far below the residual that any certificate allows."""
    return xp.eps(z) ** 0.5 * xp.norm(z)


class _ScaleSearch(NamedTuple):
    count: Scalar
    log_scale: Scalar  # for each block
    unfinished: Flag


def oracle_near(cone: PolynomialCone, e: Vector, kind: type[Oracle] = Oracle) -> Oracle:
    """An oracle of the class `kind`, whose scale keeps p in range at points about as large as e.

    The scale t makes p(t·e) about 1. As log p(t·e) = log p(e) + degree·log t, one finite value of
    log p gives t. Until there is one, t moves by large steps against the overflow or underflow.
    """
    frozen_cone, frozen_e = xp.constant((cone, e))
    large_log = -_SHARE_OF_RANGE * np.log(np.finfo(e.dtype).tiny)
    log_scale = xp.zeros_like(frozen_e[..., :1])

    def rescale(search: _ScaleSearch) -> _ScaleSearch:
        log_p, _ = kind(frozen_cone, 1.0).gradient(xp.exp(search.log_scale) * frozen_e)
        out_of_range = abs(log_p) == np.inf
        log_p = xp.where(out_of_range, xp.sign(log_p) * large_log, log_p)
        return _ScaleSearch(
            count=search.count + 1,
            log_scale=search.log_scale - xp.number_or(log_p, 0) / cone.degree,
            unfinished=out_of_range.any() & (search.count < _MOST_RESCALINGS),
        )

    if cone._overflows:
        start = _ScaleSearch(count=np.int32(0), log_scale=log_scale, unfinished=np.True_)
        log_scale = while_loop(lambda search: search.unfinished, rescale, start).log_scale
    return kind(cone, xp.exp(log_scale))


@record
class GeneralFrame(Frame):
    """A general block seen from e. Laguerre's iteration gives λ_min, and a contour f̂_μ."""

    oracle: Oracle
    metric: Metric  # H at e
    e: Vector
    g: Vector  # ∇log p(e)
    magnitudes: Vector  # the rounding of H's entry (i, j) is relative to magnitudesᵢ·magnitudesⱼ

    def point(self) -> Vector:
        return self.e

    def gradient(self) -> Vector:
        return self.g

    def hessian(self, u: Vector) -> Vector:
        return self.metric.hessian(u)

    def inverse_hessian(self, z: Vector) -> Vector:
        return self.metric.inverse_hessian(z)

    def matrix(self, inverse: bool) -> Matrix:
        return self.metric.matrix(inverse)

    def entries(self, positions: Indices, inverse: bool) -> Matrix:
        return self.metric.entries(positions, inverse)

    def split(self, inverse: bool) -> Terms:
        return self.metric.split(inverse)

    def approximation(self) -> Terms:
        return self.metric.approximation()

    def _square(self, u: Vector) -> Scalar:
        """u·Hu, or a little more: the allowance covers the rounding of H's largest terms."""
        return abs(xp.dot(u, self.hessian(u))) + xp.eps(u) * xp.dot(abs(u), self.magnitudes) ** 2

    def _moments(self, u: Vector) -> Moments:
        """The mean and the scatter of u's eigenvalues, which sum to g·u, and in square to u·Hu."""
        mean = xp.dot(self.g, u) / self.oracle.cone.degree
        return Moments(mean, self._square(u - mean * self.e))

    def min_eigenvalue(self, u: Vector) -> Scalar:
        return self.oracle.smallest(u, self.e, origin(u)).smallest

    def _contour_soft_min(self, u: Vector, mu: Scalar, moments: Moments | None) -> SoftMin:
        """`Lines.soft_min` for each block. Given u's moments, that takes its rough route."""

        def of_one_block(
            cone: PolynomialCone, e: Vector, scale: Scalar, u: Vector, moments: Moments | None
        ) -> SoftMin:
            return Lines(cone, e, scale).soft_min(u, mu, moments)

        if moments is not None:  # `Lines` takes numbers with no last axis
            moments = Moments(moments.mean[:, 0], moments.scatter[:, 0])
        oracle = self.oracle
        return stacked_soft_min(of_one_block, oracle.cone, self.e, oracle.scale, u, moments)

    def soft_min(self, u: Vector, mu: Scalar) -> SoftMin:
        return self._contour_soft_min(u, mu, None)

    def rough_soft_min(self, u: Vector, mu: Scalar) -> SoftMin:
        return self._contour_soft_min(u, mu, self._moments(u))

    def contains(self, s: Vector) -> Flag:
        return self.oracle.smallest(s, self.e, self._moments(s), 0.0, SIGN_ONLY).smallest > 0

    def barrier(self, s: Vector) -> tuple[Scalar, Vector]:
        degree = self.oracle.cone.degree
        # The point is scaled to a mean eigenvalue of 1, which keeps p in range.
        mean = xp.dot(self.g, s) / degree
        value, gradient = self.oracle.gradient(s / mean)
        value = value + degree * xp.log(mean)
        # p can be positive outside the cone too, so a finite value is not enough.
        is_interior = self.contains(s) & xp.isfinite(value)
        return xp.where(is_interior, value, -np.inf), gradient / mean

    def may_cancel(self) -> bool:
        return self.oracle.may_cancel

    def certifies(self, z: Vector, u: Vector) -> Flag:
        """The test of Dikin's ellipsoid, which proves nothing unless p has its digits at e."""
        in_ellipsoid = self._square(u) < 1
        if not self.oracle.may_cancel:
            return in_ellipsoid
        no_rows = self.e[None][:0]
        values, _, _ = self.oracle.twice(self.e, no_rows)
        return in_ellipsoid & (abs(values[1] - values[0]) < _ERROR_OF_P)


def stacked_soft_min(function: Callable[..., SoftMin], *arguments: Any) -> SoftMin:
    """Apply a JAX function of one block to a stack, which lies along each leaf's first axis.

    `vmap` makes a `cond` compute both of its branches, so a stack of one block does without it.
    """
    count = len(jax.tree.leaves(arguments)[-1])
    if count > 1:
        smallest, value, gradient = jax.vmap(function)(*arguments)
    else:
        soft = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
        smallest, value, gradient = (field[None] for field in soft)
    return SoftMin(smallest.reshape(-1, 1), value.reshape(-1, 1), gradient)
