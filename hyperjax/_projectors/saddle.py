"""The direct core: form P, and factor [P Bᵀ; B 0] as a dense matrix."""

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, all_finite, record
from hyperjax._backend.batching import anyone
from hyperjax._backend.lu import LU, factor_lu
from hyperjax._backend.operators import Operator, densify
from hyperjax._backend.reductions import halved
from hyperjax._blocks.stacked import StackedMetric
from hyperjax._projectors.base import Core, Saddle, balance, regularisation
from hyperjax._projectors.gram import Gram

_EQUILIBRATION_PASSES = 5


@record
class Definite(Saddle):
    """Cholesky's factor, for when B has no rows."""

    scale: Array
    upper: Array

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        if not top.size:
            return top, bottom
        # LAPACK reads columns first, so the transpose of a row-major factor costs no copy.
        lower, vector = self.upper.T, (self.scale * top)[:, None]
        for transposed in (False, True):
            vector = jax.lax.linalg.triangular_solve(
                lower, vector, left_side=True, lower=True, transpose_a=transposed
            )
        return self.scale * vector[:, 0], bottom


@record
class Indefinite(Saddle):
    """LU factors with partial pivoting, of the matrix with P multiplied by `weight`."""

    scale: Array
    weight: Array
    factors: LU

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        right = self.scale * jnp.concatenate([self.weight * top, bottom])
        both = self.scale * self.factors.solve(right)
        return both[: top.size], both[top.size :] / self.weight


@record
class DirectCore(Core):
    gram: Gram

    def factor(
        self,
        V: Operator,
        B: Operator,
        frame: StackedMetric,
        inverse: bool,
        caution: Array,
        P: Operator | None = None,
    ) -> Saddle:
        weight = 1 / balance(frame) if inverse else balance(frame)
        gram, shift = self.gram(V, frame, inverse), regularisation(caution)
        gram = gram if P is None else gram + densify(P)
        if inverse:  # the equalities are then the rows of M
            gram += shift / weight * jnp.eye(len(gram), dtype=gram.dtype)
        if B.shape[0] == 0:
            return factor_definite(gram, shift)
        return _factor_saddle(gram, densify(B), weight, shift, 0 if inverse else shift)


def _factor_saddle(M: Array, B: Array, weight: Array, shift: Array, floor: Array) -> Saddle:
    """Equilibrate, add a few units of rounding to the diagonal, and factor."""
    corner = -floor * jnp.eye(B.shape[0], dtype=M.dtype)
    matrix = jnp.block([[weight * M, B.T], [B, corner]])

    def equilibrate(_: int, scale: Array) -> Array:
        size = scale * halved(jnp.abs(matrix) * scale, "max").max(axis=1)
        return scale / jnp.sqrt(jnp.where(size > 0, size, 1))

    scale = jax.lax.fori_loop(0, _EQUILIBRATION_PASSES, equilibrate, jnp.ones_like(matrix[0]))
    signs = jnp.where(jnp.arange(len(matrix)) < len(M), shift, -shift)
    return Indefinite(scale, weight, factor_lu(matrix * scale * scale[:, None] + jnp.diag(signs)))


def factor_definite(P: Array, shift: Array) -> Definite:
    """Where rounding has made P indefinite, try again with a larger shift."""
    diagonal = jnp.diag(P)
    finite = all_finite(diagonal)
    scale = 1 / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = carry[0]
        matrix = P * scale * scale[:, None] + shift * jnp.eye(len(P), dtype=P.dtype)
        lower = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
        failed = ~jnp.all(jnp.diag(lower) > 0) & (shift < 1e-4) & finite
        return jnp.where(failed, 10 * shift, shift), lower.T, failed

    # A member of a batch that has its factor finds the same one again.
    start = (shift, jnp.zeros_like(P), jnp.array(True))
    return Definite(scale, jax.lax.while_loop(lambda carry: anyone(carry[2]), attempt, start)[1])
