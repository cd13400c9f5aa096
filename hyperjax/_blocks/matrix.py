"""The block of the PSD cone."""

from typing import Any

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, namespace, record
from hyperjax._blocks import nearest
from hyperjax._blocks.base import Block
from hyperjax._blocks.face import Face, inset
from hyperjax._blocks.matrix_frame import MatrixFrame, matrix_frame, matrix_scaling
from hyperjax._blocks.packing import congruence, pack, pack_mean, unpack
from hyperjax._blocks.scaling import Scaling


@record
class Matrix(Block):
    standard = closed_form = True

    def frame(self, e: Array) -> MatrixFrame:
        return matrix_frame(e)

    def scaling(self, s: Array, z: Array, pair: None) -> Scaling:
        return matrix_scaling(s, z)

    def depths(self, rows: Array) -> Array:
        return namespace(rows).linalg.eigvalsh(unpack(rows))[:, 0]

    def parts(self, v: Array) -> tuple[Array, Array, nearest.Spectrum]:
        return nearest.parts(v)

    def slope(self, spectrum: nearest.Spectrum, stretch: Array, dtype: Any) -> nearest.Slope:
        return nearest.slope_of(spectrum, stretch, dtype)

    def follow(self, slope: nearest.Slope, s: Array, change: Array, v: Array) -> Array:
        return s + slope.along(change)

    @property
    def projection_cost(self) -> float:
        return 4.0 * self.degree**3 + super().projection_cost

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        diagonal = jnp.diag(unpack(v))
        sizes, scaled = _with_unit_diagonal(unpack(v), jnp.where(diagonal > floor, diagonal, 0))
        values, vectors = jnp.linalg.eigh(scaled, symmetrize_input=False)
        null = vectors * (values < cut * values[-1])
        point = pack_mean(sizes * (scaled - (null * (values - inset(v))) @ null.T))
        return _MatrixFace(point, pack(sizes) / pack(jnp.ones_like(sizes)), null @ null.T)

    def holds(self, v: Array, noise: Array) -> Array:
        matrix = unpack(v)
        diagonal = jnp.diag(matrix) + self.degree * jnp.diag(unpack(noise))
        sizes, scaled = _with_unit_diagonal(matrix, jnp.maximum(diagonal, 0))
        unit = jnp.eye(self.degree, dtype=bool)
        factor = jax.lax.linalg.cholesky(jnp.where(unit, 1, scaled), symmetrize_input=False)
        return jnp.all((sizes > 0) | (matrix == 0)) & jnp.all(jnp.diag(factor) > 0)

    @property
    def hessian_cost(self) -> float:
        return 8.0 * self.degree**3 + 200.0 * self.dim


def _with_unit_diagonal(matrix: Array, diagonal: Array) -> tuple[Array, Array]:
    """Each entry's size √(dᵢdⱼ), and the matrix in those units. Rows of no size become zero."""
    sizes = jnp.outer(jnp.sqrt(diagonal), jnp.sqrt(diagonal))
    return sizes, jnp.where(sizes > 0, matrix / sizes, 0)


@record
class _MatrixFace(Face):
    null: Array  # the projector on the null space

    def tangent(self, move: Array) -> Array:
        return move - pack_mean(congruence(unpack(move), self.null))
