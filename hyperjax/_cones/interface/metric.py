"""A metric: the positive semidefinite matrix H that a projector gets from each block of a stack.

A projector solves a saddle-point system that holds H. Each projector reads H in the form that suits
it: by products, by entries, or as a diagonal plus low rank. Wherever a method takes `inverse`, True
asks for the same of H⁻¹.

A stack's vectors have the shape (count, dim), after any further axes, and its numbers (count, 1).
"""

from abc import ABC, abstractmethod

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Indices, Matrix, Vector

# (d, V, σ), for the matrix diag(d) + Σ σⱼvⱼvⱼᵀ. Their shapes are (count, dim), (rank, count, dim)
# and (rank, count, 1).
Terms = tuple[Vector, Array, Array]

# The least weight of `guess_hessian_diagonal`, as a share of the geometric mean. A lower one
# follows the gradient more closely, and lets the diagonal be worse conditioned.
_LEAST_WEIGHT = 1e-6


def guess_hessian_diagonal(gradient: Vector) -> Vector:
    """Guess H's diagonal as the squares of ∇log p, with none far below their geometric mean.

    A square that is negligible beside the largest is left out of that mean, and replaced by it.
    """
    squares = gradient**2
    significant = squares > xp.eps(squares) ** 1.5 * squares.max(axis=-1, keepdims=True)
    sum_of_logs = xp.total(xp.log(xp.where(significant, squares, 1)))
    typical = xp.exp(sum_of_logs / xp.total(significant))
    return xp.where(significant, xp.maximum(squares, _LEAST_WEIGHT * typical), typical)


def without_terms(diagonal: Vector) -> Terms:
    """A diagonal matrix as `Terms` of rank 0."""
    no_rows = diagonal[None][:0]
    no_signs = diagonal[None][:0, :, :1]
    return diagonal, no_rows, no_signs


def principal(matrices: Matrix, positions: Indices) -> Matrix:
    """Each symmetric matrix's principal submatrix, at its row of `positions`."""
    return xp.take_each(xp.take_each(matrices, positions).mT, positions)


class Metric(ABC):
    """H is the barrier's Hessian at a point e, or a primal–dual scaling that is much like one.

    A subclass is a pytree. It need only multiply by H and by H⁻¹: the other methods have defaults
    that form the whole matrix from those products, and are worth overriding for a large block.
    """

    # Whether `halves` and `entries` give H⁻¹ as cheaply and as accurately as they give H.
    inverts_in_closed_form = False

    @abstractmethod
    def point(self) -> Vector:
        """The point e. A scaling that is no Hessian gives a multiple of the slack.

        A projector compares its length with that of `gradient`, to learn the size of H.
        """

    @abstractmethod
    def gradient(self) -> Vector:
        """H e, which for a Hessian is ∇log p(e)."""

    @abstractmethod
    def hessian(self, u: Vector) -> Vector:
        """H u."""

    @abstractmethod
    def inverse_hessian(self, z: Vector) -> Vector:
        """H⁻¹ z."""

    def halves(self, vectors: Vector, inverse: bool) -> tuple[Vector, Vector]:
        """Return L u and R u for each vector u, where LᵀR = H.

        So uᵀH w is the plain inner product of L u and R w. By default L is H, and R the identity.
        """
        multiply = self.inverse_hessian if inverse else self.hessian
        return multiply(vectors), vectors

    def gram(self, vectors: Array, inverse: bool) -> Matrix:
        """The inner products in H of k vectors for each block: (k, count, dim) to (count, k, k)."""
        left, right = self.halves(vectors, inverse)
        return left.swapaxes(0, 1) @ right.transpose(1, 2, 0)

    def matrix(self, inverse: bool) -> Matrix:
        """All of H, with the shape (count, dim, dim)."""
        like = self.gradient()
        count, dim = like.shape
        unit_vectors = xp.broadcast_to(xp.eye(dim, like)[:, None], (dim, count, dim))
        return self.gram(unit_vectors, inverse)

    def entries(self, positions: Indices, inverse: bool) -> Matrix:
        """Each block's principal submatrix at its row of `positions`, which may repeat."""
        return principal(self.matrix(inverse), positions)

    def diagonal(self, inverse: bool) -> Vector:
        return xp.diagonal(self.matrix(inverse))

    def split(self, inverse: bool) -> Terms:
        """H as a diagonal plus low rank. Only a block that has a `split_rank` is asked."""
        raise NotImplementedError

    def approximation(self) -> Terms:
        """A preconditioner for H: a positive diagonal plus `approximation_rank` terms."""
        return without_terms(self.diagonal(inverse=False))


class SplitMetric(Metric):
    """A metric that is a diagonal plus low rank. These methods all derive from `split`."""

    def _times(self, u: Vector, inverse: bool) -> Vector:
        """Multiply by many terms as a matrix, or by one or two of them one at a time."""
        diagonal, rows, signs = self.split(inverse)
        if len(rows) > 2:
            rows = rows.swapaxes(0, 1)  # (count, rank, dim)
            return diagonal * u + xp.times(rows.mT, signs[..., 0].T * xp.times(rows, u))
        terms = (sign * xp.dot(row, u) * row for row, sign in zip(rows, signs, strict=True))
        return sum(terms, diagonal * u)

    def hessian(self, u: Vector) -> Vector:
        return self._times(u, inverse=False)

    def inverse_hessian(self, z: Vector) -> Vector:
        return self._times(z, inverse=True)

    def approximation(self) -> Terms:
        return self.split(inverse=False)

    def diagonal(self, inverse: bool) -> Vector:
        diagonal, rows, signs = self.split(inverse)
        # Terms of both signs can cancel, and rounding may then leave an entry below zero.
        return abs(diagonal + (signs * rows**2).sum(axis=0))

    def matrix(self, inverse: bool) -> Matrix:
        diagonal, rows, signs = self.split(inverse)
        columns = rows.transpose(1, 2, 0)  # (count, dim, rank)
        return xp.diagonal_matrix(diagonal) + columns @ (signs * rows).swapaxes(0, 1)

    def entries(self, positions: Indices, inverse: bool) -> Matrix:
        diagonal, rows, signs = self.split(inverse)
        # Positions may repeat, so H's diagonal can also land off the submatrix's diagonal.
        same_position = positions[:, None] == positions[..., None]
        columns = xp.take_each(rows.transpose(1, 2, 0), positions)  # (count, positions, rank)
        from_diagonal = xp.where(same_position, xp.take_each(diagonal, positions)[:, None], 0)
        return from_diagonal + (columns * signs.transpose(1, 2, 0)) @ columns.mT
