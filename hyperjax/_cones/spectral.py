"""The derivative cones of the PSD cone: e_k of a matrix's eigenvalues."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, without_tf32
from hyperjax._backend.sparse import as_sparse
from hyperjax._blocks.packing import log_determinant, pack, pack_mean, unpack
from hyperjax._blocks.spectral import SpectralBlock, in_eigenbasis
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.symmetric import ElementarySymmetric
from hyperjax._polynomials import line
from hyperjax._polynomials.derivatives import best_radius, log_derivative


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_and_gradient(order: int, degree: int, x: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(unpack(x), symmetrize_input=False)
    value, slope = line.gradient(ElementarySymmetric(order, degree).log_polynomial, values)
    return value, pack_mean((vectors * slope) @ vectors.T)


@_log_and_gradient.defjvp
@without_tf32
def _(order: int, degree: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    value, gradient = _log_and_gradient(order, degree, *primals)
    basis = in_eigenbasis(jax.lax.stop_gradient(*primals)[None], degree)
    return (value, gradient), (gradient @ tangents[0], -basis.hessian(tangents[0][None])[0])


class Spectral(Cone):
    """The symmetric matrices whose eigenvalues lie in the cone of e_k."""

    _block = SpectralBlock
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

    def _gradient_cost(self) -> float:
        return 200.0 * self.order**3 + 2e5 * self.order**2
