"""How a method that factors at every step tells that it has stalled."""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._platform.loops import select

# A step that lowers a figure to this share has gained.
_GAIN = 0.9


class Patience(NamedTuple):
    records: Array  # the least so far of each figure that the method tries to lower
    idle: Array  # the steps since one of them last fell

    def after(self, *figures: Array) -> "Patience":
        gained = (now := xp.stack(figures)) < _GAIN * self.records
        idle = select(gained.any(), np.int32(0), self.idle + 1)
        return Patience(xp.where(gained, now, self.records), idle)

    def is_spent(self, most_idle: int) -> Array:
        return self.idle >= most_idle


def fresh_patience(like: Array) -> Patience:
    return Patience(xp.full(4, np.inf, like), np.int32(0))
