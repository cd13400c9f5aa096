"""CVXPY's quadratic objectives, in the forms that the solver takes."""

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
    """P's symmetric part; None for zero."""
    P = scipy.sparse.csr_array(P + P.T)
    P.data /= 2
    P.eliminate_zeros()
    return P if P.nnz else None


def semidefinite(P: Any) -> scipy.sparse.csr_array | None:
    """P's symmetric part without the negative eigenvalues that CVXPY overlooks; None for zero.

    CVXPY's tolerance is absolute, and the solver's is relative to the diagonal.
    """
    P = symmetric(P)
    return P if P is None or _passes(P) else symmetric(_clipped(P))


def _passes(P: scipy.sparse.csr_array) -> bool:
    try:
        checked(as_sparse(P))
    except ValueError:
        return False
    return True


def _clipped(P: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Each independent block is repaired alone, so that P stays sparse."""
    labels = connected_components(P, directed=False)[1]
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    grouped, blocks = P[order][:, order], []
    for count, end in zip(counts, np.cumsum(counts), strict=True):
        block = grouped[end - count : end, end - count : end]
        if block.nnz and not _passes(block):
            values, vectors = np.linalg.eigh(block.toarray())
            if values[0] < -_ROUNDING * max(1, abs(block).max()):
                raise ValueError(
                    f"the objective is not convex: its Hessian has the eigenvalue {values[0]:.3g}; "
                    "check the matrices in psd_wrap, or clip their negative eigenvalues"
                )
            factor = vectors * np.sqrt(np.maximum(values, 0))
            block = scipy.sparse.csr_array(factor @ factor.T)
        blocks.append(block)
    back = np.argsort(order)
    return scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))[back][:, back]


def as_a_cone(problem: Problem) -> Problem:
    """A sparse problem with ½ xᵀPx ≤ t in place of P. The variable t and its rows come last."""
    F = root(as_sparse(problem.P)).to_scipy()
    height, unit = 2 + F.shape[0], scipy.sparse.csr_array([[1.0], [0.0]])
    G = scipy.sparse.block_array([[problem.G, None], [None, -unit], [-F, None]])
    A = scipy.sparse.hstack([problem.A, scipy.sparse.csr_array((problem.b.size, 1))])
    cone = Product(problem.cone, RotatedSecondOrder(height))
    h = np.append(problem.h, np.arange(height) == 1)
    return Problem(np.append(problem.c, 1), cone, A, problem.b, G, h, offset=problem.offset)
