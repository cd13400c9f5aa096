"""The block of det(Vᵀ diag(x) V), in closed form.

Let Q be V in a basis for which Qᵀ diag(x) Q = I, and K = QQᵀ. Then ∇log p is diag K, H is K∘K, and
½∇³log p[v] is K∘(K diag(v) K). Near the boundary those matrices lose their small eigenvalues to
rounding. They are then only factored, and products go through the matrices Qᵀ diag(u) Q.
"""

from typing import Any, Protocol

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.general.black_box import BlackBox
from hyperjax._cones.general.frame import Oracle
from hyperjax._cones.general.metrics import Explicit, definite, solve_each
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.descriptions import PolynomialCone
from hyperjax._cones.interface.local import Local
from hyperjax._cones.interface.metric import Metric
from hyperjax._linalg import dense
from hyperjax._platform.loops import each, rarely

_MOST_STEPS = 100


def weighted(V: Array, x: Array) -> Array:
    """Vᵀ diag(x) V."""
    return (V.mT * x[..., None, :]) @ V


def _whitened(V: Array, x: Array) -> tuple[Array, Array]:
    """log p and Q. Both are NaN outside the cone."""
    factor = dense.cholesky(weighted(V, x))
    Q = dense.solve_lower(factor, xp.broadcast_to(V.mT, (*factor.shape[:-1], x.shape[-1]))).mT
    return 2 * xp.total(xp.log(xp.diagonal(factor))), Q


def relative(V: Array, x: Array, e: Array) -> Array:
    """A symmetric matrix with the eigenvalues of x, relative to e."""
    return weighted(_whitened(V, e)[1], x)


def _images(Q: Array, u: Array, middle: Array | None = None) -> Array:
    """H u, or with the `middle` Qᵀ diag(v) Q, W u. Further axes of u are taken in turn."""
    if u.ndim >= Q.ndim:
        return each(lambda own: _images(Q, own, middle), u, in_turn=True) if len(u) else u
    matrix = weighted(Q, u) if middle is None else middle @ weighted(Q, u)
    return xp.dot(Q @ matrix, Q)[..., 0]


class DeterminantalCone(PolynomialCone, Protocol):
    """What the block reads of its cone."""

    def _dense(self) -> Array:
        """V, with a row for each entry of x."""


@record
class DeterminantalBlock(BlackBox):
    cone: DeterminantalCone

    is_dense = True

    def oracle(self, e: Array) -> Oracle:
        return _DeterminantalOracle(self.cone, 1.0)

    def local(self, s: Array, before: Local | None = None) -> Local:
        """A `Dual` inverts W too, which needs the black box's basis."""
        if self.pointed:
            return super().local(s, before)
        Q, floor = _whitened(self.cone._dense(), s)[1], self._floor(s)
        g, matrix = xp.diagonal(K := Q @ Q.mT), K * K
        factor = dense.cholesky(definite(matrix) + floor * xp.eye(self.dim, s))
        # s·Hs is the degree. Where the terms of that sum dwarf it, H's entries have lost digits.
        lost = xp.dot(abs(s), xp.times(matrix, abs(s))) > xp.eps(s) ** -0.3 * self.degree
        return _DeterminantalLocal(
            s, g, self.oracle(s), Q, K, matrix, factor, floor[..., 0], lost.any()
        )

    def smallest(self, u: Array, e: Array) -> Array:
        return dense.eigvalsh(relative(self.cone._dense(), u, e + 0 * u))[..., :1]

    def holds(self, v: Array, noise: Array) -> Array:
        """No weight is negative, or else the matrix is definite."""
        matrix = weighted(self.cone._dense(), v + noise)
        return (v + noise >= 0).all(axis=-1, keepdims=True) | dense.is_definite(matrix)

    def _hessian_matrix(self, e: Array) -> tuple[Array, Array]:
        K = (Q := _whitened(self.cone._dense(), e)[1]) @ Q.mT
        return xp.diagonal(K), K * K

    def _costs(self) -> Costs:
        dim, order = self.dim, self.degree
        scaling = dim * (dim**2 + 6.0 * dim * order + 50.0 * order**2)
        return super()._costs()._replace(scaling=scaling)


@record
class _DeterminantalOracle(Oracle):
    cone: DeterminantalCone

    def derivatives(self, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        log_p, Q = _whitened(self.cone._dense(), x)
        return log_p, xp.dot(Q, Q)[..., 0], _images(Q, rows)

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        log_p, Q = _whitened(self.cone._dense(), x)
        moved = weighted(Q, along)
        return log_p, xp.total(xp.diagonal(moved)), xp.total((moved**2).sum(axis=-1))


@record
class _DeterminantalLocal(Local):
    oracle: Oracle
    Q: Array
    K: Array
    matrix: Array  # H
    factor: Array  # Cholesky's, of H plus the floor
    floor: Array
    lost: Array

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        return self.oracle.curve(x, along)

    def least(self, degree: int, x: Array, e: Array, known: Any, *stopping: Any) -> Array:
        return dense.eigvalsh(relative(self.Q, x, e))[..., :1]

    def hessian(self, u: Array) -> Array:
        return rarely(self.lost, lambda: _images(self.Q, u), xp.times(self.matrix, u))

    def third(self, a: Array, b: Array) -> Array:
        return _images(self.Q, b, weighted(self.Q, a))

    def solve(self, z: Array) -> Array:
        def roughly(r: Array) -> Array:
            half = dense.solve_lower(self.factor, r[..., None])
            return dense.solve_lower(self.factor, half, transposed=True)[..., 0]

        eps = xp.eps(z)
        found = solve_each(lambda u: self.hessian(u) + self.floor * u, roughly, z, _MOST_STEPS, eps)
        return xp.where(found.error[..., None, None] < eps**0.4, found.x, np.nan)

    def metric(self, v: Array | None, z: Array) -> Metric:
        if v is None:
            return _DeterminantalMetric(self.s, z, self.matrix, self.Q, None, self.lost)
        middle = weighted(Q := self.Q, v)
        return _DeterminantalMetric(self.s, z, self.K * (Q @ middle @ Q.mT), Q, middle, self.lost)


@record
class _DeterminantalMetric(Explicit):
    Q: Array
    middle: Array | None
    lost: Array

    def hessian(self, u: Array) -> Array:
        """Many vectors at once are bound for a factorisation, which would lose the digits again."""
        image = super().hessian(u)
        return rarely(u.ndim == 2 and self.lost, lambda: _images(self.Q, u, self.middle), image)
