"""Moving a solution just inside the domains of the model's atoms.

A solution may miss a cone within tolerance, but entr, log and sqrt have no value at a negative
argument, however small, and CVXPY evaluates them there. The arguments are found among the compiled
rows: the slack s = b − A x lies in the cones that CVXPY's `dims` lists, and each argument is, up to
a positive factor, sᵢ + σ sⱼ for two rows i and j and a σ of 1, −1 or 0.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from hyperjax._arrays.trees import Indices, Mask, Vector
from hyperjax._linalg.sparse import ranges

# An argument is raised to this share of the size of its terms, which outlasts CVXPY's rounding.
_MARGIN = 1e-14
# Raising some arguments can push others out, so the move is repeated, at most this many times.
_MAX_PASSES = 8


def into_domain(x: Vector, A: scipy.sparse.csr_array, b: Vector, dims: Any, tol: float) -> Vector:
    """Return x moved least so that the atoms' arguments are nonnegative.

    Each pass finds the arguments that fall short of their margin by no more than `tol` allows, and
    takes the shortest step that puts them on it. Those of earlier passes are held there too. If the
    whole move changes any row by more than `tol` allows, x is returned as it was.

    Only the rows of A are seen. So the bounds that CVXPY passes apart from A are not checked. An
    `InCone` counts among the inequalities of `dims`, so no argument is sought in its rows.
    """
    first, second, signs = _argument_rows(dims, is_constant=np.diff(A.indptr) == 0)
    if not first.size or not np.isfinite(x).all():
        return x
    row_sizes = abs(b) + abs(A) @ abs(x)
    argument_sizes = row_sizes[first] + abs(signs) * row_sizes[second]
    margins = _MARGIN * argument_sizes
    max_shortfall = tol * (1 + argument_sizes)

    moved = x
    active = np.zeros(first.size, bool)
    for _ in range(_MAX_PASSES):
        s = b - A @ moved
        shortfall = margins - s[first] - signs * s[second]
        to_raise = (margins / 2 < shortfall) & (shortfall <= max_shortfall)
        if not to_raise.any():
            break
        active |= to_raise
        # Subtracting a step from x raises the active arguments by rows @ step.
        rows = A[first[active]] + A[second[active]] * signs[active, None]
        norms = np.sqrt((rows * rows).sum(axis=1))
        weights = 1 / np.where(norms > 0, norms, np.inf)
        step = lsqr(rows * weights[:, None], shortfall[active] * weights, atol=0, btol=0)[0]
        moved = moved - step

    is_harmless = (abs(A @ (moved - x)) <= tol * (1 + row_sizes)).all()
    return moved if is_harmless else x


def _argument_rows(dims: Any, is_constant: Mask) -> tuple[Indices, Indices, Vector]:
    """Return i, j and σ, such that sᵢ + σ sⱼ ≥ 0 holds each argument of an atom in its domain.

    CVXPY's rows are: equalities, inequalities, then second-order, PSD, exponential and power cones.
    `is_constant` marks those without a variable.
    """
    # CVXPY states a root or a rational power by second-order cones (u + v, u − v, 2t). The sum and
    # the difference of the first two rows give the arguments u and v.
    soc_sizes = np.array(dims.soc, int)
    soc_starts = dims.zero + dims.nonneg + np.cumsum(soc_sizes) - soc_sizes
    roots = soc_starts[soc_sizes == 3]

    # In an exponential or a power cone, every entry but one must be nonnegative. That one comes
    # first in an exponential cone, and last in a power cone.
    psd_rows = sum(order * (order + 1) // 2 for order in dims.psd)
    first_exp_row = dims.zero + dims.nonneg + soc_sizes.sum() + psd_rows
    triples = dims.exp + len(dims.p3d)
    nonneg_counts = np.array([2] * triples + [len(weights) for weights in dims.pnd], int)
    nonneg_starts = first_exp_row + np.cumsum(nonneg_counts + 1) - nonneg_counts - 1
    nonneg_starts[: dims.exp] += 1

    # CVXPY states t ≥ uᵖ by the power cone (t, 1, u). So after a constant comes an argument too.
    # The cone bounds only |u|, but for most p the atom is defined only where u ≥ 0.
    power_starts = nonneg_starts[dims.exp : triples]
    bases = power_starts[is_constant[power_starts + 1]] + 2

    single_rows = np.append(ranges(nonneg_starts, nonneg_counts), bases)
    first = np.r_[roots, roots, single_rows]
    second = np.r_[roots + 1, roots + 1, single_rows]
    signs = np.repeat([1.0, -1.0, 0.0], [roots.size, roots.size, single_rows.size])
    return first, second, signs
