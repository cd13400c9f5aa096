"""Mend right-hand sides that miss feasibility only by their last digits, in a trace.

Two marginals that should both sum to 1 differ by 1e-7 in float32, and a solve in float64 would
prove that infeasible. So b and h are moved a little. The moves are constants, and so change no
derivative.

`forgiving` is for data that were float32, and moves them by no more than their rounding.
`reconciling` is for other traces, and moves b by no more than the residual that a row is allowed.
A plain call does neither: it reconciles b only after a solve has failed (`_driver/reduced.py`).
"""

import copy

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Scalar, Vector, has_tracer
from hyperjax._linalg.krylov import conjugate_gradients
from hyperjax._linalg.operators import Operator, as_operator, densify, entrywise, rescale
from hyperjax._model.problem import Problem
from hyperjax._polynomials.table import rounding_of

# The relative error that is forgiven: that of a few operations in float32.
_FLOAT32_ROUNDING = 4 * float(np.finfo(np.float32).eps)
# A relative rounding above this is float32's. It lies far from the epsilons of both precisions.
_COARSE_ROUNDING = 1e-10
# An entry of b counts as at least this share of the largest, so that a zero can move too.
_LEAST_SHARE = 1e-2
# A relative residual below this is the noise of the least-squares solve, and moves nothing.
_NOISE = 1e-11
# This bounds the time of the conjugate gradients. If it is too few, b may stay as it is.
_MOST_STEPS = 500
# The rank of A takes a dense SVD, so it is not computed for an A with more entries than this.
_MOST_ENTRIES_FOR_A_RANK = 1e6


def _may_be_float32(numbers: Array) -> bool:
    """Return whether the numbers are traced, or their bits suggest a rounding to float32."""
    if xp.traced(numbers):
        return True
    return bool((rounding_of(numbers[np.isfinite(numbers)]) > _COARSE_ROUNDING).any())


def forgiving(problem: Problem) -> Problem:
    """Return a copy whose constraints allow for the rounding of float32.

    b is moved into the range of A. Each entry of h moves by a share of its own size, with the sign
    of that entry of the cone's direction. That raises an inequality, the t of a second-order cone,
    and the diagonal of a PSD block. In another cone the move need not point inwards.

    If all of A, b, G and h are concrete and show no such rounding, they stay exact.
    """
    problem = copy.copy(problem)
    constraint_data = jax.tree.leaves((problem._A, problem.b, problem._G, problem.h))
    if not any(map(_may_be_float32, constraint_data)):
        return problem
    if problem._G is not None:
        h, direction = xp.constant((problem.h, problem.cone.direction))
        loosening = _FLOAT32_ROUNDING * xp.sign(direction) * xp.where(h < np.inf, abs(h), 0)
        problem.h = problem.h + loosening
    if problem._A is not None and problem._A.shape[0] > 1:
        A, b = xp.constant((as_operator(problem._A), problem.b))
        problem.b = problem.b - _inconsistency(A, b, _FLOAT32_ROUNDING)
    return problem


def reconciling(problem: Problem, allowance: Scalar) -> Problem:
    """Return a copy with b in the range of A, if a relative change below `allowance` does that.

    It acts only if A is concrete and has dependent rows, so other problems compile nothing more.
    """
    problem = copy.copy(problem)
    A = None if problem._A is None else as_operator(problem._A)
    if A is None or has_tracer(A) or not 1 < A.shape[0] <= _MOST_ENTRIES_FOR_A_RANK / A.shape[1]:
        return problem
    row_sums = xp.positive_or(entrywise(abs, A) @ np.ones(A.shape[1]), 1)
    unit_rows = densify(A) / row_sums[:, None]
    if np.linalg.matrix_rank(unit_rows) < len(unit_rows):
        b = xp.constant(problem.b)
        # `optimum.row_sizes` tests a residual against |b| + |A||x| plus a floor of at most 1, in
        # the user's units. With no larger a floor here, a move counts at about the same scale.
        problem.b = problem.b - _inconsistency(A, b, allowance, largest_floor=1.0)
    return problem


def _inconsistency(
    A: Operator, b: Vector, allowance: Scalar, largest_floor: float = np.inf
) -> Vector:
    """Return what to subtract from b to bring it into the range of A, or zero if that is large.

    It is the residual of a least-squares solve in which row i is divided by its size, |b_i| plus a
    floor. So large entries of b take most of the change. The floor is `_LEAST_SHARE` of the largest
    entry, once the rows of A have length 1, but at most `largest_floor`.

    If any row would move by `allowance` times its size or more, the equalities really disagree,
    and nothing is moved.
    """
    ones = np.ones(A.shape[1])
    row_lengths = xp.positive_or(xp.sqrt(entrywise(xp.square, A) @ ones), 1)
    floors = xp.minimum(_LEAST_SHARE * xp.largest(b / row_lengths) * row_lengths, largest_floor)
    row_sizes = xp.positive_or(abs(b) + floors, 1)
    A = rescale(A, 1 / row_sizes, ones)
    b = b / row_sizes

    # Solve the normal equations AᵀA x = Aᵀb, with their diagonal as the preconditioner. The goal is
    # on the square of their relative residual, so that residual aims at a tenth of `_NOISE`.
    diagonal = xp.positive_or(entrywise(xp.square, A).T @ xp.full_like(b, 1), 1)
    most_steps = min(5 * b.size, _MOST_STEPS)
    x = conjugate_gradients(
        lambda u: A.T @ (A @ u), lambda r: r / diagonal, A.T @ b, most_steps, _NOISE**2 / 100
    ).x
    residual = b - A @ x
    is_moved = (xp.largest(residual) < allowance) & (abs(residual) > _NOISE)
    return xp.where(is_moved, row_sizes * residual, 0)
