"""The public functions that pack matrices as vectors, and unpack them.

`svec` and `smat` are for symmetric matrices, and `hvec` and `hmat` for Hermitian ones. They check a
user's argument, and leave the work to `packing.py`.
"""

import contextlib

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_array
from hyperjax._arrays.trees import Array, Matrix, Vector, has_tracer, namespace
from hyperjax._cones.packing import is_complex, order_of, pack_mean, size_of, unpack

# A matrix may differ from its mirror image by this share of its largest entry. That allows for
# rounding, even in float32, and refuses a matrix of which only one triangle was filled in.
_ASYMMETRY = 1e-5


def svec(matrix: Matrix) -> Vector:
    """Pack symmetric matrices: `np.triu_indices` order, off-diagonals times √2.

    Then svec(X)·svec(Y) = trace(XY). Leading axes are a batch.

    >>> svec([[1.0, 0.0], [0.0, 3.0]])
    array([1., 0., 3.])
    """
    matrix = _checked_square(matrix, "svec")
    if is_complex(matrix):
        advice = "a Hermitian one is packed by hvec"
    else:
        advice = "pass (M + M.T) / 2 if its symmetric part is what you mean"
    _require_close(matrix, matrix.mT, "svec packs a symmetric matrix", "transpose", advice)
    if is_complex(matrix):  # a user's polynomial may pack and unpack its complex argument
        return xp.complex(pack_mean(matrix.real), pack_mean(matrix.imag))
    return pack_mean(matrix)


def smat(vector: Vector) -> Matrix:
    """Unpack what `svec` packed.

    >>> smat([1.0, 0.0, 3.0])
    array([[1., 0.],
           [0., 3.]])
    """
    return _checked_unpack(vector, hermitian=False, rule="smat needs n(n + 1)/2")


def hvec(matrix: Matrix) -> Vector:
    """Pack Hermitian matrices as n² real numbers, so that hvec(X)·hvec(Y) = trace(XY).

    First comes `svec` of the real part, then √2 times the imaginary part above the diagonal, in
    `np.triu_indices` order. Leading axes are a batch.

    >>> hvec([[1, 2j], [-2j, 3]]).round(3)
    array([1.   , 0.   , 3.   , 2.828])
    """
    matrix = _checked_square(matrix, "hvec") + 0j
    advice = "pass (M + M.conj().T) / 2 if its Hermitian part is what you mean"
    _require_close(matrix, xp.adjoint(matrix), "hvec packs a Hermitian matrix", "adjoint", advice)
    return pack_mean(matrix)


def hmat(vector: Vector) -> Matrix:
    """Unpack what `hvec` packed.

    >>> hmat([1.0, 0.0, 3.0, 2**0.5])[0]
    array([1.+0.j, 0.+1.j])
    """
    return _checked_unpack(vector, hermitian=True, rule="hmat needs n²")


def _checked_square(matrix: Array, owner: str) -> Matrix:
    """Return the argument of the function `owner` as dense square matrices, or raise."""
    if hasattr(matrix, "toarray"):  # one of SciPy's sparse matrices
        matrix = matrix.toarray()
    matrix = _real_or_complex(matrix, "matrix")
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{owner} packs a square matrix, but this one has shape {matrix.shape}")
    return matrix


def _require_close(matrix: Matrix, mirrored: Matrix, rule: str, mirror: str, advice: str) -> None:
    """Raise if a concrete matrix is far from its mirror image. The strings make up the message."""
    if has_tracer(matrix):
        return
    skew = np.abs(matrix - mirrored).max(initial=0)
    if skew > _ASYMMETRY * np.abs(matrix).max(initial=0):
        raise ValueError(f"{rule}, but this one differs from its {mirror} by {skew:.3g}; {advice}")


def _checked_unpack(vector: Array, hermitian: bool, rule: str) -> Matrix:
    """Unpack a user's vector, or raise with the `rule` if no matrix has its number of entries."""
    vector = _real_or_complex(vector, "vector")
    size = vector.shape[-1] if vector.ndim else 0
    if size == 0 or size_of(order_of(size, hermitian), hermitian) != size:
        raise ValueError(f"{rule} entries for a matrix of order n, but got shape {vector.shape}")
    return unpack(vector, hermitian)


def _real_or_complex(value: Array, name: str) -> Array:
    """Return a user's argument as an array. Unlike `real_array`, this lets a complex one pass."""
    if isinstance(value, list | tuple):
        with contextlib.suppress(ValueError, TypeError):  # `real_array` says what is wrong
            value = namespace(value).asarray(value)
    if hasattr(value, "dtype") and jnp.iscomplexobj(value):
        return value if has_tracer(value) else np.asarray(value)
    return real_array(value, name)
