"""A small block with a barrier and a dual cone in closed form, but no polynomial.

Such a barrier lacks the property behind a hyperbolic cone's scaling. So W is μH, changed by the
least that gives W s = z and W s̃ = g, where the *shadow* s̃ is the point whose gradient is z
(Dahl and Andersen, "A primal-dual interior-point algorithm for nonsymmetric exponential-cone
optimization"). Near the boundary H has condition 1/μ², so all matrices are kept as roots.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._backend.sparse import take
from hyperjax._blocks.base import Block
from hyperjax._blocks.face import Face, entrywise_face
from hyperjax._blocks.metric import Metric
from hyperjax._blocks.scaling import Scaling

# A step's reciprocal is sought between these. A smaller one would allow the whole step.
_LEAST_REACH, _MOST_REACH = 0.8, 1e6
# Enough to find it to a third of a percent, and for the predictor to 5 percent.
_HALVINGS, _ROUGHLY = 12, 8


def reach_of(holds: Callable[[Array], Array], like: Array, safe: bool) -> Array:
    """The reciprocal of the longest step at which `holds`, from above; 0 for a whole step."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        fine = holds(1 / (middle := jnp.sqrt(ends[0] * ends[1])))
        return jnp.where(fine, ends[0], middle), jnp.where(fine, middle, ends[1])

    ends = (jnp.full(like.shape, end, like.dtype) for end in (_LEAST_REACH, _MOST_REACH))
    low, high = jax.lax.fori_loop(0, _HALVINGS if safe else _ROUGHLY, halve, tuple(ends))
    return jnp.where(low > _LEAST_REACH, high, 0)


def deepest(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The largest t in the interval at which `holds`, from below, and with its right sign."""

    def halve(count: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        fine = holds(middle := jnp.where(count == 0, jnp.clip(0, *ends), sum(ends) / 2))
        return jnp.where(fine, middle, ends[0]), jnp.where(fine, ends[1], middle)

    return jax.lax.fori_loop(0, 2 * jnp.finfo(low.dtype).nmant, halve, (low, high))[0]


def _dot(a: Array, b: Array) -> Array:
    """Under `vmap`, XLA's products of tiny matrices are far slower than these sums."""
    return jnp.sum(a * b, axis=-1)


def _combine(weights: Array, rows: Array) -> Array:
    return jnp.sum(weights[..., None] * rows, axis=-2)


@record
class Barrier(Block):
    """`cone._log` is minus the barrier, and the degree is its parameter."""

    hyperbolic, closed_form, fixed_direction = False, True, True

    @abstractmethod
    def contains(self, s: Array) -> Array:
        """Whether s is interior."""

    @abstractmethod
    def as_primal(self, z: Array) -> Array:
        """A linear map of the dual cone onto the cone."""

    @abstractmethod
    def shadow(self, z: Array) -> Array: ...

    @abstractmethod
    def gradient(self, s: Array) -> Array: ...

    @abstractmethod
    def root(self, s: Array, u: Array) -> Array:
        """B u, where H = BᵀB."""

    @abstractmethod
    def solve(self, s: Array, y: Array) -> Array:
        """H⁻¹y."""

    def roots(self, s: Array) -> tuple[Array, Array]:
        """B, and a root of H⁻¹."""
        unit = jnp.eye(self.dim, dtype=s.dtype)
        rows = jax.vmap(lambda u: self.root(s, u), out_axes=1)(unit)
        return rows, jax.vmap(lambda y: self.root(s, self.solve(s, y)), out_axes=1)(unit)

    def trace(self, e: Array) -> Array:
        return self.gradient(e)

    def frame(self, e: Array) -> Any:
        return _Roots(e, self.gradient(e), *self.roots(e))

    def smallest(self, u: Array, e: Array) -> Array:
        """The largest t with u − t·e in the cone. Dikin's ellipsoid brackets it."""
        mean = _dot(self.gradient(e), u) / self.degree
        radius = jnp.linalg.norm(self.root(e, u - mean * e)) + jnp.abs(mean)
        return deepest(lambda t: self.contains(u - t * e), mean - radius, mean)

    def central(self, s: Array, mu: Array) -> tuple[Array, Array]:
        return mu * self.gradient(s), s / mu

    def pair(self, s: Array, z: Array, least: Array, before: Any) -> tuple[Array, Array]:
        """It keeps the shadow. ν/(g·s̃) is the harmonic mean of the products."""
        shadow, inside = self.shadow(z), self.contains(s) & self.contains(self.as_primal(z))
        return shadow, inside & (least * _dot(self.gradient(s), shadow) < self.degree)

    def scaling(self, s: Array, z: Array, pair: Array) -> Scaling:
        g, (rows, inverse), gap = self.gradient(s), self.roots(s), _dot(s, z)
        mu = gap / self.degree
        off_s, off_z = s - mu * pair, z - mu * g
        # On the central path the two conditions are one, and beside it the second is rounding.
        bend, along = _dot(off_s, off_z), self.root(s, s) / self.degree**0.5
        noise = jnp.finfo(s.dtype).eps * _dot(jnp.abs(s), jnp.abs(z))
        apart = bend > 100 * jnp.sqrt(noise * gap)
        weights = jnp.stack([jax.lax.rsqrt(gap), jnp.where(apart, jax.lax.rsqrt(bend), 0)])
        of_s, of_z = (weights[:, None] * jnp.stack(both) for both in ((s, off_s), (z, off_z)))
        across = self.root(s, off_s)
        across -= _dot(along, across) * along
        across = jnp.where(apart, across / jnp.linalg.norm(across), 0)
        for unit in (along, across):
            rows -= unit[:, None] * _combine(unit, rows)
        inverse -= _combine(_dot(inverse[:, None], of_z), of_s)
        root = jnp.sqrt(mu)
        whole = jnp.concatenate([of_z, root * rows]), jnp.concatenate([of_s, inverse / root])
        return _Secant(_Roots(s / root, z / root, *whole), self, s, z, g)

    def excess(self, slack: Array, s: Array, tau: Array, pair: Any) -> Array:
        return jnp.where(self.contains(slack), 0, s / tau - slack)

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        return entrywise_face(v, jnp.abs(v) > floor)

    def dual_holds(self, z: Array, noise: Array) -> Array:
        return self.holds(self.as_primal(z), jnp.abs(self.as_primal(noise)))

    @property
    def is_low_rank(self) -> bool:
        return True

    @property
    def approximation_rank(self) -> int:
        return self.dim - 1

    @property
    def hessian_cost(self) -> float:
        return 200.0 * self.dim**2


@record
class _Roots(Metric):
    e: Array
    image: Array
    rows: Array
    inverse_rows: Array

    def point(self) -> Array:
        return self.e

    def gradient(self) -> Array:
        return self.image

    def hessian(self, u: Array) -> Array:
        return _combine(_dot(self.rows, u), self.rows)

    def inverse_hessian(self, z: Array) -> Array:
        return _combine(_dot(self.inverse_rows, z), self.inverse_rows)

    def entries(self, positions: Array, inverse: bool) -> Array:
        columns = take((self.inverse_rows if inverse else self.rows).T, positions)
        return _dot(columns[:, None], columns)

    def approximation(self) -> tuple[Array, Array, Array]:
        """Orthogonal terms, since the root's own are dependent and would cancel."""
        _, sizes, rows = jnp.linalg.svd(self.rows, full_matrices=False)
        rest = jnp.sqrt(sizes[:-1] ** 2 - sizes[-1] ** 2)
        return jnp.full_like(self.e, sizes[-1] ** 2), rest[:, None] * rows[:-1], jnp.ones_like(rest)


@record
class _Secant(Scaling):
    """Its scaled vectors are changes of z as they are."""

    metric: _Roots
    block: Barrier
    s: Array
    z: Array
    g: Array

    def dual(self) -> Array:
        return self.z

    def gradient(self) -> Array:
        return self.g

    def scale(self, ds: Array) -> Array:
        return self.metric.hessian(ds)

    def unscale(self, scaled: Array) -> Array:
        return scaled

    def corrector(self, ds: Array, scaled_s: Array, scaled_z: Array) -> Array:
        def turn(at: Array) -> Array:
            return jax.jvp(self.block.gradient, (at,), (ds,))[1]

        return jax.jvp(turn, (self.s,), (self.block.solve(self.s, scaled_z),))[1] / 2

    def _reaches(self, ds: Array, dz: Array, safe: bool) -> Array:
        block = self.block
        bases = jnp.stack([self.s, block.as_primal(self.z)])
        moves = jnp.stack([ds, block.as_primal(dz)])
        return reach_of(
            lambda t: jax.vmap(block.contains)(bases + t[:, None] * moves), bases[:, 0], safe
        )

    def span(self, ds: Array, scaled_s: Array) -> Array:
        """The largest is such that 1 + it bounds the predictor's step in z, as on any block."""
        of_s, of_z = self._reaches(ds, -self.z - scaled_s, safe=False)
        return jnp.stack([-of_s, of_z - 1])

    def spans(self, ds: Array, scaled_s: Array, scaled_z: Array) -> Array:
        size = jnp.linalg.norm(self.block.root(self.s, ds))
        return jnp.stack([-self._reaches(ds, scaled_z, safe=True), jnp.full(2, size)], axis=1)
