"""The block of e_k of a matrix's eigenvalues, in the eigenbasis of the point.

p(X) is coefficient k of det(I + tX), so the sums of `circle` hold with U = t(I + tX)⁻¹, which is
diagonal there. Nothing is divided by a distance of eigenvalues, so repeated ones do no harm.
"""

from dataclasses import replace

from hyperjax._backend import dense, xp
from hyperjax._backend.arrays import Array, record
from hyperjax._blocks.elementary import OnTheCircle, on_the_circle
from hyperjax._blocks.frame import Frame, SoftMin
from hyperjax._blocks.general import General
from hyperjax._blocks.general_frame import GeneralFrame, Oracle, oracle_near
from hyperjax._blocks.general_metrics import ByProducts
from hyperjax._blocks.local import FromPolynomial, Local
from hyperjax._blocks.metric import Metric, Terms
from hyperjax._blocks.packing import congruence, is_complex, pack_mean, rebuilt, unpack
from hyperjax._polynomials import circle
from hyperjax._polynomials.circle import Rows
from hyperjax._polynomials.laguerre import origin


@record
class SpectralBlock(General):
    reads_entries = False
    inverse_ratio = 50.0  # type: ignore[assignment]

    def oracle(self, e: Array) -> Oracle:
        return oracle_near(self.cone, e, _SpectralOracle)

    def local(self, s: Array, before: Local | None = None) -> Local:
        local, order = in_eigenbasis(s, self.degree, self.cone._hermitian), self.cone.order
        weights, u = local.diagonal.weights, local.diagonal.u
        pairs = Rows(*(v[..., None] for v in u)).entrywise(Rows(*(v[:, :, None] for v in u)))
        triples = _pairs(Rows(*(v.reshape(*weights.shape, -1) for v in pairs)), weights, u)
        return replace(local, triples=triples.reshape(-1, order, order, order))

    def frame(self, e: Array) -> Frame:
        local = in_eigenbasis(e, self.degree, self.cone._hermitian)
        return _SpectralFrame(self.oracle(e), local.metric(None, local.g), e, local.g, abs(local.g))

    @property
    def numbers(self) -> float:
        return 20.0 * self.dim + 3.0 * self.cone.order**3

    @property
    def hessian_cost(self) -> float:
        return 20.0 * self.cone._product_cost + 400.0 * self.dim


def _pairs(left: Rows, weights: Array, right: Rows) -> Array:
    """The real part of Σ weight · left ⊗ right, over the nodes."""
    weighted = right.entrywise(Rows(weights.real[..., None], weights.imag[..., None]))
    return left.real.mT @ weighted.real - left.imag.mT @ weighted.imag


def _curve(x: Array, along: Array, k: int, hermitian: bool) -> tuple[Array, Array, Array]:
    values, vectors = dense.eigh(unpack(x, hermitian))
    (weights, u, log_p), A = circle.circle(values, k), congruence(unpack(along, hermitian), vectors)
    pairs, own = _pairs(u, weights, u), xp.diagonal(A).real
    slope, rest = (
        xp.dot(u.summed(weights), own),
        (pairs * (A * A.conj()).real).sum(axis=-1) - own * xp.times(pairs, own),
    )
    return log_p, slope, slope**2 + xp.total(rest)


@record
class _SpectralOracle(Oracle):
    def gradient(self, x: Array) -> tuple[Array, Array]:
        if xp.traced(x):  # the cone's own rule differentiates no eigenvector
            return super().gradient(x)
        values, vectors = dense.eigh(unpack(x, self.cone._hermitian))
        weights, u, log_p = circle.circle(values, self.cone.degree)
        return log_p, rebuilt(vectors, u.summed(weights))

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        return _curve(x, along, self.cone.degree, self.cone._hermitian)


@record
class _Eigenbasis(FromPolynomial):
    vectors: Array
    diagonal: OnTheCircle  # e_k at the eigenvalues
    pairs: Array  # Σ weight·uᵢuⱼ
    triples: Array  # Σ weight·uᵢuⱼuₖ, or None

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
        A, B, triples = self._turned(a), self._turned(b), self.triples
        count, order, _ = A.shape
        tall, wide = triples.reshape(count, -1, order), triples.reshape(count, order, -1)
        of_a, of_b = (xp.times(tall, xp.diagonal(M).real).reshape(M.shape) for M in (A, B))
        columns = B.conj().reshape(*B.shape[:-3], count * order, order)
        chain = xp.times((triples * A[:, None]).reshape(-1, order, order), columns).reshape(B.shape)
        diagonal = xp.times(of_a, xp.diagonal(B).real)
        diagonal -= xp.times(wide, (A * B.conj()).real.reshape(*B.shape[:-2], -1))
        return self._back(chain.conj() + chain.mT - of_a * B - of_b * A, diagonal)

    def metric(self, v: Array | None, z: Array) -> Metric:
        return _Isotropic(self.s, z, self, v)

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        return _curve(x, along, self.diagonal.k, is_complex(self.vectors))


def in_eigenbasis(s: Array, k: int, hermitian: bool) -> _Eigenbasis:
    """Without the third derivative."""
    values, vectors = dense.eigh(unpack(s, hermitian))
    own = on_the_circle(values, k, None)
    pairs = _pairs(own.u, own.weights, own.u)
    return _Eigenbasis(s, rebuilt(vectors, own.g), vectors, own, pairs, None)


@record
class _Isotropic(ByProducts):
    def approximation(self) -> Terms:
        """The cone does not prefer any entry."""
        diagonal, rows, signs = super().approximation()
        return diagonal.mean(axis=-1, keepdims=True) + 0 * diagonal, rows, signs


@record
class _SpectralFrame(GeneralFrame):
    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        """The contour's complex points have no `eigh`, so one real point stands for them."""
        found = self.oracle.smallest(u, self.e, self._moments(u), 0.03 * mu)
        return SoftMin(found.smallest, found.smallest, self.oracle.normal(found, self.e, mu))

    def contains(self, s: Array) -> Array:
        values = dense.eigvalsh(unpack(s, self.oracle.cone._hermitian))
        cone = self.oracle.cone._of_spectrum()
        oracle = oracle_near(cone, ones := xp.full_like(values, 1))
        return oracle.smallest(values, ones, origin(values), 0.0, (0.0, 0.0)).smallest > 0
