"""The matrices that a method multiplies by during its iterations.

An `Operator` is a dense array, a `Diagonal`, or a sparse `Entries`. All three have `shape`, `T` and
`@` with a vector. Any other operation is a function here, with a case for each.

Unlike the static pattern of a `Sparse`, the positions of `Entries` are data. So one compiled
program serves every pattern that has as many entries.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Indices, Matrix, Vector, record, static
from hyperjax._linalg.layouts import Layout, Padded
from hyperjax._linalg.sparse import Sparse

# With fewer entries, NumPy's gather and sum cost less than the way into SciPy's product.
_FEW_ENTRIES = 1500


@record
class Entries:
    """A sparse matrix that has values[k] in row rows[k] and column columns[k]."""

    values: Vector
    rows: Indices
    columns: Indices
    shape: tuple[int, int] = static()
    # The layouts of the matrix and of its transpose, if any. They speed up products in a trace.
    layouts: tuple[Layout, Layout] | None = None

    @functools.cached_property
    def T(self) -> "Entries":
        return Entries(
            values=self.values,
            rows=self.columns,
            columns=self.rows,
            shape=self.shape[::-1],
            layouts=self.layouts and self.layouts[::-1],
        )

    @functools.cached_property
    def _scipy(self) -> scipy.sparse.sparray:
        """The matrix in SciPy, with no entry moved: as CSR or CSC if they are sorted, else COO."""
        for major, minor, compressed, size in (
            (self.rows, self.columns, scipy.sparse.csr_array, self.shape[0]),
            (self.columns, self.rows, scipy.sparse.csc_array, self.shape[1]),
        ):
            if (major[:-1] <= major[1:]).all():
                starts = np.bincount(major + 1, minlength=size + 1).cumsum()
                return compressed((self.values, minor, starts.astype(minor.dtype)), self.shape)
        return scipy.sparse.coo_array((self.values, (self.rows, self.columns)), self.shape)

    def __matmul__(self, vector: Vector) -> Vector:
        if not self.rows.size:
            return np.zeros(self.shape[0], vector.dtype)
        # Comparing types settles the usual case without the cost of calling `xp.traced`.
        in_numpy = type(self.values) is type(self.rows) is type(vector) is np.ndarray
        if in_numpy or not xp.traced(self.values, self.rows, vector):
            if self.rows.size > _FEW_ENTRIES:
                return (self._scipy @ vector).reshape(-1)
            return np.bincount(self.rows, self.values * vector.take(self.columns), self.shape[0])
        if self.layouts:
            return prepared(self) @ vector
        return xp.sum_by(self.values * xp.take(vector, self.columns), self.rows, self.shape[0])


@record
class Diagonal:
    """A diagonal matrix. Its product needs no indices, so a sharded vector stays where it is."""

    values: Vector

    @property
    def shape(self) -> tuple[int, int]:
        return (self.values.shape[-1],) * 2

    @property
    def T(self) -> "Diagonal":
        return self

    def __matmul__(self, vector: Vector) -> Vector:
        return self.values * vector


Operator: TypeAlias = Any  # a dense `Matrix`, a `Diagonal` or an `Entries`


def as_operator(matrix: Sparse | Operator) -> Operator:
    """Convert a `Sparse`. Any other matrix is returned as it is."""
    if not isinstance(matrix, Sparse):
        return matrix
    if matrix.pattern.is_diagonal:
        return Diagonal(matrix.values)
    pattern = matrix.pattern
    return Entries(
        values=matrix.values, rows=pattern.rows, columns=pattern.columns, shape=matrix.shape
    )


def prepared(matrix: Operator) -> Padded | Operator:
    """Return the form of the matrix that multiplies fastest, and may support nothing but `@`.

    Call this outside a loop. Otherwise each product gathers the values into their layout anew.
    """
    if isinstance(matrix, Entries) and matrix.layouts:
        return matrix.layouts[0].fill(matrix.values)
    return matrix


def stored(matrix: Operator) -> Array:
    """Return the array that holds the entries: a vector, or the dense matrix itself.

    Prefer this to `values_of` if the shape does not matter, since flattening a dense matrix would
    gather its shards.
    """
    return matrix.values if isinstance(matrix, Entries | Diagonal) else matrix


def values_of(matrix: Operator) -> Vector:
    """Return the entries in the order of their pattern; for a dense matrix, row by row."""
    return stored(matrix).ravel()


def entrywise(function: Callable[[Array], Array], matrix: Operator) -> Operator:
    """Apply a function to each entry. It must map 0 to 0, since only stored entries are passed."""
    if isinstance(matrix, Entries):
        return Entries(
            values=function(matrix.values),
            rows=matrix.rows,
            columns=matrix.columns,
            shape=matrix.shape,
            layouts=matrix.layouts,
        )
    return Diagonal(function(matrix.values)) if isinstance(matrix, Diagonal) else function(matrix)


def rescale(matrix: Operator, rows: Vector, columns: Vector) -> Operator:
    """Return diag(rows) · matrix · diag(columns)."""
    if 0 in matrix.shape:
        return matrix
    if isinstance(matrix, Diagonal):
        return Diagonal(matrix.values * rows * columns)
    if isinstance(matrix, Entries):
        factors = xp.take(rows, matrix.rows) * xp.take(columns, matrix.columns)
        return replace(matrix, values=matrix.values * factors)
    return matrix * rows[:, None] * columns


def densify(matrix: Operator) -> Matrix:
    if not isinstance(matrix, Entries):
        return xp.diagonal_matrix(matrix.values) if isinstance(matrix, Diagonal) else matrix
    height, width = matrix.shape
    # An index into the flattened matrix may be too large for 32 bits.
    rows = matrix.rows.astype(int) if height * width >= 2**31 else matrix.rows
    flat = xp.sum_by(matrix.values, rows * width + matrix.columns, height * width)
    return flat.reshape(matrix.shape)


def as_scipy(matrix: Operator) -> scipy.sparse.csr_array:
    """Convert a matrix that is not traced."""
    if isinstance(matrix, Diagonal):
        return scipy.sparse.diags_array(matrix.values, format="csr")
    return scipy.sparse.csr_array(matrix._scipy if isinstance(matrix, Entries) else matrix)


def diagonal_of(matrix: Operator) -> Vector:
    """Return the diagonal of a square matrix."""
    if isinstance(matrix, Entries):
        diagonal_terms = matrix.values * (matrix.rows == matrix.columns)
        return xp.sum_by(diagonal_terms, matrix.rows, matrix.shape[0])
    return matrix.values if isinstance(matrix, Diagonal) else matrix.diagonal()


def support(matrix: Operator) -> Operator:
    """Return the matrix that has 1 in place of each entry that is not zero."""
    return entrywise(lambda values: (values != 0).astype(values.dtype), matrix)


def column_minima(matrix: Operator, of_rows: Vector) -> Vector:
    """Return for each column j the least of_rows[i] with matrix[i, j] ≠ 0; ∞ if there is none."""
    if isinstance(matrix, Diagonal):
        return xp.where(matrix.values != 0, of_rows, np.inf)
    if not isinstance(matrix, Entries):
        terms = xp.where(matrix.T != 0, of_rows, np.inf)
        return xp.halved(terms, "min").min(axis=-1, initial=np.inf)
    if not matrix.rows.size:
        return xp.full(matrix.shape[1], np.inf, of_rows)
    terms = xp.where(matrix.values != 0, xp.take(of_rows, matrix.rows), np.inf)
    return xp.least_by(terms, matrix.columns, matrix.shape[1])


def column_maxima(matrix: Operator) -> Vector:
    """Return the largest entry of each column. The matrix must have no negative entry."""
    if isinstance(matrix, Entries):
        return xp.maximum(-xp.least_by(-matrix.values, matrix.columns, matrix.shape[1]), 0)
    return matrix.values if isinstance(matrix, Diagonal) else matrix.max(axis=0, initial=0)
