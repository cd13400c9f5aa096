"""Reconcile redundant equalities that disagree only in their last digits, as typed data does.

They have an exact ray, which proves them infeasible. They also have points that pass every test of
feasibility, and those are what the user wants. So b is moved into the range of A.
"""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Vector
from hyperjax._linalg.operators import Operator, as_scipy

# A disagreement below this share of the rows' sizes is rounding, which a solve bears as it is.
_ROUNDING = 1e-14
# Up to this many entries, the least-squares problem is solved densely. Above it, LSMR solves it.
_MOST_DENSE_ENTRIES = 1e6
# LSMR stops after this many steps. If it has not converged, b is most likely left as it is.
_MOST_LSMR_STEPS = 2000
# Rows count as dependent where a singular value is below this share of the largest.
_DEPENDENT = 1e-13


def reconciled(A: Operator, b: Vector, sizes: Vector, most_change: float) -> Vector | None:
    """Return the nearest b in the range of A, with each row measured by its size.

    It returns None if b is there already, or if some entry would have to move by more than
    `most_change` times its row's size. A size is what the test of feasibility measures the row's
    residual against: see `row_sizes` in `_certify/optimum.py`.
    """
    rows = as_scipy(A) / sizes[:, None]
    # Neither dropping the empty columns nor scaling the others changes the range.
    rows = rows.tocsc()[:, np.unique(rows.tocsr().indices)]
    if rows.nnz:
        rows = rows / xp.positive_or(abs(rows).max(axis=0).toarray().ravel(), 1)
    residual = b / sizes
    for _ in range(2):  # the second pass removes the first one's rounding
        residual = residual - rows @ _least_squares(rows, residual)
    return b - sizes * residual if _ROUNDING < xp.largest(residual) <= most_change else None


def _least_squares(matrix: Operator, right_side: Vector) -> Vector:
    from scipy.sparse.linalg import lsmr  # slow to import

    if np.prod(matrix.shape) <= _MOST_DENSE_ENTRIES:
        return np.linalg.lstsq(matrix.toarray(), right_side, rcond=_DEPENDENT)[0]
    return lsmr(
        matrix, right_side, atol=_DEPENDENT, btol=_DEPENDENT, conlim=1e13, maxiter=_MOST_LSMR_STEPS
    )[0]
