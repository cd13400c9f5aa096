"""Symmetric matrices as vectors, and the products that the matrix blocks are made of."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, namespace

ROOT_TWO = math.sqrt(2)


def order_of(size: int) -> int:
    return math.isqrt(2 * size)


def pack(matrix: Array) -> Array:
    """`svec` without checks, of the upper triangle, real or complex."""
    order = matrix.shape[-1]
    rows, columns = np.triu_indices(order)
    xp = namespace(matrix)
    weighted = xp.where(xp.eye(order, dtype=bool), matrix, ROOT_TWO * matrix)
    return weighted.reshape(*matrix.shape[:-2], -1)[..., (rows * order + columns).astype(np.int32)]


def pack_mean(matrix: Array) -> Array:
    """Pack the symmetric part.

    Rounding leaves a skew part in a congruence, confined to directions where it is harmless.
    Keeping one triangle would spread it over all directions.
    """
    return pack((matrix + matrix.swapaxes(-1, -2)) / 2)


def unpack(vector: Array) -> Array:
    """`smat` without checks, real or complex."""
    order = order_of(vector.shape[-1])
    xp = namespace(vector)
    index = xp.arange(order, dtype=np.int32)
    low, high = xp.minimum(index[:, None], index), xp.maximum(index[:, None], index)
    entries = vector[..., low * (2 * order - low - 1) // 2 + high]
    return xp.where(low == high, entries, entries / ROOT_TWO)


def cross(left: Array, right: Array) -> Array:
    """leftᵀ·right. XLA's CPU backend has its fast kernels only for a left factor stored by rows."""
    return jax.lax.optimization_barrier(left.T) @ right


def congruence(matrix: Array, by: Array) -> Array:
    """byᵀ·matrix·by, for a symmetric matrix."""
    return cross(by, matrix) @ by


def log_determinant(vector: Array) -> Array:
    sign, magnitude = jnp.linalg.slogdet(unpack(vector))
    return magnitude + jnp.log(sign)
