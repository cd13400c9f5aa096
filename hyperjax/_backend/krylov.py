"""The one Krylov loop: preconditioned conjugate gradients, or conjugate residuals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array
from hyperjax._backend.loops import select, while_loop

Linear = Callable[[Array], Array]


class Found(NamedTuple):
    x: Array
    error: Array


class _Search(NamedTuple):
    x: Array
    residual: Array
    move: Array  # the last direction, and its image
    image: Array
    curvature: Array
    first: Array  # the size of the first residual, where the preconditioner measures it
    best: Found
    count: Array
    idle: Array  # the steps since the best error was last halved


def accepted_residual(like: Array) -> float:
    """A derivative whose equations miss their right side by more than this share is NaN."""
    return xp.eps(like) ** 0.2


def conjugate_gradients(
    apply: Linear,
    precondition: Linear,
    right: Array,
    most: int,
    goal: Array = None,
    first: Array = 0.0,
) -> Found:
    """For a semidefinite matrix. The error is the preconditioned residual's square over its first.

    By default the `goal` for that is about the rounding. A positive `first` stands for the first.
    """
    goal = xp.eps(right) ** 1.4 if goal is None else goal
    return _iterate(apply, precondition, 0 * right, right, None, goal, most, lambda _: most, first)


def refine(
    apply: Linear,
    solve: Linear,
    x: Array,
    right: Array,
    goal: Array,
    most: int,
    patience: Callable[[Array], Array] = lambda _: 2,
) -> Found:
    """Improve x for any matrix, of which `solve` is a rough inverse.

    Each step minimises the residual, whose largest entry is the error. So weigh the equations
    first. It gives up after `patience(error)` steps that do not halve that.
    """
    return _iterate(apply, solve, x, right - apply(x), xp.largest, goal, most, patience)


def _iterate(
    apply: Linear,
    precondition: Linear,
    x: Array,
    residual: Array,
    measure: Callable[[Array], Array] | None,
    goal: Array,
    most: int,
    patience: Callable[[Array], Array],
    first: Array = 0.0,
) -> Found:
    """Each direction is made conjugate to the last, so the preconditioner may vary a little."""

    def step(old: _Search) -> _Search:
        fresh = precondition(old.residual)
        if measure:
            image = apply(fresh)
            overlap = image @ old.image / old.curvature
            move, image = fresh - overlap * old.move, image - overlap * old.image
        else:
            move = fresh - fresh @ old.image / old.curvature * old.move
            image = apply(move)
        test = image if measure else move
        curvature = test @ image
        length = test @ old.residual / curvature
        x, residual = old.x + length * move, old.residual - length * image
        if measure:
            first, now = old.first, Found(x, measure(residual))
        else:  # the preconditioner has measured the point before this one
            size = abs(fresh @ old.residual)
            first = xp.positive_or(old.first, size)
            now = Found(old.x, size / xp.positive_or(first, 1))
        best = select(now.error < old.best.error, now, old.best)
        idle = xp.where(now.error < old.best.error / 2, 0, old.idle + 1)
        count = xp.where(xp.isfinite(length), old.count + 1, most)
        return _Search(x, residual, move, image, curvature, first, best, count, idle)

    def unfinished(now: _Search) -> Array:
        error = now.best.error
        return (error > goal) & (now.count < most) & (now.idle < patience(error))

    one, zero = xp.full((), 1, residual), np.int32(0)
    best = Found(x, measure(residual) if measure else np.inf * one)
    if not (xp.traced(best.error, goal) or best.error > goal):
        return best
    start = _Search(x, residual, xp.zeros_like(x), 0 * residual, one, first * one, best, zero, zero)
    return while_loop(unfinished, step, start).best
