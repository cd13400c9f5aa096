"""Many equations in one unknown each, by Newton's method inside brackets."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._platform.loops import while_loop

_MOST_STEPS = 100


def bracketed_roots(
    newton: Callable[..., tuple[Array, Array, Array]],
    start: Array,
    low: Array,
    high: Array,
    *data: Array,
) -> Array:
    """`newton(t, *data)` gives a value that is positive beyond the root, a step, and if t is near.

    The equations lie along the last axis. A step that leaves the bracket gives way to bisection.
    """

    def advance(t: Array, low: Array, high: Array, *data: Array) -> tuple[Array, ...]:
        value, step, settled = newton(t, *data)
        low, high = xp.where(value > 0, low, t), xp.where(value > 0, t, high)
        moved = t + step
        going = ~settled & (moved != t)
        moved = xp.where((low < moved) & (moved < high), moved, (low + high) / 2)
        going &= (low < moved) & (moved < high)
        return xp.where(going, moved, t), low, high, going

    if xp.traced(start, *data):

        def body(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            *bracket, going = advance(*carry[:3], *data)
            return *bracket, going.any(), carry[4] + 1

        first = (start, low, high, np.True_, np.int32(0))
        return while_loop(lambda carry: carry[3] & (carry[4] < _MOST_STEPS), body, first)[0]

    # NumPy goes on with the unsettled equations alone.
    roots, places = start.copy(), np.flatnonzero(low < high)
    state = [v.take(places, -1) for v in (start, low, high, *data)]
    for _ in range(_MOST_STEPS):
        *state[:3], going = advance(*state)
        if 4 * (kept := np.flatnonzero(going)).size <= 3 * going.size:
            roots[places] = state[0]
            places, state = places.take(kept), [v.take(kept, -1) for v in state]
        if not kept.size:
            break
    roots[places] = state[0]
    return roots
