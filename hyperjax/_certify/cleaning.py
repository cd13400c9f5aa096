"""What a plain call may spend on cleaning rays, and the best that the cleaning has found.

To *clean* a candidate ray is to turn it into an exact one, as `rays.py` explains. That can cost far
more than a solve, and is wasted on a false candidate. Costs are in operations of a matrix product.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from hyperjax._arrays.trees import Vector
from hyperjax._model.solution import Status

# Any solve may spend this, which is about two seconds' work.
_ALLOWANCE = 4e10
# It may also spend this many times what its own steps have cost.
_SHARE_OF_THE_STEPS = 2.0
# A ray is nearly exact if it would be exact for data changed by this share of each entry.
_NEARLY_EXACT = 1e-6


class NearRay(NamedTuple):
    """A ray that is in its cone and has a gain, but whose residual is too large for a proof."""

    error: float  # the largest entry of that residual, beside the sizes of its own terms
    free: Vector  # y, or for an unbounded problem x
    conic: Vector  # z, or the slack


@dataclasses.dataclass
class Cleaning:
    """The account of one solve. It changes in place, so a trace has none."""

    is_out_of_time: Callable[[], bool] = lambda: False
    balance: float = _ALLOWANCE  # what may still be spent
    # The best nearly exact ray of each kind, under the status that it would prove. A solve that
    # ends without a proof may report it as its `likely_status`.
    nearest: dict[Status, NearRay] = dataclasses.field(default_factory=dict)

    def earn(self, cost_of_steps: float) -> None:
        self.balance += _SHARE_OF_THE_STEPS * cost_of_steps

    def affords(self, cost: float) -> bool:
        return cost <= self.balance and not self.is_out_of_time()

    def spend(self, cost: float) -> bool:
        """Charge this cost if it can be afforded, and return whether the work may be done."""
        is_allowed = self.affords(cost)
        if is_allowed:
            self.balance -= cost
        return is_allowed

    def would_keep(self, status: Status, error: float) -> bool:
        """Whether a ray with this error is nearly exact, and better than the one in `nearest`."""
        return error < (self.nearest[status].error if status in self.nearest else _NEARLY_EXACT)
