"""The block of the PSD cone."""

from typing import Any

from hyperjax._backend import dense, xp
from hyperjax._backend.arrays import Array, record
from hyperjax._blocks import nearest
from hyperjax._blocks.base import Block
from hyperjax._blocks.face import Face, inset
from hyperjax._blocks.matrix_frame import MatrixFrame, matrix_frame, matrix_scaling
from hyperjax._blocks.packing import congruence, pack, pack_mean, unpack
from hyperjax._blocks.scaling import Scaling


@record
class Matrix(Block):
    standard = closed_form = True

    def log_p(self, x: Array) -> Array:
        return 2 * xp.total(xp.log(xp.diagonal(dense.cholesky(unpack(x)))))

    def frame(self, e: Array) -> MatrixFrame:
        return matrix_frame(e)

    def scaling(self, s: Array, z: Array, pair: None) -> Scaling:
        return matrix_scaling(s, z)

    def contains(self, s: Array) -> Array:
        return dense.is_definite(unpack(s))

    def depths(self, s: Array) -> Array:
        return dense.eigvalsh(unpack(s))[..., :1]

    def eased(self, s: Array, room: Array) -> Array:
        """Half of the room raises the diagonal. The rest goes to a projection, in those units."""
        s = s + room / 2 * self.direction
        sizes, scaled = _with_unit_diagonal(unpack(s), xp.diagonal(unpack(room)))
        lacking = pack(sizes * unpack(nearest.parts(pack(scaled))[1]))
        return s + xp.clip(2 * lacking, -room / 2, room / 2)

    def parts(self, v: Array) -> tuple[Array, Array, nearest.Spectrum]:
        return nearest.parts(v)

    def slope(self, spectrum: nearest.Spectrum, stretch: Array, dtype: Any) -> nearest.Slope:
        return nearest.slope_of(spectrum, stretch, dtype)

    def follow(self, slope: nearest.Slope | None, s: Array, change: Array, v: Array) -> Array:
        return s if slope is None else s + slope.along(change)

    @property
    def projection_cost(self) -> float:
        return 4.0 * self.degree**3 + super().projection_cost

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        diagonal = xp.diagonal(unpack(v))
        sizes, scaled = _with_unit_diagonal(unpack(v), xp.where(diagonal > floor, diagonal, 0))
        values, vectors = dense.eigh(scaled)
        null = vectors * (values < cut * values[..., -1:])[..., None, :]
        point = pack_mean(sizes * (scaled - (null * (values - inset(v))[..., None, :]) @ null.mT))
        return _MatrixFace(point, pack(sizes) / pack(xp.full_like(sizes, 1)), null @ null.mT)

    def holds(self, v: Array, noise: Array) -> Array:
        matrix = unpack(v)
        diagonal = xp.diagonal(matrix) + self.degree * xp.diagonal(unpack(noise))
        sizes, scaled = _with_unit_diagonal(matrix, xp.maximum(diagonal, 0))
        definite = dense.is_definite(xp.where(xp.eye(self.degree, v) > 0, 1, scaled))
        return ((sizes > 0) | (matrix == 0)).all(axis=(-2, -1))[..., None] & definite

    @property
    def hessian_cost(self) -> float:
        return 8.0 * self.degree**3 + 200.0 * self.dim


def _with_unit_diagonal(matrix: Array, diagonal: Array) -> tuple[Array, Array]:
    """Each entry's size √(dᵢdⱼ), and the matrix in those units. Rows of no size become zero."""
    sizes = xp.outer(xp.sqrt(diagonal), xp.sqrt(diagonal))
    return sizes, xp.where(sizes > 0, matrix / sizes, 0)


@record
class _MatrixFace(Face):
    null: Array  # the projector on the null space

    def tangent(self, move: Array) -> Array:
        return move - pack_mean(congruence(unpack(move), self.null))
