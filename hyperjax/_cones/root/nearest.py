"""The nearest point of the root cone of an orthant or of a PSD cone, and its derivative.

For an orthant, `barriers/nearest_mean.py` projects (w, v) on the points (r, x) with r at most the
geometric mean of x, and leaves the dual part (−λ, z). Its arrays have their entries along the
first axis, which is the reason for the transposes here.

A matrix keeps its eigenvectors, and its eigenvalues are projected in that way (Cederberg and Boyd,
arXiv:2511.01089). All their products xᵢzᵢ are equal. So the divided differences of x, which the
derivative needs, are (xᵢ + xⱼ)/(xᵢ + xⱼ + zᵢ + zⱼ), as for the PSD cone itself.
"""

from typing import NamedTuple

from jax.typing import DTypeLike

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Matrix, Scalar, Vector
from hyperjax._cones.barriers import nearest_mean
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._cones.packing import congruence, cross, is_complex, pack, pack_mean, unpack
from hyperjax._cones.root.metric import with_head
from hyperjax._linalg import dense


class RootSpectrum(NamedTuple):
    """What a projection leaves for its derivative. An orthant's entries are its eigenvalues."""

    of_eigenvalues: nearest_mean.MeanParts
    eigenvectors: Matrix  # None for an orthant


def can_project(inner: StackedCone) -> bool:
    """Return whether the inner cone is a single orthant or a single PSD block.

    `RootBlock.contains` also takes a true answer to mean that φ is NaN outside the inner cone.
    """
    first, *others = inner.stacks
    is_orthant_or_psd = first.block.separable or first.block.semidefinite
    return is_orthant_or_psd and first.count == 1 and not others


def parts(inner: StackedCone, v: Vector) -> tuple[Vector, Vector, RootSpectrum]:
    """Return the nearest point s to v, the dual part s − v, and what the derivative needs."""
    block = inner.stacks[0].block
    if block.separable:
        eigenvalues, eigenvectors = v[:, 1:], None
    else:
        eigenvalues, eigenvectors = dense.eigh(unpack(v[:, 1:], block.hermitian))
    projection = nearest_mean.parts(1 / inner.degree, v[:, 0], eigenvalues.T)

    def as_vector(head: Array, eigenvalues: Vector) -> Vector:
        if eigenvectors is None:
            return with_head(head[:, None], eigenvalues)
        root = xp.adjoint(eigenvectors * xp.sqrt(eigenvalues)[:, None])
        return with_head(head[:, None], pack(cross(root, root)))  # a Gram matrix stays PSD

    s = as_vector(projection.r, projection.x.T)
    dual_part = as_vector(-projection.multiplier, projection.z.T)
    return s, dual_part, RootSpectrum(projection, eigenvectors)


class RootSlope(NamedTuple):
    """The projection's derivative. For an orthant the last two fields are None."""

    of_eigenvalues: nearest_mean.MeanSlope
    eigenvectors: Matrix
    divided_differences: Matrix

    def along(self, change: Vector) -> Vector:
        """Return the first-order change of the projection for this change of (w, v).

        In the eigenbasis, each entry of a matrix's change is multiplied by its divided difference.
        The diagonal also gets the part by which the geometric mean couples the eigenvalues.
        """
        dw = change[:, 0]
        dv = change[:, 1:]
        if self.eigenvectors is None:
            dr, coupled_dx = self.of_eigenvalues.along(dw, dv.T)
            return with_head(dr[:, None], self.of_eigenvalues.diagonal.T * dv + coupled_dx.T)
        Q = self.eigenvectors
        dtype = self.divided_differences.dtype
        rotated = congruence(unpack(dv.astype(dtype), is_complex(Q)), Q)
        dr, coupled_dx = self.of_eigenvalues.along(dw, xp.diagonal(rotated).real.T)
        image = self.divided_differences * rotated + xp.diagonal_matrix(coupled_dx.T.astype(dtype))
        image = pack_mean(congruence(image, xp.adjoint(Q)))
        return with_head(dr[:, None], image.astype(change.dtype))


def slope_of(spectrum: RootSpectrum, stretch: Scalar, dtype: DTypeLike) -> RootSlope:
    """Return the derivative at the point whose dual part is multiplied by `stretch`.

    Its matrices have the precision of `dtype`.
    """
    projection, eigenvectors = spectrum
    of_eigenvalues = nearest_mean.slope_of(1 / len(projection.x), projection, stretch)
    if eigenvectors is None:
        return RootSlope(of_eigenvalues, None, None)
    x = projection.x.T
    sums = (projection.x + stretch * projection.z).T
    differences = (x[..., None] + x[:, None]) / xp.positive_or(sums[..., None] + sums[:, None], 1)
    return RootSlope(
        of_eigenvalues=of_eigenvalues,
        eigenvectors=xp.with_precision(eigenvectors, dtype),
        divided_differences=differences.astype(dtype),
    )
