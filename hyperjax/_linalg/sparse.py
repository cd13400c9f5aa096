"""Sparse matrices whose pattern is known on the host while their values may be traced."""

import hashlib
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static


class Pattern:
    """The positions of a matrix's entries, each at most once. Hashable, so it can be static."""

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        self.rows = np.ascontiguousarray(rows, dtype=np.int32)
        self.columns = np.ascontiguousarray(columns, dtype=np.int32)
        self.shape = (int(shape[0]), int(shape[1]))

    @cached_property
    def _key(self) -> tuple[tuple[int, int], bytes]:
        if self.is_diagonal:
            return self.shape, b""
        return self.shape, hashlib.sha256(self.rows.tobytes() + self.columns.tobytes()).digest()

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether the entries are those of a square matrix's diagonal, in order."""
        if not self.shape[0] == self.shape[1] == self.rows.size > 0:
            return False
        every = np.arange(self.rows.size, dtype=np.int32)
        return np.array_equal(self.rows, every) and np.array_equal(self.columns, every)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def numbered(self) -> Any:
        """The matrix that holds k + 1 at entry k, to follow entries through SciPy's slicing."""
        numbers = np.arange(1, self.rows.size + 1)
        return scipy.sparse.csr_array((numbers, (self.rows, self.columns)), shape=self.shape)


@record
class Sparse:
    """A pattern and its values."""

    values: Array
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

    def __matmul__(self, other: Any) -> Any:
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

    def to_scipy(self) -> Any:
        where = (self.pattern.rows, self.pattern.columns)
        return scipy.sparse.csr_array((np.asarray(self.values), where), shape=self.shape)

    def to_dense(self) -> Array:
        flat = self.pattern.rows.astype(np.int64) * self.shape[1] + self.pattern.columns
        return xp.sum_by(self.values, flat, self.shape[0] * self.shape[1]).reshape(self.shape)


def is_scipy(matrix: Any) -> bool:
    return scipy.sparse.issparse(matrix)


def as_sparse(matrix: Any) -> Sparse:
    """A SciPy matrix with its stored entries, or a dense one with all of its entries."""
    if isinstance(matrix, Sparse):
        return matrix
    if is_scipy(matrix):
        compressed = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
        compressed.sum_duplicates()
        rows = np.arange(compressed.shape[0]).repeat(np.diff(compressed.indptr))
        return Sparse(compressed.data, Pattern(rows, compressed.indices, compressed.shape))
    rows, columns = np.indices(matrix.shape)
    return Sparse(matrix.ravel(), Pattern(rows.ravel(), columns.ravel(), matrix.shape))


def selection(columns: Array, width: int) -> Sparse:
    """The matrix that maps x to x[columns]."""
    size = len(columns)
    return Sparse(np.ones(size), Pattern(np.arange(size), columns, (size, width)))


def identity(size: int) -> Sparse:
    return Sparse(np.ones(size), _diagonal_pattern(size))


@lru_cache(maxsize=8)
def _diagonal_pattern(size: int) -> Pattern:
    every = np.arange(size, dtype=np.int32)
    return Pattern(every, every, (size, size))


def stack(parts: Sequence[Sparse], diagonal: bool = False) -> Sparse:
    """The parts one below the other or, with `diagonal`, along the diagonal."""
    rows, columns, height, width = [], [], 0, 0
    for part in parts:
        rows.append(part.pattern.rows + height)
        columns.append(part.pattern.columns + (width if diagonal else 0))
        height += part.shape[0]
        width = part.shape[1] + (width if diagonal else 0)
    values = [part.values for part in parts]
    pattern = Pattern(np.concatenate(rows), np.concatenate(columns), (height, width))
    return Sparse(xp.concatenate(values), pattern)


def ranges(starts: Array, counts: Array) -> Array:
    """The concatenation of arange(start, start + count) over the pairs."""
    ends = np.cumsum(counts)
    return np.repeat(starts - ends + counts, counts) + np.arange(ends[-1] if len(ends) else 0)


def product_terms(left: Pattern, right: Pattern) -> tuple[Pattern, Array, Array, Array]:
    """The product's pattern, and for each term its two factors and the entry that it adds to.

    Entries that happen to cancel are kept, so that the pattern does not depend on the values.
    """
    by_row = right.numbered()
    counts = np.diff(by_row.indptr)[left.columns]
    slots = ranges(by_row.indptr[left.columns], counts)
    owners = np.repeat(np.arange(counts.size), counts)
    width = right.shape[1]
    flat = left.rows[owners].astype(np.int64) * width + by_row.indices[slots]
    places, groups = np.unique(flat, return_inverse=True)
    pattern = Pattern(places // width, places % width, (left.shape[0], width))
    return pattern, owners, by_row.data[slots] - 1, groups


def _sparse_product(left: Sparse, right: Sparse) -> Sparse:
    if left.pattern.is_diagonal:
        rows = slice(None) if right.pattern.is_diagonal else right.pattern.rows
        return Sparse(left.values[rows] * right.values, right.pattern)
    rows, columns = left.pattern.rows, left.pattern.columns
    if rows.size == left.shape[0] == left.shape[1] and (rows == np.arange(rows.size)).all():
        moved = np.full(rows.size, -1)
        moved[columns] = rows
        if (moved >= 0).all():  # a permutation, as most cones' maps are
            order = np.argsort(moved := moved[right.pattern.rows], kind="stable")
            values = left.values[moved[order]] * right.values[order]
            return Sparse(values, Pattern(moved[order], right.pattern.columns[order], right.shape))
    pattern, first, second, groups = product_terms(left.pattern, right.pattern)
    terms = left.values[first] * right.values[second]
    return Sparse(xp.sum_by(terms, groups, pattern.rows.size), pattern)
