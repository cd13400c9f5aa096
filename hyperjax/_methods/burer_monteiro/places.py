"""Some entries of a packed matrix, and the whole of one, without an index for every entry."""

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._cones.packing import ROOT_TWO, size_of
from hyperjax._linalg.hermitian import Hermitian, Scattered, dense_sum, row_products

# From this share of all entries on, a dense product is the faster.
DENSE = 0.08
_STRIP = 256  # rows of R Rᴴ that exist at once


@record
class Shape:
    """Of a block: `svec` of the real part, and then any imaginary part above the diagonal."""

    order: int = static()
    hermitian: bool = static()

    @property
    def dim(self) -> int:
        return size_of(self.order, self.hermitian)

    def starts(self, imaginary: bool = False) -> Array:
        """Where each row of that part begins, and where the last one ends."""
        lengths = np.arange(self.order, 0, -1) - imaginary
        return np.append(0, lengths.cumsum()) + imaginary * size_of(self.order)

    def locate(self, positions: Array) -> tuple[Array, Array, Array]:
        """The row and column of each, and whether it is an imaginary part."""
        starts = np.append(self.starts()[:-1], self.starts(True)[:-1])
        line = starts.searchsorted(positions, "right") - 1
        rows, imaginary = line % self.order, line >= self.order
        return rows, positions - starts[line] + rows + imaginary, imaginary

    def unpack(self, packed: Array) -> Array:
        if xp.traced(packed):
            index = jnp.arange(self.order)
            low, high = jnp.minimum(index[:, None], index), jnp.maximum(index[:, None], index)
            matrix = packed[jnp.asarray(self.starts())[low] + high - low]
            if self.hermitian:
                above = packed[jnp.asarray(self.starts(True))[low] + high - low - 1]
                matrix = xp.complex(matrix, above * jnp.sign(index - index[:, None]))
            return jnp.where(low == high, matrix, matrix / ROOT_TWO)
        matrix = np.zeros((self.order,) * 2, complex if self.hermitian else float)
        real, imaginary = self.starts(), self.starts(True)
        for k in range(self.order):
            line = packed[real[k] + 1 : real[k + 1]]
            if self.hermitian:
                line = line + 1j * packed[imaginary[k] : imaginary[k + 1]]
            matrix[k, k], matrix[k, k + 1 :] = packed[real[k]], line / ROOT_TWO
        for k in range(0, self.order, _STRIP):
            strip = np.triu(matrix[k : k + _STRIP, k:], 1)
            matrix[k:, k : k + _STRIP] += xp.adjoint(strip)
        return matrix

    def pack_product(self, R: Array) -> Array:
        """R Rᴴ, packed."""
        if xp.traced(R):
            product, index = R @ xp.adjoint(R), jnp.arange(self.order)
            parts = [jnp.where(index[:, None] == index, 1, ROOT_TWO) * product.real]
            parts += [ROOT_TWO * product.imag] if self.hermitian else []
            return xp.join(part[jnp.triu_indices(self.order, k)] for k, part in enumerate(parts))
        packed, real, imaginary = np.empty(self.dim), self.starts(), self.starts(True)
        for first in range(0, self.order, _STRIP):
            strip = ROOT_TWO * R[first : first + _STRIP] @ xp.adjoint(R[first:])
            for k, line in enumerate(strip, first):
                packed[real[k] : real[k + 1]] = line[k - first :].real
                if self.hermitian:
                    packed[imaginary[k] : imaginary[k + 1]] = line[k - first + 1 :].imag
        packed[real[:-1]] = row_products(R, R)
        return packed


@record
class Places:
    """Positions in a packed matrix."""

    shape: Shape
    rows: Array
    columns: Array
    imaginary: Array
    weights: Array  # of the packing
    spread: Scattered  # what each entry of the matrix is of its packed value
    sources: Array  # which value that is

    @property
    def dense(self) -> bool:
        return len(self.sources) > DENSE * self.shape.order**2

    def matrix(self, values: Array) -> Hermitian:
        """With these packed values, and zeros elsewhere."""
        own = self.spread
        entries = own.values * xp.take(values, self.sources)
        matrix = Scattered(entries, own.rows, own.columns, own.starts)
        return dense_sum(matrix) if self.dense else matrix

    def sample(self, R: Array, U: Array) -> Array:
        """Their packed values in (R Uᴴ + U Rᴴ)/2."""
        if self.dense:
            product = R @ xp.adjoint(U)
            flat = (product + xp.adjoint(product)).ravel()
            entries = xp.take(flat, self.rows * self.shape.order + self.columns)
        else:
            entries = self._products(R, U)
            entries = 2 * entries if U is R else entries + self._products(U, R)
        if self.shape.hermitian:
            entries = xp.where(self.imaginary, entries.imag, entries.real)
        return self.weights / 2 * entries

    def _products(self, R: Array, U: Array) -> Array:
        left, right = xp.take(R, self.rows), xp.take(U, self.columns)
        return (left * right.conj()).sum(axis=1) if xp.traced(left) else np.vecdot(right, left)


def places_at(positions: Array, shape: Shape) -> Places:
    rows, columns, imaginary = shape.locate(positions)
    weights, apart = np.where(rows == columns, 1, ROOT_TWO), np.flatnonzero(rows != columns)
    parts = np.where(imaginary, 1j, 1) / weights if shape.hermitian else 1 / weights
    order = np.argsort(both := np.append(rows, columns[apart]), kind="stable")
    indices = both[order], np.append(columns, rows[apart])[order]
    starts = indices[0].searchsorted(np.arange(shape.order + 1))
    values = np.append(parts, parts[apart].conj())[order]
    spread = Scattered(values, *(v.astype(np.int32) for v in (*indices, starts)))
    sources = np.append(np.arange(rows.size), apart)[order]
    return Places(shape, rows, columns, imaginary, weights, spread, sources)


def matrix_of(packed: Array, shape: Shape, scales: Array) -> Hermitian:
    """diag(scales) · M · diag(scales), for a whole packed M. It is a new array, or its entries."""
    if not xp.traced(packed) and np.count_nonzero(packed) <= DENSE * shape.order**2 / 2:
        places = places_at(positions := np.flatnonzero(packed), shape)
        sizes = xp.take(scales, places.rows) * xp.take(scales, places.columns)
        return places.matrix(packed[positions] * sizes)
    matrix = shape.unpack(packed)
    if xp.traced(scales):
        return matrix * xp.outer(scales, scales)
    matrix *= scales
    matrix *= scales[:, None]
    return matrix
