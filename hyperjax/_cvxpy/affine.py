"""Sparse affine maps from a layer's arguments to one array of the problem's data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Array, namespace
from hyperjax._linalg.sparse import Pattern, Sparse, as_sparse


def fresh(constant: Array) -> Array:
    """JAX remembers the precision that it gave an array, but a layer serves traces of both."""
    return np.asarray(constant).view()


class Linear:
    """A constant sparse matrix. With at most one entry a row, a product is only a gather."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = as_sparse(matrix)
        pattern, (height, width) = self._matrix.pattern, self._matrix.shape
        self._sources = None
        if not pattern.is_diagonal and np.unique(pattern.rows).size == pattern.rows.size:
            self._sources, self._weights = np.full(height, width, np.int32), np.ones(height)
            self._sources[pattern.rows] = pattern.columns
            self._weights[pattern.rows] = self._matrix.values

    def __call__(self, vector: Array) -> Array:
        if self._sources is None:
            return Sparse(fresh(self._matrix.values), self._matrix.pattern) @ vector
        # An empty row reads an appended zero, since 0·∞ would be NaN.
        return fresh(self._weights) * namespace(vector).pad(vector, (0, 1))[self._sources]


class Affine:
    """An array as a constant plus a term for each argument that touches it.

    So the array is traced, batched or differentiated only if one of those arguments is.
    """

    def __init__(self, tensor: Any, sizes: Sequence[int], shape: tuple[int, ...]) -> None:
        """`tensor` has a row for each entry. Its columns are the arguments', then the constant."""
        tensor, ends = scipy.sparse.csc_array(tensor), np.cumsum(sizes, dtype=int)
        blocks = (tensor[:, end - size : end] for size, end in zip(sizes, ends, strict=True))
        self._terms = {k: Linear(block) for k, block in enumerate(blocks) if block.nnz}
        self._constant = tensor[:, [-1]].toarray().reshape(shape)

    def __call__(self, arguments: Sequence[Array]) -> Array:
        terms = (term(arguments[k]) for k, term in self._terms.items())
        return sum((term.reshape(self._constant.shape) for term in terms), fresh(self._constant))


class AffineMatrix:
    """A matrix of the data. `values` is a tensor as for `Affine`, for the pattern's entries."""

    def __init__(self, pattern: Pattern, values: Any, sizes: Sequence[int], dense: bool) -> None:
        self._pattern = None if dense else pattern
        if dense:
            (height, width), entries = pattern.shape, scipy.sparse.coo_array(values)
            places = (pattern.rows * width + pattern.columns)[entries.row], entries.col
            values = scipy.sparse.coo_array(
                (entries.data, places), (height * width, values.shape[1])
            )
        self._values = Affine(values, sizes, pattern.shape if dense else pattern.rows.shape)

    def __call__(self, arguments: Sequence[Array]) -> Any:
        values = self._values(arguments)
        return values if self._pattern is None else Sparse(values, self._pattern)
