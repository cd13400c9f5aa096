"""The nearest point with A x = b, from factors that are made once, in a plain call."""

import jax
import numpy as np
import scipy.linalg

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.nonnegative import orthant_of
from hyperjax._linalg.operators import Operator, as_operator, densify, entrywise, rescale
from hyperjax._linalg.sparse import Pattern, Sparse, identity
from hyperjax._projectors.base import CAREFUL, Saddle
from hyperjax._projectors.sparse import plan_sparse

# A sparse A of up to this many entries, zeros included, gets a dense inverse. That needs no
# callback to the host, and takes a few seconds at most.
_MOST_DENSE = 4e6


@record
class _SparseInverse:
    """A's pseudo-inverse, by a sparse factorisation of [I Aᵀ; A 0] on the host."""

    A: Operator
    factor: Saddle

    def __matmul__(self, residual: Array) -> Array:
        zeros = xp.full(self.A.shape[1], 0, residual)
        if not xp.traced(residual):
            return self.factor.solve(zeros, residual)[0]

        def product(both: Array) -> Array:
            x, y = both[: zeros.size], both[zeros.size :]
            return xp.concatenate([x + self.A.T @ y, self.A @ x])

        def solve(_: object, right: Array) -> Array:
            return xp.concatenate(self.factor.solve(right[: zeros.size], right[zeros.size :]))

        right = xp.concatenate([zeros, residual])
        return jax.lax.custom_linear_solve(product, right, solve, symmetric=True)[: zeros.size]


@record
class AffineSpace:
    """The x with A x = b. Each row of A has a length near 1."""

    A: Operator
    b: Array
    inverse: Array | _SparseInverse

    def _nearest(self, u: Array, b: Array) -> Array:
        """The second pass removes the rounding of a long first move."""
        for _ in range(2 if self.b.size else 0):
            u = u - self.inverse @ (self.A @ u - b)
        return u

    def nearest(self, u: Array) -> Array:
        return self._nearest(u, self.b)

    def along(self, move: Array) -> Array:
        """The orthogonal projection on the moves that keep A x."""
        return self._nearest(move, 0.0)


def affine_space(matrix: Array | Sparse, b: Array) -> AffineSpace:
    """Rows may depend on each other, if b agrees with that."""
    A, ones = as_operator(matrix), np.ones(matrix.shape[1])
    # Powers of two change no digit, so a point that meets a row exactly still does.
    scales = 1 / xp.without_mantissa(xp.positive_or(np.sqrt(entrywise(np.square, A) @ ones), 1))
    A, b = rescale(A, scales, ones), scales * b
    if not isinstance(matrix, Sparse) or b.size * ones.size <= _MOST_DENSE:
        A = densify(A)
        return AffineSpace(A, b, scipy.linalg.pinv(A))
    unit, orthant = identity(ones.size), orthant_of(ones.size)
    no_P = Pattern([], [], (0, 0))
    projector, _ = plan_sparse(matrix.pattern, unit.pattern, no_P, orthant)
    factor = projector.factor(A, as_operator(unit), orthant.frame(ones), np.float64(CAREFUL))
    return AffineSpace(A, b, _SparseInverse(A, factor))
