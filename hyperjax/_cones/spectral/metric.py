"""The metrics of a block of e_k of a matrix's eigenvalues. Their inverses have closed forms.

In the eigenbasis of a point w, the barrier's Hessian H(w) multiplies each entry off the matrix's
diagonal by a number, and the diagonal by one n × n matrix. So A H⁻¹Aᵀ costs what an SDP's does.

The scaling of other general blocks, ½ ∇³log p[v], has no such form. This block's scaling W is
Nesterov and Todd's: H(w) at the *scaling point* w, where H(w) s = z. That point is found roughly,
and an update of BFGS then makes W s = z exact. With the update alone, on a multiple of H(s), a
solve takes twice the steps.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Indices, Matrix, Scalar, Vector, record
from hyperjax._cones.elementary.block import OnTheCircle
from hyperjax._cones.general.metrics import GeneralMetric
from hyperjax._cones.interface.metric import Terms
from hyperjax._cones.packing import (
    ROOT_TWO,
    congruence,
    coordinates,
    is_complex,
    pack,
    unpack,
)
from hyperjax._platform.loops import while_anyone

# The search for w ends once H(w) s misses z by this share of its length, in the metric's norm.
_MISMATCH = 0.003
# The search takes about a dozen steps, and more the further the products sᵢzᵢ are spread.
_MOST_STEPS = 30


class InEigenbasis(Protocol):
    """What a metric reads of the derivatives of log p at a matrix. `block.py` computes them."""

    @property
    def s(self) -> Vector:
        """The packed matrix at which they are taken."""

    @property
    def g(self) -> Vector:
        """∇log p there."""

    @property
    def eigenvectors(self) -> Matrix: ...

    @property
    def at_eigenvalues(self) -> OnTheCircle:
        """The derivatives of e_k at the eigenvalues. H acts on the diagonal as their H does."""

    @property
    def pair_sums(self) -> Matrix:
        """What H multiplies each entry off the diagonal by."""

    def hessian(self, u: Vector) -> Vector: ...

    def solve(self, z: Vector) -> Vector:
        """Return H⁻¹z."""


class _RankTwo(NamedTuple):
    """The matrix added·addedᵀ − removed·removedᵀ."""

    added: Vector
    removed: Vector

    def times(self, u: Vector) -> Vector:
        return self.added * xp.dot(self.added, u) - self.removed * xp.dot(self.removed, u)


@record
class SpectralMetric(GeneralMetric):
    """H(w), plus an update of rank two if it is a scaling."""

    basis: InEigenbasis  # at w
    updates: tuple[_RankTwo, _RankTwo] | None = None  # of H(w), and of its inverse

    inverts_in_closed_form = True

    def _with_update(self, image: Vector, u: Vector, inverse: bool) -> Vector:
        """Add the update's product with u to the `image` of u under H(w), or under its inverse."""
        return image if self.updates is None else image + self.updates[inverse].times(u)

    def hessian(self, u: Vector) -> Vector:
        return self._with_update(self.basis.hessian(u), u, inverse=False)

    def inverse_hessian(self, z: Vector) -> Vector:
        return self._with_update(self.basis.solve(z), z, inverse=True)

    def _halves_in_eigenbasis(
        self, rotated: Matrix, products_with: Callable[[Vector], Array], inverse: bool
    ) -> tuple[Array, Array]:
        """Return two images of each matrix, with left·right their inner product in the metric.

        The matrices are `rotated` into the eigenbasis already. Each image has three parts: for the
        entries off the diagonal, for the diagonal, and for the update. `products_with(vector)`
        gives the inner product of an update's vector with each matrix as it was before rotation.
        """
        basis = self.basis
        diagonal = xp.diagonal(rotated).real
        is_off_diagonal = xp.eye(rotated.shape[-1], diagonal) == 0
        weights = xp.where(is_off_diagonal, 1 / basis.pair_sums if inverse else basis.pair_sums, 0)
        if is_complex(rotated):  # an imaginary part has the weight of its real part
            weights = xp.complex(weights, weights)
        on_diagonal = basis.at_eigenvalues.solve if inverse else basis.at_eigenvalues.hessian

        packed = pack(rotated)
        left = [packed, diagonal]
        # Packing multiplies the weights by √2, which is taken out again.
        right = [packed * (pack(weights) / ROOT_TWO), on_diagonal(diagonal)]
        if self.updates is not None:
            added, removed = map(products_with, self.updates[inverse])
            left += [added, removed]
            right += [added, -removed]
        return xp.concatenate(left), xp.concatenate(right)

    def halves(self, vectors: Array, inverse: bool) -> tuple[Array, Array]:
        Q = self.basis.eigenvectors
        rotated = congruence(unpack(vectors, is_complex(Q)), Q)
        return self._halves_in_eigenbasis(rotated, lambda row: xp.dot(row, vectors), inverse)

    def entries(self, positions: Indices, inverse: bool) -> Matrix:
        """Return the inner products of the unit vectors at `positions`, with no rotation's cost.

        A packed position stands for the matrix (u eᵢeⱼᵀ + ū eⱼeᵢᵀ)/√2. In the eigenbasis that is
        an outer product of rows i and j of the eigenvectors, plus its adjoint.
        """
        Q = self.basis.eigenvectors
        tables = coordinates(Q.shape[-1], is_complex(Q))
        i, j, units = (xp.take(table, positions) for table in tables)
        row_i = xp.take_each(Q, i).conj() * (units.astype(Q.dtype) / ROOT_TWO)[..., None]
        outer = xp.outer(row_i, xp.take_each(Q, j)).swapaxes(0, 1)  # (positions, count, n, n)

        def products_with(row: Vector) -> Array:
            return xp.take_each(row, positions).T[..., None]

        left, right = self._halves_in_eigenbasis(outer + xp.adjoint(outer), products_with, inverse)
        return left.swapaxes(0, 1) @ right.transpose(1, 2, 0)

    def approximation(self) -> Terms:
        """Return the general one with its diagonal averaged, as this cone prefers no entry."""
        diagonal, rows, signs = super().approximation()
        return diagonal.mean(axis=-1, keepdims=True) + 0 * diagonal, rows, signs

    def _normal(self) -> Vector:
        """Return the n of the term nnᵀ in `approximation`. It is ∇log p(w), as H(w) holds ggᵀ."""
        return self.basis.g


class _ScalingPointSearch(NamedTuple):
    basis: InEigenbasis  # at the latest w
    preimage: Vector  # H(w)⁻¹z, which is s at the scaling point
    steps: Scalar


def nesterov_todd(
    basis_at: Callable[[Vector], InEigenbasis], s: Vector, z: Vector, largest_product: Scalar
) -> SpectralMetric:
    """Return the scaling W of s and z, with W s = z.

    `largest_product` is λ², a bound on the eigenvalues of H(s)⁻¹z relative to s. The scaling point
    minimises z·w + ∇log p(w)·s, and is found by gradient steps in the metric H(w), each with one
    eigendecomposition. For single numbers they read w ← w + (s − w²z)/2λ, and rise from s/λ to
    √(s/z) without passing it.
    """
    gap = xp.dot(s, z)
    root_of_largest = xp.sqrt(largest_product)

    def search_at(w: Vector, steps: Scalar) -> _ScalingPointSearch:
        basis = basis_at(w)
        return _ScalingPointSearch(basis, basis.solve(z), steps)

    def is_far(search: _ScalingPointSearch) -> Flag:
        residual = s - search.preimage
        squared_mismatch = xp.dot(residual, search.basis.hessian(residual))
        return (squared_mismatch > _MISMATCH**2 * gap).any() & (search.steps < _MOST_STEPS)

    def gradient_step(search: _ScalingPointSearch) -> _ScalingPointSearch:
        w = search.basis.s + (s - search.preimage) / (2 * root_of_largest)
        return search_at(w, search.steps + 1)

    basis, preimage, _ = while_anyone(
        is_far, gradient_step, search_at(s / root_of_largest, np.int32(0))
    )

    # BFGS adds zzᵀ/(s·z) to H = H(w), and removes (Hs)(Hs)ᵀ/(s·Hs).
    image = basis.hessian(s)
    update = _RankTwo(added=z / xp.sqrt(gap), removed=image / xp.sqrt(xp.dot(s, image)))
    # With y = H⁻¹z it adds (weight·ssᵀ − syᵀ − ysᵀ)/(s·z) to H⁻¹. This completes that square.
    weight = 1 + xp.dot(z, preimage) / gap
    inverse_update = _RankTwo(
        added=(s - preimage / weight) * xp.sqrt(weight / gap),
        removed=preimage / xp.sqrt(weight * gap),
    )
    return SpectralMetric(s=s, z=z, basis=basis, updates=(update, inverse_update))
