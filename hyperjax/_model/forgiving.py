"""Right sides that miss by their last digits, in a trace.

Two marginals that should both sum to 1 differ by 1e-7 in float32, and float64 would prove that
infeasible. So the right sides are moved, by no more than their rounding or the allowance of their
rows, and with no change of derivative.
"""

import copy

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._linalg.krylov import conjugate_gradients
from hyperjax._linalg.operators import Operator, as_operator, densify, entrywise, rescale
from hyperjax._model.problem import Problem
from hyperjax._polynomials.table import rounding_of

_ROUNDING = 4 * float(np.finfo(np.float32).eps)
# A right side counts as at least the first share of the largest. Less than the second is noise.
_SMALL, _NOISE = 1e-2, 1e-11
_MOST_STEPS = 500
# The rank of an A with more entries is not looked at.
_MOST_ENTRIES = 1e6


def _may_be_rounded(numbers: Array) -> bool:
    return xp.traced(numbers) or bool((rounding_of(numbers[np.isfinite(numbers)]) > 1e-10).any())


def forgiving(problem: Problem) -> Problem:
    """A copy. Constraints whose numbers are all known, and not those of float32, stay exact."""
    problem = copy.copy(problem)
    if not any(
        map(_may_be_rounded, jax.tree.leaves((problem._A, problem.b, problem._G, problem.h)))
    ):
        return problem
    if problem._G is not None:
        h, direction = xp.constant((problem.h, problem.cone.direction))
        problem.h = problem.h + _ROUNDING * xp.sign(direction) * xp.where(h < np.inf, abs(h), 0)
    if problem._A is not None and problem._A.shape[0] > 1:
        A, b = xp.constant((as_operator(problem._A), problem.b))
        problem.b = problem.b - _inconsistency(A, b, _ROUNDING)
    return problem


def reconciling(problem: Problem, allowance: Array) -> Problem:
    """A copy. b is moved only if A is known to have dependent rows, so others compile no more."""
    problem = copy.copy(problem)
    A = None if problem._A is None else as_operator(problem._A)
    if A is None or has_tracer(A) or not 1 < A.shape[0] <= _MOST_ENTRIES / A.shape[1]:
        return problem
    rows = densify(A) / xp.positive_or(entrywise(abs, A) @ np.ones(A.shape[1]), 1)[:, None]
    if np.linalg.matrix_rank(rows) < len(rows):
        problem.b = problem.b - _inconsistency(A, xp.constant(problem.b), allowance, floor=1.0)
    return problem


def _inconsistency(A: Operator, b: Array, most_share: Array, floor: float = np.inf) -> Array:
    """The part of b outside the range of A, if that is small. Large entries take most of it.

    A small entry counts as a share of the largest, but as no more than `floor`.
    """
    ones = np.ones(A.shape[1])
    lengths = xp.positive_or(xp.sqrt(entrywise(xp.square, A) @ ones), 1)
    sizes = xp.positive_or(
        abs(b) + xp.minimum(_SMALL * xp.largest(b / lengths) * lengths, floor), 1
    )
    A, b = rescale(A, 1 / sizes, ones), b / sizes
    diagonal = xp.positive_or(entrywise(xp.square, A).T @ xp.full_like(b, 1), 1)
    most = min(5 * b.size, _MOST_STEPS)
    x = conjugate_gradients(
        lambda u: A.T @ (A @ u), lambda r: r / diagonal, A.T @ b, most, _NOISE**2 / 100
    ).x
    missed = b - A @ x
    return xp.where((xp.largest(missed) < most_share) & (abs(missed) > _NOISE), sizes * missed, 0)
