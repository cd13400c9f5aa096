"""The sparse projector: a factorisation on the host, reached through a callback.

A block whose rows touch few unknowns is multiplied out into GᵀHG. The other rows of G stay as
borders, with H⁻¹ as a diagonal plus low-rank terms or whole, so that they fill nothing in.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, record, static
from hyperjax._backend.operators import Operator, values_of
from hyperjax._backend.sparse import Pattern
from hyperjax._blocks.barrier import Barrier
from hyperjax._blocks.metric import Metric
from hyperjax._blocks.stacked import Stack, StackedCone, StackedMetric, over_blocks
from hyperjax._projectors.base import Projector, Saddle, balance
from hyperjax._projectors.host import HostSystem

_MOST_ENTRIES_MULTIPLIED_OUT = 12


@record
class SparseProjector(Projector):
    host: HostSystem = static()
    bordered: tuple[bool, ...] = static()
    ticket: Array = None

    def with_ticket(self, ticket: Array) -> "SparseProjector":
        return replace(self, ticket=ticket)

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        caution: Array,
        P: Operator | None = None,
    ) -> Saddle:
        parts = [
            over_blocks(_numbers_of(stack, bordered), stack.count, frames)
            for stack, frames, bordered in zip(
                frame.cone.stacks, frame.frames, self.bordered, strict=True
            )
        ]
        matrices = [values_of(matrix) for matrix in (A, G, P) if matrix is not None]
        ticket = 0 * caution if self.ticket is None else self.ticket
        numbers = [balance(frame), caution, ticket, *matrices, *jax.tree.leaves(parts)]
        return _SparseFactor(jnp.concatenate([jnp.ravel(part) for part in numbers]), self.host)


def _numbers_of(stack: Stack, bordered: bool) -> Callable[[Metric], Array]:
    if bordered and stack.block.split_rank is not None:
        return lambda frame: frame.split(inverse=True)
    return lambda frame: frame.entries(jnp.arange(stack.block.dim), inverse=bordered)


@record
class _SparseFactor(Saddle):
    """The numbers of the matrix. The host remembers the factors that belong to them."""

    numbers: Array
    host: HostSystem = static()

    def solve(self, gradient: Array, residual: Array) -> tuple[Array, Array]:
        right = jnp.concatenate([gradient, residual])
        both = jax.lax.platform_dependent(
            self.numbers, right, cpu=self._in_place, default=self._by_copy
        )
        return both[: gradient.size], both[gradient.size :]

    def _in_place(self, numbers: Array, right: Array) -> Array:
        """On a CPU, `pure_callback` can deadlock, as its copies need the thread that it runs on."""
        try:
            from jax.experimental.buffer_callback import buffer_callback
        except ImportError:  # it is experimental, and may move
            return self._by_copy(numbers, right)
        shape = jax.ShapeDtypeStruct(right.shape, right.dtype)
        return buffer_callback(self.host.fill, shape, vmap_method="sequential")(numbers, right)

    def _by_copy(self, numbers: Array, right: Array) -> Array:
        """This callback runs on a thread where x64 may be off, so floats cross as raw words."""
        solve, dtype, words = self.host.solve, right.dtype, _words(right)

        def on_words(*arrays: Array) -> Array:
            both = solve(*(np.asarray(array).view(dtype).ravel() for array in arrays))
            return both.view(np.uint32).reshape(both.size, -1)

        shape = jax.ShapeDtypeStruct(words.shape, words.dtype)
        words = jax.pure_callback(on_words, shape, _words(numbers), words, vmap_method="sequential")
        return jax.lax.bitcast_convert_type(words, dtype).reshape(right.shape)


def _words(vector: Array) -> Array:
    return jax.lax.bitcast_convert_type(vector, jnp.uint32).reshape(vector.size, -1)


def plan_sparse(
    A: Pattern, G: Pattern, P: Pattern, cone: StackedCone
) -> tuple[SparseProjector, float]:
    """The projector, and how many entries its matrix has before any fill."""
    lengths = np.bincount(G.rows, minlength=G.shape[0])
    bordered, entries = [], float(A.rows.size + G.rows.size + P.rows.size + sum(A.shape))
    for stack, piece in zip(cone.stacks, cone.pieces(lengths), strict=True):
        touched = np.maximum(np.minimum(piece.sum(axis=1), G.shape[1]), stack.block.dim)
        small = isinstance(stack.block, Barrier)
        splits = small or stack.block.split_rank is not None
        bordered.append(
            stack.block.separable or (splits and touched.max() > _MOST_ENTRIES_MULTIPLIED_OUT)
        )
        width = stack.block.dim if small else max(1 + (stack.block.split_rank or 0), 3)
        entries += width * stack.size if bordered[-1] else float(np.sum(touched.astype(float) ** 2))
    blocks = tuple(
        (stack.count, stack.block.dim, stack.block.split_rank if border else None, bool(border))
        for stack, border in zip(cone.stacks, bordered, strict=True)
    )
    return SparseProjector(HostSystem(A, G, P, blocks), tuple(map(bool, bordered))), entries
