"""The block of p(X) = e_k of the eigenvalues of a matrix X, computed in the eigenbasis of X.

p(X) is coefficient k of det(I + tX), so it is a sum over nodes t on a complex circle, as in
`_polynomials/circle.py`. Each node has a weight and a matrix U = t(I + tX)⁻¹, which in the
eigenbasis is diag(u). With ⟨·⟩ for the real part of the weighted sum over the nodes,

    ∇p/p = ⟨U⟩,    R A = ∇²p[A]/p = ⟨tr(UA) U − UAU⟩.

So R multiplies entry (i, j) of A by −⟨uᵢuⱼ⟩ off the diagonal. On the diagonal it acts as the R of
e_k of a vector does. Nothing is divided by a distance of eigenvalues, so repeated ones do no harm.

`Rows` holds a complex array as its real and imaginary parts, and `entrywise` multiplies two such.
`u.times(a)` is u·a for each node, `u.summed(weights)` is ⟨u⟩, and `u.gram(weights)` is ⟨uuᵀ⟩.
`rebuilt(Q, values)` packs Q diag(values) Qᴴ.
"""

import functools
from typing import Protocol, cast

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Mask, Matrix, Scalar, Vector, record
from hyperjax._cones.elementary.block import OnTheCircle, on_the_circle
from hyperjax._cones.general.block import GeneralBlock
from hyperjax._cones.general.frame import SIGN_ONLY, GeneralFrame, Oracle, oracle_near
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

# The error allowed in the largest of the products sᵢzᵢ/μ. It only sets the length of the steps
# that search for the scaling point.
_PRODUCT_ERROR = 0.5
# The error allowed in the λ_min of a rough gradient, as a share of the smoothing μ.
_ROUGH_EIGENVALUE_ERROR = 0.03


class SpectralCone(MatrixCone, Protocol):
    """What the block reads of its cone."""

    def _spectrum_cone(self) -> PolynomialCone:
        """Return the cone of e_k, in which the eigenvalues lie."""


@record
class SpectralBlock(GeneralBlock):
    cone: SpectralCone

    def oracle(self, e: Vector) -> Oracle:
        return oracle_near(self.cone, e, _SpectralOracle)

    def local(self, s: Vector, before: Local | None = None) -> Local:
        return in_eigenbasis(s, self.degree, self.cone._hermitian)

    def frame(self, e: Vector) -> Frame:
        local = in_eigenbasis(e, self.degree, self.cone._hermitian)
        hessian = local.metric(None, local.g)
        rounding_sizes = abs(local.g)  # H's rounding is relative to its largest term, ggᵀ
        return _SpectralFrame(self.oracle(e), hessian, e, local.g, rounding_sizes)

    def _costs(self) -> Costs:
        nodes = circle.node_count(self.cone._order, self.degree)
        usual = self._usual_costs(hessian=20.0 * self.cone._product_cost + 400.0 * self.dim)
        return usual._replace(
            floats_held=(40.0 + 16.0 * nodes) * self.dim,
            per_position=400.0 * self.dim,
            per_pair=2.0 * self.dim,
        )


def _curve(x: Vector, along: Vector, k: int, hermitian: bool) -> tuple[Scalar, Scalar, Scalar]:
    """Return log p(X), its slope along the matrix A, and A·HA, which is slope² − A·RA."""
    eigenvalues, eigenvectors = dense.eigh(unpack(x, hermitian))
    weights, u, log_p = circle.circle(eigenvalues, k)
    pair_sums = u.gram(weights)
    A = congruence(unpack(along, hermitian), eigenvectors)
    diagonal = xp.diagonal(A).real
    slope = xp.dot(u.summed(weights), diagonal)
    # The sums of these two over their entries are ⟨tr(UAUA)⟩ and ⟨tr(UA)²⟩.
    trace_of_square = (pair_sums * (A * A.conj()).real).sum(axis=-1)
    square_of_trace = diagonal * xp.times(pair_sums, diagonal)
    return log_p, slope, slope**2 + xp.total(trace_of_square - square_of_trace)


@record
class _SpectralOracle(Oracle):
    cone: SpectralCone

    def gradient(self, x: Vector) -> tuple[Scalar, Vector]:
        # A trace may be differentiated, and the cone's custom rule differentiates no eigenvector.
        if xp.traced(x):
            return super().gradient(x)
        eigenvalues, eigenvectors = dense.eigh(unpack(x, self.cone._hermitian))
        log_p, slopes = circle.gradient(eigenvalues, self.cone.degree)
        return log_p, rebuilt(eigenvectors, slopes)

    def curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
        return _curve(x, along, self.cone.degree, self.cone._hermitian)


@record
class _SpectralLocal(FromPolynomial):
    """The derivatives of p at the matrix s. Each is taken in the eigenbasis, and rotated back."""

    eigenvectors: Matrix
    at_eigenvalues: OnTheCircle  # the derivatives of e_k at the vector of eigenvalues
    pair_sums: Matrix  # ⟨uᵢuⱼ⟩

    def _to_eigenbasis(self, u: Vector) -> Matrix:
        return congruence(unpack(u, is_complex(self.eigenvectors)), self.eigenvectors)

    def _from_eigenbasis(self, matrix: Matrix, diagonal: Vector) -> Vector:
        """Return matrix + diag(diagonal), rotated back and packed."""
        matrix = matrix + xp.diagonal_matrix(diagonal)
        return pack_mean(congruence(matrix, xp.adjoint(self.eigenvectors)))

    def second(self, u: Vector) -> Vector:
        A = self._to_eigenbasis(u)
        diagonal = xp.times(self.pair_sums, xp.diagonal(A).real)
        return self._from_eigenbasis(-self.pair_sums * A, diagonal)

    def solve_second(self, z: Vector) -> Vector:
        Z = self._to_eigenbasis(z)
        off_diagonal = xp.where(xp.eye(Z.shape[-1], z) > 0, 0, -Z / self.pair_sums)
        diagonal = self.at_eigenvalues.solve_second(xp.diagonal(Z).real)
        return self._from_eigenbasis(off_diagonal, diagonal)

    def cubic(self, a: Vector, b: Vector) -> Vector:
        """Return ∇³p[A, B]/p, which by the derivatives of a determinant is

            ⟨(tr(UA) tr(UB) − tr(UAUB)) U + UAUBU + UBUAU − tr(UA) UBU − tr(UB) UAU⟩.

        The coefficients ⟨uᵢuⱼuₗ⟩ would be n³ numbers, so the nodes are summed last. They lie along
        axis −3 until then. A node's complex numbers are held as real and imaginary parts, which
        keeps their i apart from that of a Hermitian matrix.
        """
        A = self._to_eigenbasis(a)
        B = self._to_eigenbasis(b)
        weights = self.at_eigenvalues.weights
        u = self.at_eigenvalues.u
        trace_ua = u.times(xp.diagonal(A).real)
        trace_ub = u.times(xp.diagonal(B).real)

        # Each node's weight·uᵢuⱼ.
        weighted_u = u.entrywise(Rows(weights.real[..., None], weights.imag[..., None]))
        as_columns = Rows(weighted_u.real[..., None], weighted_u.imag[..., None])
        as_rows = Rows(u.real[..., None, :], u.imag[..., None, :])
        pairs = as_columns.entrywise(as_rows)

        # ⟨UAUBU⟩, from each node's AUB. Its adjoint is ⟨UBUAU⟩.
        aub_real = (A[..., None, :, :] * u.real[..., None, :]) @ B[..., None, :, :]
        aub_imag = (A[..., None, :, :] * u.imag[..., None, :]) @ B[..., None, :, :]
        chain = (pairs.real * aub_real - pairs.imag * aub_imag).sum(axis=-3)

        # Each node's weight·tr(UAUB), for the terms that are multiples of U.
        entrywise = (A * B.conj()).real[..., None, :, :]
        trace_uaub = xp.complex(*((entrywise * part).sum(axis=(-2, -1)) for part in pairs))
        diagonal = u.summed(weights * trace_ua * trace_ub - trace_uaub)

        matrix = (
            chain
            + xp.adjoint(chain)
            - u.gram(weights * trace_ua) * B
            - u.gram(weights * trace_ub) * A
        )
        return self._from_eigenbasis(matrix, diagonal)

    def metric(self, v: Vector | None, z: Vector) -> Metric:
        """Return H if v is None, and else Nesterov and Todd's scaling of s and z = H v.

        The eigenvalues of v relative to s play the part of the products sᵢzᵢ. The search for the
        scaling needs an upper bound on the largest. That is minus the least of −v, since `least`
        errs downwards.
        """
        if v is None:
            return SpectralMetric(s=self.s, z=z, basis=self)
        k = self.at_eigenvalues.k
        mu = xp.dot(self.s, z) / k
        moments = self.moments(-v / mu, k)
        largest_over_mu = -self.least(k, -v / mu, self.s, moments, _PRODUCT_ERROR)
        basis_at = functools.partial(in_eigenbasis, k=k, hermitian=is_complex(self.eigenvectors))
        return nesterov_todd(basis_at, self.s, z, mu * largest_over_mu)

    def curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
        return _curve(x, along, self.at_eigenvalues.k, is_complex(self.eigenvectors))


def in_eigenbasis(s: Vector, k: int, hermitian: bool) -> _SpectralLocal:
    """Return the derivatives of p at each packed matrix of the stack s."""
    eigenvalues, eigenvectors = dense.eigh(unpack(s, hermitian))
    at_eigenvalues = on_the_circle(eigenvalues, k, rank=None)
    return _SpectralLocal(
        s=s,
        g=rebuilt(eigenvectors, at_eigenvalues.g),
        eigenvectors=eigenvectors,
        at_eigenvalues=at_eigenvalues,
        pair_sums=at_eigenvalues.u.gram(at_eigenvalues.weights),
    )


@record
class _SpectralFrame(GeneralFrame):
    def rough_soft_min(self, u: Vector, mu: Scalar) -> SoftMin:
        """Return λ_min, with the normal at one real point a depth of μ inside as the gradient.

        A general frame integrates along a contour, but its complex points have no `eigh`.
        """
        root = self.oracle.smallest(u, self.e, self._moments(u), _ROUGH_EIGENVALUE_ERROR * mu)
        return SoftMin(root.smallest, root.smallest, self.oracle.normal(root, self.e, mu))

    def contains(self, s: Vector) -> Mask:
        """Test the vector of eigenvalues in the cone of e_k, which takes one decomposition."""
        matrix_cone = cast(SpectralCone, self.oracle.cone)
        eigenvalues = dense.eigvalsh(unpack(s, matrix_cone._hermitian))
        ones = xp.full_like(eigenvalues, 1)
        oracle = oracle_near(matrix_cone._spectrum_cone(), ones)
        # `origin` says that no nearby point is known, and the 0.0 allows no error but rounding.
        return oracle.smallest(eigenvalues, ones, origin(eigenvalues), 0.0, SIGN_ONLY).smallest > 0
