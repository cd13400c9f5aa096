"""The inner blocks of a stack of root cones taken as one, and the metric built on theirs."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer, record, static
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.metric import Metric, Terms
from hyperjax._cones.interface.stacked import Stack, StackedCone, spread
from hyperjax._platform.loops import each


@record
class Inner:
    """The inner cones of `count` root cones. Each inner stack holds the blocks of all of them."""

    cone: StackedCone
    count: int = static()

    @functools.cached_property
    def degree(self) -> int:
        return self.cone.degree

    def blocks(self) -> list[Block]:
        """Concrete ones are kept, since a general cone's program is found by its identity."""
        if (known := vars(self.cone).get("_merged")) is None:
            blocks = [stack.block for stack in self.cone.stacks]
            known = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), blocks)
            if not has_tracer(known):
                vars(self.cone)["_merged"] = known
        return known

    def pieces(self, x: Array) -> list[Array]:
        return [v.reshape(*v.shape[:-3], -1, v.shape[-1]) for v in self.cone.pieces(x)]

    def join(self, pieces: Iterable[Array]) -> Array:
        """One row for each root cone. The pieces may be vectors, or numbers."""
        return xp.concatenate([v.reshape(*v.shape[:-2], self.count, -1) for v in pieces])

    def repeated(self, numbers: Array) -> list[Array]:
        """Each root cone's number for each of its blocks."""
        return [numbers.repeat(stack.count, axis=-2) for stack in self.cone.stacks]

    def over(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        columns = [each if isinstance(each, list) else self.pieces(each) for each in arguments]
        return list(map(function, self.blocks(), *columns))

    def apply(self, owners: Iterable[Any], name: str, *vectors: Array) -> Array:
        """A method of each stack's local or metric, on whole vectors."""
        columns = zip(owners, *map(self.pieces, vectors), strict=True)
        return self.join(getattr(owner, name)(*own) for owner, *own in columns)

    def all(self, flags: Iterable[Array]) -> Array:
        return self.join(flags).all(axis=-1, keepdims=True)

    def direction(self) -> Array:
        pairs = zip(self.blocks(), self.cone.stacks, strict=True)
        return self.join(
            Stack(block, self.count * stack.count).direction() for block, stack in pairs
        )

    def log_p(self, x: Array) -> Array:
        """Each block is scaled to a length of 1, which keeps p in range."""

        def own(block: Block, x: Array) -> Array:
            size = xp.constant(xp.norm(x))
            return block.log_p(x / size) + block.degree * xp.log(size)

        return xp.total(self.join(self.over(own, x)))

    def height(self, x: Array) -> Array:
        """φ(x)."""
        logs = self.log_p(xp.stack([x, xp.broadcast_to(self.direction(), x.shape)]))
        return xp.exp((logs[0] - logs[1]) / self.degree)


def inner_terms(cone: StackedCone) -> int:
    return sum(stack.count * stack.block.approximation_rank for stack in cone.stacks)


def headed(first: Array, rest: Array) -> Array:
    """The vectors (u, x)."""
    return xp.concatenate([xp.broadcast_to(first, (*rest.shape[:-1], 1)), rest])


@record
class RootMetric(Metric):
    """weight·inner − relief·ggᵀ on x, plus stiffness·nnᵀ with n = (−1, slope·g)."""

    e: Array
    image: Array
    inner: Inner
    metrics: list[Metric]
    weight: Array
    relief: Array
    g: Array
    slope: Array
    stiffness: Array

    def point(self) -> Array:
        return self.e

    def gradient(self) -> Array:
        return self.image

    def _inverse(self, z: Array) -> Array:
        return self.inner.apply(self.metrics, "inverse_hessian", z) / self.weight

    def _terms(self, inverse: bool) -> tuple[Array, Array]:
        """(V, σ), such that H is the inner part plus Σ σvvᵀ; and likewise H⁻¹."""
        g, one = self.g, xp.full_like(self.slope, 1)
        if not inverse:
            normal = xp.sqrt(self.stiffness) * headed(-one, self.slope * g)
            return xp.stack([normal, headed(0 * one, xp.sqrt(self.relief) * g)]), xp.stack(
                [one, -one]
            )
        along = xp.dot(g, k := self._inverse(g))
        rest = xp.maximum(1 - self.relief * along, xp.eps(k))
        soft = xp.sqrt(self.relief / rest) * headed(self.slope * along, k)
        return xp.stack([headed(self.stiffness**-0.5, 0 * k), soft]), xp.stack([one, one])

    def _outer_part(self, u: Array, inverse: bool) -> Array:
        terms = zip(*self._terms(inverse), strict=True)
        return sum(sign * xp.dot(row, u) * row for row, sign in terms)

    def hessian(self, u: Array) -> Array:
        own = self.weight * self.inner.apply(self.metrics, "hessian", u[..., 1:])
        return headed(0 * self.slope, own) + self._outer_part(u, inverse=False)

    def inverse_hessian(self, z: Array) -> Array:
        x = self._inverse(z[..., 1:] + z[..., :1] * self.slope * self.g)
        return headed(self.slope * xp.dot(self.g, x), x) + self._outer_part(z, inverse=True)

    def halves(self, vectors: Array, inverse: bool) -> tuple[Array, Array]:
        if inverse:
            return super().halves(vectors, inverse)
        pairs = zip(self.metrics, self.inner.pieces(vectors[..., 1:]), strict=True)
        left, right = map(
            self.inner.join, zip(*(m.halves(v, False) for m, v in pairs), strict=True)
        )
        rows, signs = self._terms(inverse)
        sides = xp.concatenate([xp.dot(row, vectors) for row in rows])
        left = xp.concatenate([self.weight * left, sides * signs[..., 0].T])
        return left, xp.concatenate([right, sides])

    def entries(self, positions: Array, inverse: bool) -> Array:
        stacks = self.inner.cone.stacks
        if not len(stacks) == stacks[0].count == 1:
            return super().entries(positions, inverse)
        own = self.metrics[0].entries(xp.maximum(positions - 1, 0), inverse)
        rows, signs = (part.transpose(1, 2, 0) for part in self._terms(inverse))
        rows, weight = xp.take_each(rows, positions), self.weight[..., None]
        terms, within = (signs * rows) @ rows.mT, xp.outer(positions > 0, positions > 0)
        if not inverse:
            return xp.where(within, weight * own, 0) + terms
        # u follows x along ∇φ.
        edge = xp.take_each(self.inverse_hessian(headed(1 + 0 * self.slope, 0 * self.g)), positions)
        edges = xp.where(positions[..., None] == 0, edge[:, None], edge[..., None])
        return xp.where(within, own / weight + terms, edges)

    def approximation(self) -> Terms:
        inner, (rows, signs), dim = self.inner, self._terms(inverse=False), self.e.shape[-1]
        diagonals, terms, kinds = [], [rows], [signs]
        for start, metric in zip(inner.cone.starts, self.metrics, strict=True):
            own, rows, signs = metric.approximation()
            diagonals.append(own)
            if len(rows):
                rows = rows.reshape(len(rows), inner.count, -1, rows.shape[-1]).swapaxes(0, 1)
                apart = each(functools.partial(spread, start=1 + start, width=dim), rows)
                terms.append(xp.sqrt(self.weight) * apart.swapaxes(0, 1))
                kinds.append(
                    signs.reshape(len(signs), inner.count, -1).mT.reshape(-1, inner.count, 1)
                )
        diagonal = headed(0 * self.slope, self.weight * inner.join(diagonals))
        return diagonal, xp.concatenate(terms, 0), xp.concatenate(kinds, 0)


def parted(v: Array) -> tuple[Array, Array]:
    """u and x."""
    return v[..., :1], v[..., 1:]
