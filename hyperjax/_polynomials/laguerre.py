"""The smallest root, by Laguerre's iteration from the left. It needs no other root."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, select
from hyperjax._polynomials.line import Curve, Moments

_MOST_STEPS = 500


class Neighbour(NamedTuple):
    """A point, a lower bound on its eigenvalues, and their mean. e itself will do, with 1 and 1."""

    point: Array
    smallest: Array
    mean: Array


def origin(like: Array) -> Neighbour:
    """Zero, which is a neighbour of any point."""
    return Neighbour(jnp.zeros_like(like), *jnp.zeros(2, like.dtype))


class _Bracket(NamedTuple):
    low: Array  # a point seen to lie left of every root
    step: Array  # Laguerre's from there
    high: Array  # an upper bound on the smallest root
    mean: Array
    size: Array  # of the eigenvalues
    count: Array  # −1 while nothing is known


def left_of_roots(degree: int, known: Moments) -> Array:
    """Samuelson's bound, which is also Laguerre's step from −∞."""
    return known.mean - jnp.sqrt(known.scatter * (degree - 1) / degree)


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

    With a `window`, stop as soon as it is plain that λ_min lies below or above it. The bound
    `from_above` is no proof, but far nearer where several roots meet.

    For real roots the iteration is monotone, but rounding could carry it over the smallest root and
    on to the next. So each step is a little short, and one that lands where p or its logarithmic
    derivative has the wrong sign is taken back and halved.

    λ_min is superadditive, so a neighbour gives a safe start: its own, plus Samuelson's bound for
    the difference. The loop's first turn finds that, which spares the program a copy of p.
    """
    eps = jnp.finfo(x.dtype).eps
    short = 1 - eps**0.25

    def opening(left: Array, mean: Array, size: Array) -> _Bracket:
        start = left - jnp.maximum(accuracy, 4 * eps * size)
        return _Bracket(start, jnp.zeros_like(start), mean, mean, size, jnp.int32(0))

    def from_neighbour(near: Neighbour, first: Array, second: Array) -> _Bracket:
        change = Moments(first / degree, jnp.maximum(second - short * first**2 / degree, 0))
        mean = near.mean + change.mean
        left = near.smallest + left_of_roots(degree, change)
        return opening(left, mean, jnp.abs(mean) + jnp.abs(left) + jnp.abs(near.mean))

    def iterate(bracket: _Bracket) -> _Bracket:
        low, step, high, mean, size, count = bracket
        at = low + step
        # The point is scaled to a mean eigenvalue of 1, which keeps p in range.
        unit = mean - at
        point, along = (x - at * e) / unit, e
        if isinstance(known, Neighbour):
            point, along = select(count < 0, (e, x - known.point), (point, along))
        value, first, second = curve(point, along)
        inside = jnp.isfinite(value) & (first > 0) & (second > 0) & (second < jnp.inf)
        spread = jnp.maximum(degree * second - first**2, 0)
        ahead = short * unit * degree / (first + jnp.sqrt((degree - 1) * spread))
        advanced = (at, ahead, jnp.minimum(high, at + unit * first / second))
        # A start that is not inside is left of the roots all the same, so p has lost its digits.
        retreat = (jnp.where(count == 0, low - unit, low), step / 2, at)
        low, step, high = select(inside, advanced, retreat)
        new = _Bracket(low, step, high, mean, size, count + 1)
        if isinstance(known, Neighbour):
            return select(count < 0, from_neighbour(known, first, second), new)
        return new

    def unfinished(bracket: _Bracket) -> Array:
        low, step, high, _, size, count = bracket
        vague = high - low - step > jnp.maximum(accuracy, 4 * eps * size)
        vague &= (count < _MOST_STEPS) & ((count == 0) | (step > eps * size))
        if window is not None:
            vague &= (low + step <= window[1]) & (high > window[0])
        return vague | (count < 0)

    if isinstance(known, Neighbour):
        zero = jnp.zeros((), x.dtype)
        start = _Bracket(zero, zero, zero, zero + 1, zero, jnp.int32(-1))
    else:
        left, size = left_of_roots(degree, known), jnp.abs(known.mean) + jnp.sqrt(known.scatter)
        start = opening(left - (1 - short) * (known.mean - left), known.mean, size)
    found = jax.lax.while_loop(unfinished, iterate, start)
    return Neighbour(x, found.high if from_above else found.low + found.step, found.mean)
