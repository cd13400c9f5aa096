"""The matrix-free core for standard cones: preconditioned conjugate gradients.

It solves [M Bᵀ; B 0] (x, y) = (top, bottom), where M = P + VᵀHV or VᵀH⁻¹V, by products alone. M may
be singular, so a penalty on the constraints is added to it, as in an augmented Lagrangian:

    K = M + Bᵀ diag(ρ) B,        K x + Bᵀy = top + Bᵀ(ρ·bottom).

That leaves the solution as it is. Conjugate gradients invert K. If B has rows, an outer iteration
of them finds y from the Schur complement B K⁻¹ Bᵀ, which a large ρ makes nearly diag(1/ρ).
"""

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Indices, Matrix, Scalar, Vector, record, static
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg import dense
from hyperjax._linalg.krylov import Linear, conjugate_gradients
from hyperjax._linalg.operators import Operator, diagonal_of, entrywise
from hyperjax._platform.loops import each
from hyperjax._projectors.base import Core, Saddle, regularisation
from hyperjax._projectors.saddle import Definite, factor_definite

# How many times the penalty outweighs M along a row of B. More of it shortens the outer iteration,
# and makes K harder for the inner one.
_PENALTY_RATIO = 100.0
# The preconditioner holds at most this many floats.
_PRECONDITIONER_NUMBERS = 2**24
# It also holds at most this many columns, each of which takes a product with K.
_MOST_COLUMNS = 400
# The preconditioner's Schur complement keeps this share of K's diagonal, where that cancels.
_LEAST_SCHUR_SHARE = 1e-2
# The steps of conjugate gradients after which a solve gives its best so far, to bound its time.
_MOST_STEPS = 5000


def preconditioner_rank(order: int) -> int:
    """Return how many columns the preconditioner holds, for a K of this order."""
    return min(order, _MOST_COLUMNS, max(1, _PRECONDITIONER_NUMBERS // max(order, 1)))


def _iterate(apply: Linear, precondition: Linear, right: Vector) -> Vector:
    # Without rounding, as many steps as unknowns would do.
    most_steps = min(10 * right.size + 20, _MOST_STEPS)
    return conjugate_gradients(apply, precondition, right, most_steps).x


@record
class _PenalisedMatrix:
    """The product with K, which has a few units of rounding added to its diagonal."""

    V: Operator
    B: Operator
    frame: StackedMetric
    penalties: Vector  # ρ
    shifts: Vector  # those units of rounding
    P: Operator | None
    inverse: bool = static()  # whether M has H⁻¹ for H

    def __call__(self, x: Vector) -> Vector:
        times_H = self.frame.inverse_hessian if self.inverse else self.frame.hessian
        other_terms = self.B.T @ (self.penalties * (self.B @ x))
        if self.P is not None:
            other_terms = other_terms + self.P @ x
        return self.V.T @ times_H(self.V @ x) + other_terms + self.shifts * x


@record
class _PartialCholesky:
    """Gondzio's preconditioner: exact in the columns of largest diagonal, diagonal in the rest.

    Those columns are eliminated as pivots, and their Schur complement is replaced by its diagonal.
    """

    pivots: Indices
    corner: Definite  # the factor of K's submatrix at the pivots
    coupling: Matrix  # (pivots, order): the corner's inverse times K's rows at the pivots
    schur_inverse: Vector  # 1 over the Schur complement's diagonal; 0 at the pivots

    def __call__(self, residual: Vector) -> Vector:
        at_pivots = residual[self.pivots]
        solution = self.schur_inverse * (residual - at_pivots @ self.coupling)
        return xp.put(
            solution, self.pivots, self.corner.solve(at_pivots) - self.coupling @ solution
        )


def _partial_cholesky(K: _PenalisedMatrix, diagonal: Vector, rank: int) -> _PartialCholesky:
    """Return the preconditioner with `rank` pivots, given an estimate of K's `diagonal`."""
    pivots = xp.argsort(-diagonal)[:rank]
    places = xp.arange(diagonal.size, diagonal)
    pivot_rows = each(lambda k: K((places == k).astype(diagonal.dtype)), pivots, in_turn=True)
    # The zero term makes the shift an array of the diagonal's kind: traced if that is.
    corner = factor_definite(pivot_rows[:, pivots], xp.eps(diagonal) + 0 * diagonal[0])
    # The pivots' rows of K's upper Cholesky factor.
    factor_rows = dense.solve_lower(corner.upper.T, corner.scale[:, None] * pivot_rows)
    coupling = corner.scale[:, None] * dense.solve_lower(
        corner.upper.T, factor_rows, transposed=True
    )
    schur = xp.maximum(diagonal - (factor_rows**2).sum(axis=0), _LEAST_SCHUR_SHARE * diagonal)
    return _PartialCholesky(
        pivots=pivots, corner=corner, coupling=coupling, schur_inverse=xp.put(1 / schur, pivots, 0)
    )


@record
class _IterativeSaddle(Saddle):
    K: _PenalisedMatrix
    preconditioner: _PartialCholesky

    def _K_inverse(self, right: Vector) -> Vector:
        return _iterate(self.K, self.preconditioner, right)

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        if not bottom.size:
            return self._K_inverse(top), bottom
        B = self.K.B
        penalties = self.K.penalties
        top = top + B.T @ (penalties * bottom)
        shift = xp.eps(top) ** 0.9  # relative to the Schur complement, for dependent rows of B
        y = _iterate(
            apply=lambda y: B @ self._K_inverse(B.T @ y) + shift * y / penalties,
            precondition=lambda residual: penalties * residual,
            right=B @ self._K_inverse(top) - bottom,
        )
        return self._K_inverse(top - B.T @ y), y


@record
class IterativeCore(Core):
    rank: int = static()  # of the preconditioner

    def factor(
        self,
        V: Operator,
        B: Operator,
        frame: StackedMetric,
        inverse: bool,
        regularisation_scale: Scalar,
        P: Operator | None = None,
    ) -> Saddle:
        """Choose the penalties, and make the preconditioner. Both take H to be its diagonal."""
        B_squared = entrywise(xp.square, B)
        diagonal = entrywise(xp.square, V).T @ frame.diagonal(inverse)
        if P is not None:
            diagonal = diagonal + diagonal_of(P)
        typical = xp.where(diagonal.max() > 0, diagonal.mean(), 1)  # it stands in for a zero
        # The diagonal of B M⁻¹ Bᵀ, roughly.
        schur_diagonal = B_squared @ (1 / xp.where(diagonal > 0, diagonal, typical))
        penalties = _PENALTY_RATIO / xp.where(schur_diagonal > 0, schur_diagonal, 1)
        diagonal += B_squared.T @ penalties  # from M's to K's
        diagonal = xp.where(diagonal > 0, diagonal, typical)
        shifts = regularisation(regularisation_scale) * diagonal
        K = _PenalisedMatrix(
            V=V, B=B, frame=frame, penalties=penalties, shifts=shifts, P=P, inverse=inverse
        )
        return _IterativeSaddle(K, _partial_cholesky(K, diagonal, self.rank))
