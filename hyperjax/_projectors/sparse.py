"""The sparse projector: a factorisation on the host, which a trace reaches through a callback.

This side only collects the matrix's *numbers* in one vector. `assembly.py` shows the matrix, and
`host.py` factors it when the first right side comes.

The rows of most blocks stay as a *border*: their z is an unknown, with the equation G x − H⁻¹z = r.
There H⁻¹ is stored whole or as a diagonal plus low-rank terms, so that they fill nothing in.
Black-box blocks are multiplied out into GᵀHG, and so are PSD blocks, unless they are many and their
rows are long.
"""

from dataclasses import replace

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar, Vector, record, static
from hyperjax._cones.interface.stacked import StackedCone, StackedMetric
from hyperjax._linalg.operators import Operator, values_of
from hyperjax._linalg.sparse import Pattern
from hyperjax._platform.callback import on_the_host
from hyperjax._projectors.base import Projector, Saddle, balance
from hyperjax._projectors.host import HostSystem

# A second-order block up to this size is stored whole, which takes fewer entries than its terms.
_LARGEST_WHOLE_BLOCK = 4
# Renegar's methods take no dz from the border, and a curved block's H⁻¹ keeps fewer digits than its
# H. So for them a block is multiplied out if it touches no more variables than this.
_MOST_MULTIPLIED_OUT = 12
# Multiplying out takes a term for each pair of an entry of G and one of H. So PSD blocks stay as a
# border if their rows have more entries than this on average.
_LONG_PSD_ROW = 1.5
# That holds only from this many PSD blocks on. Fewer are better served by a dense projector.
_MANY_PSD_BLOCKS = 8


@record
class SparseProjector(Projector):
    host: HostSystem = static()
    factor_id: Scalar = None  # None counts as 0

    def with_factor_id(self, factor_id: Scalar) -> "SparseProjector":
        return replace(self, factor_id=factor_id)

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Scalar,
        P: Operator | None = None,
    ) -> Saddle:
        """Collect the numbers, in the order in which `HostSystem` and `Assembly` read them."""
        weight = balance(frame)
        factor_id = 0 * regularisation_scale if self.factor_id is None else self.factor_id
        numbers = [xp.stack([weight, regularisation_scale, factor_id])]
        numbers += [values_of(matrix) for matrix in (A, G, P) if matrix is not None]
        for (_, _, rank, is_bordered), metric in zip(self.host.blocks, frame.frames, strict=True):
            if rank is not None:
                diagonal, terms, signs = metric.split(inverse=True)
                numbers += [-diagonal, terms, signs]
            elif is_bordered:
                numbers.append(-metric.matrix(inverse=True))
            else:
                numbers.append(metric.matrix(inverse=False))
        return _SparseFactor(xp.join(numbers), self.host)


@record
class _SparseFactor(Saddle):
    """The numbers of the matrix. The host remembers the factors that belong to them.

    Pickles of a `Radial` can hold this record, so its name and fields must stay.
    """

    numbers: Vector
    host: HostSystem = static()

    @property
    def bordered(self) -> tuple[bool, ...]:  # type: ignore[override]
        return tuple(is_bordered for _, _, _, is_bordered in self.host.blocks)

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        right = xp.concatenate([top, bottom])
        if xp.traced(self.numbers, right):
            solution = on_the_host(self.host.solve, right.size, self.numbers, right)
        else:
            solution = self.host.solve(self.numbers, right, may_keep=True)
        return solution[: top.size], solution[top.size :]


def plan_sparse(
    A: Pattern, G: Pattern, P: Pattern, cone: StackedCone, radial: bool = False
) -> tuple[SparseProjector, float]:
    """Return the projector, and how many entries its matrix has before any fill.

    This decides for each stack whether it is a border, and how its metric is stored. `radial` says
    that the projector is for one of Renegar's methods.
    """
    m, n = G.shape
    psd_count = sum(stack.count for stack in cone.stacks if stack.block.semidefinite)
    entries = float(A.rows.size + G.rows.size + P.rows.size + sum(A.shape))
    blocks = []
    lengths_by_stack = cone.pieces(np.bincount(G.rows, minlength=m))
    for stack, row_lengths in zip(cone.stacks, lengths_by_stack, strict=True):
        block = stack.block
        # A bound on the variables that each block touches, but at least its dimension.
        touched = np.maximum(np.minimum(row_lengths.sum(axis=1), n), block.dim)

        is_bordered = block.split_rank is not None or block.has_small_dense_metric
        if block.semidefinite and psd_count >= _MANY_PSD_BLOCKS:
            is_bordered |= bool(row_lengths.mean() > _LONG_PSD_ROW)
        if radial and not block.separable and touched.max() <= _MOST_MULTIPLIED_OUT:
            is_bordered = False
        is_split = is_bordered and (block.separable or block.dim > _LARGEST_WHOLE_BLOCK)
        rank = block.split_rank if is_split else None
        blocks.append((stack.count, block.dim, rank, is_bordered))

        if is_bordered:
            entries += stack.size * (block.dim if rank is None else 1 + rank)
        else:
            entries += float(np.sum(touched.astype(float) ** 2))
    return SparseProjector(HostSystem(A, G, P, tuple(blocks))), entries
