"""Solves many equations in one unknown each, by Newton's method safeguarded by bisection.

Each equation has a *bracket*, an interval from `low` to `high` that holds its root.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Mask, Scalar, Vector
from hyperjax._platform.loops import while_loop

# Only a guard: the iteration ends by itself once no estimate moves.
_MOST_STEPS = 100


class _Brackets(NamedTuple):
    t: Vector  # the estimate of each root
    low: Vector
    high: Vector
    going: Flag  # whether any equation is unfinished
    steps: Scalar


def bracketed_roots(
    newton: Callable[..., tuple[Vector, Vector, Mask]],
    start: Vector,
    low: Vector,
    high: Vector,
    *data: Array,
) -> Vector:
    """Return the root of each equation between `low` and `high`, searching from `start`.

    `start`, `low` and `high` are vectors, and not stacks, with an entry for each equation. In
    `data` the equations lie along the last axis.

    `newton(t, *data)` returns a value that is positive if t lies above the root, the step to add to
    t, and whether t is accurate enough. A step that would leave the bracket gives way to bisection.
    """

    def advance(
        t: Vector, low: Vector, high: Vector, *data: Array
    ) -> tuple[Vector, Vector, Vector, Mask]:
        value, step, settled = newton(t, *data)
        low = xp.where(value > 0, low, t)
        high = xp.where(value > 0, t, high)
        moved = t + step
        going = ~settled & (moved != t)
        moved = xp.where((low < moved) & (moved < high), moved, (low + high) / 2)
        going &= (low < moved) & (moved < high)  # false once no float is left inside the bracket
        return xp.where(going, moved, t), low, high, going

    if xp.traced(start, *data):

        def is_unfinished(search: _Brackets) -> Flag:
            return search.going & (search.steps < _MOST_STEPS)

        def iterate(old: _Brackets) -> _Brackets:
            t, low, high, going = advance(old.t, old.low, old.high, *data)
            return _Brackets(t=t, low=low, high=high, going=going.any(), steps=old.steps + 1)

        initial = _Brackets(t=start, low=low, high=high, going=np.True_, steps=np.int32(0))
        return while_loop(is_unfinished, iterate, initial).t

    # NumPy's shapes may change, so it goes on with the unfinished equations alone.
    roots = start.copy()
    active = np.flatnonzero(low < high)
    t, low, high, *active_data = [array.take(active, -1) for array in (start, low, high, *data)]
    for _ in range(_MOST_STEPS):
        t, low, high, going = advance(t, low, high, *active_data)
        kept = np.flatnonzero(going)
        # Dropping equations copies every array, so it waits until a quarter have finished.
        if 4 * kept.size <= 3 * going.size:
            roots[active] = t
            active = active.take(kept)
            t, low, high, *active_data = [
                array.take(kept, -1) for array in (t, low, high, *active_data)
            ]
        if not kept.size:
            break
    roots[active] = t
    return roots
