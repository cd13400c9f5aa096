"""The proof that a large matrix is positive definite: its Cholesky factorisation goes through.

On the host, a sparse matrix first has its short rows eliminated, and only what is left is dense.
"""

import jax
import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from hyperjax._arrays.trees import Flag, has_tracer
from hyperjax._linalg import dense
from hyperjax._linalg.hermitian import Hermitian, Scattered, dense_sum
from hyperjax._platform.blas import threads_for
from hyperjax._platform.memory import require_room

# What it costs to touch an entry of a sparse matrix, in operations of a dense factorisation.
_SPARSE_ENTRY_COST = 500


def is_definite_sum(*matrices: Hermitian) -> Flag:
    """Whether the sum of these matrices is positive definite. It is not if any entry is NaN."""
    if has_tracer(matrices):
        return dense.is_definite(dense_sum(*matrices))[0]
    if not all(np.isfinite(leaf.sum()) for leaf in jax.tree.leaves(matrices)):
        return np.False_
    if all(isinstance(matrix, Scattered) for matrix in matrices):
        core = _eliminate_short_rows(sum(matrix.compressed.tocoo().tocsr() for matrix in matrices))
        if core is None:
            return np.False_
        require_room(core.shape[0] ** 2, "the certificate's factor", "use a larger machine")
        to_factor = core.toarray()
    else:
        to_factor = dense_sum(*matrices)
    cholesky = lapack.get_lapack_funcs("potrf", (to_factor,))
    with threads_for(len(to_factor)):
        # The transpose is as definite, and has Fortran's order, so LAPACK needs no copy of it.
        factor, has_failed = cholesky(to_factor.T, lower=True, overwrite_a=True, clean=False)
    return np.bool_(not has_failed and (factor.diagonal().real > 0).all())


def _eliminate_short_rows(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array | None:
    """Return a Schur complement that is definite just if `matrix` is; or None if that is not.

    Two rows are *neighbours* if the entry between them is stored. Each sweep takes the rows that
    are shorter than all their neighbours. No two of those are neighbours, so their block is
    diagonal, and one sparse product eliminates them all. Sweeps go on while they save work.
    """
    shuffled = np.random.default_rng(0).permutation
    while True:
        pivots = matrix.diagonal().real
        if not (pivots > 0).all():
            return None
        order = matrix.shape[0]
        lengths = np.diff(matrix.indptr).astype(np.int64)
        keys = lengths * order + shuffled(order)  # ties are broken, so no two neighbours are taken
        least_nearby = np.minimum.reduceat(keys[matrix.indices], matrix.indptr[:-1])
        # A row costs order² in the dense factor. Eliminated here, it touches length² entries.
        savings = order**2 - _SPARSE_ENTRY_COST * lengths**2
        is_taken = (keys == least_nearby) & (savings > 0)
        is_taken[keys.argmax()] = False  # so that something is left
        if savings[is_taken].sum() <= _SPARSE_ENTRY_COST * matrix.nnz:
            return matrix
        factor_rows = (matrix[is_taken][:, ~is_taken] / np.sqrt(pivots[is_taken])[:, None]).tocsr()
        matrix = matrix[~is_taken][:, ~is_taken] - factor_rows.conj().T.tocsr() @ factor_rows
