"""The rays from a strictly feasible point e: the paper's section 2.1, for a program.

`hyperjax.Radial` and the paper's methods are both built on this. A point is held as its *move* from
e, which keeps its digits. Eigenvalues are relative to e's slack, so those of the point e + move are
1 plus those of the move. A point is in the cone if the least of them, λ_min, is not negative. f̂_μ
is the paper's smooth approximation of λ_min, which is closer the smaller μ is.
"""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar, Vector, record
from hyperjax._cones.interface.frame import SoftMin
from hyperjax._cones.interface.stacked import StackedFrame
from hyperjax._cones.lowest import lowest
from hyperjax._cones.smoothing import soft_min
from hyperjax._prepare.program import Program


@record
class RadialMap:
    """A program as seen from e. `LevelSet` of `recentered/level.py` adds the projections."""

    program: Program
    e: Vector

    def frame_at_e(self) -> StackedFrame:
        return self.program.cone.frame(self.program.slack(self.e))

    def slack_step(self, move: Vector) -> Vector:
        """Return the change of the slack h − G x along a move."""
        return -(self.program.G @ move)

    def min_eigenvalue(self, move: Vector, from_below: bool = False) -> Scalar:
        """Return λ_min of the move. With `from_below`, one that is not exact errs downwards."""
        base = self.program.slack(self.e)
        return lowest(self.program.cone, self.slack_step(move), base, from_below)

    def smooth_min(self, move: Vector, mu: Scalar, via: str = "auto") -> SoftMin:
        """Return λ_min of the move, its f̂_μ, and the gradient of that in the slack.

        `via` is the user's choice of how to compute it, among the routes of `_cones/smoothing.py`.
        """
        return soft_min(self.frame_at_e(), self.slack_step(move), mu, via)


def rescaled(move: Vector, smallest: Scalar, wanted: Scalar) -> Vector:
    """Return the multiple of a move, whose λ_min is `smallest`, with λ_min(e + move) = `wanted`.

    With `wanted` = 0 that is the radial projection π. It is NaN if the ray never leaves the cone.
    """
    return move * ((1 - wanted) / xp.positive_or(-smallest, np.nan))
