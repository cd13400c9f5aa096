"""The nonnegative orthant."""

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._blocks.orthant import Orthant
from hyperjax._blocks.stacked import StackedCone, stack_of
from hyperjax._cones.base import Cone, whole_number


class Nonnegative(Cone):
    """The vectors of n entries, none negative: the cone of p(x) = x₁ ⋯ xₙ.

    >>> Nonnegative(3).eigenvalues([3.0, -1.0, 2.0])
    array([-1.,  2.,  3.])
    """

    _block = Orthant
    _overflows = False

    def __init__(self, n: int) -> None:
        self.dim = self.degree = whole_number(n, "n", 1)

    def __repr__(self) -> str:
        return f"Nonnegative({self.dim})"

    @property
    def direction(self) -> Array:  # type: ignore[override]
        return np.ones(self.dim)

    def log_polynomial(self, x: Array) -> Array:
        return xp.log(x).sum()

    _log_size = log_polynomial

    def _polynomial(self, x: Array) -> Array:
        return jnp.prod(x)

    def _eigenvalues(self, x: Array, e: Array) -> Array:
        return x / e

    def _widened(self, dim: int) -> Cone:
        return Nonnegative(dim)

    def _gradient_cost(self) -> float:
        return 300.0 * self.dim


def orthant_of(size: int) -> StackedCone:
    """Its frames are the diagonal metrics."""
    return StackedCone((stack_of(Nonnegative(size)),))
