"""The cones of the elementary symmetric polynomials."""

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.base import Cone, Lowering, whole_number
from hyperjax._cones.elementary.block import ElementaryBlock
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._linalg.sparse import as_sparse
from hyperjax._polynomials import circle, elementary, recurrence


class ElementarySymmetric(Cone):
    """Gårding's cone Γ_k: the cone of e_k(x), the sum of all products of k of the n entries.

    >>> ElementarySymmetric(3, 2).eigenvalues([2.0, 2.0, -1.0]).round(9) + 0
    array([0., 2.])
    """

    _block = ElementaryBlock
    _overflows = _may_cancel = False

    def __init__(self, n: int, k: int) -> None:
        self.dim, self.degree = whole_number(n, "n", 1), whole_number(k, "k", 1)
        if self.degree > self.dim:
            raise ValueError(f"k must be at most n = {n}, not {k}; the order is (n, k)")

    def __repr__(self) -> str:
        return f"ElementarySymmetric({self.dim}, {self.degree})"

    @property
    def direction(self) -> Array:  # type: ignore[override]
        return np.ones(self.dim)

    def log_polynomial(self, x: Array) -> Array:
        return elementary.log_mean(x, self.degree)

    def _curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        if not recurrence.suits(x, self.degree):
            return super()._curve(x, along)
        value, first, second = recurrence.curve(x, along, self.degree)
        return value[0], first[0], second[0]

    def _log_size(self, x: Array) -> Array:
        return circle.circle(x, self.degree).log_p[0] if self.degree > 1 else xp.log(x.sum())

    def _polynomial(self, x: Array) -> Array:
        mean, exponent = elementary.scaled_mean(x, self.degree)
        return mean * jnp.exp(exponent + elementary.log_count(self.dim, self.degree))

    def _lower(self) -> Lowering:
        if self.degree == self.dim:
            return Lowering((Nonnegative(self.dim),))
        if self.degree == 1:
            return Lowering((Nonnegative(1),), as_sparse(np.full((1, self.dim), 1 / self.dim)))
        return Lowering((self,))

    def _derivative(self, order: int) -> Cone:
        return ElementarySymmetric(self.dim, self.degree - order)

    def _gradient_cost(self) -> float:
        width = min(self.degree, self.dim - self.degree)
        return 300.0 * self.dim * (20 + width) + 3e4 * width**2
