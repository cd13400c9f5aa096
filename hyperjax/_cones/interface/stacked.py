"""Any cone as a product of stacks of like blocks, so that a program's size ignores their number.

A *stack* holds all the blocks of one kind and size, along the first axis of its arrays. A *whole
vector* has the entries of the first stack, block by block, then those of the second, and so on.
Its *piece* for a stack has the shape (count, dim). `stack_cone` makes the stacks, and the linear
map from a user's vector to a whole one.

All orthants merge into one stack of one long block. A block is *standard* if it is an orthant, a
second-order cone or a PSD cone, and else *general*.
"""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any, Protocol

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import (
    Array,
    Flag,
    Indices,
    Mask,
    Matrix,
    Scalar,
    Vector,
    record,
    static,
)
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.descriptions import DescribedCone
from hyperjax._cones.interface.frame import Frame, SoftMin, soft_weights
from hyperjax._cones.interface.metric import Metric
from hyperjax._linalg.sparse import Sparse, identity, ranges, selection


class Stackable(DescribedCone, Protocol):
    """What stacking reads of a public cone. `Cone` documents each of these."""

    @property
    def _block(self) -> Any:
        """The subclass of `Block` that takes this cone."""

    def _lower(self) -> tuple[tuple["Stackable", ...], Sparse | None]: ...

    def _widened(self, dim: int) -> "Stackable": ...


@record
class Stack:
    """`count` blocks of one structure. Each leaf of `block` has them along its first axis."""

    block: Block
    count: int = static()

    @property
    def size(self) -> int:
        """The number of its entries in a whole vector."""
        return self.count * self.block.dim

    def direction(self) -> Vector:
        """Each block's default interior point. It is NumPy's if no number of the cone enters it."""
        block = self.block
        if block.fixed_direction or not jax.tree.leaves(block):
            return np.tile(np.asarray(block.direction, float), (self.count, 1))
        return xp.broadcast_to(block.direction, (self.count, block.dim))


@record
class StackedCone:
    """The product of the stacks. Its methods take and return whole vectors."""

    stacks: tuple[Stack, ...]

    @functools.cached_property
    def dim(self) -> int:
        return sum(stack.size for stack in self.stacks)

    @functools.cached_property
    def degree(self) -> int:
        return sum(stack.count * stack.block.degree for stack in self.stacks)

    @functools.cached_property
    def general_weight(self) -> float:
        """The factor on each general block's barrier, which gives those over a third of the gap.

        On the central path, a block's share of the gap is proportional to its degree. So beside
        thousands of bounds, an unweighted general block would get almost none. It would be pressed
        against its curved boundary, where steps are short and p has few digits left.

        The factor is the standard blocks' degree over the general ones', rounded down, and at least
        1. An exact ratio would give them half of the gap. No caller needs a whole number.

        All general stacks share this one factor. The primal–dual line search reads it for the least
        product that it accepts. The subclass `_Unweighted`, in `primal_dual/centring.py`, sets it
        to 1. So `weights` and `parameter` must derive from it.
        """
        general_degree = sum(
            stack.count * stack.block.degree for stack in self.stacks if not stack.block.standard
        )
        if not general_degree:
            return 1
        standard_degree = self.degree - general_degree
        return max(standard_degree // general_degree, 1)

    @functools.cached_property
    def parameter(self) -> float:
        """ν, the degree of the weighted barrier."""
        weighted = zip(self.weights, self.stacks, strict=True)
        return sum(weight * stack.count * stack.block.degree for weight, stack in weighted)

    @functools.cached_property
    def weights(self) -> list[float]:
        """The factor on each stack's barrier.

        A block does not know it. The primal–dual method multiplies the μ that it aims at by it.
        """
        return [
            1.0 if stack.block.standard else float(self.general_weight) for stack in self.stacks
        ]

    @functools.cached_property
    def starts(self) -> list[int]:
        """The first row of each stack."""
        return list(itertools.accumulate((stack.size for stack in self.stacks[:-1]), initial=0))

    @property
    def invertible(self) -> bool:
        """Whether the metric of every block has an accurate inverse."""
        return all(stack.block.costs.inverse_ratio for stack in self.stacks)

    @functools.cached_property
    def standard(self) -> bool:
        return all(stack.block.standard for stack in self.stacks)

    @property
    def has_projection(self) -> bool:
        return all(stack.block.has_projection for stack in self.stacks)

    @functools.cached_property
    def polyhedral(self) -> bool:
        """Whether the whole cone is an orthant."""
        return all(stack.block.separable for stack in self.stacks)

    @property
    def hyperbolic(self) -> bool:
        return all(stack.block.hyperbolic for stack in self.stacks)

    @functools.cached_property
    def costs(self) -> Costs:
        """The sums over all blocks. The inverse's ratio is the worst one.

        A ratio of None counts as 1 here, so ask `invertible` whether the inverse is accurate.
        """
        counted = [(stack.count, stack.block.costs) for stack in self.stacks]
        return Costs(
            hessian=sum(count * costs.hessian for count, costs in counted),
            gradient=sum(count * costs.gradient for count, costs in counted),
            scaling=sum(count * costs.scaling for count, costs in counted),
            projection=sum(count * costs.projection for count, costs in counted),
            floats_held=sum(count * costs.floats_held for count, costs in counted),
            inverse_ratio=max(costs.inverse_ratio or 1 for _, costs in counted),
        )

    def pieces(self, vector: Vector) -> list[Vector]:
        """Cut a whole vector into a piece for each stack. Any leading axes stay in front."""
        leading_axes = vector.shape[:-1]
        if not self.stacks[1:]:  # a lone stack needs no slice
            _, shape = self._spans[0]
            return [vector.reshape(leading_axes + shape)]
        return [vector[..., rows].reshape(leading_axes + shape) for rows, shape in self._spans]

    @functools.cached_property
    def _spans(self) -> list[tuple[slice, tuple[int, int]]]:
        """For each stack, its rows of a whole vector and the shape of its piece."""
        return [
            (slice(start, start + stack.size), (stack.count, stack.block.dim))
            for start, stack in zip(self.starts, self.stacks, strict=True)
        ]

    def by_block(self, values: Vector, reduction: str) -> Vector:
        """Give each row its block's "sum", "min" or "max". A row of an orthant is a block.

        `values` is one whole vector, with no leading axes. `xp.halved` changes no result: it only
        lets a trace reduce in one kernel.
        """
        if self.polyhedral:
            return values
        pieces = []
        for stack, piece in zip(self.stacks, self.pieces(values), strict=True):
            if not stack.block.separable:
                reduced = getattr(xp.halved(piece, reduction), reduction)(axis=1)
                piece = xp.broadcast_to(reduced[:, None], piece.shape)
            pieces.append(piece.ravel())
        return xp.concatenate(pieces)

    def over(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Call `function(block, *its share of each argument)` for each stack, and list the results.

        An argument that is a list has one entry for each stack. Any other, a tuple included, is
        taken for a whole vector and cut into pieces. `xp.join` makes a whole vector of the results.
        """
        per_stack = [
            argument if isinstance(argument, list) else self.pieces(argument)
            for argument in arguments
        ]
        return list(map(function, [stack.block for stack in self.stacks], *per_stack))

    def direction(self) -> Vector:
        """The default interior point. It is NumPy's, unless the cone's numbers are traced."""
        return join(stack.direction() for stack in self.stacks)

    def trace(self) -> Vector:
        """∇log p at the direction. Its product with u is the sum of u's eigenvalues."""
        return join(self.over(lambda block, e: block.trace(e), self.direction()))

    def smallest(self, u: Vector, e: Vector) -> Scalar:
        """λ_min(u), relative to e."""
        return xp.lowest(join(self.over(lambda block, u, e: block.smallest(u, e), u, e)))

    def frame(self, e: Vector) -> "StackedFrame":
        frames = self.over(lambda block, point: block.frame(point), e)
        return StackedFrame(cone=self, point=e, frames=tuple(frames))


def separable_rows(cone: StackedCone) -> Mask:
    """Which rows of a whole vector belong to an orthant."""
    is_separable = [stack.block.separable for stack in cone.stacks]
    return np.repeat(is_separable, [stack.size for stack in cone.stacks])


def stack_cone(cone: Stackable) -> tuple[StackedCone, Sparse]:
    """Return the stacked cone K and the map T for which `cone` is {x : T x ∈ K}.

    The cone lowers itself to a list of blocks and a map. T is that map, followed by the permutation
    that brings like blocks together. Stacks come in the order of their first blocks, and the blocks
    of a stack keep their order.
    """
    blocks, linear_map = cone._lower()
    if len(blocks) == 1:
        return StackedCone((_stack_like_cones(list(blocks)),)), linear_map or identity(cone.dim)

    stack_numbers = _stack_numbers(blocks)
    order = np.argsort(stack_numbers, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(stack_numbers[order])) + 1)
    stacks = tuple(_stack_like_cones([blocks[index] for index in group]) for group in groups)

    sizes = np.array([block.dim for block in blocks])
    starts = np.cumsum(sizes) - sizes
    permutation = selection(ranges(starts[order], sizes[order]), int(sizes.sum()))
    return StackedCone(stacks), permutation if linear_map is None else permutation @ linear_map


def _stack_numbers(blocks: tuple[Stackable, ...]) -> Indices:
    """The stack that each block joins. A product may repeat one object, which is examined once."""
    distinct = {id(block): block for block in blocks}
    kind_by_id = {key: _kind(block) for key, block in distinct.items()}
    kinds_in_order = dict.fromkeys(kind_by_id.values())
    number_by_kind = {kind: number for number, kind in enumerate(kinds_in_order)}
    number_by_id = {key: number_by_kind[kind] for key, kind in kind_by_id.items()}
    return np.array([number_by_id[id(block)] for block in blocks])


def _kind(cone: Stackable) -> Hashable:
    """A key that is equal for cones that can share a stack: they differ only in their numbers."""
    if cone._block.separable:
        return None  # orthants merge, whatever their sizes
    leaves, structure = jax.tree.flatten(cone)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def _stack_like_cones(cones: list[Stackable]) -> Stack:
    """Make one stack of cones that have the same `_kind`."""
    first = cones[0]
    if first._block.separable:
        return stack_of(first._widened(sum(cone.dim for cone in cones)))
    if not jax.tree.leaves(first):
        return stack_of(first, len(cones))
    with_stacked_leaves = jax.tree.map(lambda *leaves: xp.stack(leaves), *cones)
    return stack_of(with_stacked_leaves, len(cones))


def stack_of(cone: Stackable, count: int = 1) -> Stack:
    """The stack of a cone whose leaves, if any, have `count` blocks along their first axis."""
    return Stack(cone._block(cone), count)


def spread(rows: Array, start: int, width: int) -> Matrix:
    """Write the low-rank terms of a stack's metric as whole vectors, one for each term and block.

    `rows` has the shape (rank, count, dim), and the stack begins at row `start`. The result has
    the shape (rank·count, width), and each of its rows is zero outside its block.
    """
    _, count, dim = rows.shape
    block_diagonal = rows[:, :, None] * xp.eye(count, rows)[..., None]  # (rank, count, count, dim)
    rows_after = width - start - count * dim
    return xp.pad(block_diagonal.reshape(-1, count * dim), ((0, 0), (start, rows_after)))


@record
class StackedMetric:
    """The block-diagonal matrix of all the metrics, with `Metric`'s operations on whole vectors."""

    cone: StackedCone
    point: Vector
    frames: tuple[Metric, ...]  # the metric of each stack

    def each(self, function: Callable[..., Any], *vectors: Vector) -> list[Any]:
        """Call `function(frame, *its piece of each vector)` for each stack."""
        return list(map(function, self.frames, *map(self.cone.pieces, vectors)))

    def gradient(self) -> Vector:
        return join(self.each(lambda frame: frame.gradient()))

    def hessian(self, u: Vector) -> Vector:
        return join(self.each(lambda frame, piece: frame.hessian(piece), u))

    def inverse_hessian(self, z: Vector) -> Vector:
        return join(self.each(lambda frame, piece: frame.inverse_hessian(piece), z))

    def diagonal(self, inverse: bool) -> Vector:
        return join(self.each(lambda frame: frame.diagonal(inverse)))


@record
class StackedFrame(StackedMetric):
    """The whole cone seen from `point`, with the operations of `Frame` on whole vectors."""

    frames: tuple[Frame, ...]

    def min_eigenvalue(self, u: Vector) -> Scalar:
        return xp.lowest(join(self.each(lambda frame, piece: frame.min_eigenvalue(piece), u)))

    def soft_min(self, u: Vector, mu: Scalar) -> SoftMin:
        per_stack = self.each(lambda frame, piece: frame.soft_min(piece, mu), u)
        return soft_min_of_product(per_stack, mu)

    def rough_soft_min(self, u: Vector, mu: Scalar) -> SoftMin:
        per_stack = self.each(lambda frame, piece: frame.rough_soft_min(piece, mu), u)
        return soft_min_of_product(per_stack, mu)

    def barrier(self, s: Vector) -> tuple[Scalar, Vector]:
        per_stack = self.each(lambda frame, piece: frame.barrier(piece), s)
        values, gradients = zip(*per_stack, strict=True)
        return join(values).sum(), join(gradients)

    def contains(self, s: Vector) -> Flag:
        return xp.every(join(self.each(lambda frame, piece: frame.contains(piece), s)))

    def may_cancel(self) -> bool:
        return any(frame.may_cancel() for frame in self.frames)

    def certifies(self, z: Vector, u: Vector) -> Flag:
        return xp.every(join(self.each(lambda frame, z, u: frame.certifies(z, u), z, u)))


def soft_min_of_product(per_stack: list[SoftMin], mu: Scalar) -> SoftMin:
    """Join the blocks' soft minima f̂_μ into the product's, by the paper's Proposition 3.2.

    The value is the soft minimum of the blocks' values. The gradient is a convex combination of
    their gradients, in which block i has the weight exp((value − valueᵢ)/μ). Those weights sum to 1
    but for rounding, which the last division takes out.
    """
    values, _ = soft_weights(join(soft.value for soft in per_stack), mu)
    value = values[0]  # its only entry
    gradient = join(xp.exp((value - soft.value) / mu) * soft.gradient for soft in per_stack)
    total_weight = join(xp.exp((value - soft.value) / mu) for soft in per_stack).sum()
    smallest = join(soft.smallest for soft in per_stack).min()
    return SoftMin(smallest, value, gradient / total_weight)
