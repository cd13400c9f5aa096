"""The cone of positive semidefinite matrices."""

import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array
from hyperjax._blocks.matrix import Matrix
from hyperjax._blocks.matrix_frame import matrix_frame
from hyperjax._blocks.packing import log_determinant, pack, unpack
from hyperjax._cones.base import Cone, whole_number
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.spectral import Spectral


class PSD(Cone):
    """The positive semidefinite matrices of an order, packed by `svec`: the cone of det.

    >>> from hyperjax import svec
    >>> PSD(2).eigenvalues(svec([[2.0, 1.0], [1.0, 2.0]])).round(12)
    array([1., 3.])
    """

    _block = Matrix
    _overflows = False

    def __init__(self, order: int) -> None:
        self.degree = whole_number(order, "order", 1)
        self.dim = self.degree * (self.degree + 1) // 2

    def __repr__(self) -> str:
        return f"PSD({self.degree})"

    @property
    def direction(self) -> Array:  # type: ignore[override]
        return pack(np.eye(self.degree))

    def log_polynomial(self, x: Array) -> Array:
        return log_determinant(x)

    def _log_size(self, x: Array) -> Array:
        return Matrix(self).log_p(x)[0]

    def _derivative(self, order: int) -> Cone:
        return Spectral(self.degree, self.degree - order)

    def _of_spectrum(self) -> Cone:
        return Nonnegative(self.degree)

    def _polynomial(self, x: Array) -> Array:
        return jnp.linalg.det(unpack(x))

    def _eigenvalues(self, x: Array, e: Array) -> Array:
        return jnp.linalg.eigvalsh(matrix_frame(e).whiten(x))

    def _gradient_cost(self) -> float:
        return 25.0 * self.degree**3 + 5e3 * self.degree**2
