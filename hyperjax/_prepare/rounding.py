"""Rows that hold nothing but rounding, such as cos 90°·x = 0, which are ignored.

Equilibration would blow such a row up into a constraint that nobody meant.
"""

import copy
from typing import Any

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._cones.interface.stacked import separable_rows, stack_cone
from hyperjax._linalg.operators import as_operator, column_maxima, entrywise, rescale
from hyperjax._linalg.sparse import Sparse
from hyperjax._model.problem import Problem
from hyperjax._platform.messages import warn_the_caller
from hyperjax._prepare.lowering import explicit_data

# An entry is rounding up to this share both of 1 and of the largest entry of its column. It is that
# of double precision in any trace, since a row in small units is still a row.
_ROUNDING = 16 * np.finfo(float).eps
# A complex equality gives a real one for each imaginary part, which is often rounding alone, in
# whatever units the variables have. A column then counts up to this size, not only up to 1.
_LARGEST_COLUMN = 1e6
_MOST_NAMED = 5


def _rows_of_rounding(matrix: Any, side: Array, columns: Array, largest_side: Array) -> Array:
    sizes, ones = entrywise(abs, as_operator(matrix)), xp.full_like(columns, 1)
    shares = rescale(sizes, xp.full_like(side, 1), 1 / xp.positive_or(columns, 1))
    counted = entrywise(lambda v: (~(v <= _ROUNDING)).astype(v.dtype), shares) @ ones
    # Known entries can settle it, and then a trace keeps its matrix as a constant.
    is_small = (
        column_maxima(sizes.T) <= _ROUNDING * _LARGEST_COLUMN if not has_tracer(sizes) else np.True_
    )
    is_empty = (counted == 0) & (abs(side) <= _ROUNDING * largest_side)
    return xp.all_of(is_small, is_empty & (sizes @ ones + abs(side) > 0))


def _blanked(matrix: Any, side: Array, rows: Array) -> tuple[Any, Array]:
    if xp.never(rows):
        return matrix, side
    if isinstance(matrix, Sparse):
        matrix = Sparse(
            xp.where(xp.take(rows, matrix.pattern.rows), 0, matrix.values), matrix.pattern
        )
    else:
        matrix = xp.where(rows[:, None], 0, matrix)
    return matrix, xp.where(rows, 0, side)


def without_rounding(problem: Problem, warn: bool, was_complex: bool = False) -> Problem:
    """With zeros in such equalities, and in such rows of an orthant."""
    numbers = jax.tree.leaves((problem._A, problem.b, problem._G, problem.h))
    if not any(xp.traced(v) or (abs(v[v != 0]) <= _ROUNDING).any() for v in numbers):
        return problem
    A, b, G, h = explicit_data(problem)
    c, fixed_A, fixed_b, fixed_G, fixed_h = xp.constant((problem.c, A, b, G, h))
    columns = abs(c)
    for matrix in (entrywise(abs, as_operator(M)) for M in (fixed_A, fixed_G)):
        columns = xp.maximum(columns, column_maxima(matrix))
    sides = xp.highest(abs(fixed_b), xp.where(fixed_h < np.inf, abs(fixed_h), 0))
    scales = xp.minimum(columns, 1), xp.minimum(sides, 1)
    changed = copy.copy(problem)
    if b.size:
        rows = _rows_of_rounding(fixed_A, fixed_b, *scales)
        if was_complex:  # a right-hand side that is tiny but not 0 shows that it was computed
            wider = xp.minimum(columns, _LARGEST_COLUMN) / 4, scales[1] / 4
            rows |= _rows_of_rounding(fixed_A, fixed_b, *wider) & (fixed_b != 0)
        changed._A, changed.b = _blanked(A, b, rows)
        _report(warn, "A", rows)
    if problem._G is not None:
        cone, T = stack_cone(problem.cone)
        curved = np.bincount(T.pattern.columns, ~separable_rows(cone)[T.pattern.rows], h.size)
        if not curved.all():
            rows = _rows_of_rounding(fixed_G, fixed_h, *scales) & (curved == 0)
            changed._G, changed.h = _blanked(G, h, rows)
            _report(warn, "G", rows)
    return changed


def _report(wanted: bool, name: str, rows: Array) -> None:
    if wanted and (found := np.flatnonzero(rows)).size:
        listed = ", ".join(map(str, found[:_MOST_NAMED])) + ", …" * (found.size > _MOST_NAMED)
        warn_the_caller(
            f"ignoring row{'s' * (found.size > 1)} {listed} of {name}: every entry, and the "
            f"right-hand side, is within rounding of zero. If it is meant, multiply it by a large "
            "number"
        )
