"""The block of e_k of a matrix's eigenvalues, in the eigenbasis of the point.

p(X) is coefficient k of det(I + tX), so the sums of `circle` hold with U = t(I + tX)⁻¹, which is
diagonal there. Nothing is divided by a distance of eigenvalues, so repeated ones do no harm.
"""

import functools
from typing import Protocol, cast

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.elementary.block import OnTheCircle, on_the_circle
from hyperjax._cones.general.block import GeneralBlock
from hyperjax._cones.general.frame import GeneralFrame, Oracle, oracle_near
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.descriptions import MatrixCone, PolynomialCone
from hyperjax._cones.interface.frame import Frame, SoftMin
from hyperjax._cones.interface.local import FromPolynomial, Local
from hyperjax._cones.interface.metric import Metric
from hyperjax._cones.packing import congruence, is_complex, pack_mean, rebuilt, unpack
from hyperjax._cones.spectral.metric import SpectralMetric, nesterov_todd
from hyperjax._linalg import dense
from hyperjax._polynomials import circle
from hyperjax._polynomials.circle import Rows
from hyperjax._polynomials.laguerre import origin

# The error allowed in the largest of the products sᵢzᵢ/μ, which only sets the length of a step.
_ROUGHLY = 0.5


class SpectralCone(MatrixCone, Protocol):
    """What the block reads of its cone."""

    def _of_spectrum(self) -> PolynomialCone:
        """The cone of e_k, in which the eigenvalues lie."""


@record
class SpectralBlock(GeneralBlock):
    cone: SpectralCone

    def oracle(self, e: Array) -> Oracle:
        return oracle_near(self.cone, e, _SpectralOracle)

    def local(self, s: Array, before: Local | None = None) -> Local:
        return in_eigenbasis(s, self.degree, self.cone._hermitian)

    def frame(self, e: Array) -> Frame:
        local = in_eigenbasis(e, self.degree, self.cone._hermitian)
        return _SpectralFrame(self.oracle(e), local.metric(None, local.g), e, local.g, abs(local.g))

    def _costs(self) -> Costs:
        nodes = circle.node_count(self.cone._order, self.degree)
        usual = self._usual_costs(hessian=20.0 * self.cone._product_cost + 400.0 * self.dim)
        return usual._replace(
            floats_held=(40.0 + 16.0 * nodes) * self.dim,
            per_position=400.0 * self.dim,
            per_pair=2.0 * self.dim,
        )


def _curve(x: Array, along: Array, k: int, hermitian: bool) -> tuple[Array, Array, Array]:
    values, vectors = dense.eigh(unpack(x, hermitian))
    (weights, u, log_p), A = circle.circle(values, k), congruence(unpack(along, hermitian), vectors)
    pairs, own = u.gram(weights), xp.diagonal(A).real
    slope, rest = (
        xp.dot(u.summed(weights), own),
        (pairs * (A * A.conj()).real).sum(axis=-1) - own * xp.times(pairs, own),
    )
    return log_p, slope, slope**2 + xp.total(rest)


@record
class _SpectralOracle(Oracle):
    cone: SpectralCone

    def gradient(self, x: Array) -> tuple[Array, Array]:
        if xp.traced(x):  # the cone's own rule differentiates no eigenvector
            return super().gradient(x)
        values, vectors = dense.eigh(unpack(x, self.cone._hermitian))
        log_p, slopes = circle.gradient(values, self.cone.degree)
        return log_p, rebuilt(vectors, slopes)

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        return _curve(x, along, self.cone.degree, self.cone._hermitian)


@record
class _SpectralLocal(FromPolynomial):
    vectors: Array
    diagonal: OnTheCircle  # e_k at the eigenvalues
    pairs: Array  # Σ weight·uᵢuⱼ

    def _turned(self, u: Array) -> Array:
        return congruence(unpack(u, is_complex(self.vectors)), self.vectors)

    def _back(self, matrix: Array, diagonal: Array) -> Array:
        matrix = matrix + xp.diagonal_matrix(diagonal)
        return pack_mean(congruence(matrix, xp.adjoint(self.vectors)))

    def second(self, u: Array) -> Array:
        turned = self._turned(u)
        return self._back(-self.pairs * turned, xp.times(self.pairs, xp.diagonal(turned).real))

    def solve_second(self, z: Array) -> Array:
        turned = self._turned(z)
        rest = xp.where(xp.eye(turned.shape[-1], z) > 0, 0, -turned / self.pairs)
        return self._back(rest, self.diagonal.solve_second(xp.diagonal(turned).real))

    def cubic(self, a: Array, b: Array) -> Array:
        """The coefficients Σ weight·uᵢuⱼuₖ would be n³ numbers, so nodes are summed last."""
        A, B = self._turned(a), self._turned(b)
        weights, u = self.diagonal.weights, self.diagonal.u
        of_a, of_b = (u.times(xp.diagonal(M).real) for M in (A, B))
        # The real and imaginary parts of each node's weight·uᵢuⱼ, and of its A·diag(u)·B.
        weighted = u.entrywise(Rows(weights.real[..., None], weights.imag[..., None]))
        pairs = Rows(*(v[..., None] for v in weighted)).entrywise(
            Rows(*(v[..., None, :] for v in u))
        )
        real, imag = ((A[..., None, :, :] * v[..., None, :]) @ B[..., None, :, :] for v in u)
        chain = (pairs.real * real - pairs.imag * imag).sum(axis=-3)
        crossed = (A * B.conj()).real[..., None, :, :]
        traces = xp.complex(*((crossed * v).sum(axis=(-2, -1)) for v in pairs))
        diagonal = u.summed(weights * of_a * of_b - traces)
        matrix = chain + xp.adjoint(chain) - u.gram(weights * of_a) * B - u.gram(weights * of_b) * A
        return self._back(matrix, diagonal)

    def metric(self, v: Array | None, z: Array) -> Metric:
        if v is None:
            return SpectralMetric(self.s, z, self)
        k = self.diagonal.k
        mu = xp.dot(self.s, z) / k
        largest = -self.least(k, -v / mu, self.s, self.moments(-v / mu, k), _ROUGHLY)
        basis_at = functools.partial(in_eigenbasis, k=k, hermitian=is_complex(self.vectors))
        return nesterov_todd(basis_at, self.s, z, mu * largest)

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        return _curve(x, along, self.diagonal.k, is_complex(self.vectors))


def in_eigenbasis(s: Array, k: int, hermitian: bool) -> _SpectralLocal:
    values, vectors = dense.eigh(unpack(s, hermitian))
    own = on_the_circle(values, k, None)
    return _SpectralLocal(s, rebuilt(vectors, own.g), vectors, own, own.u.gram(own.weights))


@record
class _SpectralFrame(GeneralFrame):
    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        """The contour's complex points have no `eigh`, so one real point stands for them."""
        found = self.oracle.smallest(u, self.e, self._moments(u), 0.03 * mu)
        return SoftMin(found.smallest, found.smallest, self.oracle.normal(found, self.e, mu))

    def contains(self, s: Array) -> Array:
        of_matrices = cast(SpectralCone, self.oracle.cone)
        values = dense.eigvalsh(unpack(s, of_matrices._hermitian))
        cone = of_matrices._of_spectrum()
        oracle = oracle_near(cone, ones := xp.full_like(values, 1))
        return oracle.smallest(values, ones, origin(values), 0.0, (0.0, 0.0)).smallest > 0
