"""Symmetric and Hermitian matrices as real vectors, and the products that their blocks are made of.

A symmetric matrix is *packed* as its upper triangle, row by row, with each entry off the diagonal
multiplied by √2. The product of two packed matrices is then the trace of the matrices' product. An
entry's *place* is its index in that vector, and a matrix's *order* is its number of rows.

A complex matrix is taken to be Hermitian. Its real part is packed first, and then √2 times its
imaginary part above the diagonal. Leading axes are a stack. Nothing here checks its arguments;
`svec.py` has the public functions that do.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Indices, Matrix, Scalar, Vector

ROOT_TWO = math.sqrt(2)


def order_of(size: int, hermitian: bool = False) -> int:
    """The order of a matrix that is packed in `size` entries."""
    return math.isqrt(size if hermitian else 2 * size)


def size_of(order: Array, hermitian: bool = False) -> Array:
    """The number of packed entries of a matrix of this order."""
    return order**2 if hermitian else order * (order + 1) // 2


def is_complex(matrix: Array) -> bool:
    return matrix.dtype.kind == "c"


@functools.lru_cache(maxsize=32)
def coordinates(order: int, hermitian: bool = False) -> tuple[Indices, Indices, Vector]:
    """Return each packed entry's row i, its column j, and its unit u. Do not write to them.

    The entry is the coefficient of the matrix (u eᵢeⱼᵀ + ū eⱼeᵢᵀ)/√2. So u is 1/√2 on the diagonal,
    1 for a real part above it, and √−1 for an imaginary part.
    """
    rows, columns = (indices.astype(np.int32) for indices in np.triu_indices(order))
    above = rows < columns
    units = np.where(above, 1, 1 / ROOT_TWO)
    if not hermitian:
        return rows, columns, units
    rows = np.append(rows, rows[above])
    columns = np.append(columns, columns[above])
    return rows, columns, np.append(units, 1j * units[above])


def place_of(row: Array, column: Array, order: Array) -> Array:
    """The place of an entry on or above the diagonal."""
    return row * (2 * order - row - 1) // 2 + column


def _places(order: int, like: Array) -> Indices:
    """The matrix that holds each entry's place. An entry below the diagonal has its mirror's."""
    index = xp.arange(order, like)
    return place_of(xp.minimum(index[:, None], index), xp.maximum(index[:, None], index), order)


def unpacking(order: int, hermitian: bool = False) -> "scipy.sparse.csr_array":
    """The sparse matrix that maps a packed matrix to its entries, row by row."""
    rows, columns, units = coordinates(order, hermitian)
    # Each packed entry reaches (i, j) and (j, i). On the diagonal, those two terms add up.
    flat_indices = np.append(rows * order + columns, columns * order + rows)
    places = np.tile(np.arange(units.size), 2)
    entries = np.append(units, units.conj()) / ROOT_TWO
    return scipy.sparse.csr_array((entries, (flat_indices, places)))


def whitening(packed: Vector, hermitian: bool) -> "scipy.sparse.csr_array":
    """The sparse matrix of X ↦ L⁻¹X L⁻ᴴ on packed matrices, where `packed` holds L Lᴴ.

    That map takes the PSD cone onto itself, and the given matrix to the identity.
    """
    factor = np.linalg.cholesky(unpack(packed, hermitian))
    inverse = scipy.sparse.csr_array(np.tril(np.linalg.inv(factor)))
    unpacker = unpacking(len(factor), hermitian)
    return (unpacker.conj().T @ scipy.sparse.kron(inverse, inverse.conj()) @ unpacker).real.tocsr()


class _PackingIndices(NamedTuple):
    """The index arrays that pack and unpack matrices of one order."""

    upper: Indices  # for each packed entry, its index in the flattened matrix
    lower: Indices  # the same for its mirror image
    weights: Array
    places: Indices  # for each entry of the matrix, its index in the packed vector


@functools.lru_cache(maxsize=32)
def _symmetric_layout(order: int) -> _PackingIndices:
    """The layout of a real part. Packing multiplies by its `weights`, one for each packed entry."""
    rows, columns = np.triu_indices(order)
    return _PackingIndices(
        upper=rows * order + columns,
        lower=columns * order + rows,
        weights=np.where(rows == columns, 1, ROOT_TWO),
        places=_places(order, rows).astype(np.intp),
    )


@functools.lru_cache(maxsize=32)
def _skew_layout(order: int) -> _PackingIndices:
    """The layout of an imaginary part, which has no diagonal.

    Unpacking multiplies by its `weights`, one for each entry of the matrix: 1/√2 above the
    diagonal, −1/√2 below it, and 0 on it. So a diagonal entry's place need only be in range.
    """
    rows, columns = np.triu_indices(order, 1)
    index = np.arange(order, dtype=np.int32)
    # With the diagonal left out, an entry of row i comes i + 1 places earlier.
    places = np.maximum(_places(order, index) - np.minimum(index[:, None], index) - 1, 0)
    places[-1, -1] = 0
    signs = np.sign(index - index[:, None])
    return _PackingIndices(
        upper=(rows * order + columns).astype(np.int32),
        lower=(columns * order + rows).astype(np.int32),
        weights=signs / ROOT_TWO,
        places=places,
    )


def _above_diagonal(matrix: Matrix) -> Vector:
    order = matrix.shape[-1]
    return matrix.reshape(*matrix.shape[:-2], order**2)[..., _skew_layout(order).upper]


def pack(matrix: Matrix) -> Vector:
    """Pack a matrix, reading only its upper triangle."""
    if is_complex(matrix):
        return xp.concatenate([pack(matrix.real), ROOT_TWO * _above_diagonal(matrix.imag)])
    order = matrix.shape[-1]
    layout = _symmetric_layout(order)
    flat_shape = (*matrix.shape[:-2], order * order)
    if not xp.traced(matrix):
        # "clip" spares the check of each index. The product is in place, and so keeps the dtype.
        packed = np.asarray(matrix).reshape(flat_shape).take(layout.upper, -1, mode="clip")
        return np.multiply(packed, layout.weights, out=packed, casting="same_kind")
    weighted = jnp.where(jnp.eye(order, dtype=bool), matrix, ROOT_TWO * matrix)
    return weighted.reshape(flat_shape)[..., layout.upper.astype(np.int32)]


def pack_mean(matrix: Matrix) -> Vector:
    """Pack the mean of a matrix and its adjoint: its symmetric or Hermitian part.

    Rounding leaves a skew part in a congruence, confined to directions where it is harmless.
    Keeping one triangle, as `pack` does, would spread it over all directions.
    """
    if xp.traced(matrix) or is_complex(matrix):
        return pack(matrix + xp.adjoint(matrix)) / 2
    # NumPy gathers both triangles, and so makes no second matrix.
    order = matrix.shape[-1]
    layout = _symmetric_layout(order)
    flat = np.reshape(matrix, (*matrix.shape[:-2], order**2))
    packed = flat.take(layout.upper, -1, mode="clip")
    packed += flat.take(layout.lower, -1, mode="clip")
    packed *= layout.weights / 2
    return packed


def unpack(vector: Vector, hermitian: bool = False) -> Matrix:
    """The matrix that a vector packs.

    The map is linear over the complex numbers too, since a polynomial is evaluated at complex
    vectors. The matrix of such a vector is not Hermitian.
    """
    order = order_of(vector.shape[-1], hermitian)
    if hermitian:
        layout = _skew_layout(order)
        symmetric = unpack(vector[..., : size_of(order)])
        # At order 1 nothing is above the diagonal. Any entry will do, since its weight is 0.
        above = vector[..., size_of(order) :] if order > 1 else vector
        skew = above[..., layout.places] * layout.weights.astype(vector.real.dtype)
        return symmetric + 1j * skew if is_complex(vector) else xp.complex(symmetric, skew)
    if not xp.traced(vector):
        layout = _symmetric_layout(order)
        vector = np.asarray(vector)
        unweighted = (vector / layout.weights).astype(vector.dtype, copy=False)
        return unweighted.take(layout.places, -1, mode="clip")
    entries = vector[..., _places(order, vector)]
    return jnp.where(jnp.eye(order, dtype=bool), entries, entries / ROOT_TWO)


def by_rows(matrix: Matrix) -> Matrix:
    """Make a trace store a transposed matrix row by row, and not fold it into the next product.

    XLA's CPU backend has its fast products only for matrices that are stored so.
    """
    return jax.lax.optimization_barrier(matrix) if xp.traced(matrix) else matrix


def cross(left: Matrix, right: Matrix) -> Matrix:
    """leftᴴ·right."""
    return by_rows(xp.adjoint(left)) @ right


def congruence(matrix: Matrix, by: Matrix) -> Matrix:
    """byᴴ·matrix·by, for a symmetric or Hermitian matrix, which may have further axes in front."""
    if matrix.ndim > by.ndim and xp.traced(matrix, by):  # so that the matrices share one product
        return jax.vmap(congruence, (0, None))(matrix, by)
    return cross(by, matrix) @ by


def rebuilt(vectors: Matrix, values: Vector) -> Vector:
    """The packed matrix that has these eigenvectors, as columns, and these eigenvalues."""
    return pack_mean((vectors * values[..., None, :]) @ xp.adjoint(vectors))


def log_determinant(vector: Vector, hermitian: bool = False) -> Scalar:
    """log det of a packed matrix, in JAX. For a real vector it is NaN if det is negative."""
    sign, log_magnitude = jnp.linalg.slogdet(unpack(vector, hermitian))
    return log_magnitude + jnp.log(sign if is_complex(vector) else sign.real)
