"""Symmetric matrices as vectors, and the products that the matrix cones are made of."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, has_tracer, namespace, real_array

ROOT_TWO = math.sqrt(2)


def svec(matrix: Array) -> Array:
    """Pack symmetric matrices: `np.triu_indices` order, off-diagonals times √2.

    Then svec(X)·svec(Y) = trace(XY). Leading axes are a batch.

    >>> svec([[1.0, 0.0], [0.0, 3.0]])
    array([1., 0., 3.])
    """
    matrix = _numbers(matrix.toarray() if hasattr(matrix, "toarray") else matrix, "matrix")
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"svec packs a square matrix, but this one has shape {matrix.shape}")
    mirrored = matrix.swapaxes(-1, -2)
    if not has_tracer(matrix):
        skew = np.abs(matrix - mirrored).max(initial=0)
        if skew > 1e-5 * np.abs(matrix).max(initial=0):
            raise ValueError(
                f"svec packs a symmetric matrix, but this one differs from its transpose by "
                f"{skew:.3g}; pass (M + M.T) / 2 if its symmetric part is what you mean"
            )
    return pack_mean(matrix)


def smat(vector: Array) -> Array:
    """Unpack what `svec` packed.

    >>> smat([1.0, 0.0, 3.0])
    array([[1., 0.],
           [0., 3.]])
    """
    vector = _numbers(vector, "vector")
    size = vector.shape[-1] if vector.ndim else 0
    order = _order(size)
    if size == 0 or order * (order + 1) != 2 * size:
        raise ValueError(
            f"smat needs n(n + 1)/2 entries for a matrix of order n, but got shape {vector.shape}"
        )
    return unpack(vector)


def _numbers(value: Array, name: str) -> Array:
    """Complex numbers pass, since a user's polynomial may pack and unpack its argument."""
    is_complex = hasattr(value, "dtype") and jnp.iscomplexobj(value)
    return value if is_complex else real_array(value, name)


def _order(size: int) -> int:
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
    order = _order(vector.shape[-1])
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
