"""The public cones of the elementary symmetric polynomials e_k, whose `degree` is k.

Three modules of `_polynomials/` evaluate e_k. `elementary` has the formula that JAX differentiates,
which also takes complex points. `circle` has the sums for real points of the cone, and `recurrence`
multiplies a short vector's factors out. The solvers see the cone through `ElementaryBlock`.
"""

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar, Vector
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
    # `log_polynomial` keeps its scale in logarithms, and orders its products to keep their digits.
    _overflows = _may_cancel = False

    def __init__(self, n: int, k: int) -> None:
        self.dim = whole_number(n, "n", 1)
        self.degree = whole_number(k, "k", 1)
        if self.degree > self.dim:
            raise ValueError(f"k must be at most n = {n}, not {k}; the order is (n, k)")

    def __repr__(self) -> str:
        return f"ElementarySymmetric({self.dim}, {self.degree})"

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        return np.ones(self.dim)

    def log_polynomial(self, x: Vector) -> Scalar:
        return elementary.log_mean(x, self.degree)

    def _curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
        """For a short x the value is log e_k, so it exceeds `log_polynomial` by log C(n, k)."""
        if not recurrence.suits(x, self.degree):
            return super()._curve(x, along)
        log_p, slope, curvature = recurrence.curve(x, along, self.degree)
        return log_p[0], slope[0], curvature[0]

    def _log_abs_polynomial(self, x: Vector) -> Scalar:
        """Return log e_k inside the cone, whereas `log_polynomial` divides e_k by C(n, k)."""
        if self.degree > 1:
            return circle.circle(x, self.degree).log_p[0]
        return xp.log(x.sum())

    def _polynomial(self, x: Vector) -> Scalar:
        """Return e_k as the mean of its terms times their count, with the scale in logarithms."""
        mean, exponent = elementary.scaled_mean(x, self.degree)
        return mean * jnp.exp(exponent + elementary.log_count(self.dim, self.degree))

    def _lower(self) -> Lowering:
        """The cone of e_n is the orthant, and that of e_1 is a half-space.

        The half-space's map is the mean, which takes this direction to that of `Nonnegative(1)`.
        """
        if self.degree == self.dim:
            return Lowering((Nonnegative(self.dim),))
        if self.degree == 1:
            return Lowering((Nonnegative(1),), as_sparse(np.full((1, self.dim), 1 / self.dim)))
        return Lowering((self,))

    def _derivative(self, order: int) -> Cone:
        return ElementarySymmetric(self.dim, self.degree - order)

    def _gradient_cost(self) -> float:
        """This width is that of `_polynomials/elementary.py`, which lacks the circle's + 1."""
        width = min(self.degree, self.dim - self.degree)
        return 300.0 * self.dim * (20 + width) + 3e4 * width**2
