"""The public cones of positive semidefinite matrices, whose polynomial p is the determinant.

A point is a packed matrix, and the cone's `degree` is the matrix's order. The solvers see these
cones through `PSDBlock`.
"""

import jax.numpy as jnp

from hyperjax._arrays.trees import Scalar, Vector
from hyperjax._cones.base import Cone, whole_number
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.packing import is_complex, log_determinant, size_of, unpack
from hyperjax._cones.psd.block import PSDBlock
from hyperjax._cones.psd.frame import matrix_frame
from hyperjax._cones.spectral.cone import HermitianSpectral, OfMatrices, Spectral


class Semidefinite(OfMatrices):
    """The base of `PSD` and `HermitianPSD`, which differ only in `_hermitian`."""

    _block = PSDBlock

    def __init__(self, order: int) -> None:
        self.degree = whole_number(order, "order", 1)
        self.dim = size_of(self.degree, self._hermitian)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.degree})"

    def log_polynomial(self, x: Vector) -> Scalar:
        return log_determinant(x, self._hermitian)

    def _log_abs_polynomial(self, x: Vector) -> Scalar:
        return PSDBlock(self).log_p(x)[0]

    def _derivative(self, order: int) -> Cone:
        """Each derivative of det along the identity lowers the k of e_k(eigenvalues) by one."""
        cone_class = HermitianSpectral if self._hermitian else Spectral
        return cone_class(self.degree, self.degree - order)

    def _spectrum_cone(self) -> Cone:
        return Nonnegative(self.degree)

    def _polynomial(self, x: Vector) -> Scalar:
        value = jnp.linalg.det(unpack(x, self._hermitian))
        return value if is_complex(x) else value.real

    def _eigenvalues(self, x: Vector, e: Vector) -> Vector:
        frame = matrix_frame(unpack(e, self._hermitian))
        return jnp.linalg.eigvalsh(frame.whiten(x))

    def _gradient_cost(self) -> float:
        return 25.0 * self._product_cost + 5e3 * self.degree**2


class PSD(Semidefinite):
    """The positive semidefinite matrices of an order, packed by `svec`: the cone of det.

    >>> from hyperjax import svec
    >>> PSD(2).eigenvalues(svec([[2.0, 1.0], [1.0, 2.0]])).round(12)
    array([1., 3.])
    """


class HermitianPSD(Semidefinite):
    """The positive semidefinite Hermitian matrices of an order, packed by `hvec`: the cone of det.

    >>> from hyperjax import hvec
    >>> HermitianPSD(2).eigenvalues(hvec([[2, 1j], [-1j, 2]])).round(12)
    array([1., 3.])
    """

    _hermitian = True
