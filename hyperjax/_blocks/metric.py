"""A metric: the positive semidefinite matrix H that a projector gets from one block."""

from abc import ABC, abstractmethod

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array


def spread_weights(gradient: Array) -> Array:
    """The squares of ∇log p, as a guess at H's diagonal. None is far below their geometric mean."""
    squares = gradient**2
    felt = squares > jnp.finfo(squares.dtype).eps ** 1.5 * jnp.max(squares)
    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(felt, squares, 1))) / jnp.sum(felt))
    return jnp.where(felt, jnp.maximum(squares, 1e-6 * typical), typical)


class Metric(ABC):
    """H is the barrier's Hessian at a point, or a scaling that is much like one. It is a pytree."""

    @abstractmethod
    def point(self) -> Array:
        """That point, e."""

    @abstractmethod
    def gradient(self) -> Array:
        """H e, which for a Hessian is ∇log p(e)."""

    @abstractmethod
    def hessian(self, u: Array) -> Array:
        """H u."""

    @abstractmethod
    def inverse_hessian(self, z: Array) -> Array:
        """H⁻¹ z."""

    @abstractmethod
    def entries(self, positions: Array, inverse: bool) -> Array:
        """The principal submatrix of H, or of H⁻¹, at `positions`, which may repeat."""

    def gram(self, vectors: Array, inverse: bool) -> Array:
        """V H Vᵀ, or V H⁻¹ Vᵀ, for the rows V of `vectors`."""
        return jax.vmap(self.inverse_hessian if inverse else self.hessian)(vectors) @ vectors.T

    def diagonal(self, inverse: bool) -> Array:
        """The diagonal of H, or of H⁻¹."""
        return jnp.diag(self.entries(jnp.arange(self.gradient().size), inverse))

    def split(self, inverse: bool) -> tuple[Array, Array, Array]:
        """(d, V, σ) with H, or H⁻¹, = diag(d) + Vᵀ diag(σ) V, if the block has a `split_rank`."""
        raise NotImplementedError

    def approximation(self) -> tuple[Array, Array, Array]:
        """(d, V, σ) with d > 0 and H ≈ diag(d) + Vᵀ diag(σ) V. V has `approximation_rank` rows."""
        diagonal = self.diagonal(inverse=False)
        return diagonal, jnp.zeros((0, diagonal.size), diagonal.dtype), diagonal[:0]
