"""Iterative solvers for A x = b that need only products with A.

`apply` multiplies by A, and `right` is b. The *image* of a vector is A times it. Both solvers
return the best point that they have seen, which need not be the last.

Under `vmap`, a loop turns until every member of the batch has finished. So a step must leave
`best` as it is once `going` is false, though the rest of the state may then become anything.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Scalar, Vector
from hyperjax._platform.loops import select, while_anyone

Linear = Callable[[Vector], Vector]

# By default conjugate gradients aim at an error of eps to this power. Their error is a square, so
# that leaves the residual with 70% of the digits, which is about what rounding allows.
_GOAL_EXPONENT = 1.4


class Solved(NamedTuple):
    """An approximate solution, and its error by the measure of the solver that returned it."""

    x: Vector
    error: Scalar


class _ConjugateGradients(NamedTuple):
    best: Solved
    x: Vector
    residual: Vector  # b − A x
    direction: Vector  # that of the last step
    image: Vector  # A·direction
    curvature: Scalar  # direction·image
    reference: Scalar  # what errors are relative to; 0 until the first residual is measured
    count: Scalar  # the steps taken
    going: Flag


class _Refinement(NamedTuple):
    best: Solved
    x: Vector
    residual: Vector  # b − A x
    direction: Vector  # that of the last step
    image: Vector  # A·direction
    image_square: Scalar  # image·image
    count: Scalar  # the steps taken after the first solve; −1 before that solve
    idle: Scalar  # the steps since one last halved the best error
    going: Flag


def accepted_residual(like: Array) -> float:
    """Return the largest residual, relative to b, that a derivative's linear equations may keep.

    Beyond it, the callers give NaN for the derivative.
    """
    return xp.eps(like) ** 0.2


def conjugate_gradients(
    apply: Linear,
    precondition: Linear,
    right: Vector,
    most: int,
    goal: Scalar | None = None,
    first: Scalar = 0.0,
) -> Solved:
    """Solve A x = b for a positive semidefinite A, from x = 0, in at most `most` steps.

    With M for `precondition`, the size of a residual r is r·Mr. The error is that size over the
    size of b, or over `first` if that is positive. The iteration ends once it is within `goal`.

    To start from some x₀, solve for the move: pass b − A x₀ as `right`, and the size of the whole b
    as `first`. The goal is then relative to the whole solution, and not to the move.

    A step judges the x that it starts from. So the last step's x is never returned, and with
    `most` = 1 the result is 0.

    Each direction is made conjugate to the last one explicitly, and not by the usual ratio of
    sizes. So M may vary a little from call to call.
    """
    goal = xp.eps(right) ** _GOAL_EXPONENT if goal is None else goal

    def step(old: _ConjugateGradients) -> _ConjugateGradients:
        preconditioned = precondition(old.residual)
        direction = preconditioned - preconditioned @ old.image / old.curvature * old.direction
        image = apply(direction)
        curvature = direction @ image
        length = direction @ old.residual / curvature
        # M has been applied only to the old residual, so it is the old x that is judged here.
        size = abs(preconditioned @ old.residual)
        reference = xp.positive_or(old.reference, size)
        candidate = Solved(old.x, size / xp.positive_or(reference, 1))
        best = select(old.going & (candidate.error < old.best.error), candidate, old.best)
        return _ConjugateGradients(
            best=best,
            x=old.x + length * direction,
            residual=old.residual - length * image,
            direction=direction,
            image=image,
            curvature=curvature,
            reference=reference,
            going=old.going & xp.isfinite(length) & (best.error > goal) & (old.count + 1 < most),
            count=old.count + 1,
        )

    one = xp.full((), 1, right)
    zero = 0 * right
    start = _ConjugateGradients(
        best=Solved(zero, np.inf * one),
        x=zero,
        residual=right,
        direction=zero,
        image=zero,
        curvature=one,
        reference=first * one,
        count=np.int32(0),
        going=np.bool_(most > 0),
    )
    return while_anyone(lambda state: state.going, step, start).best


def refine(
    apply: Linear,
    solve: Callable[[Vector, Flag], Vector],
    right: Vector,
    goal: Scalar,
    most: int,
    patience: int = 2,
    size: int | None = None,
) -> Solved:
    """Solve A x = b for any A, given a rough inverse `solve(residual, is_first)`.

    The first x is `solve` of b. Then up to `most` steps of conjugate residuals improve it. Each
    applies `solve` to the residual, adds the multiple of the last direction that makes the two
    images orthogonal, and moves by the length that minimises the residual's Euclidean norm.

    The error is the residual's largest entry, so the caller should weigh the equations first. The
    iteration ends once that is within `goal`, or after `patience` steps in a row that do not halve
    it. `most` must be at least 1, or NumPy would take a step that a trace does not.

    `is_first` is true only when the residual is b itself, so `solve` may then use what it knows of
    the parts of b. `size` is the length of x, if it differs from that of b. The Newton system of
    `primal_dual/system.py` needs both.
    """
    # In a trace the first solve is a turn of the loop too, so that `solve` is compiled only once.
    starts_in_the_loop = xp.traced(right)

    def step(old: _Refinement) -> _Refinement:
        is_first = old.count < 0 if starts_in_the_loop else np.False_
        correction = solve(old.residual, is_first)
        image = apply(correction)
        overlap = select(old.count > 0, image @ old.image / old.image_square, 0.0)
        direction = correction - overlap * old.direction
        image = image - overlap * old.image
        image_square = image @ image
        length = select(is_first, 1.0, image @ old.residual / image_square)
        x = old.x + length * direction
        residual = old.residual - length * image

        candidate = Solved(x, xp.largest(residual))
        is_best = is_first | (old.going & (candidate.error < old.best.error))
        best = select(is_best, candidate, old.best)
        idle = xp.where(candidate.error < old.best.error / 2, 0, old.idle + 1)
        going = old.going & xp.isfinite(length) & (best.error > goal)
        going &= (old.count + 1 < most) & (idle < patience)
        return _Refinement(
            best=best,
            x=x,
            residual=residual,
            direction=direction,
            image=image,
            image_square=image_square,
            count=old.count + 1,
            idle=idle,
            going=going,
        )

    one = xp.full((), 1, right)
    if starts_in_the_loop:
        x = xp.full(size or right.size, 0, right)
        residual = right
        best = Solved(x, np.inf * one)
        count = np.int32(-1)
        going = np.True_
    else:
        x = solve(right, np.True_)
        residual = right - apply(x)
        best = Solved(x, xp.largest(residual))
        count = np.int32(0)
        going = best.error > goal
    if xp.never(going):
        return best
    start = _Refinement(
        best=best,
        x=x,
        residual=residual,
        direction=xp.zeros_like(x),
        image=xp.zeros_like(right),
        image_square=one,
        count=count,
        idle=np.int32(0),
        going=going,
    )
    return while_anyone(lambda state: state.going, step, start).best
