"""Sparse affine maps from a layer's arguments to one array of the problem's data.

The *arguments* are the parameters' values, each as a flat real vector, and `sizes` are their
lengths. A map is built from a *tensor*: a SciPy sparse matrix with a row for each entry of the
result, a column for each entry of each argument in turn, and a last column for the constant term.
The maps are built once, and can be called on NumPy arrays or on tracers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Array, Matrix, Vector, namespace
from hyperjax._linalg.sparse import Pattern, Sparse, as_sparse


def _new_view(constant: Array) -> Array:
    """Return the same numbers as another Python object.

    JAX remembers the precision that it gave an array object, but one layer serves traces in both
    float32 and float64.
    """
    return np.asarray(constant).view()


class Linear:
    """The product with a constant sparse matrix.

    If no row has more than one entry, the product is only a gather: entry i of the result is
    `_weights[i]` times entry `_sources[i]` of the vector. Otherwise `_sources` is None. It is
    also None for a diagonal matrix, which `Sparse` multiplies entry by entry, with no gather.
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix = as_sparse(matrix)
        pattern = self._matrix.pattern
        height, width = self._matrix.shape
        self._sources = None
        if not pattern.is_diagonal and np.unique(pattern.rows).size == pattern.rows.size:
            self._sources = np.full(height, width, np.int32)
            self._sources[pattern.rows] = pattern.columns
            self._weights = np.ones(height)
            self._weights[pattern.rows] = self._matrix.values

    def __call__(self, vector: Vector) -> Vector:
        if self._sources is None:
            return Sparse(_new_view(self._matrix.values), self._matrix.pattern) @ vector
        # An empty row reads an appended zero. A weight of zero would give NaN on an infinite entry.
        padded = namespace(vector).pad(vector, (0, 1))
        return _new_view(self._weights) * padded[self._sources]


class Affine:
    """An array of this `shape`, as a constant plus a term for each argument that touches it.

    Arguments that do not touch it have no term, so the array is traced, batched or differentiated
    only if one of those that do is.
    """

    def __init__(self, tensor: Any, sizes: Sequence[int], shape: tuple[int, ...]) -> None:
        tensor = scipy.sparse.csc_array(tensor)
        ends = np.cumsum(sizes, dtype=int)
        blocks = (tensor[:, end - size : end] for size, end in zip(sizes, ends, strict=True))
        self._terms = {index: Linear(block) for index, block in enumerate(blocks) if block.nnz}
        self._constant = tensor[:, [-1]].toarray().reshape(shape)

    def __call__(self, arguments: Sequence[Vector]) -> Array:
        total = _new_view(self._constant)
        for index, linear in self._terms.items():
            total = total + linear(arguments[index]).reshape(self._constant.shape)
        return total


class AffineMatrix:
    """A matrix of the problem's data, which comes out dense or `Sparse` as `dense` says.

    `tensor` has a row for each entry of the `pattern`.
    """

    def __init__(self, pattern: Pattern, tensor: Any, sizes: Sequence[int], dense: bool) -> None:
        self._pattern = None if dense else pattern
        if dense:  # Give the tensor a row for every place in the matrix, row by row.
            height, width = pattern.shape
            terms = scipy.sparse.coo_array(tensor)
            places = pattern.rows * width + pattern.columns
            tensor = scipy.sparse.coo_array(
                (terms.data, (places[terms.row], terms.col)), (height * width, tensor.shape[1])
            )
        self._values = Affine(tensor, sizes, pattern.shape if dense else pattern.rows.shape)

    def __call__(self, arguments: Sequence[Vector]) -> Matrix | Sparse:
        values = self._values(arguments)
        return values if self._pattern is None else Sparse(values, self._pattern)
