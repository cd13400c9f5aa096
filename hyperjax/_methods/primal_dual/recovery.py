"""What the method does when a step goes wrong. These three remedies are all that it has.

1. After an inaccurate direction, the step is taken again with careful factors, which may pivot.
2. After a useless one, the regularisation grows.
3. After a very short step on a cone that is not standard, the next only centres.

The first two work through one number, `regularisation_scale`. It multiplies the projector's
regularisation, and from `CAREFUL` on it also tells the projector to spare no work for accuracy.

A solve that gains nothing all the same has stalled. If its start was warm, it starts again cold.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Scalar
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._methods.patience import Patience, fresh_patience
from hyperjax._methods.primal_dual.newton import Direction, Point
from hyperjax._projectors.base import AFTER_FAILURE, CAREFUL, HASTY

# A direction whose error is above this share of the residuals would hardly reduce them.
_INACCURATE = 0.5
# After a greater error than this, a general block's steps may not find their way back to the path.
_INACCURATE_IF_GENERAL = 1e-2
# A direction with a larger error is useless. So is a regularisation scale that has grown past this.
_USELESS = 1e6
# A step shorter than this shows a point to be far from the central path.
_SHORT_STEP = 0.1
# The steps in a row that may gain nothing. A sound solve hardly ever takes five.
_MOST_IDLE = 8


class Recovery(NamedTuple):
    regularisation_scale: Scalar  # it only ever grows
    must_recentre: Flag  # whether the next step is only to return to the central path
    patience: Patience  # the caller updates it, once it has checked the new point

    def after(
        self, cone: StackedCone, point: Point, direction: Direction, length: Scalar
    ) -> tuple["Recovery", Flag, Flag]:
        """Judge the step from `point`. Return the new state, `is_repeated` and `is_rejected`.

        A rejected step leaves the point where it was. A repeated one is rejected only so that it
        can be taken again with careful factors, and its length must not count against the method.
        """
        is_general = cone.hyperbolic and not cone.standard
        most_error = _INACCURATE_IF_GENERAL if is_general else _INACCURATE
        # Both tests are negated so that NaN counts as bad.
        is_repeated = ~(direction.error < most_error) & (self.regularisation_scale < CAREFUL)
        has_failed = ~(length + direction.error < _USELESS)
        grown_scale = self.regularisation_scale * xp.where(has_failed, AFTER_FAILURE, 1)
        regularisation_scale = xp.where(is_repeated, CAREFUL, grown_scale)

        # The problem's x is the iterate's divided by τ. So a step that makes τ many times larger
        # has moved far even if its length is small, and a centring step would undo that progress.
        is_short = length * xp.maximum(direction.change.tau / point.iterate.tau, 1) < _SHORT_STEP
        must_recentre = is_short & ~self.must_recentre & (not cone.standard)  # never twice running
        recovery = Recovery(regularisation_scale, must_recentre, self.patience)
        return recovery, is_repeated, is_repeated | has_failed

    @property
    def has_stalled(self) -> Flag:
        return self.patience.is_spent(_MOST_IDLE) | (self.regularisation_scale > _USELESS)


def fresh_recovery(like: Array) -> Recovery:
    return Recovery(
        regularisation_scale=xp.full((), HASTY, like),
        must_recentre=np.False_,
        patience=fresh_patience(like),
    )
