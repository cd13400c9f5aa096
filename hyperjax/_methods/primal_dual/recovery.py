"""What the method does when a step goes wrong. These three remedies are all that it has.

1. After an inaccurate direction, the step is taken again with careful factors, which may pivot.
2. After a useless one, the regularisation grows.
3. After a very short step on a cone that is not standard, the next only centres.

A solve that gains nothing all the same has stalled. If its start was warm, it starts again cold.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._methods.patience import Patience, fresh_patience
from hyperjax._methods.primal_dual.endgame import SHORT
from hyperjax._methods.primal_dual.newton import Direction, Point
from hyperjax._projectors.base import AFTER_FAILURE, CAREFUL, HASTY

# The error of a direction above which it would hardly reduce the residuals; and is useless.
_INACCURATE = 0.5
_USELESS = 1e6
# A sound solve hardly ever takes five steps in a row that gain nothing.
_MOST_IDLE = 8


class Recovery(NamedTuple):
    regularisation_scale: Array
    recentre: Array
    patience: Patience

    def after(
        self, cone: StackedCone, point: Point, direction: Direction, length: Array
    ) -> tuple["Recovery", Array, Array]:
        """Also whether the step is to be taken again as it is, and whether it is rejected."""
        again = ~(direction.error < _INACCURATE) & (self.regularisation_scale < CAREFUL)
        failed = ~(length + direction.error < _USELESS)
        regularisation_scale = xp.where(
            again, CAREFUL, self.regularisation_scale * xp.where(failed, AFTER_FAILURE, 1)
        )
        # The problem's x is the iterate's divided by τ. So a step that makes τ many times larger
        # has moved far even if its length is small, and a centring step would undo that progress.
        short = length * xp.maximum(direction.change.tau / point.v.tau, 1) < SHORT
        recentre = short & ~self.recentre & (not cone.standard)
        return Recovery(regularisation_scale, recentre, self.patience), again, again | failed

    @property
    def has_stalled(self) -> Array:
        return self.patience.is_spent(_MOST_IDLE) | (self.regularisation_scale > _USELESS)


def fresh_recovery(like: Array) -> Recovery:
    return Recovery(xp.full((), HASTY, like), np.False_, fresh_patience(like))
