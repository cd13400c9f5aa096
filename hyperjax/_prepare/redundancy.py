"""Redundant equalities that disagree only in their last digits, such as typed data has.

They have an exact ray, which proves them infeasible. They also have points that pass every test of
feasibility, and those are what the user wants. So b is moved into the range of A.
"""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._linalg.operators import Operator, as_scipy

# A disagreement below this share of the rows' sizes is rounding, which a solve bears as it is.
_ROUNDING = 1e-14
# Up to this many entries, the least-squares problem is solved densely.
_DENSE = 1e6
_MOST_STEPS = 2000


def reconciled(A: Operator, b: Array, sizes: Array, most: float) -> Array | None:
    """The nearest b in the range of A, with each row measured by its size.

    None if b is there already, or if some entry would have to move by more than `most` of that.
    """
    rows = as_scipy(A) / sizes[:, None]
    rows = rows.tocsc()[:, np.unique(rows.tocsr().indices)]
    rows = rows / xp.positive_or(abs(rows).max(axis=0).toarray().ravel(), 1) if rows.nnz else rows
    missed = b / sizes
    for _ in range(2):  # the second pass removes the first one's rounding
        missed = missed - rows @ _least_squares(rows, missed)
    return b - sizes * missed if _ROUNDING < xp.largest(missed) <= most else None


def _least_squares(matrix: Operator, right: Array) -> Array:
    from scipy.sparse.linalg import lsmr  # slow to import

    if np.prod(matrix.shape) <= _DENSE:
        return np.linalg.lstsq(matrix.toarray(), right, rcond=1e-13)[0]
    return lsmr(matrix, right, atol=1e-13, btol=1e-13, conlim=1e13, maxiter=_MOST_STEPS)[0]
