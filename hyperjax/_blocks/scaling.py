"""A scaling: the W with W s = z in which the primal–dual method linearises z = μ∇log p(s).

A step solves dz + W ds = −z + σμ∇log p(s) − corrector. The terms of that equation are *scaled*
vectors, which keep whatever coordinates and shape suit the block.
"""

from abc import ABC, abstractmethod

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array
from hyperjax._blocks.metric import Metric


class Scaling(ABC):
    """A pytree."""

    metric: Metric  # W

    @abstractmethod
    def dual(self) -> Array:
        """z, scaled."""

    @abstractmethod
    def gradient(self) -> Array:
        """∇log p(s), scaled."""

    @abstractmethod
    def scale(self, ds: Array) -> Array:
        """W ds, scaled."""

    @abstractmethod
    def unscale(self, scaled: Array) -> Array:
        """The change of z that `scaled` stands for."""

    @abstractmethod
    def corrector(self, ds: Array, scaled_s: Array, scaled_z: Array) -> Array:
        """The second-order term of a direction, scaled."""

    @abstractmethod
    def span(self, ds: Array, scaled_s: Array) -> Array:
        """Estimates of the least and the largest eigenvalue of ds, relative to s."""

    @abstractmethod
    def spans(self, ds: Array, scaled_s: Array, scaled_z: Array) -> Array:
        """A span for ds and one for dz. The least errs downwards where it could shorten a step."""


class NesterovTodd(Scaling):
    """A self-dual cone has one w with H(w) s = z.

    A root of H(w) takes s, and its inverse takes z, to one point λ. There the central path is
    λ∘λ = μ, where ∘ is the cone's Jordan product, and the corrector is the v with λ∘v = ds∘dz.
    """

    @abstractmethod
    def _span(self, scaled: Array, safe: bool) -> Array:
        """Relative to λ."""

    def span(self, ds: Array, scaled_s: Array) -> Array:
        return self._span(scaled_s, safe=False)

    def spans(self, ds: Array, scaled_s: Array, scaled_z: Array) -> Array:
        return jax.lax.map(lambda own: self._span(own, safe=True), jnp.stack([scaled_s, scaled_z]))
