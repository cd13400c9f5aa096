"""Matrices inside a solve: a dense array, a diagonal, or entries whose positions are data too.

With positions as data, one compiled program serves every pattern that has as many entries.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._linalg.layouts import Layout
from hyperjax._linalg.sparse import Sparse

# With fewer entries, NumPy's gather and sum cost less than the way into SciPy's product.
_FEW = 1500


@record
class Entries:
    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = static()
    layouts: tuple[Layout, Layout] | None = None  # of it and of its transpose, for a trace

    @functools.cached_property
    def T(self) -> "Entries":
        layouts = self.layouts and self.layouts[::-1]
        return Entries(self.values, self.columns, self.rows, self.shape[::-1], layouts)

    @functools.cached_property
    def _scipy(self) -> Any:
        """The entries as they lie: in CSR or CSC if their order allows."""
        for major, minor, kind, size in (
            (self.rows, self.columns, scipy.sparse.csr_array, self.shape[0]),
            (self.columns, self.rows, scipy.sparse.csc_array, self.shape[1]),
        ):
            if (major[:-1] <= major[1:]).all():
                starts = np.bincount(major + 1, minlength=size + 1).cumsum()
                return kind((self.values, minor, starts.astype(minor.dtype)), self.shape)
        return scipy.sparse.coo_array((self.values, (self.rows, self.columns)), self.shape)

    def __matmul__(self, vector: Array) -> Array:
        if not self.rows.size:
            return np.zeros(self.shape[0], vector.dtype)
        in_numpy = type(self.values) is type(self.rows) is type(vector) is np.ndarray
        if in_numpy or not xp.traced(self.values, self.rows, vector):
            if self.rows.size > _FEW:
                return (self._scipy @ vector).reshape(-1)
            return np.bincount(self.rows, self.values * vector.take(self.columns), self.shape[0])
        if self.layouts:
            return prepared(self) @ vector
        return xp.sum_by(self.values * xp.take(vector, self.columns), self.rows, self.shape[0])


@record
class Diagonal:
    """It needs no indices, so a sharded vector stays where it is."""

    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return (self.values.shape[-1],) * 2

    @property
    def T(self) -> "Diagonal":
        return self

    def __matmul__(self, vector: Array) -> Array:
        return self.values * vector


Operator: TypeAlias = Any


def as_operator(matrix: Any) -> Operator:
    if not isinstance(matrix, Sparse):
        return matrix
    if matrix.pattern.is_diagonal:
        return Diagonal(matrix.values)
    return Entries(matrix.values, matrix.pattern.rows, matrix.pattern.columns, matrix.shape)


def prepared(matrix: Operator) -> Any:
    """The matrix for products alone. Made outside a loop, it spares each a gather of the values."""
    laid = isinstance(matrix, Entries) and matrix.layouts
    return laid[0].fill(matrix.values) if laid else matrix


def stored(matrix: Operator) -> Array:
    """The entries as they lie. Flattening a dense matrix would gather its shards."""
    return matrix.values if isinstance(matrix, Entries | Diagonal) else matrix


def values_of(matrix: Operator) -> Array:
    """The entries in the order of their pattern; for a dense matrix, row by row."""
    return stored(matrix).ravel()


def entrywise(function: Callable[[Array], Array], matrix: Operator) -> Operator:
    """Apply a function that maps 0 to 0."""
    if isinstance(matrix, Entries):
        values = function(matrix.values)
        return Entries(values, matrix.rows, matrix.columns, matrix.shape, matrix.layouts)
    return Diagonal(function(matrix.values)) if isinstance(matrix, Diagonal) else function(matrix)


def rescale(matrix: Operator, rows: Array, columns: Array) -> Operator:
    """diag(rows) · matrix · diag(columns)."""
    if 0 in matrix.shape:
        return matrix
    if isinstance(matrix, Diagonal):
        return Diagonal(matrix.values * rows * columns)
    if isinstance(matrix, Entries):
        factors = xp.take(rows, matrix.rows) * xp.take(columns, matrix.columns)
        return replace(matrix, values=matrix.values * factors)
    return matrix * rows[:, None] * columns


def densify(matrix: Operator) -> Array:
    if not isinstance(matrix, Entries):
        return xp.diagonal_matrix(matrix.values) if isinstance(matrix, Diagonal) else matrix
    height, width = matrix.shape
    rows = matrix.rows.astype(int) if height * width >= 2**31 else matrix.rows
    flat = xp.sum_by(matrix.values, rows * width + matrix.columns, height * width)
    return flat.reshape(matrix.shape)


def as_scipy(matrix: Operator) -> scipy.sparse.csr_array:
    """Of concrete data."""
    if isinstance(matrix, Diagonal):
        return scipy.sparse.diags_array(matrix.values, format="csr")
    return scipy.sparse.csr_array(matrix._scipy if isinstance(matrix, Entries) else matrix)


def diagonal_of(matrix: Operator) -> Array:
    """The diagonal of a square matrix."""
    if isinstance(matrix, Entries):
        own = matrix.values * (matrix.rows == matrix.columns)
        return xp.sum_by(own, matrix.rows, matrix.shape[0])
    return matrix.values if isinstance(matrix, Diagonal) else matrix.diagonal()


def support(matrix: Operator) -> Operator:
    """1 at each entry that is not zero."""
    return entrywise(lambda v: (v != 0).astype(v.dtype), matrix)


def column_minima(matrix: Operator, of_rows: Array) -> Array:
    """For each column, the least of `of_rows` among the rows in which it has an entry; else ∞."""
    if isinstance(matrix, Diagonal):
        return xp.where(matrix.values != 0, of_rows, np.inf)
    if not isinstance(matrix, Entries):
        terms = xp.where(matrix.T != 0, of_rows, np.inf)
        return xp.halved(terms, "min").min(axis=-1, initial=np.inf)
    if not matrix.rows.size:
        return xp.full(matrix.shape[1], np.inf, of_rows)
    terms = xp.where(matrix.values != 0, xp.take(of_rows, matrix.rows), np.inf)
    return xp.least_by(terms, matrix.columns, matrix.shape[1])


def column_maxima(matrix: Operator) -> Array:
    """Of a matrix with no negative entry."""
    if isinstance(matrix, Entries):
        return xp.maximum(-xp.least_by(-matrix.values, matrix.columns, matrix.shape[1]), 0)
    return matrix.values if isinstance(matrix, Diagonal) else matrix.max(axis=0, initial=0)
