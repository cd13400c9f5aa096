"""What a block's oracles cost. The choice of a method and of a projector rests on these alone.

The unit of time is one operation of a dense matrix product. So slow code, such as an entrywise pass
over a vector, counts for many more units than it has operations.
"""

from typing import NamedTuple


class Costs(NamedTuple):
    """The times and the memory of one block of a stack.

    All are rough fits to timings, so a factor of two in any of them should change little.
    """

    hessian: float  # one `Metric.hessian`
    gradient: float  # one `Frame.rough_soft_min`, which is a step of Renegar's methods
    scaling: float  # all that a primal–dual step asks of the block, but for the projector's share
    projection: float  # one `follow`, with its share of `parts` and of the splitting's other work
    floats_held: float  # the memory of a frame or a scaling
    # One `Metric.inverse_hessian`, as a multiple of `hessian`. None if the inverse is inaccurate.
    inverse_ratio: float | None
    # `Metric.entries`, beyond gathering them: for each position, and for each pair of positions.
    per_position: float = 0.0
    per_pair: float = 0.0

    def entries(self, positions: int) -> float:
        """The time of `Metric.entries` at this many positions."""
        return positions * (self.per_position + positions * self.per_pair)
