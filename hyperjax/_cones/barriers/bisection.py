"""Bisections for where a line leaves a cone that has a test of membership but no eigenvalues.

Each takes a function `holds(t)`, which is true up to some t and false beyond it. The exponential,
power and root cones use them.
"""

from collections.abc import Callable

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Mask, Scalar
from hyperjax._platform.loops import repeat, select, while_loop

# A bisection looks no further than this. No step is longer than 1, but a step stops short of the
# boundary. So a boundary that lies a little beyond 1 must still be found.
_LONGEST_STEP = 1.25
# The relative width at which a bisection ends: for a step that is taken, and for a predictor's,
# which only sets the centring factor σ.
_STEP_ACCURACY = 0.01
_PREDICTOR_ACCURACY = 0.1
# An absolute width, which ends the bisection even where no step at all is possible.
_LEAST_WIDTH = 1e-8
# A step of zero is reported as this long, so that its reciprocal is finite.
_SHORTEST_STEP = 1e-9
# Halvings beyond one for each bit of a float, for an answer that is smaller than its bracket.
_SPARE_HALVINGS = 8


def inverse_step_of(holds: Callable[[Scalar], Mask], like: Array, safe: bool) -> Scalar:
    """Return the reciprocal of the longest step t at which all of `holds(t)` is true.

    It is one number for the whole stack, and errs upwards, so that its step is feasible. It is 0
    if no tested step fails. `safe` asks for the finer accuracy, and `like` gives the dtype.
    """

    def is_wide(bracket: tuple[Scalar, Scalar]) -> Flag:
        low, high = bracket
        accuracy = _STEP_ACCURACY if safe else _PREDICTOR_ACCURACY
        return high - low > accuracy * high + _LEAST_WIDTH

    def halve(bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = (low + high) / 2
        return select(holds(middle).all(), (middle, high), (low, middle))

    longest = xp.full((), _LONGEST_STEP, like)
    low, high = while_loop(is_wide, halve, (0 * longest, longest))
    return xp.where(high < _LONGEST_STEP, 1 / xp.maximum(low, _SHORTEST_STEP), 0)


def largest_that_holds(holds: Callable[[Array], Mask], low: Array, high: Array) -> Array:
    """Return the largest t in each interval at which `holds(t)`, to rounding and from below.

    The first trial is the point nearest to 0, so that even a tiny answer has the right sign.
    """

    def halve(turn: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        trial = xp.where(turn == 0, xp.clip(0, low, high), (low + high) / 2)
        inside = holds(trial)
        return xp.where(inside, trial, low), xp.where(inside, high, trial)

    largest, _ = repeat(np.finfo(low.dtype).nmant + _SPARE_HALVINGS, halve, (low, high))
    return largest
