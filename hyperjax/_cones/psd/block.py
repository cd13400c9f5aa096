"""The block of the PSD cone, real or Hermitian.

Its vectors are matrices as `packing.py` packs them, p is the determinant, and `degree` is the
matrices' order. `interface/oracles.py` says what each method must return. The frame and the
scaling are in `frame.py`, and the projection is in `nearest.py`.

The tests of a point or a ray first scale the matrix to a unit diagonal. That keeps its
definiteness, and lets a row of small entries count as much as a row of large ones.
"""

from jax.typing import DTypeLike

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Mask, Matrix, Scalar, Vector, record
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

    def _unpack(self, vector: Vector) -> Matrix:
        return unpack(vector, self.hermitian)

    def _diagonal(self, vector: Vector) -> Vector:
        return xp.diagonal(self._unpack(vector)).real

    def log_p(self, x: Vector) -> Scalar:
        factor = dense.cholesky(self._unpack(x))
        return 2 * xp.total(xp.log(xp.diagonal(factor).real))

    def frame(self, e: Vector) -> MatrixFrame:
        return matrix_frame(self._unpack(e))

    def scaling(self, s: Vector, z: Vector, pair: None) -> Scaling:
        return matrix_scaling(self._unpack(s), self._unpack(z))

    def contains(self, s: Vector) -> Mask:
        return dense.is_definite(self._unpack(s))

    def depths(self, s: Vector) -> Scalar:
        return dense.eigvalsh(self._unpack(s))[..., :1]

    def eased(self, s: Vector, room: Vector) -> Vector:
        """Return s moved towards the cone's interior, with no entry changed by more than `room`.

        Half of the room raises the diagonal. The other half bounds a move that reflects the
        negative eigenvalues, which are found in units where the room's diagonal is 1.
        """
        s = s + room / 2 * self.direction
        sizes, scaled = _in_units_of(self._unpack(s), self._diagonal(room))
        _, negative_part, _ = nearest.parts(scaled)
        shortfall = pack(sizes * self._unpack(negative_part))
        return s + xp.clip(2 * shortfall, -room / 2, room / 2)

    def parts(self, v: Vector) -> tuple[Vector, Vector, nearest.MatrixSpectrum]:
        return nearest.parts(self._unpack(v))

    def slope(
        self, spectrum: nearest.MatrixSpectrum, stretch: Scalar, dtype: DTypeLike
    ) -> nearest.MatrixSlope:
        return nearest.slope_of(spectrum, stretch, dtype)

    def follow(
        self, slope: nearest.MatrixSlope | None, s: Vector, change: Vector, v: Vector
    ) -> Vector:
        return s if slope is None else s + slope.along(change)

    def sizes(self, v: Vector) -> Vector:
        """Return √(VᵢᵢVⱼⱼ) as the size that the rounding of entry (i, j) is relative to.

        The entry is a sum of products that large, even where the sum should be 0.
        """
        roots = xp.sqrt(abs(self._diagonal(v)))
        return pack(xp.outer(roots, roots) * (1 + 1j if self.hermitian else 1))

    def face(self, v: Vector, floor: Scalar, cut: Scalar) -> Face:
        """Return the face of the cone that the matrix v nearly lies on.

        A row whose diagonal entry is at most `floor` becomes zero. With the other rows scaled to a
        unit diagonal, the eigenvalues below `cut` times the largest give the null space. They are
        replaced by `inset`, which leaves the point just inside the cone.
        """
        diagonal = self._diagonal(v)
        kept_diagonal = xp.where(diagonal > floor, diagonal, 0)
        sizes, scaled = _in_units_of(self._unpack(v), kept_diagonal)

        eigenvalues, eigenvectors = dense.eigh(scaled)
        is_negligible = eigenvalues < cut * eigenvalues[..., -1:]
        null_columns = eigenvectors * is_negligible[..., None, :]
        null_rows = xp.adjoint(null_columns)
        surplus = (eigenvalues - inset(v))[..., None, :]
        point = pack_mean(sizes * (scaled - (null_columns * surplus) @ null_rows))

        # Dividing by the packed ones takes out the √2 that packing puts off the diagonal.
        ones = xp.full_like(scaled, 1 + 1j if self.hermitian else 1)
        return _MatrixFace(point, pack(sizes * ones) / pack(ones), null_columns @ null_rows)

    def holds(self, v: Vector, noise: Vector) -> Mask:
        """Return whether v is PSD once its diagonal is raised by the order times its noise.

        That much on the diagonal outweighs the same relative noise in a whole row. A row whose
        raised diagonal entry is not positive must be exactly zero.
        """
        matrix = self._unpack(v)
        raised_diagonal = self._diagonal(v) + self.degree * self._diagonal(noise)
        sizes, scaled = _in_units_of(matrix, xp.maximum(raised_diagonal, 0))
        is_definite = dense.is_definite(xp.where(xp.eye(self.degree, v) > 0, 1, scaled))
        empty_rows_are_zero = ((sizes > 0) | (matrix == 0)).all(axis=(-2, -1))[..., None]
        return empty_rows_are_zero & is_definite

    def _costs(self) -> Costs:
        product = self.cone._product_cost
        usual = self._usual_costs(hessian=8.0 * product + 200.0 * self.dim)
        return usual._replace(projection=6.0 * product + usual.projection)


def _in_units_of(matrix: Matrix, diagonal: Vector) -> tuple[Matrix, Matrix]:
    """Return each entry's size √(dᵢdⱼ), for d the `diagonal`, and the matrix over those sizes.

    A row whose dᵢ is zero becomes zero.
    """
    sizes = xp.outer(xp.sqrt(diagonal), xp.sqrt(diagonal))
    return sizes, xp.where(sizes > 0, matrix / sizes, 0)


@record
class _MatrixFace(Face):
    """A move M keeps the rank, to first order, if NMN = 0 for the projector N on the null space."""

    null_projector: Matrix

    def tangent(self, move: Vector) -> Vector:
        projector = self.null_projector
        return move - pack_mean(congruence(unpack(move, is_complex(projector)), projector))
