"""The block of e_k of a matrix's eigenvalues, in the eigenbasis of the point.

p(X) is coefficient k of det(I + tX), so the sums of `circle` hold with U = t(I + tX)⁻¹, which is
diagonal there. Nothing is divided by a distance of eigenvalues, so repeated ones do no harm.
"""

from dataclasses import replace

import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._blocks.elementary import OnTheCircle, on_the_circle
from hyperjax._blocks.frame import Frame, SoftMin
from hyperjax._blocks.general import General
from hyperjax._blocks.general_frame import GeneralFrame
from hyperjax._blocks.general_metrics import ByProducts
from hyperjax._blocks.lines import lines_of
from hyperjax._blocks.local import FromPolynomial, Local
from hyperjax._blocks.metric import Metric
from hyperjax._blocks.packing import congruence, pack_mean, unpack
from hyperjax._polynomials import circle
from hyperjax._polynomials.circle import Rows
from hyperjax._polynomials.laguerre import origin


@record
class SpectralBlock(General):
    reads_entries = False
    inverse_ratio = 50.0  # type: ignore[assignment]

    def local(self, s: Array, before: Local | None = None) -> Local:
        local = in_eigenbasis(s, self.degree)
        weights, u = local.diagonal.weights, local.diagonal.u
        pairs = Rows(*(part[:, :, None] for part in u)).entrywise(
            Rows(*(part[:, None] for part in u))
        )
        triples = _pairs(Rows(*(part.reshape(len(weights), -1) for part in pairs)), weights, u)
        return replace(local, triples=triples.reshape((self.cone.order,) * 3))

    def frame(self, e: Array) -> Frame:
        local = in_eigenbasis(e, self.degree)
        return _SpectralFrame(
            lines_of(self.cone, e), local.g, local.metric(None, local.g), abs(local.g)
        )

    @property
    def numbers(self) -> float:
        return 20.0 * self.dim + 3.0 * self.cone.order**3

    @property
    def hessian_cost(self) -> float:
        return 20.0 * self.cone.order**3 + 400.0 * self.dim


def _pairs(left: Rows, weights: Array, right: Rows) -> Array:
    """The real part of Σ weight · left ⊗ right, over the nodes."""
    weighted = right.entrywise(Rows(weights.real[:, None], weights.imag[:, None]))
    return left.real.T @ weighted.real - left.imag.T @ weighted.imag


@record
class _Eigenbasis(FromPolynomial):
    vectors: Array
    diagonal: OnTheCircle  # e_k at the eigenvalues
    pairs: Array  # Σ weight·uᵢuⱼ
    triples: Array | None  # Σ weight·uᵢuⱼuₖ

    def _turned(self, u: Array) -> Array:
        return congruence(unpack(u), self.vectors)

    def _back(self, matrix: Array, diagonal: Array) -> Array:
        return pack_mean(congruence(matrix + jnp.diag(diagonal), self.vectors.T))

    def second(self, u: Array) -> Array:
        turned = self._turned(u)
        return self._back(-self.pairs * turned, self.pairs @ jnp.diag(turned))

    def solve_second(self, z: Array) -> Array:
        turned = self._turned(z)
        rest = jnp.where(jnp.eye(len(turned), dtype=bool), 0, -turned / self.pairs)
        return self._back(rest, self.diagonal.solve_second(jnp.diag(turned)))

    def cubic(self, a: Array, b: Array) -> Array:
        A, B, triples = self._turned(a), self._turned(b), self.triples
        assert triples is not None
        of_a, of_b = triples @ jnp.diag(A), triples @ jnp.diag(B)
        chain = jnp.einsum("kij,jk->ik", triples * A, B)
        diagonal = of_a @ jnp.diag(B) - triples.reshape(len(A), -1) @ (A * B).ravel()
        return self._back(chain + chain.T - of_a * B - of_b * A, diagonal)

    def metric(self, v: Array | None, z: Array) -> Metric:
        return _Isotropic(self.s, z, self, v)

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        values, vectors = jnp.linalg.eigh(unpack(x), symmetrize_input=False)
        (weights, u), A = circle.circle(values, self.diagonal.k), congruence(unpack(along), vectors)
        pairs, own = _pairs(u, weights, u), jnp.diag(A)
        slope = u.summed(weights) @ own
        return 0 * slope, slope, slope**2 - own @ pairs @ own + jnp.sum(pairs * A**2)


def in_eigenbasis(s: Array, k: int) -> _Eigenbasis:
    """Without the third derivative."""
    values, vectors = jnp.linalg.eigh(unpack(s), symmetrize_input=False)
    own = on_the_circle(values, k, None)
    g = pack_mean((vectors * own.g) @ vectors.T)
    return _Eigenbasis(s, g, vectors, own, _pairs(own.u, own.weights, own.u), None)


@record
class _Isotropic(ByProducts):
    def approximation(self) -> tuple[Array, Array, Array]:
        """The cone does not prefer any entry."""
        diagonal, rows, signs = super().approximation()
        return jnp.full_like(diagonal, jnp.mean(diagonal)), rows, signs


@record
class _SpectralFrame(GeneralFrame):
    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        """The contour's complex points have no `eigh`, so one real point stands for them."""
        found = self.lines.smallest(u, self._moments(u), 0.03 * mu)
        return SoftMin(found.smallest, found.smallest, self.lines.normal(found, mu))

    def contains(self, s: Array) -> Array:
        values, cone = jnp.linalg.eigvalsh(unpack(s)), self.lines.cone._of_spectrum()
        lines = lines_of(cone, jnp.ones_like(values))
        return lines.smallest(values, origin(values), 0.0, (0.0, 0.0)).smallest > 0
