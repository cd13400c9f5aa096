"""The block of u ≤ φ(x) = p(x)^(1/d), built on the oracles of p's own blocks.

The barrier is −d·log(φ − u) − log p, and φ is 1 at the direction. With a weight of 1 in place of d,
the curvature of φ would use up the room above u in every step.

For a dual point (−a, z), let λ be
the products of x and z, as on the inner cone. It is dual feasible if their geometric mean is at
least aφ/d. The scaling is the inner one less (aφ/d²) ggᵀ, plus a/(φ − u) · nnᵀ with n = (−1, ∇φ).
That is definite if their harmonic mean is above aφ/d, so this one test serves for both.
"""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.barriers.block import deepest, inverse_step_of
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.descriptions import DescribedCone
from hyperjax._cones.interface.local import Pair
from hyperjax._cones.interface.scaling import Prediction, Scaling
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._cones.root import nearest
from hyperjax._cones.root.certificates import RootCertificates
from hyperjax._cones.root.metric import Inner, RootMetric, headed, inner_terms, parted


class _RootPair(NamedTuple):
    pairs: list[Pair]
    phi: Array
    harmonic: Array


class HypographCone(DescribedCone, Protocol):
    """What the block reads of its cone."""

    @property
    def inner(self) -> StackedCone:
        """The blocks of the cone of p."""


@record
class RootBlock(RootCertificates, Block):
    cone: HypographCone

    hyperbolic = False

    def inner(self, like: Array) -> Inner:
        return Inner(self.cone.inner, like.shape[-2])

    @property
    def direction(self) -> Array:
        leaves = jax.tree.leaves(self.cone.inner)
        own = Inner(self.cone.inner, len(leaves[0]) if leaves else 1).direction()
        return headed(0 * own[:, :1], own)

    def log_p(self, x: Array) -> Array:
        phi = self.inner(x).height(x[..., 1:])
        return self.degree / 2 * (xp.log(phi - x[..., :1]) + xp.log(phi))

    def trace(self, e: Array) -> Array:
        (u, x), inner = parted(e), self.inner(e)
        return headed(u - inner.degree, 2 * inner.join(inner.over(lambda b, e: b.trace(e), x)))

    def gradient(self, s: Array) -> Array:
        (u, x), inner = parted(s), self.inner(s)
        g, phi = inner.join(inner.over(lambda block, own: block.gradient(own), x)), inner.height(x)
        return headed(-inner.degree / (phi - u), (1 + phi / (phi - u)) * g)

    def frame(self, e: Array) -> Any:
        (u, x), inner = parted(e), self.inner(e)
        frames, phi, degree = inner.over(lambda b, x: b.frame(x), x), inner.height(x), inner.degree
        g, lean = inner.apply(frames, "gradient"), phi / (room := phi - u)
        image = headed(-degree / room, (1 + lean) * g)
        return RootMetric(
            e, image, inner, frames, 1 + lean, lean / degree, g, phi / degree, degree / room**2
        )

    def smallest(self, u: Array, e: Array) -> Array:
        """The largest t with u − t·e in the cone. φ is superadditive, which bounds it below."""
        (u, x), (base, e), inner = parted(u), parted(e), self.inner(u)
        top = inner.join(inner.over(lambda block, *own: block.smallest(*own), x, e))
        top = top.min(axis=-1, keepdims=True)
        low = top - xp.maximum(u - top * base, 0) / (inner.height(e) - base)
        return deepest(lambda t: inner.height(x - t * e) > u - t * base, low, top)

    def central(self, s: Array, mu: Array) -> tuple[Array, _RootPair]:
        (u, x), inner = parted(s), self.inner(s)
        phi, locals_ = inner.height(x), inner.over(lambda block, own: block.local(own), x)
        mean = mu + mu * phi / (phi - u)
        pairs = list(map(Pair, locals_, inner.pieces(mean * x)))
        z = headed(-mu * inner.degree / (phi - u), mean * inner.join(own.g for own in locals_))
        return z, _RootPair(pairs, phi, mean)

    def pair(self, s: Array, z: Array, least: Array, before: _RootPair) -> tuple[_RootPair, Array]:
        (u, x), (w, z), inner = parted(s), parted(z), self.inner(s)
        phi, degree = inner.height(x), inner.degree
        share = -w * phi / degree
        floors = inner.repeated(least + share / (100 * degree))
        found = inner.over(lambda block, *own: block.inner_pair(*own), x, z, floors, before.pairs)
        pairs, inside, sums = zip(*found, strict=True)
        harmonic = degree / xp.total(inner.join(sums))
        central = (w < 0) & (w * (u - phi) > degree * least) & (harmonic - share > least)
        return _RootPair(list(pairs), phi, harmonic), inner.all(inside) & central

    def scaling(self, s: Array, z: Array, pair: _RootPair) -> Scaling:
        (u, x), (w, of_x), inner = parted(s), parted(z), self.inner(s)
        metrics = inner.over(lambda block, *own: block.scaling(*own).metric, x, of_x, pair.pairs)
        g, slope = inner.join(own.local.g for own in pair.pairs), pair.phi / inner.degree
        root = xp.sqrt(xp.dot(s, z) / self.degree)
        metric = RootMetric(
            s / root, z / root, inner, metrics, xp.full_like(root, 1),
            -w * slope / inner.degree, g, slope, w / (u - pair.phi),
        )  # fmt: skip
        normal = headed(-1 + 0 * u, slope * g) / (pair.phi - u)
        return _RootScaling(metric, inner.degree * normal + headed(0 * u, g), normal, s, z, pair)

    def excess(self, slack: Array, s: Array, tau: Array, pair: _RootPair | None) -> Array:
        """Dikin's ellipsoid at s lies in the cone, even for the barrier with a weight of 1."""
        if pair is None:
            return super().excess(slack, s, tau, pair)
        inner, (du, dx), room = self.inner(s), parted(tau * slack - s), pair.phi - s[..., :1]
        slope, locals_ = pair.phi / inner.degree, [own.local for own in pair.pairs]
        square = ((slope * xp.dot(inner.join(own.g for own in locals_), dx) - du) / room) ** 2
        square = square + (1 + slope / room) * xp.total(inner.apply(locals_, "square", dx))
        return xp.where(square < 0.8, 0, s / tau - slack)

    def contains(self, s: Array) -> Array:
        if not self.has_projection:  # a general p may be positive outside its cone too
            return super().contains(s)
        (u, x), inner = parted(s), self.inner(s)
        return inner.height(x) > xp.maximum(u, 0)

    @property
    def has_projection(self) -> bool:
        return nearest.takes(self.cone.inner)

    def parts(self, v: Array) -> tuple[Array, Array, Any]:
        return nearest.parts(self.cone.inner, v)

    def slope(self, spectrum: Any, stretch: Array, dtype: Any) -> Any:
        return nearest.slope_of(spectrum, stretch, dtype)

    def follow(self, slope: Any, s: Array, change: Array, v: Array) -> Array:
        return s if slope is None else s + slope.along(change)

    @property
    def is_low_rank(self) -> bool:
        return all(stack.block.is_low_rank for stack in self.cone.inner.stacks)

    @property
    def approximation_rank(self) -> int:
        return inner_terms(self.cone.inner) + 2

    @property
    def reads_entries(self) -> bool:
        return (
            len(stacks := self.cone.inner.stacks) == stacks[0].count == 1
            and stacks[0].block.reads_entries
        )

    def _costs(self) -> Costs:
        inner = self.cone.inner
        whole, first = inner.costs, inner.stacks[0].block.costs
        return Costs(
            hessian=whole.hessian + 60.0 * self.dim,
            gradient=whole.gradient,
            scaling=2 * whole.scaling,
            projection=2 * whole.projection,
            floats_held=20.0 * self.dim + whole.floats_held,
            inverse_ratio=2.0 if inner.standard else None,
            per_position=first.per_position,  # entries are read only if there is one inner block
            per_pair=first.per_pair,
        )


@record
class _RootScaling(Scaling):
    metric: RootMetric
    gradient: Array
    normal: Array  # n/(φ − u)
    s: Array
    z: Array
    pair: _RootPair

    def _local(self, name: str, *vectors: Array) -> Array:
        return self.metric.inner.apply((own.local for own in self.pair.pairs), name, *vectors)

    def _corrector(self, ds: Array, dz: Array) -> Array:
        """Half the third derivative of d·log(φ − u) + log p, along ds and the barrier's H⁻¹dz."""
        (u, x), (dw, dz), a, dot = parted(self.s), parted(dz), ds[..., 1:], xp.dot
        g, degree, phi = self.metric.g, self.metric.inner.degree, self.pair.phi
        lean, pushed = phi / (phi - u), dz + dw * phi / degree * g
        mean_a, mean_b = dot(g, a) / degree, dot(x, pushed) / degree
        b = (self._local("solve", pushed) + lean * mean_b * x) / (1 + lean)
        of_a, of_b = self._local("hessian", a), (pushed + lean * mean_b * g) / (1 + lean)
        # The derivatives of φ − u, over that. The second and third are times d.
        first_a, first_b = dot(self.normal, ds), -dw * (phi - u) / degree
        second_a, second_b = lean * (mean_a * g - of_a), lean * (mean_b * g - of_b)
        third = self._local("third", a, b)
        cubic = mean_a * second_b + lean * (2 * third - dot(a, of_b) / degree * g - mean_b * of_a)
        rest = (cubic - first_a * second_b - first_b * second_a) / 2 + third
        return (degree * first_a * first_b - dot(a, second_b) / 2) * self.normal + headed(
            0 * u, rest
        )

    def _inverse_step(self, ds: Array, dz: Array, safe: bool) -> tuple[Array, Array]:
        """The eigenvalues' least, mean and variance bound their geometric mean along a line.

        That is the rule of Gauss and Radau. Near the path the mean is midway between the other two.
        """
        (u, x), (w, z), (du, dx), (dw, dz) = map(parted, (self.s, self.z, ds, dz))
        inner, (pairs, phi, harmonic), degree = (
            self.metric.inner,
            self.pair,
            self.metric.inner.degree,
        )
        found = inner.over(lambda block, *own: block.lines(*own, safe), pairs, dx, z, dz)
        least, sums, squares = map(inner.join, zip(*found, strict=True))
        mean = xp.total(sums) / degree
        least = xp.minimum(least.min(axis=-1, keepdims=True), mean)
        variance = xp.maximum(xp.total(squares) / degree - mean**2, 0)
        spread = xp.maximum(mean - least, np.finfo(x.dtype).tiny ** 0.5)
        weight, other = variance / (variance + spread**2), mean + variance / spread
        tops = xp.stack([phi, xp.sqrt(harmonic * xp.dot(x, z) / degree)])
        rooms, moves = tops - xp.stack([u, -w * phi / degree]), xp.stack([du, -dw * phi / degree])

        def holds(t: Array) -> Array:
            growth = weight * xp.log1p(t * least) + (1 - weight) * xp.log1p(t * other)
            return rooms + tops * xp.expm1(growth) > t * moves

        size = xp.sqrt(xp.dot(self.normal, ds) ** 2 + phi / rooms[0] * variance[0])
        return xp.highest(inverse_step_of(holds, tops, safe), -least, -dw / w), size

    def predict(self, ds: Array, target: Array) -> Prediction:
        dz = target * self.gradient - self.z - self.scale(ds)
        inverse_step = self._inverse_step(ds, dz, safe=False)[0]
        return Prediction(-inverse_step, inverse_step - 1, self._corrector(ds, dz))

    def inverse_step(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        return self._inverse_step(ds, dz, safe=True)
