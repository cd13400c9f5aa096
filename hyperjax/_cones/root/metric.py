"""The inner blocks of a stack of root cones taken as one, and the metric built on their metrics.

A root cone's vector is (u, x), with the *head* u at most φ(x). x lies in the *inner cone*, whose
polynomial p has the degree d, and φ is p^(1/d), scaled to 1 at the direction. g is ∇log p(x), so
that ∇φ = (φ/d)·g.

The inner cone is itself a product of stacks. A *whole* vector has a row for each root cone. Its
*pieces* are one array for each inner stack, with a row for each block of each root cone.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax

from hyperjax._arrays import xp
from hyperjax._arrays.trees import (
    Array,
    Indices,
    Mask,
    Matrix,
    Scalar,
    Vector,
    has_tracer,
    record,
    static,
)
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.metric import Metric, Terms
from hyperjax._cones.interface.stacked import Stack, StackedCone, spread
from hyperjax._platform.loops import each


def split_head(v: Vector) -> tuple[Scalar, Vector]:
    """Return the u and the x of the vectors (u, x)."""
    return v[..., :1], v[..., 1:]


def with_head(u: Scalar, x: Vector) -> Vector:
    """Return the vectors (u, x). u is broadcast over any further axes of x."""
    return xp.concatenate([xp.broadcast_to(u, (*x.shape[:-1], 1)), x])


@record
class InnerBlocks:
    """The inner cones of `count` root cones. Each inner stack holds the blocks of all of them."""

    cone: StackedCone  # its leaves have the axes (root cones, blocks of one root cone, …)
    count: int = static()

    @functools.cached_property
    def degree(self) -> int:
        """d."""
        return self.cone.degree

    def blocks(self) -> list[Block]:
        """Return each inner stack's block, with the first two axes of its leaves merged.

        Concrete ones are cached, since a general cone's compiled program is found by its identity.
        """
        merged = vars(self.cone).get("_merged")
        if merged is None:
            blocks = [stack.block for stack in self.cone.stacks]
            merged = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), blocks)
            if not has_tracer(merged):
                vars(self.cone)["_merged"] = merged
        return merged

    def pieces(self, x: Vector) -> list[Vector]:
        """Split whole vectors into their pieces."""
        return [v.reshape(*v.shape[:-3], -1, v.shape[-1]) for v in self.cone.pieces(x)]

    def join(self, pieces: Iterable[Array]) -> Vector:
        """Join pieces into one row for each root cone. They may hold vectors, or numbers."""
        return xp.concatenate([v.reshape(*v.shape[:-2], self.count, -1) for v in pieces])

    def repeated(self, numbers: Scalar) -> list[Scalar]:
        """Return pieces that repeat each root cone's number for each of its blocks."""
        return [numbers.repeat(stack.count, axis=-2) for stack in self.cone.stacks]

    def over(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return `function(block, *pieces)` for each inner stack.

        An argument that is a list has an item for each stack already. Any other is a whole vector.
        """
        by_stack = [
            argument if isinstance(argument, list) else self.pieces(argument)
            for argument in arguments
        ]
        return list(map(function, self.blocks(), *by_stack))

    def apply(self, owners: Iterable[Any], method: str, *vectors: Vector) -> Vector:
        """Call the named method of each stack's owner on its pieces, and join the results.

        The owners are one local, metric or face for each inner stack.
        """
        by_stack = zip(owners, *map(self.pieces, vectors), strict=True)
        return self.join(getattr(owner, method)(*pieces) for owner, *pieces in by_stack)

    def all(self, flags: Iterable[Mask]) -> Mask:
        """Return for each root cone whether the flags of all its blocks are true."""
        return self.join(flags).all(axis=-1, keepdims=True)

    def direction(self) -> Vector:
        by_stack = zip(self.blocks(), self.cone.stacks, strict=True)
        return self.join(
            Stack(block, self.count * stack.count).direction() for block, stack in by_stack
        )

    def log_p(self, x: Vector) -> Scalar:
        """Return log p(x) up to a constant. Each block is taken at length 1, to stay in range."""

        def of_block(block: Block, x: Vector) -> Scalar:
            size = xp.constant(xp.norm(x))
            return block.log_p(x / size) + block.degree * xp.log(size)

        return xp.total(self.join(self.over(of_block, x)))

    def phi(self, x: Vector) -> Scalar:
        """Return φ(x). One call takes x and the direction, so that a trace holds log p once."""
        logs = self.log_p(xp.stack([x, xp.broadcast_to(self.direction(), x.shape)]))
        return xp.exp((logs[0] - logs[1]) / self.degree)


def inner_term_count(cone: StackedCone) -> int:
    """Return how many terms the approximations of one inner cone's blocks have in all."""
    return sum(stack.count * stack.block.approximation_rank for stack in cone.stacks)


@record
class RootMetric(Metric):
    """The form that both the barrier's Hessian and the scaling have. With n = (−1, ∇φ), it is

        H = M on x alone, plus normal_weight·nnᵀ,    M = inner_weight·(inner metric) − downdate·ggᵀ.

    u occurs only in the last term, so it is eliminated at once. H⁻¹ maps (w, z) to
    (∇φ·x + w/normal_weight, x), with x = M⁻¹(z + w∇φ). Sherman and Morrison's formula gives M⁻¹.
    """

    e: Vector
    image_of_e: Vector  # H e
    inner: InnerBlocks
    metrics: list[Metric]  # one for each inner stack
    inner_weight: Scalar
    downdate: Scalar
    g: Vector
    phi_over_d: Scalar  # so ∇φ is this times g
    normal_weight: Scalar

    def point(self) -> Vector:
        return self.e

    def gradient(self) -> Vector:
        return self.image_of_e

    def _solve_inner(self, z: Vector) -> Vector:
        """Apply the inverse of M without its downdate."""
        return self.inner.apply(self.metrics, "inverse_hessian", z) / self.inner_weight

    def _rank_two_terms(self, inverse: bool) -> tuple[Array, Array]:
        """Return two rows v and their signs σ, along the first axis.

        H is the part from the inner metric plus Σσvvᵀ, and with `inverse` so is H⁻¹.
        """
        g = self.g
        one = xp.full_like(self.phi_over_d, 1)
        if not inverse:
            normal_row = xp.sqrt(self.normal_weight) * with_head(-one, self.phi_over_d * g)
            downdate_row = with_head(0 * one, xp.sqrt(self.downdate) * g)
            return xp.stack([normal_row, downdate_row]), xp.stack([one, -one])

        solved_g = self._solve_inner(g)
        g_square = xp.dot(g, solved_g)
        # Sherman and Morrison's denominator is positive if M is definite, but for rounding.
        denominator = xp.maximum(1 - self.downdate * g_square, xp.eps(solved_g))
        lifted_g = with_head(self.phi_over_d * g_square, solved_g)
        downdate_row = xp.sqrt(self.downdate / denominator) * lifted_g
        head_row = with_head(self.normal_weight**-0.5, 0 * solved_g)
        return xp.stack([head_row, downdate_row]), xp.stack([one, one])

    def _times_rank_two(self, u: Vector, inverse: bool) -> Vector:
        rows, signs = self._rank_two_terms(inverse)
        return sum(sign * xp.dot(row, u) * row for row, sign in zip(rows, signs, strict=True))

    def hessian(self, u: Vector) -> Vector:
        inner_image = self.inner_weight * self.inner.apply(self.metrics, "hessian", u[..., 1:])
        return with_head(0 * self.phi_over_d, inner_image) + self._times_rank_two(u, inverse=False)

    def inverse_hessian(self, z: Vector) -> Vector:
        x = self._solve_inner(z[..., 1:] + z[..., :1] * self.phi_over_d * self.g)
        u = self.phi_over_d * xp.dot(self.g, x)
        return with_head(u, x) + self._times_rank_two(z, inverse=True)

    def halves(self, vectors: Array, inverse: bool) -> tuple[Array, Array]:
        """For H these are the inner metrics' halves, with an entry more for each of the terms."""
        if inverse:
            return super().halves(vectors, inverse)
        by_stack = zip(self.metrics, self.inner.pieces(vectors[..., 1:]), strict=True)
        inner_halves = (metric.halves(piece, False) for metric, piece in by_stack)
        left, right = map(self.inner.join, zip(*inner_halves, strict=True))
        rows, signs = self._rank_two_terms(inverse)
        along_rows = xp.concatenate([xp.dot(row, vectors) for row in rows])
        left = xp.concatenate([self.inner_weight * left, along_rows * signs[..., 0].T])
        return left, xp.concatenate([right, along_rows])

    def entries(self, positions: Indices, inverse: bool) -> Matrix:
        """If the inner cone is one block, its entries are read without forming the whole matrix.

        Position 0 is the head, and position i is the inner block's i − 1.
        """
        stacks = self.inner.cone.stacks
        if not len(stacks) == stacks[0].count == 1:
            return super().entries(positions, inverse)
        inner_entries = self.metrics[0].entries(xp.maximum(positions - 1, 0), inverse)
        weight = self.inner_weight[..., None]
        rows, signs = (part.transpose(1, 2, 0) for part in self._rank_two_terms(inverse))
        rows = xp.take_each(rows, positions)
        rank_two = (signs * rows) @ rows.mT
        is_in_x = xp.outer(positions > 0, positions > 0)
        if not inverse:
            return xp.where(is_in_x, weight * inner_entries, 0) + rank_two

        # In H⁻¹ the head follows x along ∇φ, so its row and column take a product of their own.
        head_unit = with_head(1 + 0 * self.phi_over_d, 0 * self.g)
        head_column = xp.take_each(self.inverse_hessian(head_unit), positions)
        border = xp.where(positions[..., None] == 0, head_column[:, None], head_column[..., None])
        return xp.where(is_in_x, inner_entries / weight + rank_two, border)

    def approximation(self) -> Terms:
        """Return this metric's two terms, with the diagonals and the terms of all inner blocks.

        An inner block's term becomes a row of the root cone's width, which is zero off that block.
        """
        inner = self.inner
        dim = self.e.shape[-1]
        rows, signs = self._rank_two_terms(inverse=False)
        all_rows = [rows]
        all_signs = [signs]
        diagonals = []
        for start, metric in zip(inner.cone.starts, self.metrics, strict=True):
            diagonal, rows, signs = metric.approximation()
            diagonals.append(diagonal)
            if len(rows):
                # The rows take the shape (root cones, terms, blocks of one root cone, block's dim).
                rows = rows.reshape(len(rows), inner.count, -1, rows.shape[-1]).swapaxes(0, 1)
                wide_rows = each(functools.partial(spread, start=1 + start, width=dim), rows)
                all_rows.append(xp.sqrt(self.inner_weight) * wide_rows.swapaxes(0, 1))
                signs = signs.reshape(len(signs), inner.count, -1)
                all_signs.append(signs.mT.reshape(-1, inner.count, 1))
        diagonal = with_head(0 * self.phi_over_d, self.inner_weight * inner.join(diagonals))
        return diagonal, xp.concatenate(all_rows, 0), xp.concatenate(all_signs, 0)
