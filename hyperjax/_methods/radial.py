"""The rays from a strictly feasible e: the paper's section 2.1, for a program.

`hyperjax.Radial` and the paper's methods are both built on this. A point is held as its move from
e, which keeps its digits. Eigenvalues are relative to e's slack, so those of the point e + move are
1 plus those of the move.
"""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.interface.frame import SoftMin
from hyperjax._cones.interface.stacked import StackedFrame
from hyperjax._cones.lowest import lowest
from hyperjax._cones.smoothing import soft_min
from hyperjax._prepare.program import Program


@record
class RadialMap:
    program: Program
    e: Array

    def frame_at_e(self) -> StackedFrame:
        return self.program.cone.frame(self.program.slack(self.e))

    def slack_step(self, move: Array) -> Array:
        return -(self.program.G @ move)

    def min_eigenvalue(self, move: Array, from_below: bool = False) -> Array:
        base = self.program.slack(self.e)
        return lowest(self.program.cone, self.slack_step(move), base, from_below)

    def smooth_min(self, move: Array, mu: Array, via: str = "auto") -> SoftMin:
        """λ_min of the move, its f̂_μ, and the gradient of that in the slack."""
        return soft_min(self.frame_at_e(), self.slack_step(move), mu, via)


def rescaled(move: Array, smallest: Array, wanted: Array) -> Array:
    """The multiple of a move, whose λ_min is `smallest`, that makes λ_min(e + move) = `wanted`.

    With 0 that is the radial projection π. It is NaN if the ray never leaves the cone.
    """
    return move * ((1 - wanted) / xp.positive_or(-smallest, np.nan))
