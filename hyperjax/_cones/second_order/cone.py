"""The public second-order cones, plain and rotated: p(x) = x·Jx for a reflection J.

The *head* of a vector is its first entry, or its first two in a rotated cone. J reverses the head
and negates the other entries.
"""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Mask, Scalar, Vector
from hyperjax._cones.base import Cone, whole_number
from hyperjax._cones.second_order.block import SecondOrderBlock
from hyperjax._cones.second_order.frame import LorentzFrame


class Lorentz(Cone):
    """The base of every cone with p(x) = x·Jx. `Quadratic` overrides J with a user's matrix.

    Its methods for J and for p also take a stack of vectors, as the blocks need.
    """

    degree = 2
    _overflows = False
    _head_size: int  # how many entries the head has

    def __init__(self, n: int) -> None:
        self.dim = whole_number(n, "n", self._head_size)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.dim})"

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        return (np.arange(self.dim) < self._head_size).astype(float)

    def log_polynomial(self, x: Vector) -> Scalar:
        return xp.log(self._square(x))[..., 0]

    def _reflect(self, x: Vector) -> Vector:
        """Return Jx."""
        return xp.concatenate([x[..., self._head_size - 1 :: -1], -x[..., self._head_size :]])

    def _reflect_back(self, x: Vector) -> Vector:
        """Return J⁻¹x, which for a reflection is Jx."""
        return self._reflect(x)

    def _square(self, x: Vector) -> Scalar:
        """Return p(x) = x·Jx, along a last axis of length 1."""
        return xp.dot(x, self._reflect(x))

    def _log_abs_polynomial(self, x: Vector) -> Scalar:
        return self.log_polynomial(x)

    def _polynomial(self, x: Vector) -> Scalar:
        return self._square(x)[..., 0]

    def _is_interior(self, x: Vector) -> Mask:
        """p is positive on the opposite cone too, so the sign of the head is tested as well."""
        return (self._square(x) > 0) & (x[..., :1] > 0)

    def _eigenvalues(self, x: Vector, e: Vector) -> Vector:
        mean, radius, _ = self._frame(e).decompose(x)
        return xp.concatenate([mean - radius, mean + radius])

    def _frame(self, e: Vector) -> LorentzFrame:
        """Return the cone as seen from the interior point e."""
        return LorentzFrame(self, e, self._square(e))

    def _gradient_cost(self) -> float:
        return 400.0 * self.dim


class _SelfDualQuadric(Lorentz):
    """The base of the two second-order cones. J reflects in their axis, so each is its own dual."""

    _block = SecondOrderBlock


class SecondOrder(_SelfDualQuadric):
    """The vectors (t, u) of n entries in all with t ≥ ‖u‖.

    >>> SecondOrder(3).eigenvalues([6.0, 3.0, 4.0])
    array([ 1., 11.])
    """

    _head_size = 1


class RotatedSecondOrder(_SelfDualQuadric):
    """The vectors (s, t, u) of n entries in all with 2st ≥ ‖u‖² and s, t ≥ 0.

    >>> float(RotatedSecondOrder(3).polynomial([1.0, 2.0, 2.0]))
    0.0
    """

    _head_size = 2
