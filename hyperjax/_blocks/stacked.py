"""Any cone as a product of stacks of like blocks, so that a program's size ignores their number."""

import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, has_tracer, namespace, record, static
from hyperjax._backend.reductions import halved
from hyperjax._backend.sparse import Sparse, identity, ranges, selection
from hyperjax._blocks.base import Block
from hyperjax._blocks.frame import Frame, SoftMin, soft_weights
from hyperjax._blocks.metric import Metric

# A `Cone`, which is built on this package.
Cone: TypeAlias = Any


def over_blocks(function: Callable[..., Any], count: int, *arguments: Any) -> Any:
    """`vmap` over a stack. A stack of one is unwrapped, which keeps `cond` a real branch."""
    if count > 1:
        return jax.vmap(function, axis_size=count)(*arguments)
    result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)


@record
class Stack:
    """`count` blocks of one structure. Each leaf of `block` has them along its first axis."""

    block: Block
    count: int = static()

    @property
    def size(self) -> int:
        return self.count * self.block.dim

    def direction(self) -> Array:
        if self.block.fixed_direction or not jax.tree.leaves(self.block):
            return np.tile(np.asarray(self.block.direction, float), self.count)
        if has_tracer(self.block):
            own = over_blocks(lambda b: jnp.asarray(b.direction, float), self.count, self.block)
            return own.ravel()
        blocks = (jax.tree.map(operator.itemgetter(k), self.block) for k in range(self.count))
        return np.concatenate([np.asarray(block.direction, float) for block in blocks])


@record
class StackedCone:
    """The product of the stacks."""

    stacks: tuple[Stack, ...]

    @property
    def dim(self) -> int:
        return sum(stack.size for stack in self.stacks)

    @property
    def degree(self) -> int:
        return sum(stack.count * stack.block.degree for stack in self.stacks)

    @property
    def general_weight(self) -> float:
        """What multiplies the barrier of a general block, so that those get half the gap or more.

        Beside thousands of bounds it would get almost none. It would be pressed against its curved
        boundary, where steps are short and p has few digits left.
        """
        general = sum(s.count * s.block.degree for s in self.stacks if not s.block.standard)
        return max((self.degree - general) // general, 1) if general else 1

    @property
    def parameter(self) -> float:
        """ν, the degree of the weighted barrier."""
        pairs = zip(self.weights(), self.stacks, strict=True)
        return sum(float(own.sum()) * stack.block.degree for own, stack in pairs)

    def weights(self) -> list[Array]:
        """Of each stack's blocks. Single precision widens no trace."""
        weight = self.general_weight
        return [
            np.full(s.count, 1 if s.block.standard else weight, np.float32) for s in self.stacks
        ]

    @property
    def starts(self) -> list[int]:
        """The first row of each stack."""
        return list(itertools.accumulate((stack.size for stack in self.stacks[:-1]), initial=0))

    @property
    def invertible(self) -> bool:
        return all(stack.block.inverse_ratio for stack in self.stacks)

    @property
    def standard(self) -> bool:
        return all(stack.block.standard for stack in self.stacks)

    @property
    def hyperbolic(self) -> bool:
        return all(stack.block.hyperbolic for stack in self.stacks)

    @property
    def hessian_cost(self) -> float:
        return sum(stack.count * stack.block.hessian_cost for stack in self.stacks)

    @property
    def gradient_cost(self) -> float:
        return sum(stack.count * stack.block.gradient_cost for stack in self.stacks)

    @property
    def scaling_cost(self) -> float:
        return sum(stack.count * stack.block.scaling_cost for stack in self.stacks)

    @property
    def projection_cost(self) -> float:
        return sum(stack.count * stack.block.projection_cost for stack in self.stacks)

    def pieces(self, vector: Array) -> list[Array]:
        """One array of shape (count, dim) for each stack."""
        return [
            vector[start : start + stack.size].reshape(stack.count, -1)
            for start, stack in zip(self.starts, self.stacks, strict=True)
        ]

    def by_block(self, values: Array, reduction: str) -> Array:
        """Each row gets its block's "sum", "min" or "max". A row of an orthant is a block."""
        if all(stack.block.separable for stack in self.stacks):
            return values
        xp, pieces = namespace(values), []
        for stack, piece in zip(self.stacks, self.pieces(values), strict=True):
            if not stack.block.separable:
                own = getattr(halved(piece, reduction), reduction)(axis=1)
                piece = xp.broadcast_to(own[:, None], piece.shape)
            pieces.append(piece.ravel())
        return xp.concatenate(pieces) if len(pieces) > 1 else pieces[0]

    def over(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(block, *own)` on every block; one result for each stack.

        An argument is a whole vector, or a list with one entry for each stack.
        """
        columns = (each if isinstance(each, list) else self.pieces(each) for each in arguments)
        rows = zip(self.stacks, *columns, strict=True)
        return [over_blocks(function, stack.count, stack.block, *rest) for stack, *rest in rows]

    def direction(self) -> Array:
        """In NumPy, unless the cone's own numbers are traced."""
        pieces = [stack.direction() for stack in self.stacks]
        return namespace(pieces).concatenate(pieces)

    def trace(self) -> Array:
        """∇log p at the direction."""
        direction = jax.lax.optimization_barrier(jnp.asarray(self.direction()))
        return join(self.over(lambda block, e: block.trace(e), direction))

    def smallest(self, u: Array, e: Array) -> Array:
        """λ_min(u), relative to e."""
        return jnp.min(join(self.over(lambda block, *own: block.smallest(*own), u, e)))

    def frame(self, e: Array) -> "StackedFrame":
        return StackedFrame(self, e, tuple(self.over(lambda block, point: block.frame(point), e)))


def stack_cone(cone: Cone) -> tuple[StackedCone, Sparse]:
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


def _kind(cone: Cone) -> Any:
    if cone._block.separable:
        return None
    leaves, structure = jax.tree.flatten(cone)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def _stack(cones: list[Cone]) -> Stack:
    first = cones[0]
    if first._block.separable:
        return stack_of(first._widened(sum(cone.dim for cone in cones)))
    if jax.tree.leaves(first):
        first = jax.tree.map(lambda *same: namespace(same).stack(same), *cones)
    return stack_of(first, len(cones))


def stack_of(cone: Cone, count: int = 1) -> Stack:
    """Any leaves of the cone have the blocks along their first axis already."""
    return Stack(cone._block(cone), count)


def spread(rows: Array, start: int, width: int) -> Array:
    """A stack's rows, each block's at its own place in a vector of this width."""
    count, _, dim = rows.shape
    apart = rows[:, :, None] * jnp.eye(count, dtype=rows.dtype)[:, None, :, None]
    return jnp.pad(apart.reshape(-1, count * dim), ((0, 0), (start, width - start - count * dim)))


def join(pieces: Any) -> Array:
    return jnp.concatenate([piece.ravel() for piece in pieces])


@record
class StackedMetric:
    """The metrics of all blocks, with the operations of `Metric` on whole vectors."""

    cone: StackedCone
    point: Array
    frames: tuple[Metric, ...]

    def each(self, function: Callable[..., Any], *vectors: Array) -> list[Any]:
        """`function(frame, *pieces)` on every block; one result for each stack."""
        columns = zip(self.cone.stacks, self.frames, *map(self.cone.pieces, vectors), strict=True)
        return [over_blocks(function, stack.count, *rest) for stack, *rest in columns]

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
        return jnp.min(join(self.each(lambda frame, piece: frame.min_eigenvalue(piece), u)))

    def soft_min(self, u: Array, mu: Array) -> SoftMin:
        return combine(self.each(lambda frame, piece: frame.soft_min(piece, mu), u), mu)

    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        return combine(self.each(lambda frame, piece: frame.rough_soft_min(piece, mu), u), mu)

    def barrier(self, s: Array) -> tuple[Array, Array]:
        values, gradients = zip(*self.each(lambda frame, p: frame.barrier(p), s), strict=True)
        return jnp.sum(join(values)), join(gradients)

    def contains(self, s: Array) -> Array:
        return jnp.all(join(self.each(lambda frame, piece: frame.contains(piece), s)))

    def certifies(self, z: Array, u: Array) -> Array:
        return jnp.all(join(self.each(lambda frame, *pair: frame.certifies(*pair), z, u)))


def combine(parts: list[SoftMin], mu: Array) -> SoftMin:
    """Proposition 3.2: the gradient of a product is a convex combination of its blocks'."""
    value, weights = soft_weights(join(part.value for part in parts), mu)
    shares = jnp.split(weights, np.cumsum([part.value.size for part in parts[:-1]], dtype=int))
    gradient = join(w[:, None] * part.gradient for w, part in zip(shares, parts, strict=True))
    return SoftMin(jnp.min(join(part.smallest for part in parts)), value, gradient)
