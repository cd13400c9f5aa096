"""The derivative cones of the PSD cone, whose polynomial p is e_k of a matrix's eigenvalues.

For a matrix of order n, p is a multiple of derivative n − k of the determinant along the identity.
The cone's `degree` is k. Users reach these cones as `Derivative(PSD(n), n − k)`. The module also
holds `OfMatrices`, the base that they share with the PSD cones.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Scalar, Vector
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.elementary.cone import ElementarySymmetric
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.packing import log_determinant, order_of, place_of, rebuilt, size_of, unpack
from hyperjax._cones.spectral.block import SpectralBlock, in_eigenbasis
from hyperjax._linalg.sparse import as_sparse
from hyperjax._platform.precision import without_tf32
from hyperjax._polynomials import line
from hyperjax._polynomials.derivatives import best_radius, log_derivative


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_and_gradient(hermitian: bool, degree: int, x: Vector) -> tuple[Scalar, Vector]:
    """Return log p and its gradient at a real vector x, which packs one matrix."""
    eigenvalues, eigenvectors = jnp.linalg.eigh(unpack(x, hermitian), symmetrize_input=False)
    vector_cone = ElementarySymmetric(len(eigenvalues), degree)
    log_p, slopes = line.gradient(vector_cone.log_polynomial, eigenvalues)
    return log_p, rebuilt(eigenvectors, slopes)


@_log_and_gradient.defjvp
@without_tf32
def _log_and_gradient_jvp(
    hermitian: bool, degree: int, primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[tuple[Scalar, Vector], tuple[Scalar, Vector]]:
    """Differentiate by the Hessian's closed form, as eigenvectors have no derivative at a tie.

    The Hessian is held constant, so only the first two derivatives of log p are right.
    """
    (x,), (dx,) = primals, tangents
    log_p, gradient = _log_and_gradient(hermitian, degree, x)
    local = in_eigenbasis(jax.lax.stop_gradient(x)[None], degree, hermitian)
    return (log_p, gradient), (gradient @ dx, -local.hessian(dx[None])[0])


class OfMatrices(Cone):
    """A cone of packed matrices, with the identity as its direction."""

    _overflows = False

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        diagonal = np.arange(self._order)
        places = place_of(diagonal, diagonal, self._order)
        return np.bincount(places, np.ones(self._order), self.dim)  # 1 at those places, else 0

    @property
    def _order(self) -> int:
        """The number of a matrix's rows."""
        return order_of(self.dim, self._hermitian)

    @property
    def _product_cost(self) -> float:
        """The time of one product of two matrices, in real multiplications.

        A complex multiplication takes four, but runs at a higher rate, so it counts as three.
        """
        return (3.0 if self._hermitian else 1.0) * self._order**3


class Spectral(OfMatrices):
    """The symmetric matrices whose eigenvalues lie in the cone of e_k."""

    _block = SpectralBlock

    def __init__(self, order: int, degree: int) -> None:
        self.order = order
        self.degree = degree
        self.dim = size_of(order, self._hermitian)

    def _spectrum_cone(self) -> ElementarySymmetric:
        return ElementarySymmetric(self.order, self.degree)

    def log_polynomial(self, x: Vector) -> Scalar:
        """Return log p up to a constant, which differs between a real x and a complex one."""
        if not jnp.iscomplexobj(x):
            log_p, _ = _log_and_gradient(self._hermitian, self.degree, x)
            return log_p
        # The matrix of a complex x has no `eigh`, so p is taken as a derivative of the determinant.
        derivative_order = self.order - self.degree
        e = jnp.asarray(self.direction, x.real.dtype)
        log_det = functools.partial(log_determinant, hermitian=self._hermitian)
        radius = best_radius(log_det, self.order, derivative_order, jax.lax.stop_gradient(x), e)
        return log_derivative(log_det, self.order, derivative_order, x, e, radius)

    def _derivative(self, order: int) -> Cone:
        return type(self)(self.order, self.degree - order)

    def _lower(self) -> Lowering:
        """At degree 1 the cone is the half-space where the trace is not negative."""
        if self.degree > 1:
            return Lowering((self,))
        return Lowering((Nonnegative(1),), as_sparse(self.direction[None] / self.order))

    def _gradient_cost(self) -> float:
        return 200.0 * self._product_cost + 2e5 * self.order**2


class HermitianSpectral(Spectral):
    """The same cone for Hermitian matrices, packed by `hvec`."""

    _hermitian = True
