"""The sparse projector: a factorisation on the host, which a trace reaches through a callback.

The rows of most blocks stay as a border, with H⁻¹ whole or as a diagonal plus low-rank terms, so
that they fill nothing in. Black-box blocks are multiplied out into GᵀHG, and so are PSD blocks,
unless they are many and their rows are long.
"""

from dataclasses import replace

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.stacked import StackedCone, StackedMetric
from hyperjax._linalg.operators import Operator, values_of
from hyperjax._linalg.sparse import Pattern
from hyperjax._platform.callback import on_the_host
from hyperjax._projectors.base import Projector, Saddle, balance
from hyperjax._projectors.host import HostSystem

# A second-order block up to this size is stored whole, which takes fewer entries than its terms.
_WHOLE = 4
# Renegar's methods take no dz from the border, and a curved block's H⁻¹ keeps fewer digits than its
# H. So for them a block is multiplied out if it touches no more variables than this.
_MOST_MULTIPLIED_OUT = 12
# Multiplying out takes a term for each pair of an entry of G and one of H. Few blocks are better
# served by a dense projector.
_LONG_ROW, _MANY = 1.5, 8


@record
class SparseProjector(Projector):
    host: HostSystem = static()
    factor_id: Array = None

    def with_factor_id(self, factor_id: Array) -> "SparseProjector":
        return replace(self, factor_id=factor_id)

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Array,
        P: Operator | None = None,
    ) -> Saddle:
        parts = [
            balance(frame),
            regularisation_scale,
            0 * regularisation_scale if self.factor_id is None else self.factor_id,
        ]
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
            both = on_the_host(self.host.solve, right.size, self.numbers, right)
        else:
            both = self.host.solve(self.numbers, right, owned=True)
        return both[: top.size], both[top.size :]


def plan_sparse(
    A: Pattern, G: Pattern, P: Pattern, cone: StackedCone, radial: bool = False
) -> tuple[SparseProjector, float]:
    """The projector, and how many entries its matrix has before any fill."""
    lengths = np.bincount(G.rows, minlength=G.shape[0])
    blocks, entries = [], float(A.rows.size + G.rows.size + P.rows.size + sum(A.shape))
    many = sum(s.count for s in cone.stacks if s.block.semidefinite) >= _MANY
    for stack, piece in zip(cone.stacks, cone.pieces(lengths), strict=True):
        block = stack.block
        touched = np.maximum(np.minimum(piece.sum(axis=1), G.shape[1]), block.dim)
        bordered = block.split_rank is not None or block.has_small_dense_metric
        bordered |= block.semidefinite and many and bool(piece.mean() > _LONG_ROW)
        bordered &= block.separable or not radial or bool(touched.max() > _MOST_MULTIPLIED_OUT)
        rank = block.split_rank if bordered and (block.separable or block.dim > _WHOLE) else None
        blocks.append((stack.count, block.dim, rank, bordered))
        if bordered:
            entries += stack.size * (block.dim if rank is None else 1 + rank)
        else:
            entries += float(np.sum(touched.astype(float) ** 2))
    return SparseProjector(HostSystem(A, G, P, tuple(blocks))), entries
