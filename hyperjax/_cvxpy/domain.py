"""A solution may miss a cone within tolerance, but entr, log and sqrt have no value out there."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from hyperjax._arrays.trees import Array
from hyperjax._linalg.sparse import ranges

# How far inside an argument is put, beside its terms: enough to outlast CVXPY's rounding.
_MARGIN = 1e-14
_ROUNDS = 8


def into_domain(x: Array, A: scipy.sparse.csr_array, b: Array, dims: Any, tol: float) -> Array:
    """x moved least to where the atoms' arguments are nonnegative, if no row minds that move.

    b − A x lies in the cones of CVXPY's `dims`.
    """
    first, second, signs = _arguments(dims, np.diff(A.indptr) == 0)
    if not first.size or not np.isfinite(x).all():
        return x
    moved, held, sizes = x, np.zeros(first.size, bool), abs(b) + abs(A) @ abs(x)
    terms = sizes[first] + abs(signs) * sizes[second]
    margins, reach = _MARGIN * terms, tol * (1 + terms)
    for _ in range(_ROUNDS):
        s = b - A @ moved
        lack = margins - s[first] - signs * s[second]
        if not (outside := (margins / 2 < lack) & (lack <= reach)).any():
            break
        held |= outside
        rows = A[first[held]] + A[second[held]] * signs[held, None]
        lengths = np.sqrt((rows * rows).sum(axis=1))
        weights = 1 / np.where(lengths > 0, lengths, np.inf)
        moved = moved - lsqr(rows * weights[:, None], lack[held] * weights, atol=0, btol=0)[0]
    return moved if (abs(A @ (moved - x)) <= tol * (1 + sizes)).all() else x


def _arguments(dims: Any, constant: Array) -> tuple[Array, Array, Array]:
    """i, j and σ, such that sᵢ + σ sⱼ ≥ 0 holds each argument of an atom in its domain.

    CVXPY states a root or a rational power by second-order cones (u + v, u − v, 2t), and
    t ≥ uᵖ by the power cone (t, 1, u). `constant` marks the rows without a variable.
    """
    soc = np.array(dims.soc, int)
    roots = (dims.zero + dims.nonneg + np.cumsum(soc) - soc)[soc == 3]
    start = dims.zero + dims.nonneg + soc.sum() + sum(n * (n + 1) // 2 for n in dims.psd)
    bases = np.array([2] * (dims.exp + len(dims.p3d)) + [len(each) for each in dims.pnd], int)
    heads = start + np.cumsum(bases + 1) - bases - 1
    heads[: dims.exp] += 1  # an exponential cone's come last, and a power cone's first
    powers = heads[dims.exp : dims.exp + len(dims.p3d)]
    single = np.append(ranges(heads, bases), powers[constant[powers + 1]] + 2)
    signs = np.repeat([1.0, -1.0, 0.0], [roots.size, roots.size, single.size])
    return np.r_[roots, roots, single], np.r_[roots + 1, roots + 1, single], signs
