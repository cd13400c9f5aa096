"""The frame and the scaling of a PSD block."""

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, record
from hyperjax._backend.sparse import take
from hyperjax._blocks.frame import Frame, SoftMin, soft_weights
from hyperjax._blocks.packing import ROOT_TWO, congruence, cross, pack, pack_mean, unpack
from hyperjax._blocks.rough_spectrum import half_exponential, rough_span
from hyperjax._blocks.scaling import NesterovTodd
from hyperjax._blocks.sturm import enclosing_span

# From these orders on, matrix products find a rough gradient, and a step's length, faster than
# `eigh` does.
_LARGE_ORDER, _LANCZOS_ORDER = 64, 40


def matrix_frame(e: Array) -> "MatrixFrame":
    factor = _cholesky(e)
    return MatrixFrame(factor, _invert(factor))


def _cholesky(packed: Array) -> Array:
    # LAPACK reads columns first, so the transpose spares a copy.
    return jax.lax.linalg.cholesky(unpack(packed).T, symmetrize_input=False)


def _invert(factor: Array) -> Array:
    unit = jnp.eye(factor.shape[0], dtype=factor.dtype)
    return jax.lax.linalg.triangular_solve(factor, unit, left_side=True, lower=True)


@record
class MatrixFrame(Frame):
    """E = L Lᵀ for any root L, and H U = E⁻¹ U E⁻¹.

    H is applied through the factors. Multiplying by E⁻¹ itself would spread the rounding error of
    its largest eigenvalue over all the others.
    """

    factor: Array
    inverse_factor: Array

    def whiten(self, u: Array) -> Array:
        return congruence(unpack(u), self.inverse_factor.T)

    def point(self) -> Array:
        return pack(self.factor @ self.factor.T)

    def gradient(self) -> Array:
        return pack(cross(self.inverse_factor, self.inverse_factor))

    def hessian(self, u: Array) -> Array:
        return pack_mean(congruence(self.whiten(u), self.inverse_factor))

    def inverse_hessian(self, z: Array) -> Array:
        return pack_mean(congruence(congruence(unpack(z), self.factor), self.factor.T))

    def _root(self, inverse: bool) -> Array:
        return self.factor.T if inverse else self.inverse_factor

    def gram(self, vectors: Array, inverse: bool) -> Array:
        root = self._root(inverse)
        whitened = pack((unpack(vectors) @ root.T).swapaxes(-1, -2) @ root.T)
        return whitened @ whitened.T

    def matrix(self, inverse: bool) -> Array:
        """The W of H U = W U W, or that of H⁻¹."""
        root = self._root(inverse)
        return cross(root, root)

    def diagonal(self, inverse: bool) -> Array:
        matrix = self.matrix(inverse)
        products = jnp.outer(jnp.diag(matrix), jnp.diag(matrix)) + matrix**2
        return pack(products * jnp.where(jnp.eye(len(matrix), dtype=bool), 0.5, 1 / ROOT_TWO))

    def entries(self, positions: Array, inverse: bool) -> Array:
        matrix = self.matrix(inverse)
        i, j = (jnp.asarray(index, jnp.int32)[positions] for index in np.triu_indices(len(matrix)))
        weight = jnp.where(i == j, 1 / ROOT_TWO, 1)
        left, right = take(matrix, i).T * weight, take(matrix, j).T
        return (take(left, i) * take(right, j) + take(left, j) * take(right, i)) * weight[:, None]

    def min_eigenvalue(self, u: Array) -> Array:
        return jnp.linalg.eigvalsh(self.whiten(u))[0]

    def soft_min(self, u: Array, mu: Array) -> SoftMin:
        eigenvalues, vectors = jnp.linalg.eigh(self.whiten(u), symmetrize_input=False)
        value, weights = soft_weights(eigenvalues, mu)
        root = cross(vectors * jnp.sqrt(weights), self.inverse_factor)
        return SoftMin(eigenvalues[0], value, pack(cross(root, root)))

    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        if len(self.factor) < _LARGE_ORDER:
            return self.soft_min(u, mu)
        sigma, half = half_exponential(self.whiten(u), mu)
        total, root = jnp.sum(half**2), cross(half, self.inverse_factor)
        return SoftMin(sigma, sigma - mu * jnp.log(total), pack(cross(root, root)) / total)

    def barrier(self, s: Array) -> tuple[Array, Array]:
        factor = _cholesky(s)
        value = 2 * jnp.sum(jnp.log(jnp.diag(factor) / jnp.diag(self.factor)))
        gradient = MatrixFrame(factor, _invert(factor)).gradient()
        return jnp.where(jnp.isfinite(value), value, -jnp.inf), gradient

    def certifies(self, z: Array, u: Array) -> Array:
        return jnp.all(jnp.diag(_cholesky(z)) > 0)

    def contains(self, s: Array) -> Array:
        return self.certifies(s, s)


def matrix_scaling(s: Array, z: Array) -> "_MatrixScaling":
    """With S = LLᵀ and LᵀZL = QΛ²Qᵀ, the root R = LQΛ^(−1/2) has R⁻¹SR⁻ᵀ = RᵀZR = Λ."""
    factor = _cholesky(s)
    squares, vectors = jnp.linalg.eigh(congruence(unpack(z), factor).T, symmetrize_input=False)
    values = jnp.sqrt(squares)
    inverse = jax.lax.linalg.triangular_solve(
        factor, vectors * jnp.sqrt(values), left_side=True, lower=True, transpose_a=True
    )
    return _MatrixScaling(MatrixFrame(factor @ vectors / jnp.sqrt(values), inverse.T), values)


@record
class _MatrixScaling(NesterovTodd):
    metric: MatrixFrame
    values: Array  # λ is diagonal

    def dual(self) -> Array:
        return jnp.diag(self.values)

    def scale(self, ds: Array) -> Array:
        return self.metric.whiten(ds)

    def unscale(self, scaled: Array) -> Array:
        return pack_mean(congruence(scaled, self.metric.inverse_factor))

    def gradient(self) -> Array:
        return jnp.diag(1 / self.values)

    def corrector(self, ds: Array, first: Array, second: Array) -> Array:
        product = cross(first, second)
        return (product + product.T) / (self.values + self.values[:, None])

    def _span(self, scaled: Array, safe: bool) -> Array:
        roots = jax.lax.rsqrt(self.values)
        relative = scaled * roots * roots[:, None]
        if len(relative) >= _LANCZOS_ORDER:
            return rough_span(relative, safe)
        return enclosing_span(relative)
