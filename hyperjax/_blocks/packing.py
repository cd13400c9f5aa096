"""Symmetric matrices as vectors, and the products that the matrix blocks are made of."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array

ROOT_TWO = math.sqrt(2)


def order_of(size: int) -> int:
    return math.isqrt(2 * size)


def _places(order: int, like: Array) -> Array:
    """Where each entry of a matrix is packed."""
    index = xp.arange(order, like)
    low, high = xp.minimum(index[:, None], index), xp.maximum(index[:, None], index)
    return low * (2 * order - low - 1) // 2 + high


class _Layout(NamedTuple):
    upper: Array  # where each packed entry is in the flattened matrix, and its mirror image
    lower: Array
    weights: Array
    places: Array


@functools.lru_cache(maxsize=32)
def _layout(order: int) -> _Layout:
    rows, columns = np.triu_indices(order)
    weights, places = np.where(rows == columns, 1, ROOT_TWO), _places(order, rows).astype(np.intp)
    return _Layout(rows * order + columns, columns * order + rows, weights, places)


def pack(matrix: Array) -> Array:
    """`svec` without checks, of the upper triangle, real or complex."""
    own, shape = _layout(order := matrix.shape[-1]), (*matrix.shape[:-2], order * order)
    if not xp.traced(matrix):
        packed = np.asarray(matrix).reshape(shape).take(own.upper, -1, mode="clip")
        return np.multiply(packed, own.weights, out=packed, casting="same_kind")
    weighted = jnp.where(jnp.eye(order, dtype=bool), matrix, ROOT_TWO * matrix)
    return weighted.reshape(shape)[..., own.upper.astype(np.int32)]


def pack_mean(matrix: Array) -> Array:
    """Pack the symmetric part.

    Rounding leaves a skew part in a congruence, confined to directions where it is harmless.
    Keeping one triangle would spread it over all directions.
    """
    if xp.traced(matrix):
        return pack(matrix + matrix.mT) / 2
    own, flat = (
        _layout(order := matrix.shape[-1]),
        np.reshape(matrix, (*matrix.shape[:-2], order**2)),
    )
    packed = flat.take(own.upper, -1, mode="clip")
    packed += flat.take(own.lower, -1, mode="clip")
    packed *= own.weights / 2
    return packed


def unpack(vector: Array) -> Array:
    """`smat` without checks, real or complex."""
    order = order_of(vector.shape[-1])
    if not xp.traced(vector):
        own, vector = _layout(order), np.asarray(vector)
        return (
            (vector / own.weights)
            .astype(vector.dtype, copy=False)
            .take(own.places, -1, mode="clip")
        )
    entries = vector[..., _places(order, vector)]
    return jnp.where(jnp.eye(order, dtype=bool), entries, entries / ROOT_TWO)


def cross(left: Array, right: Array) -> Array:
    """leftᵀ·right. XLA's CPU backend has its fast kernels only for a left factor stored by rows."""
    return (jax.lax.optimization_barrier(left.mT) if xp.traced(left) else left.mT) @ right


def congruence(matrix: Array, by: Array) -> Array:
    """byᵀ·matrix·by, for a symmetric matrix."""
    if matrix.ndim > by.ndim and xp.traced(matrix, by):  # so that the matrices share one product
        return jax.vmap(congruence, (0, None))(matrix, by)
    return cross(by, matrix) @ by


def log_determinant(vector: Array) -> Array:
    sign, magnitude = jnp.linalg.slogdet(unpack(vector))
    return magnitude + jnp.log(sign)
