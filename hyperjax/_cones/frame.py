"""A frame: one block of a cone as seen from an interior point e. It is all a method ever uses."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array


class SoftMin(NamedTuple):
    """λ_min, the smoothed minimum f̂_μ, and the gradient of f̂_μ."""

    smallest: Array
    value: Array
    gradient: Array


def soft_weights(values: Array, mu: Array) -> tuple[Array, Array]:
    """−μ log Σ exp(−values/μ) and its derivative, the weights of Proposition 3.2."""
    least = jnp.min(values)
    terms = jnp.exp((least - values) / mu)
    total = jnp.sum(terms)
    return least - mu * jnp.log(total), terms / total


def spread_weights(gradient: Array) -> Array:
    """The squares of ∇log p, as a guess at H's diagonal. None is far below their geometric mean."""
    squares = gradient**2
    felt = squares > jnp.finfo(squares.dtype).eps ** 1.5 * jnp.max(squares)
    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(felt, squares, 1))) / jnp.sum(felt))
    return jnp.where(felt, jnp.maximum(squares, 1e-6 * typical), typical)


class Frame(ABC):
    """Eigenvalues are relative to e, and H is the Hessian of −log p at e.

    A frame is a pytree. Blocks of one kind go through one `vmap`, so its methods see one block.
    """

    @abstractmethod
    def point(self) -> Array:
        """e."""

    @abstractmethod
    def gradient(self) -> Array:
        """∇log p(e), which is H e."""

    @abstractmethod
    def hessian(self, u: Array) -> Array:
        """H u."""

    @abstractmethod
    def inverse_hessian(self, z: Array) -> Array:
        """H⁻¹ z."""

    @abstractmethod
    def entries(self, positions: Array, inverse: bool) -> Array:
        """The principal submatrix of H, or of H⁻¹, at `positions`, which may repeat."""

    @abstractmethod
    def min_eigenvalue(self, u: Array) -> Array:
        """λ_min(u). If it is not exact, it errs downwards."""

    @abstractmethod
    def soft_min(self, u: Array, mu: Array) -> SoftMin:
        """f̂_μ(u) to full accuracy."""

    @abstractmethod
    def barrier(self, s: Array) -> tuple[Array, Array]:
        """log p(s), up to a constant, and its gradient. The value is −∞ unless s is interior."""

    def contains(self, s: Array) -> Array:
        """Whether s is interior."""
        return self.barrier(s)[0] > -jnp.inf

    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        """`soft_min` where about three digits of the gradient are enough."""
        return self.soft_min(u, mu)

    def gram(self, vectors: Array, inverse: bool) -> Array:
        """V H Vᵀ, or V H⁻¹ Vᵀ, for the rows V of `vectors`."""
        return jax.vmap(self.inverse_hessian if inverse else self.hessian)(vectors) @ vectors.T

    def diagonal(self, inverse: bool) -> Array:
        """The diagonal of H, or of H⁻¹."""
        return jnp.diag(self.entries(jnp.arange(self.gradient().size), inverse))

    def split(self, inverse: bool) -> tuple[Array, Array, Array]:
        """(d, V, σ) with H, or H⁻¹, = diag(d) + Vᵀ diag(σ) V, if the cone has a `_split_rank`."""
        raise NotImplementedError

    def approximation(self) -> tuple[Array, Array, Array]:
        """(d, V, σ) with d > 0 and H ≈ diag(d) + Vᵀ diag(σ) V. V has `_approximation_rank` rows."""
        diagonal = self.diagonal(inverse=False)
        return diagonal, jnp.zeros((0, diagonal.size), diagonal.dtype), diagonal[:0]

    def certifies(self, z: Array, u: Array) -> Array:
        """Whether z, a positive multiple of ∇log p(e) − H u, is proven to lie in the dual cone.

        Dikin's ellipsoid serves any cone. A cone that knows its dual tests z itself.
        """
        return u @ self.hessian(u) < 1
