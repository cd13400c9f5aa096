"""The Krylov loops: preconditioned conjugate gradients, and conjugate residuals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._platform.loops import select, while_anyone

Linear = Callable[[Array], Array]


class Found(NamedTuple):
    x: Array
    error: Array


class _Descent(NamedTuple):
    best: Found
    x: Array
    residual: Array
    move: Array  # the last direction, its image, and their product
    image: Array
    curvature: Array
    first: Array  # the size of the first residual, as the preconditioner measures it
    count: Array
    going: Array  # once it is not, `best` stays as it is


class _Refinement(NamedTuple):
    best: Found
    x: Array
    residual: Array
    move: Array  # the last direction, its image, and that image's square
    image: Array
    curvature: Array
    count: Array
    idle: Array  # the steps since the best error was last halved
    going: Array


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
    Each direction is made conjugate to the last, so the preconditioner may vary a little.
    """
    goal = xp.eps(right) ** 1.4 if goal is None else goal

    def step(old: _Descent) -> _Descent:
        fresh = precondition(old.residual)
        move = fresh - fresh @ old.image / old.curvature * old.move
        image = apply(move)
        curvature = move @ image
        length = move @ old.residual / curvature
        # The preconditioner has measured the point before this step.
        size = abs(fresh @ old.residual)
        first = xp.positive_or(old.first, size)
        now = Found(old.x, size / xp.positive_or(first, 1))
        best = select(old.going & (now.error < old.best.error), now, old.best)
        x, residual = old.x + length * move, old.residual - length * image
        going = old.going & xp.isfinite(length) & (best.error > goal) & (old.count + 1 < most)
        return _Descent(best, x, residual, move, image, curvature, first, old.count + 1, going)

    one, zero = xp.full((), 1, right), 0 * right
    unknown, going = Found(zero, np.inf * one), np.bool_(most > 0)
    start = _Descent(unknown, zero, right, zero, zero, one, first * one, np.int32(0), going)
    return while_anyone(lambda now: now.going, step, start).best


def refine(
    apply: Linear,
    solve: Callable[[Array, Array], Array],
    right: Array,
    goal: Array,
    most: int,
    patience: int = 2,
    size: int | None = None,
) -> Found:
    """Solve for any matrix, of which `solve(residual, is_first)` is a rough inverse.

    Its first result is taken whole. Each later step minimises the residual, whose largest entry is
    the error. So weigh the equations first. It gives up after `patience` steps that do not
    halve that. `size` is that of the solution, if the right side has another.
    """
    # In a trace the first solve is a turn of the loop too, so that it is compiled only once.
    in_the_loop = xp.traced(right)

    def step(old: _Refinement) -> _Refinement:
        is_first = old.count < 0 if in_the_loop else np.False_
        fresh = solve(old.residual, is_first)
        image = apply(fresh)
        overlap = select(old.count > 0, image @ old.image / old.curvature, 0.0)
        move, image = fresh - overlap * old.move, image - overlap * old.image
        curvature = image @ image
        length = select(is_first, 1.0, image @ old.residual / curvature)
        x, residual = old.x + length * move, old.residual - length * image
        now = Found(x, xp.largest(residual))
        best = select(is_first | (old.going & (now.error < old.best.error)), now, old.best)
        idle = xp.where(now.error < old.best.error / 2, 0, old.idle + 1)
        going = old.going & xp.isfinite(length) & (best.error > goal)
        going &= (old.count + 1 < most) & (idle < patience)
        return _Refinement(best, x, residual, move, image, curvature, old.count + 1, idle, going)

    one, none = xp.full((), 1, right), np.int32(0)
    if in_the_loop:
        x, residual = xp.full(size or right.size, 0, right), right
        best, count = Found(x, np.inf * one), none - 1
    else:
        x = solve(right, np.True_)
        residual = right - apply(x)
        best, count = Found(x, xp.largest(residual)), none
    if xp.never(going := np.True_ if in_the_loop else best.error > goal):
        return best
    blank = xp.zeros_like(x), xp.zeros_like(right), one
    first = _Refinement(best, x, residual, *blank, count, none, going)
    return while_anyone(lambda now: now.going, step, first).best
