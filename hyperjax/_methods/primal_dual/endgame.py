"""The end of a solve: when centring steps begin, what they aim at, and when they may stop.

Iterates meet the constraints only in the limit, and stray from the central path. So the last steps
are *centring* steps: they aim at a fixed μ, make the point feasible, and centre it.

The *aim* is the accuracy to stop at, which is at most `tol`. Centring that begins a little before
the aim is met is *early*. It saves steps, since it lowers μ the rest of the way as it centres.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar
from hyperjax._prepare.task import Task

# Each centring step gains up to two digits of the residuals, so more would find no interior.
MOST_CENTRINGS = 5
# Early centring begins once the errors are within this many times the aim.
_NEAR = 5.0
# Centring steps head for this share of the aim, so that they end safely within it.
_SHARE_OF_AIM = 0.5
# A centring step that is shorter than this has failed, and early centring is not tried again.
_LEAST_CENTRING_LENGTH = 0.5
# If early centring has failed, later centring steps keep at least this share of μ. With a deeper
# cut, a derivative can be far off where a constraint is about to bind.
_LEAST_LATE_FACTOR = 0.8
# A point is centred after a full centring step that changes no eigenvalue by more than this share.
# Such a step leaves a distance δ from the central path of about a thirtieth of the share's cube,
# and on a curved cone x then errs by δ√μ.
_CENTRED = 0.6
# The same if derivatives will be taken. They err by δ itself.
_CENTRED_FOR_DERIVATIVES = 0.2


class Endgame(NamedTuple):
    remaining: Scalar  # the iterate's largest error, as a multiple of what the aim allows
    has_met_aim: Flag  # whether some iterate has
    centrings: Scalar  # the centring steps so far, counted afresh once the aim is met
    may_centre_early: Flag  # True until early centring has failed to reach the aim
    removes_dual_residual: Flag  # whether early centring does so whole, or only as μ falls

    @property
    def is_near(self) -> Flag:
        """Whether the next step is to be a centring step."""
        return self.remaining <= xp.where(self.may_centre_early, _NEAR, 1)

    def mu_factor(self) -> Scalar:
        """Return what the next step is to multiply μ by, if it centres; else 0."""
        least = xp.where(self.may_centre_early, 0, _LEAST_LATE_FACTOR)
        return self.is_near * xp.clip(_SHARE_OF_AIM / self.remaining, least, 1)

    def is_centred(self, task: Task, length: Scalar, eigenvalue_change: Scalar) -> Flag:
        """Whether the step just taken leaves nothing to gain by further centring."""
        if task.program.cone.polyhedral:
            # In an LP only the residuals matter, and a full step has removed them.
            return self.is_near & (length == 1)
        most = xp.where(task.settings.differentiated, _CENTRED_FOR_DERIVATIVES, _CENTRED)
        return self.is_near & (length == 1) & (eigenvalue_change < most)

    def gives_up(self, task: Task) -> Flag:
        """Whether to stop seeking an interior point. An LP's is found at once, if it has one."""
        most = 1 if task.program.cone.polyhedral else MOST_CENTRINGS
        return self.has_met_aim & (self.centrings >= most)

    def after(
        self,
        length: Scalar,
        remaining: Scalar,
        lenient_remaining: Scalar,
        removes_dual_residual: Flag,
    ) -> "Endgame":
        """Return the endgame after a step of this `length`, whose point has been checked.

        A centring step removes the residuals whole, so early centring need not wait until they pass
        the strict test. It goes by `lenient_remaining` instead, if that is smaller.
        """
        meets_aim = remaining <= 1
        is_first_to_meet_aim = meets_aim & ~self.has_met_aim
        centrings = xp.where(is_first_to_meet_aim, np.int32(0), self.centrings + self.is_near)
        took_too_many = ~self.has_met_aim & (centrings >= MOST_CENTRINGS)
        has_failed = self.is_near & ((length < _LEAST_CENTRING_LENGTH) | took_too_many)
        may_centre_early = self.may_centre_early & ~has_failed
        remaining = xp.where(may_centre_early, xp.fmin(lenient_remaining, remaining), remaining)
        return Endgame(
            remaining=xp.number_or(remaining, np.inf),
            has_met_aim=self.has_met_aim | meets_aim,
            centrings=centrings,
            may_centre_early=may_centre_early,
            removes_dual_residual=removes_dual_residual,
        )
