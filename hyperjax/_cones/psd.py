"""The cone of positive semidefinite matrices."""

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, namespace, record
from hyperjax._cones.base import Cone, whole_number
from hyperjax._cones.face import Face, inset
from hyperjax._cones.matrix_frame import MatrixFrame, matrix_frame, matrix_scaling
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.packing import congruence, log_determinant, pack, pack_mean, unpack
from hyperjax._cones.scaling import Scaling
from hyperjax._cones.spectral import Spectral


class PSD(Cone):
    """The positive semidefinite matrices of an order, packed by `svec`: the cone of det.

    >>> from hyperjax import svec
    >>> PSD(2).eigenvalues(svec([[2.0, 1.0], [1.0, 2.0]])).round(12)
    array([1., 3.])
    """

    _standard = _isotropic = _closed = True
    _invertible = True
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

    def _derivative(self, order: int) -> Cone:
        return Spectral(self.degree, self.degree - order)

    def _of_spectrum(self) -> Cone:
        return Nonnegative(self.degree)

    def _polynomial(self, x: Array) -> Array:
        return jnp.linalg.det(unpack(x))

    def _eigenvalues(self, x: Array, e: Array) -> Array:
        return jnp.linalg.eigvalsh(self._frame(e).whiten(x))

    def _frame(self, e: Array) -> MatrixFrame:
        return matrix_frame(e)

    def _scaling(self, s: Array, z: Array) -> Scaling:
        return matrix_scaling(s, z)

    def _depths(self, blocks: Array) -> Array:
        return namespace(blocks).linalg.eigvalsh(unpack(blocks))[:, 0]

    def _face(self, v: Array, floor: Array, cut: Array) -> Face:
        diagonal = jnp.diag(unpack(v))
        sizes, scaled = _with_unit_diagonal(unpack(v), jnp.where(diagonal > floor, diagonal, 0))
        values, vectors = jnp.linalg.eigh(scaled, symmetrize_input=False)
        null = vectors * (values < cut * values[-1])
        point = pack_mean(sizes * (scaled - (null * (values - inset(v))) @ null.T))
        return _MatrixFace(point, pack(sizes) / pack(jnp.ones_like(sizes)), null @ null.T)

    def _holds(self, v: Array, noise: Array) -> Array:
        matrix = unpack(v)
        diagonal = jnp.diag(matrix) + self.degree * jnp.diag(unpack(noise))
        sizes, scaled = _with_unit_diagonal(matrix, jnp.maximum(diagonal, 0))
        unit = jnp.eye(self.degree, dtype=bool)
        factor = jax.lax.linalg.cholesky(jnp.where(unit, 1, scaled), symmetrize_input=False)
        return jnp.all((sizes > 0) | (matrix == 0)) & jnp.all(jnp.diag(factor) > 0)

    def _hessian_cost(self) -> float:
        return 8.0 * self.degree**3 + 200.0 * self.dim

    def _gradient_cost(self) -> float:
        return 25.0 * self.degree**3 + 5e3 * self.degree**2


def _with_unit_diagonal(matrix: Array, diagonal: Array) -> tuple[Array, Array]:
    """Each entry's size √(dᵢdⱼ), and the matrix in those units. Rows of no size become zero."""
    sizes = jnp.outer(jnp.sqrt(diagonal), jnp.sqrt(diagonal))
    return sizes, jnp.where(sizes > 0, matrix / sizes, 0)


@record
class _MatrixFace(Face):
    null: Array  # the projector on the null space

    def tangent(self, move: Array) -> Array:
        return move - pack_mean(congruence(unpack(move), self.null))
