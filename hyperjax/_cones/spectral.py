"""The derivative cones of the PSD cone: e_k of a matrix's eigenvalues.

In the eigenbasis of X, the gradient of log p is that of log e_k, on the diagonal. Its Hessian is
that of log e_k on the diagonal entries, and acts on each other entry by a divided difference of the
gradient. For e_k that is e_{k−2} without the two eigenvalues, over e_k, so nothing is divided by
their distance, and repeated eigenvalues do no harm.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, record
from hyperjax._backend.sparse import as_sparse
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.frame import SoftMin
from hyperjax._cones.general_frame import GeneralFrame
from hyperjax._cones.lines import lines_of
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.packing import congruence, log_determinant, pack, pack_mean, unpack
from hyperjax._cones.symmetric import ElementarySymmetric
from hyperjax._polynomials import elementary, line
from hyperjax._polynomials.derivatives import best_radius, log_derivative


@record
class _Eigenbasis:
    vectors: Array
    values: Array
    slope: Array  # ∇e_k / e_k there
    second: Array  # ∇²e_k / e_k, whose diagonal is zero

    def gradient(self) -> Array:
        return pack_mean((self.vectors * self.slope) @ self.vectors.T)

    def apply(self, u: Array, inverse: bool = False) -> Array:
        """H u, or H⁻¹ u. On the diagonal, H = ggᵀ − R and H⁻¹ = λλᵀ/(k − 1) − R⁻¹."""
        turned = congruence(unpack(u), self.vectors)
        own, weights = jnp.diag(turned), jnp.abs(self.second)
        if inverse:
            degree = self.slope @ self.values
            own = self.values * (self.values @ own) / (degree - 1) - jnp.linalg.solve(
                self.second, own
            )
        else:
            own = self.slope * (self.slope @ own) - self.second @ own
        rest = turned / weights if inverse else turned * weights
        image = jnp.where(jnp.eye(own.size, dtype=bool), own, rest)
        return pack_mean(congruence(image, self.vectors.T))


def _eigenbasis(degree: int, x: Array) -> _Eigenbasis:
    values, vectors = jnp.linalg.eigh(unpack(x), symmetrize_input=False)
    found = elementary.curvature(values, degree)
    return _Eigenbasis(vectors, values, found.gradient, found.matrix())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_and_gradient(order: int, degree: int, x: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(unpack(x), symmetrize_input=False)
    value, slope = line.gradient(ElementarySymmetric(order, degree).log_polynomial, values)
    return value, pack_mean((vectors * slope) @ vectors.T)


@_log_and_gradient.defjvp
def _(order: int, degree: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    value, gradient = _log_and_gradient(order, degree, *primals)
    basis = _eigenbasis(degree, jax.lax.stop_gradient(*primals))
    return (value, gradient), (gradient @ tangents[0], -basis.apply(*tangents))


class Spectral(Cone):
    """The symmetric matrices whose eigenvalues lie in the cone of e_k."""

    _isotropic = _invertible = True
    _overflows = False

    def __init__(self, order: int, degree: int) -> None:
        self.order, self.degree, self.dim = order, degree, order * (order + 1) // 2

    @property
    def direction(self) -> Array:  # type: ignore[override]
        return pack(np.eye(self.order))

    def _of_spectrum(self) -> ElementarySymmetric:
        return ElementarySymmetric(self.order, self.degree)

    def log_polynomial(self, x: Array) -> Array:
        if not jnp.iscomplexobj(x):
            return _log_and_gradient(self.order, self.degree, x)[0]
        # A complex symmetric matrix has no `eigh`. This is a derivative of the determinant.
        times, e = self.order - self.degree, jnp.asarray(self.direction, x.real.dtype)
        radius = best_radius(log_determinant, self.order, times, jax.lax.stop_gradient(x), e)
        return log_derivative(log_determinant, self.order, times, x, e, radius)

    def _derivative(self, order: int) -> Cone:
        return Spectral(self.order, self.degree - order)

    def _lower(self) -> Lowering:
        if self.degree > 1:
            return Lowering((self,))
        return Lowering((Nonnegative(1),), as_sparse(self.direction[None] / self.order))

    def _frame(self, e: Array) -> "_SpectralFrame":
        basis = _eigenbasis(self.degree, e)
        value = elementary.log_mean(basis.values, self.degree)
        return _SpectralFrame(lines_of(self, e), value, basis.gradient(), basis)

    @property
    def _reads_entries(self) -> bool:
        return False

    def _frame_numbers(self) -> float:
        return 20.0 * self.dim

    def _hessian_cost(self) -> float:
        return 8.0 * self.order**3 + 200.0 * self.dim

    def _gradient_cost(self) -> float:
        return 200.0 * self.order**3 + 2e5 * self.order**2


@record
class _SpectralFrame(GeneralFrame):
    basis: _Eigenbasis

    def hessian(self, u: Array) -> Array:
        return self.basis.apply(u)

    def inverse_hessian(self, z: Array) -> Array:
        return self.basis.apply(z, inverse=True)

    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        """The contour's complex points have no `eigh`, so one real point stands for them."""
        found = self.lines.smallest(u, self._moments(u), 0.03 * mu)
        return SoftMin(found.smallest, found.smallest, self.lines.normal(found, mu))

    def contains(self, s: Array) -> Array:
        values, cone = jnp.linalg.eigvalsh(unpack(s)), self.lines.cone._of_spectrum()
        lines = lines_of(cone, jnp.ones_like(values))
        return lines.smallest(values, lines.moments(values), 0.0, 0.0).smallest > 0

    def approximation(self) -> tuple[Array, Array, Array]:
        """The cone does not prefer any entry."""
        diagonal, rows, signs = super().approximation()
        return jnp.full_like(diagonal, jnp.mean(diagonal)), rows, signs
