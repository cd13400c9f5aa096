"""Data that was rounded to float32, for a solve in float64.

Two marginals that should both sum to 1 differ by 1e-7, and float64 would prove that infeasible.
So the right sides are moved, by no more than their rounding, and with no change of derivative.
"""

import copy

import jax
import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array
from hyperjax._backend.krylov import conjugate_gradients
from hyperjax._backend.operators import Operator, as_operator, entrywise, rescale
from hyperjax._model.problem import Problem
from hyperjax._polynomials.table import rounding_of

_ROUNDING = 4 * float(np.finfo(np.float32).eps)
# A right side counts as at least the first share of the largest. Less than the second is noise.
_SMALL, _NOISE = 1e-2, 1e-11
_MOST_STEPS = 500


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
        problem.b = problem.b - _inconsistency(*xp.constant((as_operator(problem._A), problem.b)))
    return problem


def _inconsistency(A: Operator, b: Array) -> Array:
    """The part of b outside the range of A, if that is rounding. Large entries take most of it."""
    ones = np.ones(A.shape[1])
    lengths = xp.positive_or(xp.sqrt(entrywise(xp.square, A) @ ones), 1)
    sizes = xp.positive_or(abs(b) + _SMALL * xp.largest(b / lengths) * lengths, 1)
    A, b = rescale(A, 1 / sizes, ones), b / sizes
    diagonal = xp.positive_or(entrywise(xp.square, A).T @ xp.full_like(b, 1), 1)
    most = min(5 * b.size, _MOST_STEPS)
    x = conjugate_gradients(
        lambda u: A.T @ (A @ u), lambda r: r / diagonal, A.T @ b, most, _NOISE**2 / 100
    ).x
    missed = b - A @ x
    return xp.where((xp.largest(missed) < _ROUNDING) & (abs(missed) > _NOISE), sizes * missed, 0)
