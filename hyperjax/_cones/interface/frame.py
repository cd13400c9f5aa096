"""A frame: the blocks of a stack as seen from an interior point e of each.

The eigenvalues of u relative to e are the roots of λ ↦ p(u − λe), where p is the block's
polynomial. u is in the cone just when the least of them, λ_min(u), is not negative. Renegar's
methods maximise its smooth lower bound, the *soft minimum*

    f̂_μ(u) = −μ log Σ exp(−λᵢ(u)/μ).

Vectors have the shape (count, dim), and a number for each block has the shape (count, 1).
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._cones.interface.metric import Metric


class SoftMin(NamedTuple):
    smallest: Scalar  # λ_min
    value: Scalar  # f̂_μ
    gradient: Vector  # ∇f̂_μ


def soft_weights(values: Vector, mu: Scalar) -> tuple[Scalar, Vector]:
    """Return −μ log Σ exp(−values/μ), and its derivative in each value.

    The derivatives sum to 1. They are the weights of the paper's Proposition 3.2.
    """
    least = values.min(axis=-1, keepdims=True)
    terms = xp.exp((least - values) / mu)  # at most 1, so none overflows
    return least - mu * xp.log(xp.total(terms)), terms / xp.total(terms)


class Frame(Metric):
    """Eigenvalues relative to e. As a `Metric`, a frame is the Hessian H of −log p at e."""

    @abstractmethod
    def min_eigenvalue(self, u: Vector) -> Scalar:
        """λ_min(u). If it is not exact, it errs downwards."""

    @abstractmethod
    def soft_min(self, u: Vector, mu: Scalar) -> SoftMin:
        """f̂_μ(u) to full accuracy."""

    @abstractmethod
    def barrier(self, s: Vector) -> tuple[Scalar, Vector]:
        """log p(s), up to a constant, and its gradient. The value is −∞ unless s is interior."""

    def contains(self, s: Vector) -> Flag:
        """Whether s is interior."""
        log_p, _ = self.barrier(s)
        return log_p > -np.inf

    def third(self, a: Vector, b: Vector) -> Vector:
        """½ ∇³log p(e)[a, b]. Only the orthant, second-order and PSD cones need have it."""
        raise NotImplementedError

    def rough_soft_min(self, u: Vector, mu: Scalar) -> SoftMin:
        """A cheaper `soft_min`, for callers that need about three digits of the gradient."""
        return self.soft_min(u, mu)

    def may_cancel(self) -> bool:
        """Whether the terms of p may cancel, and silently leave only rounding in a gradient."""
        return False

    def certifies(self, z: Vector, u: Vector) -> Flag:
        """Whether z, a positive multiple of ∇log p(e) − H u, is proven to lie in the dual cone.

        If u·Hu < 1, then e − u is in Dikin's ellipsoid and so in the cone, and z is a multiple of
        H(e − u). That test serves any cone. A cone that knows its dual tests z itself.
        """
        return xp.dot(u, self.hessian(u)) < 1
