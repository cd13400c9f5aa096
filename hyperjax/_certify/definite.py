"""The proof that a large matrix is positive definite: its Cholesky factorisation goes through.

On the host, rows with few entries are eliminated first, and only what is left is dense.
"""

from typing import Any

import jax
import numpy as np
from scipy.linalg import lapack

from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._linalg import dense
from hyperjax._linalg.hermitian import Hermitian, Scattered, dense_sum
from hyperjax._platform.blas import threads_for
from hyperjax._platform.memory import require_room

# What it costs to touch an entry of a sparse matrix, in operations of a dense factorisation.
_SPARSE_ENTRY = 500


def is_definite_sum(*matrices: Hermitian) -> Array:
    if has_tracer(matrices):
        return dense.is_definite(dense_sum(*matrices))[0]
    if not all(np.isfinite(leaf.sum()) for leaf in jax.tree.leaves(matrices)):
        return np.False_
    if all(isinstance(own, Scattered) for own in matrices):
        core = _eliminated(sum(own.compressed.tocoo().tocsr() for own in matrices))
        if core is None:
            return np.False_
        require_room(core.shape[0] ** 2, "the certificate's factor", "use a larger machine")
        whole = core.toarray()
    else:
        whole = dense_sum(*matrices)
    factorise = lapack.get_lapack_funcs("potrf", (whole,))
    with threads_for(len(whole)):
        factor, failed = factorise(whole.T, lower=True, overwrite_a=True, clean=False)
    return np.bool_(not failed and (factor.diagonal().real > 0).all())


def _eliminated(matrix: Any) -> Any:
    """A Schur complement that is definite if `matrix` is; or None after a pivot that is not > 0.

    Each sweep takes the rows that are shorter than all their neighbours, while that pays.
    """
    shuffled = np.random.default_rng(0).permutation
    while ((pivots := matrix.diagonal().real) > 0).all():
        order, lengths = matrix.shape[0], np.diff(matrix.indptr).astype(np.int64)
        keys = lengths * order + shuffled(order)  # no two alike, so no two neighbours are taken
        least = np.minimum.reduceat(keys[matrix.indices], matrix.indptr[:-1])
        savings = order**2 - _SPARSE_ENTRY * lengths**2
        taken = (keys == least) & (savings > 0)
        taken[keys.argmax()] = False  # so that something is left
        if savings[taken].sum() <= _SPARSE_ENTRY * matrix.nnz:
            return matrix
        side = (matrix[taken][:, ~taken] / np.sqrt(pivots[taken])[:, None]).tocsr()
        matrix = matrix[~taken][:, ~taken] - side.conj().T.tocsr() @ side
    return None
