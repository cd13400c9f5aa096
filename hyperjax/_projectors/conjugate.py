"""Conjugate gradients for the splitting, where a sparse factor would fill in. For plain calls.

An equality with a variable of its own, such as the t of t = M x − v, is substituted. The few others
are kept by a projection. The caller solves for corrections, so one digit does.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg.operators import Operator, as_scipy
from hyperjax._linalg.sparse import Pattern
from hyperjax._projectors.base import Projector, Saddle

_GOAL, _SHORT_ROW = 0.05, 4
MOST_EQUALITIES = 300


def unsubstituted(A: Pattern) -> int:
    """How many equalities have no variable of their own."""
    own = np.bincount(A.columns, minlength=A.shape[1])[A.columns] == 1
    return A.shape[0] - int(np.count_nonzero(np.bincount(A.rows[own])))


@record
class ConjugateProjector(Projector):
    """A solve that needs more than the `most` steps leaves the work to the `direct` projector."""

    direct: Projector
    most: int = static()

    def with_factor_id(self, factor_id: Array) -> "ConjugateProjector":
        return dataclasses.replace(self, direct=self.direct.with_factor_id(factor_id))

    def factor(
        self,
        A: Operator,
        G: Operator,
        frame: StackedMetric,
        regularisation_scale: Array,
        P: Operator | None = None,
    ) -> Saddle:
        rows = scipy.sparse.diags_array(np.sqrt(frame.diagonal(inverse=False))) @ as_scipy(G)
        direct = functools.partial(self.direct.factor, A, G, frame, regularisation_scale, P)
        P = scipy.sparse.csr_array((G.shape[1],) * 2) if P is None else as_scipy(P)
        return _Reduced(as_scipy(A), rows, P, self.most, direct)


def _substitution(A: Any) -> tuple[Any, Any]:
    """W and Z, such that x = W b + Z w meets the rows that have a variable of their own."""
    A = scipy.sparse.coo_array(A)
    (p, n), (rows, columns), values = A.shape, A.coords, A.data
    own = np.flatnonzero((np.bincount(columns, minlength=n)[columns] == 1) & (values != 0))
    own = own[np.argsort(-abs(values[own]), kind="stable")]
    own = own[np.unique(rows[own], return_index=True)[1]]
    W = scipy.sparse.csr_array((1 / values[own], (columns[own], rows[own])), (n, p))
    free = scipy.sparse.eye_array(n, format="csc")[:, np.flatnonzero(np.diff(W.indptr) == 0)]
    return W, scipy.sparse.csr_array(free - W @ (A @ free))


def _as_operator(F: Any, left: Any, right: Any) -> Callable[[Array], Array]:
    """The product with FᵀF + leftᵀ·right. Short rows are multiplied out."""
    left, right = (scipy.sparse.vstack([F, M], "csr") for M in (left, right))
    short = np.maximum(np.diff(left.indptr), np.diff(right.indptr)) <= _SHORT_ROW
    whole = scipy.sparse.csr_array(left[short].T @ right[short])
    left, right = left[~short].T, right[~short]
    return lambda w: whole @ w + left @ (right @ w) if right.nnz else whole @ w


class _Reduced(Saddle):
    """The matrix is P + FᵀF. In w it is Zᵀ(P + FᵀF)Z, whose diagonal Z's scale makes 1."""

    def __init__(self, A: Any, F: Any, P: Any, most: int, direct: Callable[[], Saddle]) -> None:
        self._most, self._make_direct = most, direct
        self._direct: Saddle | None = None
        self._W, Z = _substitution(A)
        image, curved = F @ Z, P @ Z
        diagonal = (image * image).sum(axis=0) + (Z * curved).sum(axis=0)
        scale = scipy.sparse.diags_array(xp.positive_or(diagonal, 1) ** -0.5)
        self._Z, self._reduced = Z @ scale, _as_operator(image @ scale, Z @ scale, curved @ scale)
        self._whole = lambda x: F.T @ (F @ x) + P @ x
        self._rest = np.flatnonzero(np.bincount(self._W.indices, minlength=A.shape[0]) == 0)
        self._B = A[self._rest] @ self._Z
        self._schur = np.linalg.pinv((self._B @ self._B.T).toarray())

    def _tangent(self, w: Array) -> Array:
        return w - self._B.T @ (self._schur @ (self._B @ w)) if self._rest.size else w

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        from scipy.sparse.linalg import LinearOperator, cg  # slow to import

        if self._direct is not None:
            return self._direct.solve(top, bottom)
        x, rest, y, Z = np.zeros_like(top), top, np.zeros_like(bottom), self._Z
        if bottom.any():
            x = self._W @ bottom + Z @ (self._B.T @ (self._schur @ bottom[self._rest]))
            rest = top - self._whole(x)
        right = self._tangent(Z.T @ rest)
        matrix = LinearOperator(
            (right.size,) * 2, lambda w: self._tangent(self._reduced(w)), dtype=float
        )
        w, failed = cg(matrix, right, rtol=_GOAL, maxiter=self._most)
        if failed:
            self._direct = self._make_direct()
            return self._direct.solve(top, bottom)
        x += Z @ w
        if bottom.size:
            y = self._W.T @ (rest := top - self._whole(x))
        if self._rest.size:
            y[self._rest] = self._schur @ (self._B @ (Z.T @ rest))
        return x, y
