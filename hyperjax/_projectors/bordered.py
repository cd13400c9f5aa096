"""A diagonal metric with a few low-rank terms, under the equalities. Nothing in it is n × n.

With M = D + Vᵀ diag(σ) V and B = [V; A], the only matrix to factor is B D⁻¹ Bᵀ + diag(σ, 0). A
stiff term of M then acts as one more equality, and costs no digits.
"""

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._backend.krylov import conjugate_gradients
from hyperjax._backend.lu import LU, factor_lu
from hyperjax._backend.operators import Operator, entrywise, values_of
from hyperjax._projectors.base import Saddle, regularisation

# Equalities are factored up to this many, or for a sparse A while its rows times its entries stay
# below this. Beyond that, conjugate gradients are cheaper.
_MOST_ROWS, _MOST_WORK = 3000, 2e8
_MOST_STEPS = 1000


@record
class _Factored(Saddle):
    inverse: Array  # D⁻¹
    V: Array
    A: Operator
    scale: Array
    factors: LU | None

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        x, rank = self.inverse * top, len(self.V)
        if self.factors is None:
            return x, bottom
        right = jnp.concatenate([self.V @ x, self.A @ x - bottom])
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

        floor = regularisation(jnp.ones((), top.dtype)) / self.weights
        y = conjugate_gradients(
            lambda y: self.A @ invert(self.A.T @ y) + floor * y,
            lambda residual: self.weights * residual,
            self.A @ invert(top) - bottom,
            _MOST_STEPS,
        )
        return invert(top - self.A.T @ y), y


def is_factored(rows: int, sparse_entries: int) -> bool:
    return rows <= _MOST_ROWS and rows * sparse_entries <= _MOST_WORK


def factor_bordered(diagonal: Array, V: Array, signs: Array, A: Operator, caution: Array) -> Saddle:
    inverse, rows, dense = 1 / diagonal, A.shape[0], isinstance(A, jax.Array)
    if not is_factored(rows, 0 if dense else values_of(A).size):
        free = factor_bordered(diagonal, V, signs, V[:0], caution)
        reach = entrywise(jnp.square, A) @ inverse
        return _Iterated(free, A, 1 / jnp.where(reach > 0, reach, 1))
    if not rows + len(V):
        return _Factored(inverse, V, A, signs, None)
    if dense or not rows:
        corner = (A * inverse) @ A.T if rows else jnp.zeros((0, 0), V.dtype)
    else:
        corner = jax.lax.map(lambda y: A @ (inverse * (A.T @ y)), jnp.eye(rows, dtype=V.dtype))
    side = jax.vmap(lambda row: A @ row)(V * inverse)
    matrix = jnp.block([[(V * inverse) @ V.T + jnp.diag(signs), side], [side.T, corner]])
    sizes = jnp.concatenate([1 + jnp.sum(V**2 * inverse, axis=1), jnp.diag(corner)])
    scale = jax.lax.rsqrt(jnp.where(sizes > 0, sizes, 1))
    shift = regularisation(caution) * (jnp.arange(len(matrix)) >= len(V))
    return _Factored(
        inverse, V, A, scale, factor_lu(matrix * scale * scale[:, None] + jnp.diag(shift))
    )
