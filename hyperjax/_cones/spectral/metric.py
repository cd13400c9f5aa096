"""The metrics of a block of e_k of a matrix's eigenvalues. Their inverses have closed forms.

In the eigenbasis of a point w, the barrier's Hessian H(w) multiplies each entry off the matrix's
diagonal by a number, and the diagonal by one n × n matrix. So A H⁻¹Aᵀ costs what an SDP's does.

The scaling of other general blocks, ½ ∇³log p[v], has no such form. This one is Nesterov and
Todd's: H(w) at the w with H(w) s = z. That point is found roughly, and an update of BFGS then
makes W s = z exact. With the update alone, on a multiple of H(s), a solve takes twice the steps.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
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

# The search for w ends once H(w) s misses z by this share of its length, in the metric's own norm.
_MISMATCH = 0.003
# It takes about a dozen steps, and more the further the products sᵢzᵢ are spread.
_MOST_STEPS = 30


class InEigenbasis(Protocol):
    """The derivatives of log p at a matrix, in its eigenbasis."""

    @property
    def s(self) -> Array: ...

    @property
    def g(self) -> Array: ...

    @property
    def vectors(self) -> Array: ...

    @property
    def diagonal(self) -> OnTheCircle: ...

    @property
    def pairs(self) -> Array:
        """What H multiplies each entry off the diagonal by."""

    def hessian(self, u: Array) -> Array: ...

    def solve(self, z: Array) -> Array: ...


class _RankTwo(NamedTuple):
    """The matrix added·addedᵀ − removed·removedᵀ."""

    added: Array
    removed: Array

    def times(self, u: Array) -> Array:
        return self.added * xp.dot(self.added, u) - self.removed * xp.dot(self.removed, u)


@record
class SpectralMetric(GeneralMetric):
    """H(w), perhaps with an update of rank two."""

    basis: InEigenbasis  # at w
    updates: tuple[_RankTwo, _RankTwo] | None = None  # of H(w), and of its inverse

    inverts_in_closed_form = True

    def _updated(self, image: Array, u: Array, inverse: bool) -> Array:
        return image if self.updates is None else image + self.updates[inverse].times(u)

    def hessian(self, u: Array) -> Array:
        return self._updated(self.basis.hessian(u), u, inverse=False)

    def inverse_hessian(self, z: Array) -> Array:
        return self._updated(self.basis.solve(z), z, inverse=True)

    def _halves_of(
        self, turned: Array, product_with: Callable[[Array], Array], inverse: bool
    ) -> tuple[Array, Array]:
        """`halves` of matrices that are `turned` into the eigenbasis already."""
        basis, diagonal = self.basis, xp.diagonal(turned).real
        is_off_diagonal = xp.eye(turned.shape[-1], diagonal) == 0
        weights = xp.where(is_off_diagonal, 1 / basis.pairs if inverse else basis.pairs, 0)
        weights = xp.complex(weights, weights) if is_complex(turned) else weights
        packed = pack(turned)
        on_diagonal = basis.diagonal.solve if inverse else basis.diagonal.hessian
        left = [packed, diagonal]
        right = [packed * (pack(weights) / ROOT_TWO), on_diagonal(diagonal)]
        if self.updates is not None:
            added, removed = map(product_with, self.updates[inverse])
            left += [added, removed]
            right += [added, -removed]
        return xp.concatenate(left), xp.concatenate(right)

    def halves(self, vectors: Array, inverse: bool) -> tuple[Array, Array]:
        Q = self.basis.vectors
        turned = congruence(unpack(vectors, is_complex(Q)), Q)
        return self._halves_of(turned, lambda row: xp.dot(row, vectors), inverse)

    def entries(self, positions: Array, inverse: bool) -> Array:
        """In the eigenbasis, the matrix of one packed entry is made of two rows of the vectors."""
        Q = self.basis.vectors
        i, j, units = (xp.take(v, positions) for v in coordinates(Q.shape[-1], is_complex(Q)))
        first = xp.take_each(Q, i).conj() * (units.astype(Q.dtype) / ROOT_TWO)[..., None]
        half = xp.outer(first, xp.take_each(Q, j)).swapaxes(0, 1)

        def product_with(row: Array) -> Array:
            return xp.take_each(row, positions).T[..., None]

        left, right = self._halves_of(half + xp.adjoint(half), product_with, inverse)
        return left.swapaxes(0, 1) @ right.transpose(1, 2, 0)

    def approximation(self) -> Terms:
        """The cone does not prefer any entry."""
        diagonal, rows, signs = super().approximation()
        return diagonal.mean(axis=-1, keepdims=True) + 0 * diagonal, rows, signs

    def _normal(self) -> Array:
        return self.basis.g


class _ScalingPoint(NamedTuple):
    basis: InEigenbasis  # at the latest w
    preimage: Array  # H(w)⁻¹z
    count: Array


def nesterov_todd(
    basis_at: Callable[[Array], InEigenbasis], s: Array, z: Array, largest_product: Array
) -> SpectralMetric:
    """The scaling of s and z. `largest_product` bounds the eigenvalues of H(s)⁻¹z relative to s.

    The point w minimises z·w + ∇log p(w)·s. These are gradient steps in the metric H(w). For
    numbers they read w ← w + (s − w²z)/2λ, where λ² bounds sz, and rise from s/λ to √(s/z).
    """
    gap, largest = xp.dot(s, z), xp.sqrt(largest_product)

    def at(w: Array, count: Array) -> _ScalingPoint:
        basis = basis_at(w)
        return _ScalingPoint(basis, basis.solve(z), count)

    def is_far(search: _ScalingPoint) -> Array:
        missed = s - search.preimage
        mismatch = xp.dot(missed, search.basis.hessian(missed))
        return (mismatch > _MISMATCH**2 * gap).any() & (search.count < _MOST_STEPS)

    def improved(search: _ScalingPoint) -> _ScalingPoint:
        return at(search.basis.s + (s - search.preimage) / (2 * largest), search.count + 1)

    basis, preimage, _ = while_anyone(is_far, improved, at(s / largest, np.int32(0)))
    image = basis.hessian(s)
    weight = 1 + xp.dot(z, preimage) / gap
    update = _RankTwo(z / xp.sqrt(gap), image / xp.sqrt(xp.dot(s, image)))
    of_inverse = _RankTwo(
        (s - preimage / weight) * xp.sqrt(weight / gap), preimage / xp.sqrt(weight * gap)
    )
    return SpectralMetric(s, z, basis, (update, of_inverse))
