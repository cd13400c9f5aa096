"""SuperLU's factors of a sparse matrix, with pivoting, in a form that any thread may free.

SciPy frees its SuperLU object only on the thread that made it, and a trace's callbacks come on any
thread. So the triangles are copied out of that object, and it is dropped at once.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Indices, Vector

# The diagonal entry is the pivot unless it is below this share of its column's largest. A larger
# share is more stable, and a smaller one keeps closer to the order that was chosen for little fill.
_PIVOT_THRESHOLD = 1e-3


class Pivoted:
    """The LU factors of a matrix with a symmetric pattern.

    COLAMD's order bounds the fill whatever the pivots are, unless a row is dense. In that case
    `order` is called for a symmetric permutation to use instead.
    """

    def __init__(self, matrix: scipy.sparse.csc_array, order: Callable[[], Indices]) -> None:
        from scipy.sparse.linalg import splu  # slow to import, and seldom needed

        size = matrix.shape[0]
        longest_sparse_row = 16 + 10 * np.sqrt(size)
        has_dense_row = np.diff(matrix.indptr).max() > longest_sparse_row
        permutation = order() if has_dense_row else np.arange(size)
        factors = splu(
            matrix[permutation][:, permutation].tocsc() if has_dense_row else matrix,
            permc_spec="NATURAL" if has_dense_row else "COLAMD",
            diag_pivot_thresh=_PIVOT_THRESHOLD,
            relax=1,
            panel_size=4,
            options={"Equil": False},  # the caller has equilibrated the matrix
        )
        # L·U is the matrix with its rows and its columns in these orders.
        self._row_order = permutation[np.argsort(factors.perm_r)]
        self._column_order = permutation[np.argsort(factors.perm_c)]
        self._lower, self._upper = factors.L, factors.U
        # With the pivots taken out of its columns, U has a unit diagonal, as L has.
        self._pivots = self._upper.diagonal()
        self._upper.data /= self._pivots.repeat(np.diff(self._upper.indptr))

    def solve(self, right: Vector) -> Vector:
        from scipy.sparse.linalg import spsolve_triangular

        vector = right[self._row_order]
        for triangle, is_lower in ((self._lower, True), (self._upper, False)):
            # SciPy writes only to the diagonal, which it then ignores. That spares it a copy.
            vector = spsolve_triangular(
                triangle, vector, lower=is_lower, overwrite_A=True, unit_diagonal=True
            )
        solution = np.empty_like(right)
        solution[self._column_order] = vector / self._pivots
        return solution
