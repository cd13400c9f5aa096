"""The scaling of Nesterov and Todd, which only the standard cones have.

For s and z inside such a cone there is one w with H(w) s = z. A root of H(w) takes s, and its
inverse takes z, to one point λ. The primal–dual method linearises λ∘λ = μ there, where ∘ is the
cone's Jordan product. Scaled vectors keep whatever shape suits the block.
"""

from abc import ABC, abstractmethod

from hyperjax._backend.arrays import Array
from hyperjax._cones.frame import Frame


class Scaling(ABC):
    """A pytree. As for a frame, its methods see one block."""

    frame: Frame  # at w

    @abstractmethod
    def point(self) -> Array:
        """λ."""

    @abstractmethod
    def whiten(self, ds: Array) -> Array:
        """A change of s, scaled."""

    @abstractmethod
    def unwhiten(self, scaled: Array) -> Array:
        """The change of z that `scaled` stands for."""

    @abstractmethod
    def reciprocal(self) -> Array:
        """∇log p(λ), so that λ = μ·reciprocal on the central path."""

    @abstractmethod
    def quotient(self, first: Array, second: Array) -> Array:
        """The v with λ∘v = first∘second."""

    @abstractmethod
    def span(self, scaled: Array, safe: bool) -> Array:
        """The least and the largest eigenvalue relative to λ, or estimates.

        If `safe`, the least errs downwards wherever that could shorten a step.
        """
