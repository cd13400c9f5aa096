"""Conjugate gradients for the splitting, where a sparse factor would fill in.

This uses SciPy, so it cannot be traced. H is diagonal, so M = P + FᵀF with F = √H·G. The equalities
are removed in two ways, which leaves a positive semidefinite system:

1. A *private* variable occurs in only one equality, as does the t of t = (data)·x − v. It is
   substituted: x = W·bottom + Z w meets all such equalities, whatever the reduced unknowns w are.
2. The few *remaining* equalities then read B w = their part of `bottom`, where B is their rows of
   A times Z. The iteration keeps them by projecting on the null space of B.

Each iteration of the splitting solves only for a correction to its last x and y, so one digit does.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar, Vector, record, static
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg.operators import Operator, as_scipy
from hyperjax._linalg.sparse import Pattern
from hyperjax._projectors.base import Projector, Saddle

# The residual at which conjugate gradients stop, as a share of the right side.
_GOAL = 0.05
# A row of up to this many entries is multiplied out, which takes the square of that many.
_SHORT_ROW = 4
# This many equalities may remain, since B Bᵀ is inverted as a dense matrix.
MOST_REMAINING_EQUALITIES = 300


def count_remaining_equalities(A: Pattern) -> int:
    """Return how many equalities have no private variable."""
    entry_is_private = np.bincount(A.columns, minlength=A.shape[1])[A.columns] == 1
    return A.shape[0] - int(np.count_nonzero(np.bincount(A.rows[entry_is_private])))


@record
class ConjugateProjector(Projector):
    """Once a solve needs more than `most_steps`, the `direct` projector factors and takes over."""

    direct: Projector
    most_steps: int = static()

    def with_factor_id(self, factor_id: Scalar) -> "ConjugateProjector":
        return dataclasses.replace(self, direct=self.direct.with_factor_id(factor_id))

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Scalar,
        P: Operator | None = None,
    ) -> Saddle:
        F = scipy.sparse.diags_array(np.sqrt(frame.diagonal(inverse=False))) @ as_scipy(G)
        factor_directly = functools.partial(
            self.direct.factor, A, G, frame, regularisation_scale, P
        )
        n = G.shape[1]
        P = csr_array((n, n)) if P is None else as_scipy(P)
        return _ConjugateSaddle(
            A=as_scipy(A), F=F, P=P, most_steps=self.most_steps, factor_directly=factor_directly
        )


def _substitution(A: csr_array) -> tuple[csr_array, csr_array]:
    """Return W and Z, such that x = W b + Z w meets the rows that have a private variable."""
    A = scipy.sparse.coo_array(A)
    p, n = A.shape
    rows, columns = A.coords
    values = A.data
    # Each such row is solved for the private variable that has the largest entry.
    private = np.flatnonzero((np.bincount(columns, minlength=n)[columns] == 1) & (values != 0))
    private = private[np.argsort(-abs(values[private]), kind="stable")]
    _, first_of_each_row = np.unique(rows[private], return_index=True)
    pivots = private[first_of_each_row]
    W = csr_array((1 / values[pivots], (columns[pivots], rows[pivots])), (n, p))
    kept_variables = np.flatnonzero(np.diff(W.indptr) == 0)
    kept = scipy.sparse.eye_array(n, format="csc")[:, kept_variables]
    return W, csr_array(kept - W @ (A @ kept))


def _product_with(F: csr_array, left: csr_array, right: csr_array) -> Callable[[Vector], Vector]:
    """Return the function w ↦ (FᵀF + leftᵀ·right) w.

    The terms of short rows are summed into one matrix. Long rows would fill that in, so they stay
    as two factors.
    """
    left = scipy.sparse.vstack([F, left], "csr")
    right = scipy.sparse.vstack([F, right], "csr")
    is_short = np.maximum(np.diff(left.indptr), np.diff(right.indptr)) <= _SHORT_ROW
    of_short_rows = csr_array(left[is_short].T @ right[is_short])
    long_left = left[~is_short].T
    long_right = right[~is_short]
    if not long_right.nnz:
        return lambda w: of_short_rows @ w
    return lambda w: of_short_rows @ w + long_left @ (long_right @ w)


class _ConjugateSaddle(Saddle):
    """The system in w, whose matrix is ZᵀMZ. Z's columns are scaled to make its diagonal 1."""

    def __init__(
        self,
        A: csr_array,
        F: csr_array,
        P: csr_array,
        most_steps: int,
        factor_directly: Callable[[], Saddle],
    ) -> None:
        self._most_steps = most_steps
        self._factor_directly = factor_directly
        self._direct: Saddle | None = None  # made when conjugate gradients first fail
        self._W, Z = _substitution(A)
        FZ, PZ = F @ Z, P @ Z
        diagonal = (FZ * FZ).sum(axis=0) + (Z * PZ).sum(axis=0)
        scale = scipy.sparse.diags_array(xp.positive_or(diagonal, 1) ** -0.5)
        self._Z = Z @ scale
        self._times_ZMZ = _product_with(FZ @ scale, Z @ scale, PZ @ scale)
        self._times_M = lambda x: F.T @ (F @ x) + P @ x
        self._remaining = np.flatnonzero(np.bincount(self._W.indices, minlength=A.shape[0]) == 0)
        self._B = A[self._remaining] @ self._Z
        self._BBT_inverse = np.linalg.pinv((self._B @ self._B.T).toarray())

    def _in_null_space(self, w: Vector) -> Vector:
        """Return the projection of w on the null space of B."""
        return w - self._B.T @ (self._BBT_inverse @ (self._B @ w)) if self._remaining.size else w

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        """Start from an x that meets the equalities, move along them, and then read y off."""
        from scipy.sparse.linalg import LinearOperator, cg  # slow to import

        if self._direct is not None:
            return self._direct.solve(top, bottom)
        Z = self._Z
        x = np.zeros_like(top)
        y = np.zeros_like(bottom)
        residual = top
        if bottom.any():
            w = self._B.T @ (self._BBT_inverse @ bottom[self._remaining])
            x = self._W @ bottom + Z @ w
            residual = top - self._times_M(x)

        right = self._in_null_space(Z.T @ residual)
        matrix = LinearOperator(
            (right.size, right.size), lambda w: self._in_null_space(self._times_ZMZ(w)), dtype=float
        )
        w, failed = cg(matrix, right, rtol=_GOAL, maxiter=self._most_steps)
        if failed:
            self._direct = self._factor_directly()
            return self._direct.solve(top, bottom)
        x += Z @ w

        # In Aᵀy = top − M x, a private variable's row gives the multiplier of its equality. The
        # remaining multipliers follow by least squares.
        if bottom.size:
            residual = top - self._times_M(x)
            y = self._W.T @ residual
        if self._remaining.size:
            y[self._remaining] = self._BBT_inverse @ (self._B @ (Z.T @ residual))
        return x, y
