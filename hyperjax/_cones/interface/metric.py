"""A metric: the positive semidefinite matrix H that a projector gets from each block of a stack.

A stack's vectors have the shape (count, dim), after any further axes, and its numbers (count, 1).
"""

from abc import ABC, abstractmethod

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array

# (d, V, σ), for the matrix diag(d) + Σ σⱼvⱼvⱼᵀ. The terms lie along the first axis of V and σ.
Terms = tuple[Array, Array, Array]


def spread_weights(gradient: Array) -> Array:
    """The squares of ∇log p, as a guess at H's diagonal. None is far below their geometric mean."""
    squares = gradient**2
    felt = squares > xp.eps(squares) ** 1.5 * squares.max(axis=-1, keepdims=True)
    typical = xp.exp(xp.total(xp.log(xp.where(felt, squares, 1))) / xp.total(felt))
    return xp.where(felt, xp.maximum(squares, 1e-6 * typical), typical)


def without_terms(diagonal: Array) -> Terms:
    return diagonal, diagonal[None][:0], diagonal[None][:0, :, :1]


def principal(matrices: Array, positions: Array) -> Array:
    return xp.take_each(xp.take_each(matrices, positions).mT, positions)


class Metric(ABC):
    """H is the barrier's Hessian at a point, or a scaling that is much like one. It is a pytree."""

    # Whether `halves` and `entries` give H⁻¹ as cheaply and as accurately as they give H.
    inverts_in_closed_form = False

    @abstractmethod
    def point(self) -> Array:
        """That point, e."""

    @abstractmethod
    def gradient(self) -> Array:
        """H e, which for a Hessian is ∇log p(e)."""

    @abstractmethod
    def hessian(self, u: Array) -> Array:
        """H u."""

    @abstractmethod
    def inverse_hessian(self, z: Array) -> Array:
        """H⁻¹ z."""

    def halves(self, vectors: Array, inverse: bool) -> tuple[Array, Array]:
        """Two images of each vector, whose inner products are those in H, or in H⁻¹."""
        return (self.inverse_hessian if inverse else self.hessian)(vectors), vectors

    def gram(self, vectors: Array, inverse: bool) -> Array:
        """For each block, the inner products of the vectors that lie along the first axis."""
        left, right = self.halves(vectors, inverse)
        return left.swapaxes(0, 1) @ right.transpose(1, 2, 0)

    def matrix(self, inverse: bool) -> Array:
        """All of H, or of H⁻¹."""
        count, dim = (like := self.gradient()).shape
        return self.gram(xp.broadcast_to(xp.eye(dim, like)[:, None], (dim, count, dim)), inverse)

    def entries(self, positions: Array, inverse: bool) -> Array:
        """Each block's principal submatrix at its `positions`, which may repeat."""
        return principal(self.matrix(inverse), positions)

    def diagonal(self, inverse: bool) -> Array:
        return xp.diagonal(self.matrix(inverse))

    def split(self, inverse: bool) -> Terms:
        """H, or H⁻¹, if the block has a `split_rank`."""
        raise NotImplementedError

    def approximation(self) -> Terms:
        """Something like H, with a positive diagonal and `approximation_rank` terms."""
        return without_terms(self.diagonal(inverse=False))


class SplitMetric(Metric):
    """One that is a diagonal plus low rank."""

    def _times(self, u: Array, inverse: bool) -> Array:
        diagonal, rows, signs = self.split(inverse)
        if len(rows) > 2:
            rows = rows.swapaxes(0, 1)
            return diagonal * u + xp.times(rows.mT, signs[..., 0].T * xp.times(rows, u))
        terms = (sign * xp.dot(row, u) * row for row, sign in zip(rows, signs, strict=True))
        return sum(terms, diagonal * u)

    def hessian(self, u: Array) -> Array:
        return self._times(u, inverse=False)

    def inverse_hessian(self, z: Array) -> Array:
        return self._times(z, inverse=True)

    def approximation(self) -> Terms:
        return self.split(inverse=False)

    def diagonal(self, inverse: bool) -> Array:
        diagonal, rows, signs = self.split(inverse)
        return abs(diagonal + (signs * rows**2).sum(axis=0))

    def matrix(self, inverse: bool) -> Array:
        diagonal, rows, signs = self.split(inverse)
        return xp.diagonal_matrix(diagonal) + rows.transpose(1, 2, 0) @ (signs * rows).swapaxes(
            0, 1
        )

    def entries(self, positions: Array, inverse: bool) -> Array:
        diagonal, rows, signs = self.split(inverse)
        same = positions[:, None] == positions[..., None]
        rows = xp.take_each(rows.transpose(1, 2, 0), positions)
        own = xp.where(same, xp.take_each(diagonal, positions)[:, None], 0)
        return own + (rows * signs.transpose(1, 2, 0)) @ rows.mT
