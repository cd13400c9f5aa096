"""A diagonal metric with a few low-rank terms, under the equalities. Nothing in it is n × n.

With M = D + Vᵀ diag(σ) V and B = [V; A], the only matrix to factor is B D⁻¹ Bᵀ + diag(σ, 0). A
stiff term of M then acts as one more equality, and costs no digits.
"""

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._linalg.dense import LU, factor_lu
from hyperjax._linalg.krylov import conjugate_gradients
from hyperjax._linalg.operators import Operator, entrywise, values_of
from hyperjax._platform.loops import each
from hyperjax._projectors.base import Saddle, regularisation

# Equalities are factored up to this many, or for a sparse A while its rows times its entries stay
# below this. Beyond that, conjugate gradients are cheaper.
_MOST_ROWS, _MOST_WORK = 3000, 2e8
_MOST_STEPS = 1000


@record
class _BorderedSaddle(Saddle):
    inverse: Array  # D⁻¹
    V: Array
    A: Operator
    scale: Array
    factors: LU | None

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        x, rank = self.inverse * top, len(self.V)
        if self.factors is None:
            return x, bottom
        right = xp.concatenate([self.V @ x, self.A @ x - bottom])
        w = self.scale * self.factors.solve(self.scale * right)
        return self.inverse * (top - w[:rank] @ self.V - self.A.T @ w[rank:]), w[rank:]


@record
class _Iterated(Saddle):
    free: Saddle  # without the equalities
    A: Operator
    weights: Array  # Jacobi's

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        def invert(vector: Array) -> Array:
            return self.free.solve(vector, bottom[:0])[0]

        floor = regularisation(xp.full((), 1, top)) / self.weights
        y = conjugate_gradients(
            lambda y: self.A @ invert(self.A.T @ y) + floor * y,
            lambda residual: self.weights * residual,
            self.A @ invert(top) - bottom,
            _MOST_STEPS,
        ).x
        return invert(top - self.A.T @ y), y


def is_factored(rows: int, sparse_entries: int) -> bool:
    return rows <= _MOST_ROWS and rows * sparse_entries <= _MOST_WORK


def factor_bordered(
    diagonal: Array, V: Array, signs: Array, A: Operator, regularisation_scale: Array
) -> Saddle:
    inverse, rows, whole = 1 / diagonal, A.shape[0], hasattr(A, "ndim")
    if not is_factored(rows, 0 if whole else values_of(A).size):
        free = factor_bordered(diagonal, V, signs, V[:0], regularisation_scale)
        return _Iterated(free, A, 1 / xp.positive_or(entrywise(xp.square, A) @ inverse, 1))
    if not rows + len(V):
        return _BorderedSaddle(inverse, V, A, signs, None)
    weighted = V * inverse
    if whole or not rows:
        full = A if rows else V[:0]
        corner, side = (full * inverse) @ full.T, weighted @ full.T
    else:
        corner = each(lambda y: A @ (inverse * (A.T @ y)), xp.eye(rows, V), in_turn=True)
        side = each(lambda row: A @ row, weighted) if len(V) else corner[:0]
    top = xp.concatenate([weighted @ V.T + xp.diagonal_matrix(signs), side])
    matrix = xp.concatenate([top, xp.concatenate([side.T, corner])], 0)
    sizes = xp.concatenate([1 + (V * weighted).sum(axis=1), xp.diagonal(corner)])
    scale = 1 / xp.sqrt(xp.positive_or(sizes, 1))
    shift = regularisation(regularisation_scale) * (xp.arange(len(matrix), V) >= len(V))
    matrix = xp.add_to_diagonal(matrix * scale * scale[:, None], shift)
    return _BorderedSaddle(inverse, V, A, scale, factor_lu(matrix))
