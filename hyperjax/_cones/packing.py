"""`svec` and `smat`."""

import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, has_tracer, real_array
from hyperjax._blocks.packing import order_of, pack_mean, unpack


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
    order = order_of(size)
    if size == 0 or order * (order + 1) != 2 * size:
        raise ValueError(
            f"smat needs n(n + 1)/2 entries for a matrix of order n, but got shape {vector.shape}"
        )
    return unpack(vector)


def _numbers(value: Array, name: str) -> Array:
    """Complex numbers pass, since a user's polynomial may pack and unpack its argument."""
    is_complex = hasattr(value, "dtype") and jnp.iscomplexobj(value)
    return value if is_complex else real_array(value, name)
