"""The derivative cones of the PSD cone: e_k of a matrix's eigenvalues."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Array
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
def _log_and_gradient(hermitian: bool, degree: int, x: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(unpack(x, hermitian), symmetrize_input=False)
    value, slope = line.gradient(ElementarySymmetric(len(values), degree).log_polynomial, values)
    return value, rebuilt(vectors, slope)


@_log_and_gradient.defjvp
@without_tf32
def _(hermitian: bool, degree: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    value, gradient = _log_and_gradient(hermitian, degree, *primals)
    basis = in_eigenbasis(jax.lax.stop_gradient(*primals)[None], degree, hermitian)
    return (value, gradient), (gradient @ tangents[0], -basis.hessian(tangents[0][None])[0])


class OfMatrices(Cone):
    """A cone of packed matrices, with the identity as its direction."""

    _overflows = False

    @property
    def direction(self) -> Array:  # type: ignore[override]
        diagonal = np.arange(self._order)
        return np.bincount(
            place_of(diagonal, diagonal, self._order), np.ones(self._order), self.dim
        )

    @property
    def _order(self) -> int:
        return order_of(self.dim, self._hermitian)

    @property
    def _product_cost(self) -> float:
        """In multiplications. A complex one is four, but runs at a higher rate."""
        return (3.0 if self._hermitian else 1.0) * self._order**3


class Spectral(OfMatrices):
    """The symmetric matrices whose eigenvalues lie in the cone of e_k."""

    _block = SpectralBlock

    def __init__(self, order: int, degree: int) -> None:
        self.order, self.degree, self.dim = order, degree, size_of(order, self._hermitian)

    def _of_spectrum(self) -> ElementarySymmetric:
        return ElementarySymmetric(self.order, self.degree)

    def log_polynomial(self, x: Array) -> Array:
        if not jnp.iscomplexobj(x):
            return _log_and_gradient(self._hermitian, self.degree, x)[0]
        # The matrix of a complex x has no `eigh`. This is a derivative of the determinant.
        times, e = self.order - self.degree, jnp.asarray(self.direction, x.real.dtype)
        whole = functools.partial(log_determinant, hermitian=self._hermitian)
        radius = best_radius(whole, self.order, times, jax.lax.stop_gradient(x), e)
        return log_derivative(whole, self.order, times, x, e, radius)

    def _derivative(self, order: int) -> Cone:
        return type(self)(self.order, self.degree - order)

    def _lower(self) -> Lowering:
        if self.degree > 1:
            return Lowering((self,))
        return Lowering((Nonnegative(1),), as_sparse(self.direction[None] / self.order))

    def _gradient_cost(self) -> float:
        return 200.0 * self._product_cost + 2e5 * self.order**2


class HermitianSpectral(Spectral):
    _hermitian = True
