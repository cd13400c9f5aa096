"""The end of a solve.

Iterates meet the constraints only in the limit, and stray from the central path. So the last steps
are *centring* steps: they aim at a fixed μ, make the point feasible, and centre it.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._prepare.task import Task

# Each gains up to two digits of the residuals, so more would find no interior.
MOST_CENTRINGS = 5
# Centring steps begin once the errors are within _NEAR times the aim, and head for _SHARE of it.
_NEAR, _SHARE = 5.0, 0.5
# If centring that began before the aim was met has failed, later centring steps keep at least this
# share of μ. With a deeper cut, a derivative can be far off where a constraint is about to bind.
_LEAST_LATE_FACTOR = 0.8
# A full centring step that changes no eigenvalue by more than this leaves about a thirtieth of its
# cube. Off the central path by δ, x errs by δ√μ on a curved cone, and its derivatives by δ.
_CENTRED, _CENTRED_FOR_DERIVATIVES = 0.6, 0.2
# A step shorter than this shows a point to be far from the path.
SHORT = 0.1


class Endgame(NamedTuple):
    remaining: Array  # the iterate's largest error, as a multiple of what the aim allows
    done: Array  # whether the best point has met the aim
    centrings: Array  # counted afresh once it has
    early: Array  # whether they may begin before: until they fail to get there
    with_dual: Array  # whether those that do so remove the dual residual too

    @property
    def near(self) -> Array:
        return self.remaining <= xp.where(self.early, _NEAR, 1)

    def factor(self) -> Array:
        """By which the next step is to lower μ, if it centres; else 0."""
        least = xp.where(self.early, 0, _LEAST_LATE_FACTOR)
        return self.near * xp.clip(_SHARE / self.remaining, least, 1)

    def is_centred(self, task: Task, length: Array, size: Array) -> Array:
        """Whether the step just taken leaves nothing to gain. In an LP only residuals matter."""
        if task.program.cone.polyhedral:
            return self.near & (length == 1)
        most = xp.where(task.settings.differentiated, _CENTRED_FOR_DERIVATIVES, _CENTRED)
        return self.near & (length == 1) & (size < most)

    def gives_up(self, task: Task) -> Array:
        """On finding an interior. An LP's is found at once, if it has one."""
        return self.done & (
            self.centrings >= (1 if task.program.cone.polyhedral else MOST_CENTRINGS)
        )

    def after(self, length: Array, remaining: Array, roughly: Array, with_dual: Array) -> "Endgame":
        """A centring step removes the residuals whole, so it need only be `roughly` near."""
        arrived = remaining <= 1
        count = xp.where(arrived & ~self.done, np.int32(0), self.centrings + self.near)
        failed = self.near & ((length < 0.5) | (~self.done & (count >= MOST_CENTRINGS)))
        early = self.early & ~failed
        remaining = xp.number_or(xp.where(early, xp.fmin(roughly, remaining), remaining), np.inf)
        return Endgame(remaining, self.done | arrived, count, early, with_dual)
