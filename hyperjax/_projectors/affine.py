"""The nearest point with A x = b in the Euclidean norm, which is u − A⁺(A u − b) for a point u.

The pseudo-inverse A⁺ is made once, from concrete data, and may then be used in a trace too. A user
can pickle these records as part of a `Radial`, so their names and fields must stay.
"""

import jax
import numpy as np
import scipy.linalg

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Matrix, Vector, record
from hyperjax._cones.nonnegative import orthant_of
from hyperjax._linalg.operators import Operator, as_operator, densify, entrywise, rescale
from hyperjax._linalg.sparse import Pattern, Sparse, identity
from hyperjax._projectors.base import CAREFUL, Saddle
from hyperjax._projectors.sparse import plan_sparse

# A sparse A of up to this many entries, zeros included, gets a dense inverse. That needs no
# callback to the host, and takes a few seconds at most.
_MOST_DENSE_ENTRIES = 4e6


@record
class _SparseInverse:
    """A's pseudo-inverse, by a sparse factorisation of [I Aᵀ; A 0] on the host."""

    A: Operator
    factor: Saddle

    def __matmul__(self, residual: Vector) -> Vector:
        """Return the shortest x with A x = residual."""
        n = self.A.shape[1]
        zeros = xp.full(n, 0, residual)
        if not xp.traced(residual):
            return self.factor.solve(zeros, residual)[0]

        # A callback has no derivative, so JAX is told which linear system it solves.
        def multiply(x_and_y: Vector) -> Vector:
            x, y = x_and_y[:n], x_and_y[n:]
            return xp.concatenate([x + self.A.T @ y, self.A @ x])

        def solve(_: object, right: Vector) -> Vector:
            return xp.concatenate(self.factor.solve(right[:n], right[n:]))

        right = xp.concatenate([zeros, residual])
        return jax.lax.custom_linear_solve(multiply, right, solve, symmetric=True)[:n]


@record
class AffineSpace:
    """The set of x with A x = b. Each row of A has a length near 1."""

    A: Operator
    b: Vector
    inverse: Matrix | _SparseInverse  # A⁺

    def _nearest(self, u: Vector, b: Vector | float) -> Vector:
        if not self.b.size:
            return u
        for _ in range(2):  # the second pass removes the rounding of a long first move
            u = u - self.inverse @ (self.A @ u - b)
        return u

    def nearest(self, u: Vector) -> Vector:
        return self._nearest(u, self.b)

    def along(self, move: Vector) -> Vector:
        """Return the orthogonal projection of `move` on the null space of A."""
        return self._nearest(move, 0.0)


def affine_space(matrix: Matrix | Sparse, b: Vector) -> AffineSpace:
    """Return the set of x with matrix·x = b. Rows may depend on each other, if b agrees."""
    p, n = matrix.shape
    A = as_operator(matrix)
    ones = np.ones(n)
    row_lengths = np.sqrt(entrywise(np.square, A) @ ones)
    # Powers of two change no digit, so a point that meets a row exactly still does.
    row_scales = 1 / xp.without_mantissa(xp.positive_or(row_lengths, 1))
    A = rescale(A, row_scales, ones)
    b = row_scales * b
    if not isinstance(matrix, Sparse) or p * n <= _MOST_DENSE_ENTRIES:
        A = densify(A)
        return AffineSpace(A, b, scipy.linalg.pinv(A))
    # The sparse projector has M = I if G = I, and H is the orthant's Hessian at a vector of ones.
    G = identity(n)
    orthant = orthant_of(n)
    no_P = Pattern([], [], (0, 0))
    projector, _ = plan_sparse(matrix.pattern, G.pattern, no_P, orthant)
    factor = projector.factor(A, as_operator(G), orthant.frame(ones), np.float64(CAREFUL))
    return AffineSpace(A, b, _SparseInverse(A, factor))
