"""The inner blocks of a root cone taken as one, and the metric that is built on theirs."""

from typing import Any

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._backend.sparse import take
from hyperjax._blocks.base import Block
from hyperjax._blocks.local import Pair
from hyperjax._blocks.metric import Metric
from hyperjax._blocks.stacked import StackedCone, StackedMetric, join, over_blocks, spread


@record
class Inner:
    """The operations of `Local`, on whole vectors."""

    cone: StackedCone
    pairs: list[Pair]

    @property
    def g(self) -> Array:
        return join(pair.local.g for pair in self.pairs)

    def _each(self, name: str, *vectors: Array) -> Array:
        def own(_: Block, pair: Pair, *pieces: Array) -> Array:
            return getattr(pair.local, name)(*pieces)

        return join(self.cone.over(own, self.pairs, *vectors))

    def hessian(self, u: Array) -> Array:
        return self._each("hessian", u)

    def square(self, u: Array) -> Array:
        return jnp.sum(self._each("square", u))

    def solve(self, z: Array) -> Array:
        return self._each("solve", z)

    def third(self, a: Array, b: Array) -> Array:
        return self._each("third", a, b)

    def lines(self, dx: Array, z: Array, dz: Array, safe: bool) -> tuple[Array, Array, Array]:
        """The least, the mean and the variance of the eigenvalues: of dx, and of dz."""
        found = self.cone.over(lambda block, *own: block.lines(*own, safe), self.pairs, dx, z, dz)
        least, sums, squares = jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)
        mean, square = (part.sum(axis=0) / self.cone.degree for part in (sums, squares))
        return jnp.minimum(least.min(axis=0), mean), mean, jnp.maximum(square - mean**2, 0)


def inner_terms(cone: StackedCone) -> int:
    return sum(stack.count * stack.block.approximation_rank for stack in cone.stacks)


@record
class RootMetric(Metric):
    """weight·inner − relief·ggᵀ on x, plus stiffness·nnᵀ with n = (−1, slope·g)."""

    e: Array
    image: Array
    inner: StackedMetric
    weight: Array
    relief: Array
    g: Array
    slope: Array
    stiffness: Array

    def point(self) -> Array:
        return self.e

    def gradient(self) -> Array:
        return self.image

    def _terms(self, inverse: bool) -> tuple[Array, Array]:
        """(V, σ), such that H is the inner part plus Vᵀ diag(σ) V; and likewise H⁻¹."""
        signs = jnp.array([1.0, 1.0 if inverse else -1.0], self.g.dtype)
        if not inverse:
            normal = jnp.sqrt(self.stiffness) * jnp.append(-1, self.slope * self.g)
            return jnp.stack([normal, jnp.append(0, jnp.sqrt(self.relief) * self.g)]), signs
        k = self.inner.inverse_hessian(self.g) / self.weight
        rest = jnp.maximum(1 - self.relief * (self.g @ k), jnp.finfo(k.dtype).eps)
        soft = jnp.sqrt(self.relief / rest) * jnp.append(self.slope * (self.g @ k), k)
        return jnp.stack([jnp.zeros_like(soft).at[0].set(self.stiffness**-0.5), soft]), signs

    def hessian(self, u: Array) -> Array:
        rows, signs = self._terms(inverse=False)
        return jnp.append(0, self.weight * self.inner.hessian(u[1:])) + signs * (rows @ u) @ rows

    def inverse_hessian(self, z: Array) -> Array:
        rows, _ = self._terms(inverse=True)
        x = self.inner.inverse_hessian(z[1:] + z[0] * self.slope * self.g) / self.weight
        return jnp.append(self.slope * (self.g @ x), x) + (rows @ z) @ rows

    def _of_the_one(self, function: Any) -> Array:
        return over_blocks(function, 1, *self.inner.frames)[0]

    @property
    def _single(self) -> bool:
        stacks = self.inner.cone.stacks
        return len(stacks) == stacks[0].count == 1

    def gram(self, vectors: Array, inverse: bool) -> Array:
        if inverse or not self._single:
            return super().gram(vectors, inverse)
        rows, signs = self._terms(inverse)
        own, sides = self._of_the_one(lambda it: it.gram(vectors[:, 1:], False)), vectors @ rows.T
        return self.weight * own + (sides * signs) @ sides.T

    def entries(self, positions: Array, inverse: bool) -> Array:
        if not self._single:
            units = positions[:, None] == jnp.arange(self.e.size)
            return self.gram(units.astype(self.e.dtype), inverse)
        own = self._of_the_one(lambda it: it.entries(jnp.maximum(positions - 1, 0), inverse))
        if inverse:  # u follows x along ∇φ
            first = jnp.zeros_like(self.e).at[0].set(1)
            edge = take(self.inverse_hessian(first), positions)
            edge_only = jnp.where(positions[:, None] == 0, edge, edge[:, None])
        rows, signs = self._terms(inverse)
        rows, within = take(rows.T, positions), (positions > 0) & (positions[:, None] > 0)
        terms = jnp.sum(signs * rows * rows[:, None], axis=-1)
        if inverse:
            return jnp.where(within, own / self.weight + terms, edge_only)
        return jnp.where(within, self.weight * own, 0) + terms

    def approximation(self) -> tuple[Array, Array, Array]:
        cone, (rows, signs) = self.inner.cone, self._terms(inverse=False)
        diagonals, terms, kinds = [jnp.zeros_like(signs[:1])], [rows], [signs]
        parts = self.inner.each(lambda own: own.approximation())
        for start, (own, rows, signs) in zip(cone.starts, parts, strict=True):
            diagonals.append(self.weight * own)
            terms.append(jnp.sqrt(self.weight) * spread(rows, 1 + start, self.e.size))
            kinds.append(signs)
        return join(diagonals), jnp.concatenate(terms), join(kinds)
