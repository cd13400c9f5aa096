"""Symmetric or Hermitian matrices that multiply a thin matrix: dense arrays, or sorted entries."""

import functools
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record


@record
class Scattered:
    """The entries of both triangles, row by row. Those in one place add up."""

    values: Array
    rows: Array
    columns: Array
    starts: Array  # of each row, and then the end

    def __len__(self) -> int:
        return len(self.starts) - 1

    @functools.cached_property
    def compressed(self) -> Any:
        return scipy.sparse.csr_array((self.values, self.columns, self.starts), (len(self),) * 2)

    def __matmul__(self, thin: Array) -> Array:
        if not xp.traced(self.values, self.rows, thin):
            return self.compressed @ thin
        return xp.sum_by(self.values[:, None] * xp.take(thin, self.columns), self.rows, len(self))


Hermitian: TypeAlias = Any


def added_to(square: Array, matrix: Hermitian) -> Array:
    """The sum. NumPy changes `square` itself."""
    if isinstance(matrix, Scattered):
        return xp.add_at(square, (matrix.rows, matrix.columns), matrix.values)
    square += matrix
    return square


def dense_sum(*matrices: Hermitian) -> Array:
    """A new array."""
    values = [own.values if isinstance(own, Scattered) else own for own in matrices]
    like = next((own for own in values if xp.traced(own)), values[0])
    return functools.reduce(added_to, matrices, xp.full((len(matrices[0]),) * 2, 0, like))


def row_lengths(matrix: Hermitian) -> Array:
    if isinstance(matrix, Scattered):
        return xp.sqrt(xp.sum_by(abs(matrix.values) ** 2, matrix.rows, len(matrix)))
    return xp.sqrt(row_products(matrix, matrix))


def discs(matrix: Hermitian) -> tuple[Array, Array]:
    """The centres and radii of Gershgorin's discs, which hold all eigenvalues."""
    if not isinstance(matrix, Scattered):
        centres = xp.diagonal(matrix).real
        return centres, abs(matrix).sum(axis=1) - abs(centres)
    own = matrix.rows == matrix.columns
    parts = xp.where(own, matrix.values.real, 0), xp.where(own, 0, abs(matrix.values))
    centres, radii = (xp.sum_by(part, matrix.rows, len(matrix)) for part in parts)
    return centres, radii


def row_products(first: Array, second: Array) -> Array:
    """The real inner product of each pair of rows."""
    if xp.traced(first, second):
        return (first.conj() * second).real.sum(axis=-1)
    return np.vecdot(first, second).real


def inner(first: Array, second: Array) -> Array:
    """The real inner product of two matrices."""
    if xp.traced(first, second):
        return (first.conj() * second).real.sum()
    return np.vdot(first, second).real
