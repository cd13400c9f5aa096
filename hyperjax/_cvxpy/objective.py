"""The matrix P of CVXPY's quadratic objective ½ xᵀPx, in the forms that the solver takes.

`Problem` wants P symmetric and positive semidefinite, by a stricter test than CVXPY's. The low-rank
projector takes no P at all, so for it the term becomes a cone.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from hyperjax._cones.product import Product
from hyperjax._cones.second_order.cone import RotatedSecondOrder
from hyperjax._linalg.sparse import as_sparse
from hyperjax._model.problem import Problem
from hyperjax._model.quadratic import checked, root

# A negative eigenvalue is rounding up to this fraction of its block's largest entry, or of 1.
_ROUNDING = 1e-8


def symmetric(P: Any) -> scipy.sparse.csr_array | None:
    """Return P's symmetric part, or None if that is zero."""
    P = scipy.sparse.csr_array(P + P.T)
    P.data /= 2
    P.eliminate_zeros()
    return P if P.nnz else None


def semidefinite(P: Any) -> scipy.sparse.csr_array | None:
    """Return P's symmetric part without its tiny negative eigenvalues, or None if that is zero.

    CVXPY overlooks eigenvalues that the solver would refuse, since its tolerance is absolute, and
    the solver's is relative to the diagonal.
    """
    P = symmetric(P)
    return P if P is None or _is_accepted(P) else symmetric(_clip_eigenvalues(P))


def _is_accepted(P: scipy.sparse.csr_array) -> bool:
    """Return whether `Problem` would accept P as positive semidefinite."""
    try:
        checked(as_sparse(P))
    except ValueError:
        return False
    return True


def _clip_eigenvalues(P: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Return P with its negative eigenvalues set to zero. Raise if one is more than rounding.

    P is permuted to block-diagonal form and each block is repaired alone, so that P stays sparse.
    """
    _, component = connected_components(P, directed=False)
    order = np.argsort(component, kind="stable")
    counts = np.bincount(component)
    grouped = P[order][:, order]
    blocks = []
    for count, end in zip(counts, np.cumsum(counts), strict=True):
        block = grouped[end - count : end, end - count : end]
        if block.nnz and not _is_accepted(block):
            values, vectors = np.linalg.eigh(block.toarray())
            if values[0] < -_ROUNDING * max(1, abs(block).max()):
                raise ValueError(
                    f"the objective is not convex: its Hessian has the eigenvalue {values[0]:.3g}; "
                    "check the matrices in psd_wrap, or clip their negative eigenvalues"
                )
            factor = vectors * np.sqrt(np.maximum(values, 0))
            block = scipy.sparse.csr_array(factor @ factor.T)
        blocks.append(block)
    inverse_order = np.argsort(order)
    repaired = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
    return repaired[inverse_order][:, inverse_order]


def with_P_as_cone(problem: Problem) -> Problem:
    """Return the sparse problem with a new variable t ≥ ½ xᵀPx in place of its quadratic term.

    With P = FᵀF, that is (t, 1, F x) in a rotated second-order cone. t and these rows come last.
    That cone holds the (a, b, w) with 2ab ≥ ‖w‖² and a, b ≥ 0.
    """
    F = root(as_sparse(problem.P)).to_scipy()
    height = 2 + F.shape[0]
    t_column = scipy.sparse.csr_array([[1.0], [0.0]])
    G = scipy.sparse.block_array([[problem.G, None], [None, -t_column], [-F, None]])
    h = np.append(problem.h, np.arange(height) == 1)
    A = scipy.sparse.hstack([problem.A, scipy.sparse.csr_array((problem.b.size, 1))])
    cone = Product(problem.cone, RotatedSecondOrder(height))
    c = np.append(problem.c, 1)
    return Problem(c, cone, A=A, b=problem.b, G=G, h=h, offset=problem.offset)
