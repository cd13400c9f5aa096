"""Sparse matrices whose pattern is known on the host, while their values may be traced.

A problem is stated and prepared with these, since the pattern of a product or of a selection can
then be worked out in NumPy even under `jit`. For that reason no operation here looks at the values
to decide on a pattern. *Entry k* is the k-th stored entry, in no particular order. The iterations
themselves use the matrices of `operators.py`.
"""

import hashlib
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Indices, Matrix, Vector, record, static


class Pattern:
    """The positions of a matrix's entries, each at most once. Hashable, so it can be static."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        self.rows = np.ascontiguousarray(rows, dtype=np.int32)
        self.columns = np.ascontiguousarray(columns, dtype=np.int32)
        self.shape = (int(shape[0]), int(shape[1]))

    @cached_property
    def _key(self) -> tuple[tuple[int, int], bytes]:
        """What patterns are compared by. It is cached, so their arrays must never be edited."""
        if self.is_diagonal:
            return self.shape, b""
        return self.shape, hashlib.sha256(self.rows.tobytes() + self.columns.tobytes()).digest()

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether the entries are those of a square matrix's diagonal, in order."""
        if not self.shape[0] == self.shape[1] == self.rows.size > 0:
            return False
        diagonal = np.arange(self.rows.size, dtype=np.int32)
        return np.array_equal(self.rows, diagonal) and np.array_equal(self.columns, diagonal)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def numbered(self) -> scipy.sparse.csr_array:
        """Return the matrix whose entry k has the value k + 1.

        After SciPy has sorted or sliced it, its values tell where each entry came from. They start
        at 1 because SciPy may drop a zero.
        """
        numbers = np.arange(1, self.rows.size + 1)
        return scipy.sparse.csr_array((numbers, (self.rows, self.columns)), shape=self.shape)


@record
class Sparse:
    """A matrix that has values[k] in row pattern.rows[k] and column pattern.columns[k]."""

    values: Vector
    pattern: Pattern = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def T(self) -> "Sparse":
        pattern = self.pattern
        if pattern.is_diagonal:
            return self
        return Sparse(self.values, Pattern(pattern.columns, pattern.rows, self.shape[::-1]))

    def __neg__(self) -> "Sparse":
        return Sparse(-self.values, self.pattern)

    def __matmul__(self, other: "Sparse | Array") -> Any:
        """Multiply by a `Sparse`, which gives another, or by a dense vector or matrix."""
        if isinstance(other, Sparse):
            return _sparse_product(self, other)
        values = self.values.reshape(-1, *(1,) * (other.ndim - 1))
        other = other if xp.traced(other) else np.asarray(other)
        if self.pattern.is_diagonal:
            return values * other
        if other.ndim > 1 and not xp.traced(values, other):
            return self.to_scipy() @ other
        terms = values * xp.take(other, self.pattern.columns)
        return xp.sum_by(terms, self.pattern.rows, self.shape[0])

    def to_scipy(self) -> scipy.sparse.csr_array:
        positions = (self.pattern.rows, self.pattern.columns)
        return scipy.sparse.csr_array((np.asarray(self.values), positions), shape=self.shape)

    def to_dense(self) -> Matrix:
        flat = self.pattern.rows.astype(np.int64) * self.shape[1] + self.pattern.columns
        return xp.sum_by(self.values, flat, self.shape[0] * self.shape[1]).reshape(self.shape)


def is_scipy(matrix: Any) -> bool:
    return scipy.sparse.issparse(matrix)


def as_sparse(matrix: Any) -> Sparse:
    """Convert a SciPy matrix with its stored entries, or a dense one with all, even its zeros."""
    if isinstance(matrix, Sparse):
        return matrix
    if is_scipy(matrix):
        compressed = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
        compressed.sum_duplicates()
        rows = np.arange(compressed.shape[0]).repeat(np.diff(compressed.indptr))
        return Sparse(compressed.data, Pattern(rows, compressed.indices, compressed.shape))
    rows, columns = np.indices(matrix.shape)
    return Sparse(matrix.ravel(), Pattern(rows.ravel(), columns.ravel(), matrix.shape))


def selection(columns: Indices, width: int) -> Sparse:
    """Return the matrix that maps an x of length `width` to x[columns]."""
    size = len(columns)
    return Sparse(np.ones(size), Pattern(np.arange(size), columns, (size, width)))


def identity(size: int) -> Sparse:
    return Sparse(np.ones(size), _diagonal_pattern(size))


@lru_cache(maxsize=8)
def _diagonal_pattern(size: int) -> Pattern:
    diagonal = np.arange(size, dtype=np.int32)
    return Pattern(diagonal, diagonal, (size, size))


def stack(parts: Sequence[Sparse], diagonal: bool = False) -> Sparse:
    """Return the matrices one below the other or, with `diagonal`, as a block diagonal matrix."""
    rows, columns = [], []
    height = width = 0
    for matrix in parts:
        first_column = width if diagonal else 0
        rows.append(matrix.pattern.rows + height)
        columns.append(matrix.pattern.columns + first_column)
        height += matrix.shape[0]
        width = matrix.shape[1] + first_column
    values = [matrix.values for matrix in parts]
    pattern = Pattern(np.concatenate(rows), np.concatenate(columns), (height, width))
    return Sparse(xp.concatenate(values), pattern)


def ranges(starts: Indices, counts: Indices) -> Indices:
    """Return arange(start, start + count) for each pair, all in one vector."""
    ends = np.cumsum(counts)
    return np.repeat(starts - ends + counts, counts) + np.arange(ends[-1] if len(ends) else 0)


def product_terms(left: Pattern, right: Pattern) -> tuple[Pattern, Indices, Indices, Indices]:
    """Plan the product of two sparse matrices from their patterns.

    A *term* is an entry (i, j) of `left` times an entry (j, k) of `right`. The results are the
    product's pattern and, for each term, its entry of `left`, its entry of `right`, and the entry
    of the product that it adds to. An entry whose terms happen to cancel is kept.
    """
    right_by_row = right.numbered()
    # Entry (i, j) of `left` makes a term with every entry in row j of `right`.
    term_counts = np.diff(right_by_row.indptr)[left.columns]
    slots = ranges(right_by_row.indptr[left.columns], term_counts)  # into `right_by_row`'s arrays
    left_entries = np.repeat(np.arange(term_counts.size), term_counts)
    width = right.shape[1]
    flat_positions = left.rows[left_entries].astype(np.int64) * width + right_by_row.indices[slots]
    distinct, product_entries = np.unique(flat_positions, return_inverse=True)
    pattern = Pattern(distinct // width, distinct % width, (left.shape[0], width))
    return pattern, left_entries, right_by_row.data[slots] - 1, product_entries


def _sparse_product(left: Sparse, right: Sparse) -> Sparse:
    """Return left @ right, with shortcuts for a `left` that only scales or permutes rows."""
    if left.pattern.is_diagonal:
        rows = slice(None) if right.pattern.is_diagonal else right.pattern.rows
        return Sparse(left.values[rows] * right.values, right.pattern)

    rows, columns = left.pattern.rows, left.pattern.columns
    if rows.size == left.shape[0] == left.shape[1] and (rows == np.arange(rows.size)).all():
        # `left` is square, and its entry i is the only one in row i.
        destination = np.full(rows.size, -1)  # the row of the product for each row of `right`
        destination[columns] = rows
        if (destination >= 0).all():  # `left` is a scaled permutation, as most cones' maps are
            new_rows = destination[right.pattern.rows]
            order = np.argsort(new_rows, kind="stable")
            values = left.values[new_rows[order]] * right.values[order]
            pattern = Pattern(new_rows[order], right.pattern.columns[order], right.shape)
            return Sparse(values, pattern)

    pattern, left_entries, right_entries, product_entries = product_terms(
        left.pattern, right.pattern
    )
    terms = left.values[left_entries] * right.values[right_entries]
    return Sparse(xp.sum_by(terms, product_entries, pattern.rows.size), pattern)
