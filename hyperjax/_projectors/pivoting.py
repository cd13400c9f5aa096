"""SuperLU's factors, with pivoting.

SciPy frees its own object only on the thread that made it, and a trace's callbacks come on any
thread. So the triangles are copied out of that object, and it is dropped at once.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hyperjax._arrays.trees import Array

_PIVOT_THRESHOLD = 1e-3


class Pivoted:
    """COLAMD bounds the fill whatever the pivots are, unless a row is dense; then `order` does."""

    def __init__(self, matrix: Any, order: Callable[[], Array]) -> None:
        from scipy.sparse.linalg import splu  # slow to import, and seldom needed

        size = matrix.shape[0]
        has_dense_row = np.diff(matrix.indptr).max() > 16 + 10 * np.sqrt(size)
        places = order() if has_dense_row else np.arange(size)
        factors = splu(
            matrix[places][:, places].tocsc() if has_dense_row else matrix,
            permc_spec="NATURAL" if has_dense_row else "COLAMD",
            diag_pivot_thresh=_PIVOT_THRESHOLD,
            relax=1,
            panel_size=4,
            options={"Equil": False},
        )
        self._rows = places[np.argsort(factors.perm_r)]
        self._columns = places[np.argsort(factors.perm_c)]
        self._lower, self._upper = factors.L, factors.U
        # With the pivots taken out of its columns, U has a unit diagonal, as L has.
        self._pivots = self._upper.diagonal()
        self._upper.data /= self._pivots.repeat(np.diff(self._upper.indptr))

    def solve(self, right: Array) -> Array:
        from scipy.sparse.linalg import spsolve_triangular

        vector = right[self._rows]
        for triangle, lower in ((self._lower, True), (self._upper, False)):
            # SciPy writes only to the diagonal, which it then ignores. That spares it a copy.
            vector = spsolve_triangular(
                triangle, vector, lower=lower, overwrite_A=True, unit_diagonal=True
            )
        found = np.empty_like(right)
        found[self._columns] = vector / self._pivots
        return found
