"""Symmetric or Hermitian matrices that are only added up, measured, or multiplied by a thin matrix.

A `Hermitian` is either a dense array or a `Scattered`, which is sparse. The functions here take
both, real or complex, concrete or traced. A *thin* matrix has few columns, as a factor of low rank.
"""

import functools
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Indices, Matrix, Scalar, Vector, record


@record
class Scattered:
    """A sparse matrix that stores both triangles, row by row. Entries in one place add up."""

    values: Vector
    rows: Indices
    columns: Indices
    starts: Indices  # the first entry of each row, and then the number of entries

    def __len__(self) -> int:
        return len(self.starts) - 1

    @functools.cached_property
    def compressed(self) -> scipy.sparse.csr_array:
        """The same matrix in SciPy, for concrete data."""
        return scipy.sparse.csr_array((self.values, self.columns, self.starts), (len(self),) * 2)

    def __matmul__(self, thin: Matrix) -> Matrix:
        if not xp.traced(self.values, self.rows, thin):
            return self.compressed @ thin
        return xp.sum_by(self.values[:, None] * xp.take(thin, self.columns), self.rows, len(self))


Hermitian: TypeAlias = Any  # a dense `Matrix` or a `Scattered`


def added_to(square: Matrix, matrix: Hermitian) -> Matrix:
    """Return the dense `square` plus `matrix`. In NumPy this overwrites `square`."""
    if isinstance(matrix, Scattered):
        return xp.add_at(square, (matrix.rows, matrix.columns), matrix.values)
    square += matrix
    return square


def dense_sum(*matrices: Hermitian) -> Matrix:
    """Return the sum as a new dense array, which the caller may overwrite.

    The sum starts in the dtype of one of the matrices, so do not mix real and complex ones.
    """
    arrays = [matrix.values if isinstance(matrix, Scattered) else matrix for matrix in matrices]
    like = next((array for array in arrays if xp.traced(array)), arrays[0])
    return functools.reduce(added_to, matrices, xp.full((len(matrices[0]),) * 2, 0, like))


def row_lengths(matrix: Hermitian) -> Vector:
    """Return the Euclidean norm of each row."""
    if isinstance(matrix, Scattered):
        return xp.sqrt(xp.sum_by(abs(matrix.values) ** 2, matrix.rows, len(matrix)))
    return xp.sqrt(row_products(matrix, matrix))


def discs(matrix: Hermitian) -> tuple[Vector, Vector]:
    """Return the centres and radii of Gershgorin's discs, which hold all eigenvalues."""
    if not isinstance(matrix, Scattered):
        centres = xp.diagonal(matrix).real
        return centres, abs(matrix).sum(axis=1) - abs(centres)
    on_diagonal = matrix.rows == matrix.columns
    centres = xp.sum_by(xp.where(on_diagonal, matrix.values.real, 0), matrix.rows, len(matrix))
    radii = xp.sum_by(xp.where(on_diagonal, 0, abs(matrix.values)), matrix.rows, len(matrix))
    return centres, radii


def row_products(first: Matrix, second: Matrix) -> Vector:
    """Return the real inner product of each row of `first` with the same row of `second`."""
    if xp.traced(first, second):
        return (first.conj() * second).real.sum(axis=-1)
    return np.vecdot(first, second).real


def inner(first: Matrix, second: Matrix) -> Scalar:
    """Return the real inner product of two matrices, Re tr(firstᴴ second)."""
    if xp.traced(first, second):
        return (first.conj() * second).real.sum()
    return np.vdot(first, second).real
