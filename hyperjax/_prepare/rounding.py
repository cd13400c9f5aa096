"""Blank the rows that hold nothing but rounding, such as cos 90°·x = 0.

Equilibration would blow such a row up into a constraint that nobody meant. A row is blanked if all
its entries and its right-hand side are rounding, and it is an equality or a scalar inequality.
"""

import copy

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Mask, Scalar, Vector, has_tracer
from hyperjax._cones.interface.stacked import separable_rows, stack_cone
from hyperjax._linalg.operators import as_operator, column_maxima, entrywise, rescale
from hyperjax._linalg.sparse import Sparse
from hyperjax._model.problem import Problem
from hyperjax._platform.messages import warn_the_caller
from hyperjax._prepare.lowering import StoredMatrix, explicit_data

# An entry is rounding up to this share both of 1 and of the largest entry of its column. The share
# is the same in a single-precision trace, whose own rounding would blank real rows in small units.
_ROUNDING = 16 * np.finfo(float).eps
# A complex equality gives a real one for each imaginary part, which is often rounding alone, in
# whatever units the variables have. A column then counts up to this size, not only up to 1.
_LARGEST_COLUMN = 1e6
# The warning lists at most this many rows.
_MOST_LISTED_ROWS = 5


def without_rounding(problem: Problem, warn: bool, was_complex: bool = False) -> Problem:
    """Return the problem with zeros in its rows of rounding. The user's object is not changed.

    `was_complex` says that its equalities may be the imaginary parts of complex ones.
    """
    arrays = jax.tree.leaves((problem._A, problem.b, problem._G, problem.h))
    if not any(xp.traced(v) or (abs(v[v != 0]) <= _ROUNDING).any() for v in arrays):
        return problem
    A, b, G, h = explicit_data(problem)
    # The rows are chosen on copies that have no derivatives.
    c, constant_A, constant_b, constant_G, constant_h = xp.constant((problem.c, A, b, G, h))

    # An entry is compared with the largest of its column, and a right-hand side with the largest of
    # those. The cost counts as a row.
    column_sizes = abs(c)
    for matrix in (constant_A, constant_G):
        column_sizes = xp.maximum(column_sizes, column_maxima(entrywise(abs, as_operator(matrix))))
    largest_side = xp.highest(abs(constant_b), xp.where(constant_h < np.inf, abs(constant_h), 0))
    column_scales = xp.minimum(column_sizes, 1)
    side_scale = xp.minimum(largest_side, 1)

    cleaned = copy.copy(problem)
    if b.size:
        rows = _rows_of_rounding(constant_A, constant_b, column_scales, side_scale)
        if was_complex:
            # Larger columns count here, with a quarter of the threshold. But that is only for a row
            # whose right-hand side is tiny and not 0, which shows that it was computed.
            wider_scales = xp.minimum(column_sizes, _LARGEST_COLUMN) / 4
            is_small = _rows_of_rounding(constant_A, constant_b, wider_scales, side_scale / 4)
            rows |= is_small & (constant_b != 0)
        cleaned._A, cleaned.b = _blanked(A, b, rows)
        if warn:
            _warn_of("A", rows)
    if problem._G is not None:
        cone, T = stack_cone(problem.cone)
        # For each of the user's rows, the number of rows outside orthants that it enters.
        curved_uses = np.bincount(T.pattern.columns, ~separable_rows(cone)[T.pattern.rows], h.size)
        if not curved_uses.all():
            is_scalar = curved_uses == 0
            rows = _rows_of_rounding(constant_G, constant_h, column_scales, side_scale, is_scalar)
            cleaned._G, cleaned.h = _blanked(G, h, rows)
            if warn:
                _warn_of("G", rows)
    return cleaned


def _rows_of_rounding(
    matrix: StoredMatrix,
    side: Vector,
    column_scales: Vector,
    side_scale: Scalar,
    among: Mask = np.True_,
) -> Mask:
    """Mark the rows `among` these that are not exactly zero, but all rounding at these scales."""
    sizes = entrywise(abs, as_operator(matrix))
    ones = xp.full_like(column_scales, 1)
    shares = rescale(sizes, xp.full_like(side, 1), 1 / xp.positive_or(column_scales, 1))
    # The test is negated so that a NaN counts as a real entry.
    real_entries = entrywise(lambda v: (~(v <= _ROUNDING)).astype(v.dtype), shares) @ ones
    is_rounding = (real_entries == 0) & (abs(side) <= _ROUNDING * side_scale)
    is_nonzero = sizes @ ones + abs(side) > 0
    # Known entries can rule out every row even if the scales are traced. The result is then
    # concrete, and a trace keeps its matrix as a constant.
    may_be_rounding = np.True_
    if not has_tracer(sizes):
        may_be_rounding = column_maxima(sizes.T) <= _ROUNDING * _LARGEST_COLUMN
    return xp.all_of(among, may_be_rounding, is_rounding & is_nonzero)


def _blanked(matrix: StoredMatrix, side: Vector, rows: Mask) -> tuple[StoredMatrix, Vector]:
    """Return the matrix and its right-hand side with zeros in these rows. A pattern stays."""
    if xp.never(rows):
        return matrix, side
    if isinstance(matrix, Sparse):
        values = xp.where(xp.take(rows, matrix.pattern.rows), 0, matrix.values)
        matrix = Sparse(values, matrix.pattern)
    else:
        matrix = xp.where(rows[:, None], 0, matrix)
    return matrix, xp.where(rows, 0, side)


def _warn_of(name: str, rows: Mask) -> None:
    indices = np.flatnonzero(rows)
    if not indices.size:
        return
    listed = ", ".join(map(str, indices[:_MOST_LISTED_ROWS]))
    if indices.size > _MOST_LISTED_ROWS:
        listed += ", …"
    warn_the_caller(
        f"ignoring row{'s' * (indices.size > 1)} {listed} of {name}: every entry, and the "
        "right-hand side, is within rounding of zero. If it is meant, multiply it by a large "
        "number"
    )
