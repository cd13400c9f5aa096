"""A frame: the blocks of a stack as seen from interior points e."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.interface.metric import Metric


class SoftMin(NamedTuple):
    """λ_min, the smoothed minimum f̂_μ, and the gradient of f̂_μ."""

    smallest: Array
    value: Array
    gradient: Array


def soft_weights(values: Array, mu: Array) -> tuple[Array, Array]:
    """−μ log Σ exp(−values/μ) and its derivative, the weights of Proposition 3.2."""
    least = values.min(axis=-1, keepdims=True)
    terms = xp.exp((least - values) / mu)
    return least - mu * xp.log(xp.total(terms)), terms / xp.total(terms)


class Frame(Metric):
    """Eigenvalues are relative to e, and H is the Hessian of −log p at e."""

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
        return self.barrier(s)[0] > -np.inf

    def third(self, a: Array, b: Array) -> Array:
        """½ ∇³log p[a, b], for a standard block."""
        raise NotImplementedError

    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        """`soft_min` where about three digits of the gradient are enough."""
        return self.soft_min(u, mu)

    def may_cancel(self) -> bool:
        """Whether `soft_min`'s gradient may be only rounding, with nothing to show it."""
        return False

    def certifies(self, z: Array, u: Array) -> Array:
        """Whether z, a positive multiple of ∇log p(e) − H u, is proven to lie in the dual cone.

        Dikin's ellipsoid serves any cone. A cone that knows its dual tests z itself.
        """
        return xp.dot(u, self.hessian(u)) < 1
