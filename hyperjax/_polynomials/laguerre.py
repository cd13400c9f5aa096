"""The smallest root, by Laguerre's iteration from the left. It needs no other root."""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._platform.loops import while_anyone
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
    vague: Array  # whether to go on
    count: Array


def moments_of(total: Array, squares: Array, degree: int) -> Moments:
    """From the sums of the eigenvalues and of their squares. The scatter errs upwards."""
    mean = total / degree
    return Moments(mean, xp.maximum(squares - (1 - xp.eps(mean) ** 0.5) * mean * total, 0))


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
    `from_above` is no proof, but far nearer where several roots meet, and ends once it settles.

    For real roots the iteration is monotone, but rounding could carry it over the smallest root and
    on to the next. So each step is a little short, and one that lands where p or its logarithmic
    derivative has the wrong sign is taken back and halved.

    λ_min is superadditive, so a neighbour gives a safe start: its own, plus Samuelson's bound for
    the difference.
    """
    eps = xp.eps(x)
    short, size = 1 - eps**0.25, 0.0
    if isinstance(known, Neighbour):
        change = moments_of(*curve(e, x - known.point)[1:], degree)
        mean, left = known.mean + change.mean, known.smallest + left_of_roots(degree, change)
        size = abs(known.mean)
    else:
        mean, left = known.mean, left_of_roots(degree, known)
    size += abs(mean) + abs(left)
    width = xp.maximum(accuracy, 4 * eps * size)
    # NumPy takes ten times as long over an array of one number as over that number.
    shape = np.shape(width)
    is_alone = xp.is_one_vector(x) and type(width) is np.ndarray and width.size == 1
    if is_alone:
        mean, left, size, width = (v.ravel()[0] for v in (mean, left, size, width))

    def bracket(low: Array, step: Array, high: Array, moving: Array, count: Array) -> _Bracket:
        ahead = low + step
        vague = moving & (high - ahead > width) & (count < _MOST_STEPS)
        if window is not None:
            vague = vague & (ahead <= window[1]) & (high > window[0])
        return _Bracket(low, step, high, vague, count)

    def iterate(old: _Bracket) -> _Bracket:
        low, step, high, vague, count = old
        # The point is scaled to a mean eigenvalue of 1, which keeps p in range.
        unit = mean - (at := low + step)
        value, first, second = curve((x - at * e) / unit, e)
        if is_alone:
            value, first, second = value.ravel()[0], first.ravel()[0], second.ravel()[0]
        inside = xp.isfinite(value + second) & (first > 0) & (second > 0)
        spread = xp.sqrt((degree - 1) * xp.maximum(degree * second - first**2, 0))
        # A start that is not inside is left of the roots all the same, so p has lost its digits.
        low = xp.where(vague, xp.where(inside, at, low - (count == 0) * unit), low)
        step = xp.where(
            vague, xp.where(inside, short * degree * unit / (first + spread), step / 2), step
        )
        high = xp.where(
            vague, xp.where(inside, xp.minimum(high, at + unit * first / second), at), high
        )
        moving = old.high - high > 2 * width if from_above else step > eps * size
        return bracket(low, step, high, vague & moving, count + 1)

    start, high = left - (1 - short) * (mean - left) - 4 * eps * size, mean
    if degree == 2 and isinstance(known, Moments):  # the bound is then the root
        high = xp.where(width > left - start, left, mean)
    first = bracket(start, xp.zeros_like(start)[()], high, np.True_, np.int32(0))
    found = while_anyone(lambda now: xp.some(now.vague), iterate, first)
    smallest = found.high if from_above else found.low + found.step
    if is_alone:
        smallest, mean = smallest.reshape(shape), mean.reshape(shape)
    return Neighbour(x, smallest, mean)
