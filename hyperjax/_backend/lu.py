"""Dense LU factors. `jax.scipy.linalg.lu_solve` rebuilds the permutation on every call, by a loop
that costs a small system more than the factorisation does."""

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record


@record
class LU:
    triangles: Array
    order: Array  # of the rows

    def solve(self, right: Array) -> Array:
        column = right[self.order, None]
        for lower in (True, False):
            column = jax.lax.linalg.triangular_solve(
                self.triangles, column, left_side=True, lower=lower, unit_diagonal=lower
            )
        return column[:, 0]


def factor_lu(matrix: Array) -> LU:
    triangles, pivots, order = jax.lax.linalg.lu(matrix)
    return LU(triangles, jax.lax.platform_dependent(pivots, cpu=_order, default=lambda _: order))


def _order(pivots: Array) -> Array:
    """Undo the swaps for all rows at once, which needs no gather."""

    def undo(rows: Array, swap: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where(rows == swap[0], swap[1], jnp.where(rows == swap[1], swap[0], rows)), None

    rows = jnp.arange(len(pivots), dtype=pivots.dtype)
    return jax.lax.scan(undo, rows, (rows, pivots), reverse=True)[0]
