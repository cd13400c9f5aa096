"""The block of the PSD cone, real or Hermitian."""

from typing import Any

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.descriptions import MatrixCone
from hyperjax._cones.interface.face import Face, inset
from hyperjax._cones.interface.scaling import Scaling
from hyperjax._cones.packing import congruence, is_complex, pack, pack_mean, unpack
from hyperjax._cones.psd import nearest
from hyperjax._cones.psd.frame import MatrixFrame, matrix_frame, matrix_scaling
from hyperjax._linalg import dense


@record
class PSDBlock(Block):
    cone: MatrixCone

    standard = semidefinite = closed_form = True

    @property
    def hermitian(self) -> bool:
        return self.cone._hermitian

    def _unpack(self, vector: Array) -> Array:
        return unpack(vector, self.hermitian)

    def _diagonal(self, vector: Array) -> Array:
        return xp.diagonal(self._unpack(vector)).real

    def log_p(self, x: Array) -> Array:
        return 2 * xp.total(xp.log(xp.diagonal(dense.cholesky(self._unpack(x))).real))

    def frame(self, e: Array) -> MatrixFrame:
        return matrix_frame(self._unpack(e))

    def scaling(self, s: Array, z: Array, pair: None) -> Scaling:
        return matrix_scaling(self._unpack(s), self._unpack(z))

    def contains(self, s: Array) -> Array:
        return dense.is_definite(self._unpack(s))

    def depths(self, s: Array) -> Array:
        return dense.eigvalsh(self._unpack(s))[..., :1]

    def eased(self, s: Array, room: Array) -> Array:
        """Half of the room raises the diagonal. The rest goes to a projection, in those units."""
        s = s + room / 2 * self.direction
        sizes, scaled = _with_unit_diagonal(self._unpack(s), self._diagonal(room))
        lacking = pack(sizes * self._unpack(nearest.parts(scaled)[1]))
        return s + xp.clip(2 * lacking, -room / 2, room / 2)

    def parts(self, v: Array) -> tuple[Array, Array, nearest.MatrixSpectrum]:
        return nearest.parts(self._unpack(v))

    def slope(
        self, spectrum: nearest.MatrixSpectrum, stretch: Array, dtype: Any
    ) -> nearest.MatrixSlope:
        return nearest.slope_of(spectrum, stretch, dtype)

    def follow(self, slope: nearest.MatrixSlope | None, s: Array, change: Array, v: Array) -> Array:
        return s if slope is None else s + slope.along(change)

    def sizes(self, v: Array) -> Array:
        """Entry (i, j) is a sum of products as large as √(VᵢᵢVⱼⱼ), even where it should be 0."""
        roots = xp.sqrt(abs(self._diagonal(v)))
        return pack(xp.outer(roots, roots) * (1 + 1j if self.hermitian else 1))

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        diagonal = self._diagonal(v)
        sizes, scaled = _with_unit_diagonal(
            self._unpack(v), xp.where(diagonal > floor, diagonal, 0)
        )
        values, vectors = dense.eigh(scaled)
        null = vectors * (values < cut * values[..., -1:])[..., None, :]
        back, ones = xp.adjoint(null), xp.full_like(scaled, 1 + 1j if self.hermitian else 1)
        point = pack_mean(sizes * (scaled - (null * (values - inset(v))[..., None, :]) @ back))
        return _MatrixFace(point, pack(sizes * ones) / pack(ones), null @ back)

    def holds(self, v: Array, noise: Array) -> Array:
        matrix = self._unpack(v)
        diagonal = self._diagonal(v) + self.degree * self._diagonal(noise)
        sizes, scaled = _with_unit_diagonal(matrix, xp.maximum(diagonal, 0))
        definite = dense.is_definite(xp.where(xp.eye(self.degree, v) > 0, 1, scaled))
        return ((sizes > 0) | (matrix == 0)).all(axis=(-2, -1))[..., None] & definite

    def _costs(self) -> Costs:
        product = self.cone._product_cost
        usual = self._usual_costs(hessian=8.0 * product + 200.0 * self.dim)
        return usual._replace(projection=6.0 * product + usual.projection)


def _with_unit_diagonal(matrix: Array, diagonal: Array) -> tuple[Array, Array]:
    """Each entry's size √(dᵢdⱼ), and the matrix in those units. Rows of no size become zero."""
    sizes = xp.outer(xp.sqrt(diagonal), xp.sqrt(diagonal))
    return sizes, xp.where(sizes > 0, matrix / sizes, 0)


@record
class _MatrixFace(Face):
    null: Array  # the projector on the null space

    def tangent(self, move: Array) -> Array:
        return move - pack_mean(congruence(unpack(move, is_complex(self.null)), self.null))
