"""The smallest root, by Laguerre's iteration from the left. It needs no other root."""

from typing import NamedTuple

import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array
from hyperjax._backend.loops import select, while_loop
from hyperjax._polynomials.line import Curve, Moments

_MOST_STEPS = 500


class Neighbour(NamedTuple):
    """A point, a lower bound on its eigenvalues, and their mean. e itself will do, with 1 and 1."""

    point: Array
    smallest: Array
    mean: Array


def origin(like: Array) -> Neighbour:
    """Zero, which is a neighbour of any point."""
    return Neighbour(xp.zeros_like(like), *(xp.zeros_like(like[..., :1]),) * 2)


class _Bracket(NamedTuple):
    low: Array  # a point seen to lie left of every root
    step: Array  # Laguerre's from there
    high: Array  # an upper bound on the smallest root
    mean: Array
    size: Array  # of the eigenvalues
    count: Array  # −1 while nothing is known


def left_of_roots(degree: int, known: Moments) -> Array:
    """Samuelson's bound, which is also Laguerre's step from −∞."""
    return known.mean - xp.sqrt(known.scatter * (degree - 1) / degree)


def smallest_root(
    curve: Curve,
    degree: int,
    x: Array,
    e: Array,
    known: Moments | Neighbour,
    accuracy: Array = 0.0,
    window: tuple[Array, Array] | None = None,
    from_above: bool = False,
) -> Neighbour:
    """λ_min(x), from below, to within `accuracy` or rounding. It is NaN if p is out of range.

    The vectors may be a stack, with its numbers along a last axis of length 1.

    With a `window`, stop as soon as it is plain that λ_min lies below or above it. The bound
    `from_above` is no proof, but far nearer where several roots meet.

    For real roots the iteration is monotone, but rounding could carry it over the smallest root and
    on to the next. So each step is a little short, and one that lands where p or its logarithmic
    derivative has the wrong sign is taken back and halved.

    λ_min is superadditive, so a neighbour gives a safe start: its own, plus Samuelson's bound for
    the difference. The loop's first turn finds that, which spares the program a copy of p.
    """
    eps = xp.eps(x)
    short = 1 - eps**0.25

    def opening(left: Array, mean: Array, size: Array) -> _Bracket:
        start = left - xp.maximum(accuracy, 4 * eps * size)
        return _Bracket(start, xp.zeros_like(start), mean, mean, size, np.int32(0))

    def from_neighbour(near: Neighbour, first: Array, second: Array) -> _Bracket:
        change = Moments(first / degree, xp.maximum(second - short * first**2 / degree, 0))
        mean = near.mean + change.mean
        left = near.smallest + left_of_roots(degree, change)
        return opening(left, mean, abs(mean) + abs(left) + abs(near.mean))

    def iterate(bracket: _Bracket) -> _Bracket:
        low, step, high, mean, _, count = bracket
        at = low + step
        # The point is scaled to a mean eigenvalue of 1, which keeps p in range.
        unit = mean - at
        point, along = (x - at * e) / unit, e
        if isinstance(known, Neighbour):
            point, along = select(count < 0, (e, x - known.point), (point, along))
        value, first, second = curve(point, along)
        inside = xp.isfinite(value) & (first > 0) & (second > 0) & (second < np.inf)
        spread = xp.maximum(degree * second - first**2, 0)
        ahead = short * unit * degree / (first + xp.sqrt((degree - 1) * spread))
        advanced = (at, ahead, xp.minimum(high, at + unit * first / second))
        # A start that is not inside is left of the roots all the same, so p has lost its digits.
        retreat = (xp.where(count == 0, low - unit, low), step / 2, at)
        low, step, high = select(inside, advanced, retreat)
        new = _Bracket(*select(unfinished(bracket), (low, step, high), bracket[:3]), *bracket[3:])
        new = new._replace(count=count + 1)
        if isinstance(known, Neighbour):
            return select(count < 0, from_neighbour(known, first, second), new)
        return new

    def unfinished(bracket: _Bracket) -> Array:
        low, step, high, _, size, count = bracket
        vague = high - low - step > xp.maximum(accuracy, 4 * eps * size)
        vague = vague & (count < _MOST_STEPS) & ((count == 0) | (step > eps * size))
        if window is not None:
            vague = vague & (low + step <= window[1]) & (high > window[0])
        return vague | (count < 0)

    if isinstance(known, Neighbour):
        zero = xp.zeros_like(x[..., :1])
        start = _Bracket(zero, zero, zero, zero + 1, zero, np.int32(-1))
    else:
        left, size = left_of_roots(degree, known), abs(known.mean) + xp.sqrt(known.scatter)
        start = opening(left - (1 - short) * (known.mean - left), known.mean, size)
    found = while_loop(lambda bracket: unfinished(bracket).any(), iterate, start)
    return Neighbour(x, found.high if from_above else found.low + found.step, found.mean)
