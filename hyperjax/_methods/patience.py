"""How a method that factors at every step tells that it has stalled.

The method names four *figures* that it tries to lower, such as its gap or μ. A step is *idle* if it
sets no clear record for any of them, and too many idle steps in a row are a stall.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Scalar, Vector
from hyperjax._platform.loops import select

# A step has gained if it lowers a figure to this share of its record.
_GAIN = 0.9
# Every caller of `Patience.after` passes this many.
_FIGURES = 4


class Patience(NamedTuple):
    records: Vector  # each figure when it last gained. Smaller gains add up until they count.
    idle_steps: Scalar  # in a row

    def after(self, *figures: Scalar) -> "Patience":
        """Return the patience after a step that ended with these figures."""
        latest = xp.stack(figures)
        has_gained = latest < _GAIN * self.records
        idle_steps = select(has_gained.any(), np.int32(0), self.idle_steps + 1)
        return Patience(xp.where(has_gained, latest, self.records), idle_steps)

    def is_spent(self, most_idle: int) -> Flag:
        return self.idle_steps >= most_idle


def fresh_patience(like: Array) -> Patience:
    return Patience(records=xp.full(_FIGURES, np.inf, like), idle_steps=np.int32(0))
