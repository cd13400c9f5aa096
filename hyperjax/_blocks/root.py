"""The block of u ≤ φ(x) = p(x)^(1/d), built on the oracles of p's own blocks.

The barrier is −d·log(φ − u) − log p, and φ is 1 at the direction. With a weight of 1 in place of d,
the curvature of φ would use up the room above u in every step.

For a dual point (−a, z), let λ be
the products of x and z, as on the inner cone. It is dual feasible if their geometric mean is at
least aφ/d. The scaling is the inner one less (aφ/d²) ggᵀ, plus a/(φ − u) · nnᵀ with n = (−1, ∇φ).
That is definite if their harmonic mean is above aφ/d, so this one test serves for both.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._blocks.barrier import deepest, reach_of
from hyperjax._blocks.base import Block
from hyperjax._blocks.face import Face
from hyperjax._blocks.local import Pair
from hyperjax._blocks.metric import Metric
from hyperjax._blocks.root_metric import Inner, RootMetric, inner_terms
from hyperjax._blocks.scaling import Scaling
from hyperjax._blocks.stacked import StackedCone, StackedMetric, join


def log_ratio(cone: StackedCone, x: Array, e: Array) -> Array:
    """log(p(x)/p(e)). Each block is scaled to the size of its e, which keeps p in range."""

    def own(block: Block, x: Array, e: Array) -> Array:
        size = jax.lax.stop_gradient(jnp.linalg.norm(x) / jnp.linalg.norm(e))
        logs = jax.vmap(block.cone._log)(jnp.stack([x / size, e]))
        return logs[0] - logs[1] + block.degree * jnp.log(size)

    return jnp.sum(join(cone.over(own, x, e)))


def height(cone: StackedCone, x: Array) -> Array:
    """φ(x)."""
    return jnp.exp(log_ratio(cone, x, jnp.asarray(cone.direction(), x.dtype)) / cone.degree)


class _Pair(NamedTuple):
    pairs: list[Pair]
    phi: Array
    harmonic: Array


@record
class RootBlock(Block):
    hyperbolic = False

    @property
    def inner(self) -> StackedCone:
        return self.cone.inner

    def trace(self, e: Array) -> Array:
        return jnp.append(-self.inner.degree, 2 * self.inner.trace())

    def frame(self, e: Array) -> Any:
        inner, phi = self.inner.frame(e[1:]), height(self.inner, e[1:])
        g, room, degree = inner.gradient(), phi - e[0], self.inner.degree
        lean, stiffness = phi / room, degree / room**2
        image = jnp.append(-degree / room, (1 + lean) * g)
        return RootMetric(e, image, inner, 1 + lean, lean / degree, g, phi / degree, stiffness)

    def smallest(self, u: Array, e: Array) -> Array:
        """The largest t with u − t·e in the cone. φ is superadditive, which bounds it below."""
        top, room = self.inner.smallest(u[1:], e[1:]), height(self.inner, e[1:]) - e[0]
        low = top - jnp.maximum(u[0] - top * e[0], 0) / room
        return deepest(lambda t: height(self.inner, (u - t * e)[1:]) > (u - t * e)[0], low, top)

    def central(self, s: Array, mu: Array) -> tuple[Array, _Pair]:
        phi, x = height(self.inner, s[1:]), s[1:]
        mean = mu + mu * phi / (phi - s[0])
        locals_ = self.inner.over(lambda block, own: block.local(own), x)
        pairs = [Pair(local, mean * local.s) for local in locals_]
        z = jnp.append(
            -mu * self.inner.degree / (phi - s[0]), mean * join(local.g for local in locals_)
        )
        return z, _Pair(pairs, phi, mean)

    def pair(self, s: Array, z: Array, least: Array, before: _Pair) -> tuple[_Pair, Array]:
        phi, degree = height(self.inner, s[1:]), self.inner.degree
        share = -z[0] * phi / degree

        def own(block: Block, x: Array, z: Array, old: Pair) -> tuple[Pair, Array, Array]:
            return block.inner_pair(x, z, least + share / (100 * degree), old)

        pairs, inside, sums = zip(*self.inner.over(own, s[1:], z[1:], before.pairs), strict=True)
        harmonic = degree / jnp.sum(join(sums))
        central = (z[0] < 0) & (z[0] * (s[0] - phi) > degree * least) & (harmonic - share > least)
        return _Pair(list(pairs), phi, harmonic), jnp.all(join(inside)) & central

    def scaling(self, s: Array, z: Array, pair: _Pair) -> Scaling:
        cone, inner = self.inner, Inner(self.inner, pair.pairs)
        parts = cone.over(lambda block, *own: block.scaling(*own).metric, s[1:], z[1:], pair.pairs)
        slope, root = pair.phi / cone.degree, jnp.sqrt(s @ z / self.degree)
        metric = RootMetric(
            s / root, z / root, StackedMetric(cone, s[1:], tuple(parts)), jnp.ones_like(root),
            -z[0] * slope / cone.degree, inner.g, slope, z[0] / (s[0] - pair.phi),
        )  # fmt: skip
        return _Scaling(metric, inner, s, z, pair.phi, pair.harmonic)

    def excess(self, slack: Array, s: Array, tau: Array, pair: _Pair) -> Array:
        """Dikin's ellipsoid at s lies in the cone, even for the barrier with a weight of 1."""
        inner, move, room = Inner(self.inner, pair.pairs), tau * slack - s, pair.phi - s[0]
        slope = pair.phi / self.inner.degree
        square = ((slope * inner.g @ move[1:] - move[0]) / room) ** 2
        square += (1 + slope / room) * inner.square(move[1:])
        return jnp.where(square < 0.8, 0, s / tau - slack)

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        faces = self.inner.over(lambda block, own: block.face(own, floor, cut), v[1:])
        return joined_face(self.inner, jnp.where(jnp.abs(v[0]) > floor, v[0], 0), faces)

    def holds(self, v: Array, noise: Array) -> Array:
        inside = self.inner.over(lambda block, *own: block.holds(*own), v[1:], noise[1:])
        return jnp.all(join(inside)) & ((v[0] <= 0) | (v[0] <= height(self.inner, v[1:])))

    @property
    def _single(self) -> bool:
        return len(self.inner.stacks) == self.inner.stacks[0].count == 1

    @property
    def is_cheap(self) -> bool:
        return self.inner.standard

    @property
    def is_low_rank(self) -> bool:
        return all(stack.block.is_low_rank for stack in self.inner.stacks)

    @property
    def approximation_rank(self) -> int:
        return inner_terms(self.inner) + 2

    @property
    def reads_entries(self) -> bool:
        return self._single and self.inner.stacks[0].block.reads_entries

    @property
    def inverse_ratio(self) -> float | None:
        return 2.0 if self.inner.standard else None

    @property
    def numbers(self) -> float:
        return 20.0 * self.dim + sum(s.count * s.block.numbers for s in self.inner.stacks)

    @property
    def hessian_cost(self) -> float:
        return self.inner.hessian_cost + 60.0 * self.dim

    @property
    def scaling_cost(self) -> float:
        return 2 * self.inner.scaling_cost


@record
class _JoinedFace(Face):
    cone: StackedCone
    faces: list[Face]

    def weigh(self, force: Array) -> Array:
        moves = self.cone.over(lambda _, face, own: face.weigh(own), self.faces, force[1:])
        return jnp.append(self.scale[0] ** 2 * force[0], join(moves))


def joined_face(cone: StackedCone, first: Array, faces: list[Face]) -> Face:
    point, scale = (join(getattr(face, name) for face in faces) for name in ("point", "scale"))
    return _JoinedFace(jnp.append(first, point), jnp.append(jnp.abs(first), scale), cone, faces)


@record
class _Scaling(Scaling):
    """Its scaled vectors are changes of z as they are."""

    metric: Metric
    inner: Inner
    s: Array
    z: Array
    phi: Array
    harmonic: Array

    def dual(self) -> Array:
        return self.z

    def _normal(self) -> Array:
        """n/(φ − u)."""
        slope = self.phi / self.inner.cone.degree * self.inner.g
        return jnp.append(-1, slope) / (self.phi - self.s[0])

    def gradient(self) -> Array:
        return self.inner.cone.degree * self._normal() + jnp.append(0, self.inner.g)

    def scale(self, ds: Array) -> Array:
        return self.metric.hessian(ds)

    def unscale(self, scaled: Array) -> Array:
        return scaled

    def corrector(self, ds: Array, scaled_s: Array, scaled_z: Array) -> Array:
        """Half the third derivative of d·log(φ − u) + log p, along ds and the barrier's H⁻¹dz."""
        inner, g, x, degree = self.inner, self.inner.g, self.s[1:], self.inner.cone.degree
        room, normal, a = self.phi - self.s[0], self._normal(), ds[1:]
        lean = self.phi / room
        pushed = scaled_z[1:] + scaled_z[0] * self.phi / degree * g
        along = x @ pushed
        b = (inner.solve(pushed) + lean / degree * along * x) / (1 + lean)
        of_a, of_b = inner.hessian(a), (pushed + lean / degree * along * g) / (1 + lean)
        mean_a, mean_b = g @ a / degree, along / degree
        # The derivatives of φ − u, over that. The second and third are times d.
        first_a, first_b = normal @ ds, -scaled_z[0] * room / degree
        second_a, second_b = lean * (mean_a * g - of_a), lean * (mean_b * g - of_b)
        third = inner.third(a, b)
        cubic = mean_a * second_b + lean * (2 * third - a @ of_b / degree * g - mean_b * of_a)
        rest = (cubic - first_a * second_b - first_b * second_a) / 2 + third
        return (degree * first_a * first_b - a @ second_b / 2) * normal + jnp.append(0, rest)

    def _reaches(self, ds: Array, dz: Array, safe: bool) -> tuple[Array, Array]:
        """For s and for z; and the size of ds.

        The eigenvalues' least, mean and variance bound their geometric mean along a line, by the
        rule of Gauss and Radau. Near the path that mean is midway between the other two.
        """
        degree, x = self.inner.cone.degree, self.s[1:]
        least, mean, variance = self.inner.lines(ds[1:], self.z[1:], dz[1:], safe)
        spread = jnp.maximum(mean - least, jnp.finfo(x.dtype).tiny ** 0.5)
        weight, other = variance / (variance + spread**2), mean + variance / spread
        tops = jnp.stack([self.phi, jnp.sqrt(self.harmonic * (x @ self.z[1:]) / degree)])
        units = jnp.stack([1, -self.phi / degree])
        bases, moves = (units * jnp.stack([v[0], w[0]]) for v, w in ((self.s, self.z), (ds, dz)))

        def holds(t: Array) -> Array:
            growth = weight * jnp.log1p(t * least) + (1 - weight) * jnp.log1p(t * other)
            return tops - bases + tops * jnp.expm1(growth) > t * moves

        reaches = jnp.maximum(reach_of(holds, tops, safe), -least).at[1].max(-dz[0] / self.z[0])
        size = jnp.sqrt((self._normal() @ ds) ** 2 + self.phi / (tops - bases)[0] * variance[0])
        return reaches, size

    def span(self, ds: Array, scaled_s: Array) -> Array:
        """The largest is such that 1 + it bounds the predictor's step in z, as on any block."""
        of_s, of_z = self._reaches(ds, -self.z - scaled_s, safe=False)[0]
        return jnp.stack([-of_s, of_z - 1])

    def spans(self, ds: Array, scaled_s: Array, scaled_z: Array) -> Array:
        reaches, size = self._reaches(ds, scaled_z, safe=True)
        return jnp.stack([-reaches, jnp.full(2, size)], axis=1)
