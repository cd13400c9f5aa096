"""The matrix-free core: preconditioned conjugate gradients on products with V, H and Vᵀ."""

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg import dense
from hyperjax._linalg.krylov import Linear, conjugate_gradients
from hyperjax._linalg.operators import Operator, diagonal_of, entrywise
from hyperjax._platform.loops import each
from hyperjax._projectors.base import Core, Saddle, regularisation
from hyperjax._projectors.saddle import Definite, factor_definite

_AUGMENTATION = 100.0
_PRECONDITIONER_NUMBERS = 2**24
_MOST_PIVOTS = 400


def pivots_for(size: int) -> int:
    """How many columns the preconditioner holds."""
    return min(size, _MOST_PIVOTS, max(1, _PRECONDITIONER_NUMBERS // max(size, 1)))


def _solve(apply: Linear, precondition: Linear, right: Array) -> Array:
    return conjugate_gradients(apply, precondition, right, min(10 * right.size + 20, 5000)).x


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
        return xp.put(tail, self.pivots, self.corner.solve(head) - self.coupling @ tail)


def _precondition(matrix: _Augmented, diagonal: Array, rank: int) -> _PartialCholesky:
    pivots, places = xp.argsort(-diagonal)[:rank], xp.arange(diagonal.size, diagonal)
    columns = each(lambda k: matrix((places == k).astype(diagonal.dtype)), pivots, in_turn=True)
    corner = factor_definite(columns[:, pivots], xp.eps(diagonal) + 0 * diagonal[0])
    half = dense.solve_lower(corner.upper.T, corner.scale[:, None] * columns)
    coupling = corner.scale[:, None] * dense.solve_lower(corner.upper.T, half, transposed=True)
    schur = xp.maximum(diagonal - (half**2).sum(axis=0), 1e-2 * diagonal)
    return _PartialCholesky(pivots, corner, coupling, xp.put(1 / schur, pivots, 0))


@record
class _IterativeSaddle(Saddle):
    matrix: _Augmented
    preconditioner: _PartialCholesky

    def _invert(self, right: Array) -> Array:
        return _solve(self.matrix, self.preconditioner, right)

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        B, weights = self.matrix.B, self.matrix.weights
        if not bottom.size:
            return self._invert(top), bottom
        # The augmentation makes diag(weights) a good inverse of the Schur complement B K⁻¹ Bᵀ.
        top = top + B.T @ (weights * bottom)
        floor = xp.eps(top) ** 0.9
        y = _solve(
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
        regularisation_scale: Array,
        P: Operator | None = None,
    ) -> Saddle:
        squares = entrywise(xp.square, B)
        diagonal = entrywise(xp.square, V).T @ frame.diagonal(inverse)
        diagonal = diagonal if P is None else diagonal + diagonal_of(P)
        typical = xp.where(diagonal.max() > 0, diagonal.mean(), 1)
        reach = squares @ (1 / xp.where(diagonal > 0, diagonal, typical))
        weights = _AUGMENTATION / xp.where(reach > 0, reach, 1)
        diagonal += squares.T @ weights
        diagonal = xp.where(diagonal > 0, diagonal, typical)
        shift = regularisation(regularisation_scale) * diagonal
        matrix = _Augmented(V, B, frame, weights, shift, P, inverse)
        return _IterativeSaddle(matrix, _precondition(matrix, diagonal, self.pivots))
