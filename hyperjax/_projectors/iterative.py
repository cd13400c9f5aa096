"""The matrix-free core: preconditioned conjugate gradients on products with V, H and Vᵀ."""

import jax
import jax.numpy as jnp

from hyperjax._backend import krylov as _krylov
from hyperjax._backend.arrays import Array, record, static
from hyperjax._backend.krylov import Linear
from hyperjax._backend.operators import Operator, diagonal_of, entrywise
from hyperjax._blocks.stacked import StackedMetric
from hyperjax._projectors.base import Core, Saddle, regularisation
from hyperjax._projectors.saddle import Definite, factor_definite

_AUGMENTATION = 100.0
_PRECONDITIONER_NUMBERS = 2**24
_MOST_PIVOTS = 400


def pivots_for(size: int) -> int:
    """How many columns the preconditioner holds."""
    return min(size, _MOST_PIVOTS, max(1, _PRECONDITIONER_NUMBERS // max(size, 1)))


def conjugate_gradients(apply: Linear, precondition: Linear, right: Array) -> Array:
    return _krylov.conjugate_gradients(apply, precondition, right, min(10 * right.size + 20, 5000))


@record
class _Augmented:
    """K = VᵀHV + Bᵀ diag(weights) B, plus a few units of rounding on the diagonal."""

    V: Operator
    B: Operator
    frame: StackedMetric
    weights: Array
    shift: Array
    P: Operator | None
    inverse: bool = static()

    def __call__(self, x: Array) -> Array:
        metric = self.frame.inverse_hessian if self.inverse else self.frame.hessian
        border = self.B.T @ (self.weights * (self.B @ x))
        border = border if self.P is None else border + self.P @ x
        return self.V.T @ metric(self.V @ x) + border + self.shift * x


@record
class _PartialCholesky:
    """Gondzio's preconditioner: exact in the columns of largest diagonal, diagonal in the rest."""

    pivots: Array
    corner: Definite
    coupling: Array  # the corner's inverse times those columns
    rest: Array  # the reciprocal of the Schur complement's diagonal; 0 at the pivots

    def __call__(self, residual: Array) -> Array:
        head = residual[self.pivots]
        tail = self.rest * (residual - head @ self.coupling)
        return tail.at[self.pivots].set(self.corner.solve(head, head)[0] - self.coupling @ tail)


def _precondition(matrix: _Augmented, diagonal: Array, rank: int) -> _PartialCholesky:
    pivots = jax.lax.top_k(diagonal, rank)[1]
    columns = jax.lax.map(lambda k: matrix(jnp.zeros_like(diagonal).at[k].set(1)), pivots)
    corner = factor_definite(columns[:, pivots], jnp.finfo(diagonal.dtype).eps + 0 * diagonal[0])
    coupling = jax.vmap(lambda column: corner.solve(column, column)[0], 1, 1)(columns)
    schur = jnp.maximum(diagonal - jnp.sum(columns * coupling, axis=0), 1e-2 * diagonal)
    return _PartialCholesky(pivots, corner, coupling, (1 / schur).at[pivots].set(0))


@record
class _IterativeSaddle(Saddle):
    matrix: _Augmented
    preconditioner: _PartialCholesky

    def _invert(self, right: Array) -> Array:
        return conjugate_gradients(self.matrix, self.preconditioner, right)

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        B, weights = self.matrix.B, self.matrix.weights
        if not bottom.size:
            return self._invert(top), bottom
        # The augmentation makes diag(weights) a good inverse of the Schur complement B K⁻¹ Bᵀ.
        top += B.T @ (weights * bottom)
        floor = jnp.finfo(top.dtype).eps ** 0.9
        y = conjugate_gradients(
            lambda y: B @ self._invert(B.T @ y) + floor * y / weights,
            lambda residual: weights * residual,
            B @ self._invert(top) - bottom,
        )
        return self._invert(top - B.T @ y), y


@record
class IterativeCore(Core):
    pivots: int = static()

    def factor(
        self,
        V: Operator,
        B: Operator,
        frame: StackedMetric,
        inverse: bool,
        caution: Array,
        P: Operator | None = None,
    ) -> Saddle:
        squares = entrywise(jnp.square, B)
        diagonal = entrywise(jnp.square, V).T @ frame.diagonal(inverse)
        diagonal = diagonal if P is None else diagonal + diagonal_of(P)
        typical = jnp.where(jnp.max(diagonal) > 0, jnp.mean(diagonal), 1)
        reach = squares @ (1 / jnp.where(diagonal > 0, diagonal, typical))
        weights = _AUGMENTATION / jnp.where(reach > 0, reach, 1)
        diagonal += squares.T @ weights
        diagonal = jnp.where(diagonal > 0, diagonal, typical)
        shift = regularisation(caution) * diagonal
        matrix = _Augmented(V, B, frame, weights, shift, P, inverse)
        return _IterativeSaddle(matrix, _precondition(matrix, diagonal, self.pivots))
