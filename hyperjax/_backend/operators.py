"""Matrices inside a kernel: a dense array, a diagonal, or entries whose positions are data too.

With positions as data, one compiled program serves every pattern that has as many entries.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, namespace, record, static
from hyperjax._backend.layouts import Layout
from hyperjax._backend.reductions import highest
from hyperjax._backend.sparse import Sparse, take


@record
class Entries:
    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = static()
    layouts: tuple[Layout, Layout] | None = None  # of it and of its transpose

    @property
    def T(self) -> "Entries":
        layouts = self.layouts and self.layouts[::-1]
        return Entries(self.values, self.columns, self.rows, self.shape[::-1], layouts)

    def __matmul__(self, vector: Array) -> Array:
        if namespace(self.values, self.rows, vector) is np:
            terms = self.values * np.asarray(vector)[self.columns]
            return np.bincount(self.rows, terms, self.shape[0]).astype(terms.dtype, copy=False)
        if self.layouts:
            return prepared(self) @ vector
        if not self.rows.size:
            return jnp.zeros(self.shape[0], vector.dtype)
        terms = self.values * take(vector, self.columns)
        return jax.ops.segment_sum(terms, self.rows, self.shape[0], mode="promise_in_bounds")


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
    if isinstance(matrix, Entries | Diagonal):
        return replace(matrix, values=function(matrix.values))
    return function(matrix)


def rescale(matrix: Operator, rows: Array, columns: Array) -> Operator:
    """diag(rows) · matrix · diag(columns)."""
    if 0 in matrix.shape:
        return matrix
    if isinstance(matrix, Diagonal):
        return Diagonal(matrix.values * rows * columns)
    if isinstance(matrix, Entries):
        pick = np.take if namespace(matrix, rows, columns) is np else take
        factors = pick(rows, matrix.rows) * pick(columns, matrix.columns)
        return replace(matrix, values=matrix.values * factors)
    return matrix * rows[:, None] * columns


def densify(matrix: Operator) -> Array:
    if isinstance(matrix, Entries) and namespace(matrix) is np:
        array = np.zeros(matrix.shape, matrix.values.dtype)
        np.add.at(array, (matrix.rows, matrix.columns), matrix.values)
        return array
    if isinstance(matrix, Entries):
        empty = jnp.zeros(matrix.shape, matrix.values.dtype)
        return empty.at[matrix.rows, matrix.columns].add(matrix.values)
    return jnp.diag(matrix.values) if isinstance(matrix, Diagonal) else matrix


def submatrix(matrix: Operator, rows: Array, columns: Array) -> Array:
    """As a dense array. Nothing larger is formed of a sparse matrix."""
    if isinstance(matrix, Diagonal):
        return jnp.where(rows[:, None] == columns, take(matrix.values, rows)[:, None], 0)
    if not isinstance(matrix, Entries):
        return take(take(matrix, rows).T, columns).T

    def places(chosen: Array, count: int, indices: Array) -> Array:
        """One past the end for what is not chosen."""
        return take(jnp.full(count, chosen.size).at[chosen].set(jnp.arange(chosen.size)), indices)

    at = tuple(map(places, (rows, columns), matrix.shape, (matrix.rows, matrix.columns)))
    empty = jnp.zeros((rows.size, columns.size), matrix.values.dtype)
    return empty.at[at].add(matrix.values, mode="drop") if empty.size else empty


def diagonal_of(matrix: Operator) -> Array:
    """The diagonal of a square matrix."""
    if isinstance(matrix, Entries):
        own = replace(matrix, values=matrix.values * (matrix.rows == matrix.columns))
        return own @ namespace(matrix).ones(matrix.shape[1], matrix.values.dtype)
    return matrix.values if isinstance(matrix, Diagonal) else matrix.diagonal()


def support(matrix: Operator) -> Operator:
    """1 at each entry that is not zero."""
    return entrywise(lambda v: (v != 0).astype(v.dtype), matrix)


def least_by(values: Array, groups: Array, count: int) -> Array:
    """The least value in each group; ∞ for an empty one."""
    xp = namespace(values, groups)
    least = xp.full(count, np.inf, values.dtype)
    if xp is np:
        np.minimum.at(least, groups, values)
        return least
    return least.at[groups].min(values, mode="promise_in_bounds") if values.size else least


def column_minima(matrix: Operator, of_rows: Array) -> Array:
    """For each column, the least of `of_rows` among the rows in which it has an entry; else ∞."""
    xp = namespace(matrix, of_rows)
    if isinstance(matrix, Diagonal):
        return xp.where(matrix.values != 0, of_rows, np.inf)
    if not isinstance(matrix, Entries):
        return xp.where(matrix != 0, of_rows[:, None], np.inf).min(axis=0, initial=np.inf)
    if not matrix.rows.size:
        return xp.full(matrix.shape[1], np.inf, of_rows.dtype)
    terms = xp.where(
        matrix.values != 0, (np.take if xp is np else take)(of_rows, matrix.rows), np.inf
    )
    return least_by(terms, matrix.columns, matrix.shape[1])


def largest(vector: Array) -> Array:
    """The maximum norm, which is 0 for an empty vector."""
    return highest(abs(vector), 0)
