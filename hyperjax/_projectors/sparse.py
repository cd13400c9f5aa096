"""The sparse projector: a factorisation on the host, which a trace reaches through a callback.

The rows of most blocks stay as a border, with H⁻¹ whole or as a diagonal plus low-rank terms, so
that they fill nothing in. PSD and black-box blocks are multiplied out into GᵀHG.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array, record, static
from hyperjax._backend.operators import Operator, values_of
from hyperjax._backend.sparse import Pattern
from hyperjax._backend.xp import join
from hyperjax._blocks.barrier import Barrier
from hyperjax._blocks.stacked import StackedCone, StackedMetric
from hyperjax._projectors.base import Projector, Saddle, balance
from hyperjax._projectors.host import HostSystem

# A second-order block up to this size is stored whole, which takes fewer entries than its terms.
_WHOLE = 4


@record
class SparseProjector(Projector):
    host: HostSystem = static()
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
        parts = [balance(frame), caution, 0 * caution if self.ticket is None else self.ticket]
        parts = [xp.stack(parts), *(values_of(M) for M in (A, G, P) if M is not None)]
        for (_, _, rank, bordered), metric in zip(self.host.blocks, frame.frames, strict=True):
            if rank is None:
                parts.append(-metric.matrix(True) if bordered else metric.matrix(False))
            else:
                diagonal, *terms = metric.split(inverse=True)
                parts += [-diagonal, *terms]
        return _SparseFactor(join(parts), self.host)


@record
class _SparseFactor(Saddle):
    """The numbers of the matrix. The host remembers the factors that belong to them."""

    numbers: Array
    host: HostSystem = static()

    @property
    def bordered(self) -> tuple[bool, ...]:  # type: ignore[override]
        return tuple(own[3] for own in self.host.blocks)

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        right = xp.concatenate([top, bottom])
        if xp.traced(self.numbers, right):
            calls = {"cpu": self._in_place, "default": self._by_copy}
            both = jax.lax.platform_dependent(self.numbers, right, **calls)
        else:
            both = self.host.solve(self.numbers, right, owned=True)
        return both[: top.size], both[top.size :]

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
    blocks, entries = [], float(A.rows.size + G.rows.size + P.rows.size + sum(A.shape))
    for stack, piece in zip(cone.stacks, cone.pieces(lengths), strict=True):
        block = stack.block
        rank = block.split_rank if block.separable or block.dim > _WHOLE else None
        bordered = block.split_rank is not None or isinstance(block, Barrier)
        blocks.append((stack.count, block.dim, rank, bordered))
        if bordered:
            entries += stack.size * (block.dim if rank is None else 1 + rank)
        else:
            touched = np.maximum(np.minimum(piece.sum(axis=1), G.shape[1]), block.dim)
            entries += float(np.sum(touched.astype(float) ** 2))
    return SparseProjector(HostSystem(A, G, P, tuple(blocks))), entries
