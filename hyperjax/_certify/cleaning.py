"""What a plain call may spend on cleaning rays, and the best that the cleaning has found."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from hyperjax._arrays.trees import Array
from hyperjax._model.solution import Status

# Costs are in operations of a matrix product. Any solve may spend about two seconds' worth.
_ALLOWANCE = 4e10
# It may also spend this many times what its own steps have cost.
_SHARE_OF_THE_STEPS = 2.0
# A ray is nearly exact if it would be exact for data changed by this share of each entry.
_NEARLY = 1e-6


class NearRay(NamedTuple):
    """A ray that is in its cone and has a gain, but whose residual is too large for a proof."""

    error: float  # the largest entry of that residual, beside the sizes of its own terms
    free: Array  # y, or for an unbounded problem x
    conic: Array  # z, or the slack


@dataclasses.dataclass
class Cleaning:
    is_out_of_time: Callable[[], bool] = lambda: False
    balance: float = _ALLOWANCE
    nearest: dict[Status, NearRay] = dataclasses.field(default_factory=dict)

    def earn(self, cost_of_steps: float) -> None:
        self.balance += _SHARE_OF_THE_STEPS * cost_of_steps

    def affords(self, cost: float) -> bool:
        return cost <= self.balance and not self.is_out_of_time()

    def spend(self, cost: float) -> bool:
        """False, with nothing spent, if the work is not to be done."""
        if is_allowed := self.affords(cost):
            self.balance -= cost
        return is_allowed

    def would_keep(self, status: Status, error: float) -> bool:
        return error < (self.nearest[status].error if status in self.nearest else _NEARLY)
