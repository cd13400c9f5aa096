"""The block of the root cone u ≤ φ(x) = p(x)^(1/d), built on the oracles of p's blocks.

x lies in the *inner cone*, that of p, whose degree is d. φ is scaled to 1 at the direction. With
g = ∇log p(x), its gradient is (φ/d)·g. The *room* is φ − u, and n = (−1, ∇φ) is its gradient.

The barrier is −d·log(φ − u) − log p, whose parameter 2d is the block's `degree`. With a weight of
1 in place of d, the curvature of φ would use up the room in every step.

A dual point is (w, z), with w = −a. The *products* of x and z are the eigenvalues that stand for
xᵢzᵢ on the inner cone. The point is dual feasible if their geometric mean is at least aφ/d. The
scaling is the inner one less (aφ/d²)·ggᵀ, plus a/(φ − u)·nnᵀ. That is definite if the products'
harmonic mean is above aφ/d. The harmonic mean is the smaller, so this one test serves for both.

`interface/oracles.py` says what each method must return. `metric.py` has `InnerBlocks`, through
which the inner blocks are called, and `certificates.py` has the tests of points and rays.
"""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.typing import DTypeLike

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Mask, Scalar, Vector, record
from hyperjax._cones.barriers.bisection import inverse_step_of, largest_that_holds
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.descriptions import DescribedCone
from hyperjax._cones.interface.local import Pair
from hyperjax._cones.interface.scaling import Prediction, Scaling
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._cones.root import nearest
from hyperjax._cones.root.certificates import RootCertificates
from hyperjax._cones.root.metric import (
    InnerBlocks,
    RootMetric,
    inner_term_count,
    split_head,
    with_head,
)

# A harmonic mean above aφ/d puts each product above aφ/d². The inner blocks are asked for that
# bound over this factor, so their floor has the products' size and leaves the real test to decide.
_INNER_FLOOR_DIVISOR = 100
# A move whose squared length in the barrier's norm is below 1 stays in the cone. This leaves a
# margin for rounding.
_DIKIN_SQUARE = 0.8


class _RootPair(NamedTuple):
    """What the block keeps of an iterate."""

    pairs: list[Pair]  # what each inner stack keeps
    phi: Scalar
    harmonic_mean: Scalar  # of the products


class HypographCone(DescribedCone, Protocol):
    """What the block reads of its cone."""

    @property
    def inner(self) -> StackedCone:
        """The blocks of the cone of p."""


@record
class RootBlock(RootCertificates, Block):
    cone: HypographCone

    hyperbolic = False

    def inner(self, like: Vector) -> InnerBlocks:
        return InnerBlocks(self.cone.inner, like.shape[-2])

    @property
    def direction(self) -> Vector:
        """(0, the inner direction): a row for each root cone, or one if they hold no numbers."""
        leaves = jax.tree.leaves(self.cone.inner)
        count = len(leaves[0]) if leaves else 1
        inner_direction = InnerBlocks(self.cone.inner, count).direction()
        return with_head(0 * inner_direction[:, :1], inner_direction)

    def log_p(self, x: Vector) -> Scalar:
        """Return minus the barrier, as d·(log(φ − u) + log φ)."""
        phi = self.inner(x).phi(x[..., 1:])
        return self.degree / 2 * (xp.log(phi - x[..., :1]) + xp.log(phi))

    def trace(self, e: Vector) -> Vector:
        """Return `gradient` at the direction, where u = 0 and φ = 1 make it (−d, 2g)."""
        u, x = split_head(e)
        inner = self.inner(e)
        g = inner.join(inner.over(lambda block, piece: block.trace(piece), x))
        return with_head(u - inner.degree, 2 * g)

    def gradient(self, s: Vector) -> Vector:
        u, x = split_head(s)
        inner = self.inner(s)
        g = inner.join(inner.over(lambda block, piece: block.gradient(piece), x))
        phi = inner.phi(x)
        return with_head(-inner.degree / (phi - u), (1 + phi / (phi - u)) * g)

    def frame(self, e: Vector) -> Any:
        """Return the barrier's Hessian. That is no full `Frame`, as there are no eigenvalues."""
        u, x = split_head(e)
        inner = self.inner(e)
        d = inner.degree
        frames = inner.over(lambda block, piece: block.frame(piece), x)
        g = inner.apply(frames, "gradient")
        phi = inner.phi(x)
        room = phi - u
        phi_over_room = phi / room
        return RootMetric(
            e=e,
            image_of_e=with_head(-d / room, (1 + phi_over_room) * g),
            inner=inner,
            metrics=frames,
            inner_weight=1 + phi_over_room,
            downdate=phi_over_room / d,
            g=g,
            phi_over_d=phi / d,
            normal_weight=d / room**2,
        )

    def smallest(self, u: Vector, e: Vector) -> Scalar:
        """Return the largest t with u − t·e in the cone, by bisection. Here u is a whole vector.

        At `high` the x of that point leaves the inner cone. φ is superadditive, so below `high` it
        is at least (high − t)·φ(e). Where that reaches the point's head is `low`.
        """
        inner = self.inner(u)
        head, x = split_head(u)
        e_head, e_x = split_head(e)
        of_blocks = inner.join(inner.over(lambda block, *pieces: block.smallest(*pieces), x, e_x))
        high = of_blocks.min(axis=-1, keepdims=True)
        low = high - xp.maximum(head - high * e_head, 0) / (inner.phi(e_x) - e_head)
        return largest_that_holds(lambda t: inner.phi(x - t * e_x) > head - t * e_head, low, high)

    def central(self, s: Vector, mu: Scalar) -> tuple[Vector, _RootPair]:
        """On the central path z is a multiple of g, so all the products equal that multiple."""
        u, x = split_head(s)
        inner = self.inner(s)
        phi = inner.phi(x)
        inner_locals = inner.over(lambda block, piece: block.local(piece), x)
        product = mu + mu * phi / (phi - u)
        pairs = list(map(Pair, inner_locals, inner.pieces(product * x)))
        w = -mu * inner.degree / (phi - u)
        z = product * inner.join(local.g for local in inner_locals)
        return with_head(w, z), _RootPair(pairs, phi, harmonic_mean=product)

    def pair(
        self, s: Vector, z: Vector, least: Scalar, before: _RootPair
    ) -> tuple[_RootPair, Mask]:
        """Return what is kept of the iterate, and whether it is interior with a margin of `least`.

        Each inner block must pass its test, and a must be positive. Both a(φ − u)/d and the
        harmonic mean's surplus over aφ/d are μ on the central path, and must be above `least`.
        """
        u, x = split_head(s)
        w, z = split_head(z)
        inner = self.inner(s)
        d = inner.degree
        phi = inner.phi(x)
        needed_mean = -w * phi / d

        floors = inner.repeated(least + needed_mean / (_INNER_FLOOR_DIVISOR * d))
        by_stack = inner.over(
            lambda block, *pieces: block.inner_pair(*pieces), x, z, floors, before.pairs
        )
        pairs, inside, reciprocal_sums = zip(*by_stack, strict=True)
        harmonic_mean = d / xp.total(inner.join(reciprocal_sums))

        head_has_margin = (w < 0) & (w * (u - phi) > d * least)
        has_margin = head_has_margin & (harmonic_mean - needed_mean > least)
        return _RootPair(list(pairs), phi, harmonic_mean), inner.all(inside) & has_margin

    def scaling(self, s: Vector, z: Vector, pair: _RootPair) -> Scaling:
        u, x = split_head(s)
        w, inner_z = split_head(z)
        inner = self.inner(s)
        metrics = inner.over(
            lambda block, *pieces: block.scaling(*pieces).metric, x, inner_z, pair.pairs
        )
        g = inner.join(inner_pair.local.g for inner_pair in pair.pairs)
        phi_over_d = pair.phi / inner.degree
        root_mu = xp.sqrt(xp.dot(s, z) / self.degree)
        metric = RootMetric(
            e=s / root_mu,
            image_of_e=z / root_mu,
            inner=inner,
            metrics=metrics,
            inner_weight=xp.full_like(root_mu, 1),
            downdate=-w * phi_over_d / inner.degree,
            g=g,
            phi_over_d=phi_over_d,
            normal_weight=w / (u - pair.phi),
        )
        normal = with_head(-1 + 0 * u, phi_over_d * g) / (pair.phi - u)
        gradient = inner.degree * normal + with_head(0 * u, g)
        return _RootScaling(metric=metric, gradient=gradient, normal=normal, s=s, z=z, pair=pair)

    def excess(self, slack: Vector, s: Vector, tau: Scalar, pair: _RootPair | None) -> Vector:
        """Return zero if τ·slack is in Dikin's ellipsoid at s, and else the way to s/τ.

        The ellipsoid is that of the barrier with a weight of 1, which is wider and still lies in
        the cone. Leaving out the downdate only overestimates the move's length.
        """
        if pair is None:
            return super().excess(slack, s, tau, pair)
        inner = self.inner(s)
        du, dx = split_head(tau * slack - s)
        room = pair.phi - s[..., :1]
        phi_over_d = pair.phi / inner.degree
        inner_locals = [inner_pair.local for inner_pair in pair.pairs]
        room_change = phi_over_d * xp.dot(inner.join(local.g for local in inner_locals), dx) - du
        inner_square = xp.total(inner.apply(inner_locals, "square", dx))
        square = (room_change / room) ** 2 + (1 + phi_over_d / room) * inner_square
        return xp.where(square < _DIKIN_SQUARE, 0, s / tau - slack)

    def contains(self, s: Vector) -> Mask:
        # An orthant's or a PSD cone's φ is NaN outside it. A general p may be positive there too.
        if not self.has_projection:
            return super().contains(s)
        u, x = split_head(s)
        return self.inner(s).phi(x) > xp.maximum(u, 0)

    @property
    def has_projection(self) -> bool:
        return nearest.can_project(self.cone.inner)

    def parts(self, v: Vector) -> tuple[Vector, Vector, nearest.RootSpectrum]:
        return nearest.parts(self.cone.inner, v)

    def slope(
        self, spectrum: nearest.RootSpectrum, stretch: Scalar, dtype: DTypeLike
    ) -> nearest.RootSlope:
        return nearest.slope_of(spectrum, stretch, dtype)

    def follow(
        self, slope: nearest.RootSlope | None, s: Vector, change: Vector, v: Vector
    ) -> Vector:
        return s if slope is None else s + slope.along(change)

    @property
    def is_low_rank(self) -> bool:
        return all(stack.block.is_low_rank for stack in self.cone.inner.stacks)

    @property
    def approximation_rank(self) -> int:
        return inner_term_count(self.cone.inner) + 2  # for nnᵀ and ggᵀ

    @property
    def reads_entries(self) -> bool:
        stacks = self.cone.inner.stacks
        is_one_block = len(stacks) == stacks[0].count == 1
        return is_one_block and stacks[0].block.reads_entries

    def _costs(self) -> Costs:
        inner = self.cone.inner
        all_blocks = inner.costs
        first_block = inner.stacks[0].block.costs  # entries are read only if it is the only one
        return Costs(
            hessian=all_blocks.hessian + 60.0 * self.dim,
            gradient=all_blocks.gradient,
            scaling=2 * all_blocks.scaling,
            projection=2 * all_blocks.projection,
            floats_held=20.0 * self.dim + all_blocks.floats_held,
            inverse_ratio=2.0 if inner.standard else None,
            per_position=first_block.per_position,
            per_pair=first_block.per_pair,
        )


@record
class _RootScaling(Scaling):
    metric: RootMetric
    gradient: Vector
    normal: Vector  # n/(φ − u), the gradient of log(φ − u)
    s: Vector
    z: Vector
    pair: _RootPair

    def _inner_derivative(self, method: str, *vectors: Vector) -> Vector:
        """Call the named method of each inner stack's `Local`, on whole vectors."""
        inner_locals = (inner_pair.local for inner_pair in self.pair.pairs)
        return self.metric.inner.apply(inner_locals, method, *vectors)

    def _corrector(self, ds: Vector, dz: Vector) -> Vector:
        """Return half the third derivative of d·log(φ − u) + log p, along two moves.

        They are ds, and the barrier's inverse Hessian times dz. Here a and b are their parts in x,
        and H is the inner cone's Hessian. The steps are:

        1. Solve for b in closed form, as `RootMetric` does. H x = g makes the downdate explicit.
        2. Form the derivatives of the room along a and b, from ∇²φ = (φ/d)(ggᵀ/d − H).
        3. Combine those by the chain rule for a logarithm, and add the part of log p.
        """
        u, x = split_head(self.s)
        dw, dz = split_head(dz)
        g = self.metric.g
        d = self.metric.inner.degree
        phi = self.pair.phi
        phi_over_room = phi / (phi - u)

        # A move's mean is g·move/d, which is the relative change of φ along it.
        a = ds[..., 1:]
        mean_a = xp.dot(g, a) / d
        hessian_a = self._inner_derivative("hessian", a)
        right_side = dz + dw * phi / d * g
        mean_b = xp.dot(x, right_side) / d
        b = self._inner_derivative("solve", right_side) + phi_over_room * mean_b * x
        b = b / (1 + phi_over_room)
        hessian_b = (right_side + phi_over_room * mean_b * g) / (1 + phi_over_room)

        # The derivatives of the room, over the room. The second and the third are times d.
        first_a = xp.dot(self.normal, ds)
        first_b = -dw * (phi - u) / d
        second_a = phi_over_room * (mean_a * g - hessian_a)
        second_b = phi_over_room * (mean_b * g - hessian_b)
        of_log_p = self._inner_derivative("third", a, b)
        third = mean_a * second_b + phi_over_room * (
            2 * of_log_p - xp.dot(a, hessian_b) / d * g - mean_b * hessian_a
        )

        along_normal = d * first_a * first_b - xp.dot(a, second_b) / 2
        in_x = (third - first_a * second_b - first_b * second_a) / 2 + of_log_p
        return along_normal * self.normal + with_head(0 * u, in_x)

    def _inverse_step(self, ds: Vector, dz: Vector, safe: bool) -> tuple[Scalar, Scalar]:
        """Return the reciprocal of the longest step in both cones, and the relative size of ds.

        Each cone asks that a geometric mean stay above a head: φ above u, and that of the products
        above aφ/d. At the step t, the mean grows by the geometric mean of 1 + tλ, over the
        eigenvalues λ of the move relative to its point. The inner blocks give only the least λ,
        their mean and their variance. The two-point rule of Gauss and Radau with those moments,
        and a node at the least, bounds the growth from below. So the bisection calls no oracle.

        The products' geometric mean is not known, and is only estimated; `RootBlock.pair` tests
        the new point. Arrays have the primal and the dual along a first axis of length 2.
        """
        u, x = split_head(self.s)
        w, z = split_head(self.z)
        du, dx = split_head(ds)
        dw, dz = split_head(dz)
        inner = self.metric.inner
        d = inner.degree
        pairs, phi, harmonic_mean = self.pair

        by_stack = inner.over(lambda block, *pieces: block.lines(*pieces, safe), pairs, dx, z, dz)
        least, sums, sums_of_squares = map(inner.join, zip(*by_stack, strict=True))
        mean = xp.total(sums) / d
        least = xp.minimum(least.min(axis=-1, keepdims=True), mean)
        variance = xp.maximum(xp.total(sums_of_squares) / d - mean**2, 0)

        # The floor keeps the square of this distance from underflowing, where all λ are equal.
        distance = xp.maximum(mean - least, np.finfo(x.dtype).tiny ** 0.5)
        least_weight = variance / (variance + distance**2)
        other_node = mean + variance / distance

        # Near the path, the geometric mean is midway between the harmonic and the arithmetic one.
        geometric_means = xp.stack([phi, xp.sqrt(harmonic_mean * xp.dot(x, z) / d)])
        rooms = geometric_means - xp.stack([u, -w * phi / d])
        head_moves = xp.stack([du, -dw * phi / d])

        def has_room(t: Scalar) -> Array:
            at_least = least_weight * xp.log1p(t * least)
            log_growth = at_least + (1 - least_weight) * xp.log1p(t * other_node)
            return rooms + geometric_means * xp.expm1(log_growth) > t * head_moves

        by_room = inverse_step_of(has_room, geometric_means, safe)
        # The step must also stay in the inner cones, and keep a positive.
        inverse_step = xp.highest(by_room, -least, -dw / w)
        # This is the length of ds in the norm of the Hessian of −log(φ − u) alone.
        size = xp.sqrt(xp.dot(self.normal, ds) ** 2 + phi / rooms[0] * variance[0])
        return inverse_step, size

    def predict(self, ds: Vector, target: Scalar) -> Prediction:
        """With no eigenvalues to report, both −low and 1 + high are the one inverse step."""
        dz = target * self.gradient - self.z - self.scale(ds)
        inverse_step, _ = self._inverse_step(ds, dz, safe=False)
        return Prediction(-inverse_step, inverse_step - 1, self._corrector(ds, dz))

    def inverse_step(self, ds: Vector, dz: Vector) -> tuple[Scalar, Scalar]:
        return self._inverse_step(ds, dz, safe=True)
