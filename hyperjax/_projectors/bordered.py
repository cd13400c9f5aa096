"""Solve [M Aᵀ; A 0] where M is a diagonal plus a few low-rank terms. Nothing here is n × n.

Let M = D + Vᵀ diag(σ) V, where each σ is ±1. Put B = [V; A], and w = (σ·V x, y). The first equation
then gives x = D⁻¹(top − Bᵀw), and what is left is the *Schur complement's* system

    (B D⁻¹ Bᵀ + diag(σ, 0)) w = B D⁻¹ top − (0, bottom).

That is the only matrix to factor. A stiff term of M acts in it as one more equality, and so costs
no digits. If A has too many rows, only V's part is factored, and conjugate gradients find y.
"""

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Matrix, Scalar, Vector, record
from hyperjax._linalg.dense import LU, factor_lu
from hyperjax._linalg.krylov import conjugate_gradients
from hyperjax._linalg.operators import Operator, entrywise, values_of
from hyperjax._platform.loops import each
from hyperjax._projectors.base import Saddle, regularisation

# Equalities are factored up to this many. Beyond that, conjugate gradients are cheaper.
MOST_FACTORED_ROWS = 3000
# The Schur complement of a sparse A takes a product with A for each row. So there the rows times
# the entries must also stay below this.
_MOST_SPARSE_WORK = 2e8
# The steps of conjugate gradients after which a solve gives its best so far, to bound its time.
_MOST_STEPS = 1000


@record
class _BorderedSaddle(Saddle):
    D_inverse: Vector
    V: Matrix
    A: Operator
    scale: Vector  # it equilibrates the Schur complement
    factors: LU | None  # of the equilibrated Schur complement; None if B has no rows

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        rank = len(self.V)
        x = self.D_inverse * top
        if self.factors is None:
            return x, bottom
        right = xp.concatenate([self.V @ x, self.A @ x - bottom])
        w = self.scale * self.factors.solve(self.scale * right)
        return self.D_inverse * (top - w[:rank] @ self.V - self.A.T @ w[rank:]), w[rank:]


@record
class _IteratedEqualities(Saddle):
    """It finds y by conjugate gradients on A M⁻¹ Aᵀ y = A M⁻¹ top − bottom."""

    unconstrained: Saddle  # the factors of M alone
    A: Operator
    jacobi: Vector  # the preconditioner: 1 over the diagonal of A D⁻¹ Aᵀ

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        def M_inverse(vector: Vector) -> Vector:
            return self.unconstrained.solve(vector, bottom[:0])[0]

        shift = regularisation(xp.full((), 1, top)) / self.jacobi  # for dependent rows
        y = conjugate_gradients(
            lambda y: self.A @ M_inverse(self.A.T @ y) + shift * y,
            lambda residual: self.jacobi * residual,
            self.A @ M_inverse(top) - bottom,
            _MOST_STEPS,
        ).x
        return M_inverse(top - self.A.T @ y), y


def factors_equalities(row_count: int, sparse_entries: int) -> bool:
    """Return whether `factor_bordered` factors such an A. A dense A has no sparse entries."""
    return row_count <= MOST_FACTORED_ROWS and row_count * sparse_entries <= _MOST_SPARSE_WORK


def factor_bordered(
    diagonal: Vector, V: Matrix, signs: Vector, A: Operator, regularisation_scale: Scalar
) -> Saddle:
    """Factor [M Aᵀ; A 0] for M = diag(diagonal) + Vᵀ diag(signs) V, where V is (rank, n)."""
    D_inverse = 1 / diagonal
    p = A.shape[0]
    rank = len(V)
    A_is_dense = hasattr(A, "ndim")
    if not factors_equalities(p, 0 if A_is_dense else values_of(A).size):
        unconstrained = factor_bordered(diagonal, V, signs, V[:0], regularisation_scale)
        jacobi = 1 / xp.positive_or(entrywise(xp.square, A) @ D_inverse, 1)
        return _IteratedEqualities(unconstrained, A, jacobi)
    if not p + rank:
        return _BorderedSaddle(D_inverse=D_inverse, V=V, A=A, scale=signs, factors=None)

    # The blocks of B D⁻¹ Bᵀ: `AA` is A D⁻¹ Aᵀ, and `VA` is V D⁻¹ Aᵀ.
    V_over_D = V * D_inverse
    if A_is_dense or not p:
        dense_A = A if p else V[:0]
        AA = (dense_A * D_inverse) @ dense_A.T
        VA = V_over_D @ dense_A.T
    else:
        AA = each(lambda y: A @ (D_inverse * (A.T @ y)), xp.eye(p, V), in_turn=True)
        VA = each(lambda row: A @ row, V_over_D) if rank else AA[:0]
    first_rows = xp.concatenate([V_over_D @ V.T + xp.diagonal_matrix(signs), VA])
    schur = xp.concatenate([first_rows, xp.concatenate([VA.T, AA])], 0)

    # A term's size counts |σ| = 1, since a negative σ could cancel its diagonal entry.
    sizes = xp.concatenate([1 + (V * V_over_D).sum(axis=1), xp.diagonal(AA)])
    scale = 1 / xp.sqrt(xp.positive_or(sizes, 1))
    equality_shifts = regularisation(regularisation_scale) * (xp.arange(len(schur), V) >= rank)
    schur = xp.add_to_diagonal(schur * scale * scale[:, None], equality_shifts)
    return _BorderedSaddle(D_inverse=D_inverse, V=V, A=A, scale=scale, factors=factor_lu(schur))
