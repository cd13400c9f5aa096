"""Symmetric and Hermitian matrices as real vectors, and the products that their blocks are made of.

A complex matrix is taken to be Hermitian. Its imaginary part is packed after its real part.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array

ROOT_TWO = math.sqrt(2)


def order_of(size: int, hermitian: bool = False) -> int:
    return math.isqrt(size if hermitian else 2 * size)


def size_of(order: Array, hermitian: bool = False) -> Array:
    return order**2 if hermitian else order * (order + 1) // 2


def is_complex(matrix: Array) -> bool:
    return matrix.dtype.kind == "c"


@functools.lru_cache(maxsize=32)
def coordinates(order: int, hermitian: bool = False) -> tuple[Array, Array, Array]:
    """Each packed entry's row i and column j, and its u: it stands for (u eᵢeⱼᵀ + ū eⱼeᵢᵀ)/√2."""
    rows, columns = (v.astype(np.int32) for v in np.triu_indices(order))
    units = np.where(above := rows < columns, 1, 1 / ROOT_TWO)
    if not hermitian:
        return rows, columns, units
    rows, columns = (np.append(v, v[above]) for v in (rows, columns))
    return rows, columns, np.append(units, 1j * units[above])


def place_of(row: Array, column: Array, order: Array) -> Array:
    """Where an entry on or above the diagonal is packed."""
    return row * (2 * order - row - 1) // 2 + column


def _places(order: int, like: Array) -> Array:
    """Where each entry of a matrix is packed."""
    index = xp.arange(order, like)
    return place_of(xp.minimum(index[:, None], index), xp.maximum(index[:, None], index), order)


def unpacking(order: int, hermitian: bool = False) -> Any:
    """The sparse matrix that maps a packed matrix to its entries, row by row."""
    rows, columns, units = coordinates(order, hermitian)
    places = np.append(rows * order + columns, columns * order + rows)
    entries = np.append(units, units.conj()) / ROOT_TWO
    return scipy.sparse.csr_array((entries, (places, np.tile(np.arange(units.size), 2))))


def whitening(packed: Array, hermitian: bool) -> Any:
    """The sparse matrix of X ↦ L⁻¹X L⁻ᴴ on packed matrices, where L Lᴴ is the one given."""
    factor = np.linalg.cholesky(unpack(packed, hermitian))
    inverse = scipy.sparse.csr_array(np.tril(np.linalg.inv(factor)))
    entries = unpacking(len(factor), hermitian)
    return (entries.conj().T @ scipy.sparse.kron(inverse, inverse.conj()) @ entries).real.tocsr()


class _PackedPlaces(NamedTuple):
    upper: Array  # where each packed entry is in the flattened matrix, and its mirror image
    lower: Array
    weights: Array
    places: Array


@functools.lru_cache(maxsize=32)
def _layout(order: int) -> _PackedPlaces:
    rows, columns = np.triu_indices(order)
    weights, places = np.where(rows == columns, 1, ROOT_TWO), _places(order, rows).astype(np.intp)
    return _PackedPlaces(rows * order + columns, columns * order + rows, weights, places)


@functools.lru_cache(maxsize=32)
def _skew_layout(order: int) -> _PackedPlaces:
    """Its weights are those of the matrix's entries."""
    (rows, columns), index = np.triu_indices(order, 1), np.arange(order, dtype=np.int32)
    places = np.maximum(_places(order, index) - np.minimum(index[:, None], index) - 1, 0)
    places[-1, -1], signs = 0, np.sign(index - index[:, None])
    upper, lower = (v.astype(np.int32) for v in (rows * order + columns, columns * order + rows))
    return _PackedPlaces(upper, lower, signs / ROOT_TWO, places)


def _above(matrix: Array) -> Array:
    order = matrix.shape[-1]
    return matrix.reshape(*matrix.shape[:-2], order**2)[..., _skew_layout(order).upper]


def pack(matrix: Array) -> Array:
    """`svec` or `hvec` without checks, of the upper triangle."""
    if is_complex(matrix):
        return xp.concatenate([pack(matrix.real), ROOT_TWO * _above(matrix.imag)])
    own, shape = _layout(order := matrix.shape[-1]), (*matrix.shape[:-2], order * order)
    if not xp.traced(matrix):
        packed = np.asarray(matrix).reshape(shape).take(own.upper, -1, mode="clip")
        return np.multiply(packed, own.weights, out=packed, casting="same_kind")
    weighted = jnp.where(jnp.eye(order, dtype=bool), matrix, ROOT_TWO * matrix)
    return weighted.reshape(shape)[..., own.upper.astype(np.int32)]


def pack_mean(matrix: Array) -> Array:
    """Pack the symmetric or Hermitian part.

    Rounding leaves a skew part in a congruence, confined to directions where it is harmless.
    Keeping one triangle would spread it over all directions.
    """
    if xp.traced(matrix) or is_complex(matrix):
        return pack(matrix + xp.adjoint(matrix)) / 2
    own, flat = (
        _layout(order := matrix.shape[-1]),
        np.reshape(matrix, (*matrix.shape[:-2], order**2)),
    )
    packed = flat.take(own.upper, -1, mode="clip")
    packed += flat.take(own.lower, -1, mode="clip")
    packed *= own.weights / 2
    return packed


def unpack(vector: Array, hermitian: bool = False) -> Array:
    """`smat` or `hmat` without checks. Both are linear over the complex numbers too."""
    order = order_of(vector.shape[-1], hermitian)
    if hermitian:
        own, real = _skew_layout(order), unpack(vector[..., : size_of(order)])
        above = vector[..., size_of(order) :] if order > 1 else vector
        skew = above[..., own.places] * own.weights.astype(vector.real.dtype)
        return real + 1j * skew if is_complex(vector) else xp.complex(real, skew)
    if not xp.traced(vector):
        own, vector = _layout(order), np.asarray(vector)
        return (
            (vector / own.weights)
            .astype(vector.dtype, copy=False)
            .take(own.places, -1, mode="clip")
        )
    entries = vector[..., _places(order, vector)]
    return jnp.where(jnp.eye(order, dtype=bool), entries, entries / ROOT_TWO)


def by_rows(matrix: Array) -> Array:
    """A transpose, stored as such. XLA's CPU backend has its fast products only for those."""
    return jax.lax.optimization_barrier(matrix) if xp.traced(matrix) else matrix


def cross(left: Array, right: Array) -> Array:
    """leftᴴ·right."""
    return by_rows(xp.adjoint(left)) @ right


def congruence(matrix: Array, by: Array) -> Array:
    """byᴴ·matrix·by, for a symmetric or Hermitian matrix."""
    if matrix.ndim > by.ndim and xp.traced(matrix, by):  # so that the matrices share one product
        return jax.vmap(congruence, (0, None))(matrix, by)
    return cross(by, matrix) @ by


def rebuilt(vectors: Array, values: Array) -> Array:
    """The packed matrix with these eigenvectors and eigenvalues."""
    return pack_mean((vectors * values[..., None, :]) @ xp.adjoint(vectors))


def log_determinant(vector: Array, hermitian: bool = False) -> Array:
    sign, magnitude = jnp.linalg.slogdet(unpack(vector, hermitian))
    return magnitude + jnp.log(sign if is_complex(vector) else sign.real)
