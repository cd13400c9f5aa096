"""The smallest eigenvalue λ_min of x, by Laguerre's iteration from below. It needs no other root.

The eigenvalues λᵢ are the d roots of λ ↦ p(x − λe), and are real. At a trial value t below them
all, a `Curve` gives S₁ = Σ 1/(λᵢ − t) and S₂ = Σ 1/(λᵢ − t)². These bound λ_min on both sides:

    t + d / (S₁ + √((d − 1)(d S₂ − S₁²)))  ≤  λ_min  ≤  t + S₁/S₂.

The lower bound is Laguerre's step, and is the next trial. The upper bound holds because S₁/S₂ is a
weighted mean of the λᵢ − t. The iteration ends when the two meet.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Mask, Scalar, Vector
from hyperjax._platform.loops import while_anyone
from hyperjax._polynomials.line import Curve, Moments

# A simple root takes a few steps. At a repeated one the convergence is only linear.
_MOST_STEPS = 500


class Neighbour(NamedTuple):
    """A point whose eigenvalues are partly known, from which the search at a nearby one can start.

    e itself will do, with 1 and 1.
    """

    point: Vector
    smallest: Scalar  # a lower bound on its eigenvalues
    mean: Scalar  # the mean of its eigenvalues


def origin(like: Vector) -> Neighbour:
    """Return the zero vector as a `Neighbour`, for a search that has no better start."""
    point = xp.zeros_like(like)
    zero = xp.zeros_like(like[..., :1])
    return Neighbour(point, smallest=zero, mean=zero)


class _Bracket(NamedTuple):
    low: Scalar  # the last trial that was seen to lie below every root
    step: Scalar  # from `low` to the next trial
    high: Scalar  # an upper bound on the smallest root
    going: Mask  # which vectors of the stack need another trial
    count: Scalar  # the trials so far


def moments_of(total: Scalar, squares: Scalar, degree: int) -> Moments:
    """Return the moments of eigenvalues whose sum is `total` and whose squares sum to `squares`.

    The scatter is a difference that may cancel. It is made to err upwards, so that the bound of
    `left_of_roots` stays safe.
    """
    mean = total / degree
    return Moments(mean, xp.maximum(squares - (1 - xp.eps(mean) ** 0.5) * mean * total, 0))


def left_of_roots(degree: int, known: Moments) -> Scalar:
    """Return Samuelson's lower bound on the eigenvalues, which is also Laguerre's step from −∞."""
    return known.mean - xp.sqrt(known.scatter * (degree - 1) / degree)


def smallest_root(
    curve: Curve,
    degree: int,
    x: Vector,
    e: Vector,
    known: Moments | Neighbour,
    accuracy: Scalar = 0.0,
    window: tuple[Scalar, Scalar] | None = None,
    from_above: bool = False,
) -> Neighbour:
    """Return x with a lower bound on λ_min(x) that is tight to within `accuracy` or rounding.

    The bound is NaN if the start is, as when p is out of range at e. The vectors may be a stack,
    whose numbers then lie along a last axis of length 1.

    The start comes from what is `known`. The moments of x give Samuelson's bound. A neighbour y
    gives λ_min(y) plus that bound for x − y, which is safe because λ_min is superadditive.

    In exact arithmetic the trials rise to λ_min and never pass it. Rounding could carry one over,
    and the iteration would then run on to the next root. So each step is a little short, and one
    that lands where p, S₁ or S₂ has the wrong sign is taken back and halved.

    With a `window` (a, b), the search ends as soon as λ_min is seen to be at most a, or above b.
    With `from_above`, the upper bound is returned instead, once it has stopped falling. That proves
    nothing about the cone, but is far nearer to λ_min where several roots meet.
    """
    eps = xp.eps(x)
    shortening = 1 - eps**0.25
    magnitude = 0.0  # of the numbers that are added up, so that eps times it is their rounding
    if isinstance(known, Neighbour):
        _, total, squares = curve(e, x - known.point)
        difference = moments_of(total, squares, degree)
        mean = known.mean + difference.mean
        lower_bound = known.smallest + left_of_roots(degree, difference)
        magnitude = abs(known.mean)
    else:
        mean = known.mean
        lower_bound = left_of_roots(degree, known)
    magnitude += abs(mean) + abs(lower_bound)
    tolerance = xp.maximum(accuracy, 4 * eps * magnitude)

    # NumPy takes ten times as long over an array of one number as over that number.
    shape = np.shape(tolerance)
    as_scalars = xp.is_one_vector(x) and type(tolerance) is np.ndarray and tolerance.size == 1
    if as_scalars:
        mean, lower_bound, magnitude, tolerance = (
            array.ravel()[0] for array in (mean, lower_bound, magnitude, tolerance)
        )

    def bracket(low: Scalar, step: Scalar, high: Scalar, moving: Flag, count: Scalar) -> _Bracket:
        """Return the loop's state, with the decision whether to go on."""
        next_trial = low + step
        going = moving & (high - next_trial > tolerance) & (count < _MOST_STEPS)
        if window is not None:
            going = going & (next_trial <= window[1]) & (high > window[0])
        return _Bracket(low, step, high, going, count)

    def iterate(old: _Bracket) -> _Bracket:
        low, step, high, going, count = old
        trial = low + step
        # The point is scaled to a mean eigenvalue of 1, which keeps p in range. So `s1` and `s2`
        # are unit·S₁ and unit²·S₂.
        unit = mean - trial
        log_p, s1, s2 = curve((x - trial * e) / unit, e)
        if as_scalars:
            log_p, s1, s2 = log_p.ravel()[0], s1.ravel()[0], s2.ravel()[0]
        is_below = xp.isfinite(log_p + s2) & (s1 > 0) & (s2 > 0)
        radical = xp.sqrt((degree - 1) * xp.maximum(degree * s2 - s1**2, 0))

        # A trial below the roots becomes `low`. Any other becomes `high`, and the step is halved.
        # Half of Laguerre's step is safe too, so `low + step` stays a lower bound.
        # The start, though, is known to be below them. If it seems not to be, p has lost its digits
        # there, and `low` retreats by one unit. The step is still 0, so the search for a lower
        # bound ends with that safe but loose one.
        new_low = xp.where(is_below, trial, low - (count == 0) * unit)
        new_step = xp.where(is_below, shortening * degree * unit / (s1 + radical), step / 2)
        new_high = xp.where(is_below, xp.minimum(high, trial + unit * s1 / s2), trial)
        # A vector that has finished keeps its bracket while the rest of the stack goes on.
        low = xp.where(going, new_low, low)
        step = xp.where(going, new_step, step)
        high = xp.where(going, new_high, high)
        moving = old.high - high > 2 * tolerance if from_above else step > eps * magnitude
        return bracket(low, step, high, going & moving, count + 1)

    # The lower bound may be a root itself, so the first trial lies a little below it.
    start = lower_bound - (1 - shortening) * (mean - lower_bound) - 4 * eps * magnitude
    high = mean
    if degree == 2 and isinstance(known, Moments):
        # Samuelson's bound is then the root. If the start is near enough, no trial is needed.
        high = xp.where(tolerance > lower_bound - start, lower_bound, mean)
    no_step = xp.zeros_like(start)[()]
    initial = bracket(start, no_step, high, moving=np.True_, count=np.int32(0))
    final = while_anyone(lambda state: xp.some(state.going), iterate, initial)
    smallest = final.high if from_above else final.low + final.step
    if as_scalars:
        smallest = smallest.reshape(shape)
        mean = mean.reshape(shape)
    return Neighbour(x, smallest, mean)
