"""The nearest point of the root cone of an orthant or of a PSD cone, and how it moves.

A matrix keeps its eigenvectors, and its eigenvalues go below their geometric mean (Cederberg and
Boyd, arXiv:2511.01089). All products xᵢzᵢ of those are equal. So the divided differences of x are
(xᵢ + xⱼ)/(xᵢ + xⱼ + zᵢ + zⱼ), as for the PSD cone itself.
"""

from typing import Any, NamedTuple

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.barriers import nearest_mean
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._cones.packing import congruence, cross, is_complex, pack, pack_mean, unpack
from hyperjax._cones.root.metric import headed
from hyperjax._linalg import dense


class RootSpectrum(NamedTuple):
    values: nearest_mean.MeanParts
    vectors: Array  # None for an orthant


def takes(inner: StackedCone) -> bool:
    first, *others = inner.stacks
    simple = first.block.separable or first.block.semidefinite
    return simple and first.count == 1 and not others


def parts(inner: StackedCone, v: Array) -> tuple[Array, Array, RootSpectrum]:
    block, values, vectors = inner.stacks[0].block, v[:, 1:], None
    if not block.separable:
        values, vectors = dense.eigh(unpack(values, block.hermitian))
    found = nearest_mean.parts(1 / inner.degree, v[:, 0], values.T)

    def whole(head: Array, own: Array) -> Array:
        if vectors is not None:
            root = xp.adjoint(vectors * xp.sqrt(own)[:, None])
            own = pack(cross(root, root))
        return headed(head[:, None], own)

    return whole(found.r, found.x.T), whole(-found.lam, found.z.T), RootSpectrum(found, vectors)


class RootSlope(NamedTuple):
    values: nearest_mean.MeanSlope
    vectors: Array
    weights: Array

    def along(self, change: Array) -> Array:
        dw, dv = change[:, 0], change[:, 1:]
        if self.vectors is None:
            dr, dx = self.values.along(dw, dv.T)
            return headed(dr[:, None], self.values.kept.T * dv + dx.T)
        dtype = self.weights.dtype
        turned = congruence(unpack(dv.astype(dtype), is_complex(self.vectors)), self.vectors)
        dr, dx = self.values.along(dw, xp.diagonal(turned).real.T)
        image = self.weights * turned + xp.diagonal_matrix(dx.T.astype(dtype))
        image = pack_mean(congruence(image, xp.adjoint(self.vectors)))
        return headed(dr[:, None], image.astype(change.dtype))


def slope_of(spectrum: RootSpectrum, stretch: Array, dtype: Any) -> RootSlope:
    found, vectors = spectrum
    values = nearest_mean.slope_of(1 / len(found.x), found, stretch)
    if vectors is None:
        return RootSlope(values, None, None)
    x, sums = found.x.T, (found.x + stretch * found.z).T
    weights = (x[..., None] + x[:, None]) / xp.positive_or(sums[..., None] + sums[:, None], 1)
    return RootSlope(values, xp.with_precision(vectors, dtype), weights.astype(dtype))
