"""`svec` and `smat`, `hvec` and `hmat`."""

import contextlib

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_array
from hyperjax._arrays.trees import Array, has_tracer, namespace
from hyperjax._cones.packing import is_complex, order_of, pack_mean, size_of, unpack


def svec(matrix: Array) -> Array:
    """Pack symmetric matrices: `np.triu_indices` order, off-diagonals times √2.

    Then svec(X)·svec(Y) = trace(XY). Leading axes are a batch.

    >>> svec([[1.0, 0.0], [0.0, 3.0]])
    array([1., 0., 3.])
    """
    matrix = _square(matrix, "svec")
    cure = "pass (M + M.T) / 2 if its symmetric part is what you mean"
    cure = "a Hermitian one is packed by hvec" if is_complex(matrix) else cure
    _require_close(matrix, matrix.mT, "svec packs a symmetric matrix", "transpose", cure)
    if is_complex(matrix):  # a user's polynomial may pack and unpack its complex argument
        return xp.complex(pack_mean(matrix.real), pack_mean(matrix.imag))
    return pack_mean(matrix)


def smat(vector: Array) -> Array:
    """Unpack what `svec` packed.

    >>> smat([1.0, 0.0, 3.0])
    array([[1., 0.],
           [0., 3.]])
    """
    return _unpacked(vector, False, "smat needs n(n + 1)/2")


def hvec(matrix: Array) -> Array:
    """Pack Hermitian matrices as n² real numbers, so that hvec(X)·hvec(Y) = trace(XY).

    First comes `svec` of the real part, then √2 times the imaginary part above the diagonal, in
    `np.triu_indices` order. Leading axes are a batch.

    >>> hvec([[1, 2j], [-2j, 3]]).round(3)
    array([1.   , 0.   , 3.   , 2.828])
    """
    matrix = _square(matrix, "hvec") + 0j
    cure = "pass (M + M.conj().T) / 2 if its Hermitian part is what you mean"
    _require_close(matrix, xp.adjoint(matrix), "hvec packs a Hermitian matrix", "adjoint", cure)
    return pack_mean(matrix)


def hmat(vector: Array) -> Array:
    """Unpack what `hvec` packed.

    >>> hmat([1.0, 0.0, 3.0, 2**0.5])[0]
    array([1.+0.j, 0.+1.j])
    """
    return _unpacked(vector, True, "hmat needs n²")


def _square(matrix: Array, owner: str) -> Array:
    matrix = _numbers(matrix.toarray() if hasattr(matrix, "toarray") else matrix, "matrix")
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{owner} packs a square matrix, but this one has shape {matrix.shape}")
    return matrix


def _require_close(matrix: Array, mirrored: Array, rule: str, image: str, cure: str) -> None:
    if not has_tracer(matrix):
        skew = np.abs(matrix - mirrored).max(initial=0)
        if skew > 1e-5 * np.abs(matrix).max(initial=0):
            raise ValueError(f"{rule}, but this one differs from its {image} by {skew:.3g}; {cure}")


def _unpacked(vector: Array, hermitian: bool, rule: str) -> Array:
    vector = _numbers(vector, "vector")
    size = vector.shape[-1] if vector.ndim else 0
    if size == 0 or size_of(order_of(size, hermitian), hermitian) != size:
        raise ValueError(f"{rule} entries for a matrix of order n, but got shape {vector.shape}")
    return unpack(vector, hermitian)


def _numbers(value: Array, name: str) -> Array:
    """Real or complex."""
    if isinstance(value, list | tuple):
        with contextlib.suppress(ValueError, TypeError):  # `real_array` says what is wrong
            value = namespace(value).asarray(value)
    if hasattr(value, "dtype") and jnp.iscomplexobj(value):
        return value if has_tracer(value) else np.asarray(value)
    return real_array(value, name)
