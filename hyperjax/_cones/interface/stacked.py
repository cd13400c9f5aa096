"""Any cone as a product of stacks of like blocks, so that a program's size ignores their number."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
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
        return self.count * self.block.dim

    def direction(self) -> Array:
        block = self.block
        if block.fixed_direction or not jax.tree.leaves(block):
            return np.tile(np.asarray(block.direction, float), (self.count, 1))
        return xp.broadcast_to(block.direction, (self.count, block.dim))


@record
class StackedCone:
    """The product of the stacks."""

    stacks: tuple[Stack, ...]

    @functools.cached_property
    def dim(self) -> int:
        return sum(stack.size for stack in self.stacks)

    @functools.cached_property
    def degree(self) -> int:
        return sum(stack.count * stack.block.degree for stack in self.stacks)

    @functools.cached_property
    def general_weight(self) -> float:
        """What multiplies the barrier of a general block, so that those get half the gap or more.

        Beside thousands of bounds it would get almost none. It would be pressed against its curved
        boundary, where steps are short and p has few digits left.
        """
        general = sum(s.count * s.block.degree for s in self.stacks if not s.block.standard)
        return max((self.degree - general) // general, 1) if general else 1

    @functools.cached_property
    def parameter(self) -> float:
        """ν, the degree of the weighted barrier."""
        pairs = zip(self.weights, self.stacks, strict=True)
        return sum(own * stack.count * stack.block.degree for own, stack in pairs)

    @functools.cached_property
    def weights(self) -> list[float]:
        """Of each stack's barrier."""
        return [1.0 if s.block.standard else float(self.general_weight) for s in self.stacks]

    @functools.cached_property
    def starts(self) -> list[int]:
        """The first row of each stack."""
        return list(itertools.accumulate((stack.size for stack in self.stacks[:-1]), initial=0))

    @property
    def invertible(self) -> bool:
        return all(stack.block.costs.inverse_ratio for stack in self.stacks)

    @functools.cached_property
    def standard(self) -> bool:
        return all(stack.block.standard for stack in self.stacks)

    @property
    def has_projection(self) -> bool:
        return all(stack.block.has_projection for stack in self.stacks)

    @functools.cached_property
    def polyhedral(self) -> bool:
        return all(stack.block.separable for stack in self.stacks)

    @property
    def hyperbolic(self) -> bool:
        return all(stack.block.hyperbolic for stack in self.stacks)

    @functools.cached_property
    def costs(self) -> Costs:
        """The sums over all blocks. The inverse's ratio is the worst one."""
        counted = [(stack.count, stack.block.costs) for stack in self.stacks]
        return Costs(
            hessian=sum(count * costs.hessian for count, costs in counted),
            gradient=sum(count * costs.gradient for count, costs in counted),
            scaling=sum(count * costs.scaling for count, costs in counted),
            projection=sum(count * costs.projection for count, costs in counted),
            floats_held=sum(count * costs.floats_held for count, costs in counted),
            inverse_ratio=max(costs.inverse_ratio or 1 for _, costs in counted),
        )

    def pieces(self, vector: Array) -> list[Array]:
        """One array of shape (count, dim) for each stack, after any further axes."""
        leading_axes = vector.shape[:-1]
        if not self.stacks[1:]:
            return [vector.reshape(leading_axes + self._spans[0][1])]
        return [vector[..., rows].reshape(leading_axes + shape) for rows, shape in self._spans]

    @functools.cached_property
    def _spans(self) -> list[tuple[slice, tuple[int, int]]]:
        pairs = zip(self.starts, self.stacks, strict=True)
        return [(slice(at, at + stack.size), (stack.count, stack.block.dim)) for at, stack in pairs]

    def by_block(self, values: Array, reduction: str) -> Array:
        """Each row gets its block's "sum", "min" or "max". A row of an orthant is a block."""
        if self.polyhedral:
            return values
        pieces = []
        for stack, piece in zip(self.stacks, self.pieces(values), strict=True):
            if not stack.block.separable:
                own = getattr(xp.halved(piece, reduction), reduction)(axis=1)
                piece = xp.broadcast_to(own[:, None], piece.shape)
            pieces.append(piece.ravel())
        return xp.concatenate(pieces)

    def over(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(block, *own)` for each stack.

        An argument is a whole vector, or a list with one entry for each stack.
        """
        columns = [each if isinstance(each, list) else self.pieces(each) for each in arguments]
        return list(map(function, [stack.block for stack in self.stacks], *columns))

    def direction(self) -> Array:
        """In NumPy, unless the cone's own numbers are traced."""
        return join(stack.direction() for stack in self.stacks)

    def trace(self) -> Array:
        """∇log p at the direction."""
        return join(self.over(lambda block, e: block.trace(e), self.direction()))

    def smallest(self, u: Array, e: Array) -> Array:
        """λ_min(u), relative to e."""
        return xp.lowest(join(self.over(lambda block, *own: block.smallest(*own), u, e)))

    def frame(self, e: Array) -> "StackedFrame":
        return StackedFrame(self, e, tuple(self.over(lambda block, point: block.frame(point), e)))


def separable_rows(cone: StackedCone) -> Array:
    return np.repeat([s.block.separable for s in cone.stacks], [s.size for s in cone.stacks])


def stack_cone(cone: Stackable) -> tuple[StackedCone, Sparse]:
    """The stacked cone K and the map T for which `cone` is {x : T x ∈ K}."""
    blocks, linear_map = cone._lower()
    if len(blocks) == 1:
        return StackedCone((_stack(list(blocks)),)), linear_map or identity(cone.dim)
    sizes = np.array([block.dim for block in blocks])
    starts = np.cumsum(sizes) - sizes
    kinds = {key: _kind(block) for key, block in {id(b): b for b in blocks}.items()}
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds.values()))}
    number_of = {key: numbers[kind] for key, kind in kinds.items()}
    labels = np.array([number_of[id(block)] for block in blocks])
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    stacks = tuple(_stack([blocks[index] for index in group]) for group in groups)
    reorder = selection(ranges(starts[order], sizes[order]), int(sizes.sum()))
    return StackedCone(stacks), reorder if linear_map is None else reorder @ linear_map


def _kind(cone: Stackable) -> Any:
    if cone._block.separable:
        return None
    leaves, structure = jax.tree.flatten(cone)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def _stack(cones: list[Stackable]) -> Stack:
    first = cones[0]
    if first._block.separable:
        return stack_of(first._widened(sum(cone.dim for cone in cones)))
    if jax.tree.leaves(first):
        first = jax.tree.map(lambda *same: xp.stack(same), *cones)
    return stack_of(first, len(cones))


def stack_of(cone: Stackable, count: int = 1) -> Stack:
    """Any leaves of the cone have the blocks along their first axis already."""
    return Stack(cone._block(cone), count)


def spread(rows: Array, start: int, width: int) -> Array:
    """A stack's terms, each block's at its own place in a vector of this width."""
    _, count, dim = rows.shape
    apart = rows[:, :, None] * xp.eye(count, rows)[..., None]
    return xp.pad(apart.reshape(-1, count * dim), ((0, 0), (start, width - start - count * dim)))


@record
class StackedMetric:
    """The metrics of all blocks, with the operations of `Metric` on whole vectors."""

    cone: StackedCone
    point: Array
    frames: tuple[Metric, ...]

    def each(self, function: Callable[..., Any], *vectors: Array) -> list[Any]:
        """`function(frame, *pieces)` for each stack."""
        return list(map(function, self.frames, *map(self.cone.pieces, vectors)))

    def gradient(self) -> Array:
        return join(self.each(lambda frame: frame.gradient()))

    def hessian(self, u: Array) -> Array:
        return join(self.each(lambda frame, piece: frame.hessian(piece), u))

    def inverse_hessian(self, z: Array) -> Array:
        return join(self.each(lambda frame, piece: frame.inverse_hessian(piece), z))

    def diagonal(self, inverse: bool) -> Array:
        return join(self.each(lambda frame: frame.diagonal(inverse)))


@record
class StackedFrame(StackedMetric):
    frames: tuple[Frame, ...]

    def min_eigenvalue(self, u: Array) -> Array:
        return xp.lowest(join(self.each(lambda frame, piece: frame.min_eigenvalue(piece), u)))

    def soft_min(self, u: Array, mu: Array) -> SoftMin:
        return combine(self.each(lambda frame, piece: frame.soft_min(piece, mu), u), mu)

    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        return combine(self.each(lambda frame, piece: frame.rough_soft_min(piece, mu), u), mu)

    def barrier(self, s: Array) -> tuple[Array, Array]:
        values, gradients = zip(*self.each(lambda frame, p: frame.barrier(p), s), strict=True)
        return join(values).sum(), join(gradients)

    def contains(self, s: Array) -> Array:
        return xp.every(join(self.each(lambda frame, piece: frame.contains(piece), s)))

    def may_cancel(self) -> bool:
        return any(frame.may_cancel() for frame in self.frames)

    def certifies(self, z: Array, u: Array) -> Array:
        return xp.every(join(self.each(lambda frame, *pair: frame.certifies(*pair), z, u)))


def combine(parts: list[SoftMin], mu: Array) -> SoftMin:
    """Proposition 3.2: the gradient of a product is a convex combination of its blocks'."""
    value = soft_weights(join(part.value for part in parts), mu)[0][0]
    gradient = join(xp.exp((value - part.value) / mu) * part.gradient for part in parts)
    total = join(xp.exp((value - part.value) / mu) for part in parts).sum()
    return SoftMin(join(part.smallest for part in parts).min(), value, gradient / total)
