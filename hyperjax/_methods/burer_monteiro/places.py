"""Convert between packed vectors and matrices, without storing an index for every entry.

A *packed* matrix is `svec` of its real part: the upper triangle, row by row, with the entries off
the diagonal times √2. A Hermitian one goes on with its imaginary part above the diagonal. A
*position* is an index into that vector. `Shape` converts whole matrices, and `Places` a few chosen
positions. At an order of 10,000 a packed matrix takes 400 MB, so NumPy works in place or by strips.
"""

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Indices, Mask, Matrix, Vector, record, static
from hyperjax._cones.packing import ROOT_TWO, size_of
from hyperjax._linalg.hermitian import Hermitian, Scattered, dense_sum, row_products

# A dense product is faster than a sparse one once this share of a matrix's entries is stored.
_DENSE_SHARE = 0.08
# NumPy works on this many rows of a square matrix at once, which bounds its temporaries.
_STRIP_ROWS = 256


@record
class Shape:
    """The order and kind of a PSD block, which fix how its matrices are packed."""

    order: int = static()
    hermitian: bool = static()

    @property
    def dim(self) -> int:
        return size_of(self.order, self.hermitian)

    def starts(self, imaginary: bool = False) -> Indices:
        """Return the position at which each row of the real or imaginary part begins.

        One more entry gives the end of the last row. A real row begins with its diagonal entry.
        """
        lengths = np.arange(self.order, 0, -1) - imaginary
        return np.append(0, lengths.cumsum()) + imaginary * size_of(self.order)

    def diagonal_positions(self) -> Indices:
        return self.starts()[:-1]

    def locate(self, positions: Indices) -> tuple[Indices, Indices, Mask]:
        """Return the row and column of each position, and whether it is an imaginary part."""
        starts = np.append(self.starts()[:-1], self.starts(imaginary=True)[:-1])
        packed_rows = starts.searchsorted(positions, "right") - 1
        rows = packed_rows % self.order
        imaginary = packed_rows >= self.order
        columns = positions - starts[packed_rows] + rows + imaginary
        return rows, columns, imaginary

    def unpack(self, packed: Vector) -> Matrix:
        if xp.traced(packed):
            index = jnp.arange(self.order)
            low = jnp.minimum(index[:, None], index)
            high = jnp.maximum(index[:, None], index)
            matrix = packed[jnp.asarray(self.starts())[low] + high - low]
            if self.hermitian:
                above = packed[jnp.asarray(self.starts(imaginary=True))[low] + high - low - 1]
                matrix = xp.complex(matrix, above * jnp.sign(index - index[:, None]))
            return jnp.where(low == high, matrix, matrix / ROOT_TWO)

        matrix = np.zeros((self.order,) * 2, complex if self.hermitian else float)
        real_starts = self.starts()
        imaginary_starts = self.starts(imaginary=True)
        for k in range(self.order):
            row = packed[real_starts[k] + 1 : real_starts[k + 1]]
            if self.hermitian:
                row = row + 1j * packed[imaginary_starts[k] : imaginary_starts[k + 1]]
            matrix[k, k] = packed[real_starts[k]]
            matrix[k, k + 1 :] = row / ROOT_TWO
        # Mirror the upper triangle into the lower one.
        for k in range(0, self.order, _STRIP_ROWS):
            strip = np.triu(matrix[k : k + _STRIP_ROWS, k:], 1)
            matrix[k:, k : k + _STRIP_ROWS] += xp.adjoint(strip)
        return matrix

    def pack_product(self, R: Matrix) -> Vector:
        """Return R Rᴴ, packed. NumPy never forms the whole square product."""
        if xp.traced(R):
            product = R @ xp.adjoint(R)
            index = jnp.arange(self.order)
            parts = [jnp.where(index[:, None] == index, 1, ROOT_TWO) * product.real]
            if self.hermitian:
                parts.append(ROOT_TWO * product.imag)
            # The real part starts on the diagonal, and the imaginary part one above it.
            return xp.join(part[jnp.triu_indices(self.order, k)] for k, part in enumerate(parts))

        packed = np.empty(self.dim)
        real_starts = self.starts()
        imaginary_starts = self.starts(imaginary=True)
        for first in range(0, self.order, _STRIP_ROWS):
            strip = ROOT_TWO * R[first : first + _STRIP_ROWS] @ xp.adjoint(R[first:])
            for k, row in enumerate(strip, first):
                packed[real_starts[k] : real_starts[k + 1]] = row[k - first :].real
                if self.hermitian:
                    above = row[k - first + 1 :].imag
                    packed[imaginary_starts[k] : imaginary_starts[k + 1]] = above
        packed[real_starts[:-1]] = row_products(R, R)  # the diagonal has no factor √2
        return packed


@record
class Places:
    """Chosen positions of a packed matrix. `matrix` and `sample` are adjoint maps on them."""

    shape: Shape
    # These four have one entry for each position.
    rows: Indices
    columns: Indices
    imaginary: Mask
    weights: Vector  # of the packing: 1 on the diagonal, and √2 off it
    # These two have one for each entry of the matrix, so two for a position off the diagonal.
    unpacking: Scattered  # the factor that turns a packed value into the entry
    sources: Indices  # which of the positions holds that value

    @property
    def dense(self) -> bool:
        """Whether there are so many positions that dense products are the faster."""
        return len(self.sources) > _DENSE_SHARE * self.shape.order**2

    def matrix(self, values: Vector) -> Hermitian:
        """Return the matrix that has these packed values at the positions, and zeros elsewhere."""
        unpacking = self.unpacking
        entries = unpacking.values * xp.take(values, self.sources)
        matrix = Scattered(entries, unpacking.rows, unpacking.columns, unpacking.starts)
        return dense_sum(matrix) if self.dense else matrix

    def sample(self, R: Matrix, U: Matrix) -> Vector:
        """Return the packed values of (R Uᴴ + U Rᴴ)/2 at the positions."""
        if self.dense:
            product = R @ xp.adjoint(U)
            flat = (product + xp.adjoint(product)).ravel()
            entries = xp.take(flat, self.rows * self.shape.order + self.columns)
        else:
            entries = self._product_entries(R, U)
            entries = 2 * entries if U is R else entries + self._product_entries(U, R)
        if self.shape.hermitian:
            entries = xp.where(self.imaginary, entries.imag, entries.real)
        return self.weights / 2 * entries

    def _product_entries(self, R: Matrix, U: Matrix) -> Vector:
        """Return the entries of R Uᴴ in the positions' rows and columns."""
        left = xp.take(R, self.rows)
        right = xp.take(U, self.columns)
        return (left * right.conj()).sum(axis=1) if xp.traced(left) else np.vecdot(right, left)


def places_at(positions: Indices, shape: Shape) -> Places:
    rows, columns, imaginary = shape.locate(positions)
    weights = np.where(rows == columns, 1, ROOT_TWO)
    factors = np.where(imaginary, 1j, 1) / weights if shape.hermitian else 1 / weights

    # Each position off the diagonal gets a mirror image, and all entries are then sorted by row.
    mirrored = np.flatnonzero(rows != columns)
    entry_rows = np.append(rows, columns[mirrored])
    by_row = np.argsort(entry_rows, kind="stable")
    entry_rows = entry_rows[by_row]
    unpacking = Scattered(
        values=np.append(factors, factors[mirrored].conj())[by_row],
        rows=entry_rows.astype(np.int32),
        columns=np.append(columns, rows[mirrored])[by_row].astype(np.int32),
        starts=entry_rows.searchsorted(np.arange(shape.order + 1)).astype(np.int32),
    )
    return Places(
        shape=shape,
        rows=rows,
        columns=columns,
        imaginary=imaginary,
        weights=weights,
        unpacking=unpacking,
        sources=np.append(np.arange(rows.size), mirrored)[by_row],
    )


def scaled_matrix(packed: Vector, shape: Shape, scales: Vector) -> Hermitian:
    """Return diag(scales) · M · diag(scales), for a whole packed M.

    The result is `Scattered` if M is known to be sparse. Otherwise it is a new dense array, which
    the caller may change in place.
    """
    if not xp.traced(packed) and np.count_nonzero(packed) <= _DENSE_SHARE * shape.order**2 / 2:
        positions = np.flatnonzero(packed)
        places = places_at(positions, shape)
        entry_scales = xp.take(scales, places.rows) * xp.take(scales, places.columns)
        return places.matrix(packed[positions] * entry_scales)
    matrix = shape.unpack(packed)
    if xp.traced(scales):
        return matrix * xp.outer(scales, scales)
    matrix *= scales
    matrix *= scales[:, None]
    return matrix
