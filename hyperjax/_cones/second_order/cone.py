"""The second-order cone, plain and rotated: p(x) = x·Jx for a reflection J."""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.base import Cone, whole_number
from hyperjax._cones.second_order.block import SecondOrderBlock
from hyperjax._cones.second_order.frame import LorentzFrame


class Lorentz(Cone):
    """Unless overridden, J reverses the first `_head` entries and negates the rest."""

    degree = 2
    _overflows = False
    _head: int

    def __init__(self, n: int) -> None:
        self.dim = whole_number(n, "n", self._head)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.dim})"

    @property
    def direction(self) -> Array:  # type: ignore[override]
        return (np.arange(self.dim) < self._head).astype(float)

    def log_polynomial(self, x: Array) -> Array:
        return xp.log(self._square(x))[..., 0]

    def _reflect(self, x: Array) -> Array:
        return xp.concatenate([x[..., self._head - 1 :: -1], -x[..., self._head :]])

    def _reflect_back(self, x: Array) -> Array:
        """J⁻¹x."""
        return self._reflect(x)

    def _square(self, x: Array) -> Array:
        return xp.dot(x, self._reflect(x))

    def _log_size(self, x: Array) -> Array:
        return self.log_polynomial(x)

    def _polynomial(self, x: Array) -> Array:
        return self._square(x)[..., 0]

    def _is_interior(self, x: Array) -> Array:
        return (self._square(x) > 0) & (x[..., :1] > 0)

    def _eigenvalues(self, x: Array, e: Array) -> Array:
        mean, radius, _ = self._frame(e).decompose(x)
        return xp.concatenate([mean - radius, mean + radius])

    def _frame(self, e: Array) -> LorentzFrame:
        return LorentzFrame(self, e, self._square(e))

    def _gradient_cost(self) -> float:
        return 400.0 * self.dim


class _SelfDualQuadric(Lorentz):
    """J is a reflection in an axis, and the cone is its own dual."""

    _block = SecondOrderBlock


class SecondOrder(_SelfDualQuadric):
    """The vectors (t, u) of n entries in all with t ≥ ‖u‖.

    >>> SecondOrder(3).eigenvalues([6.0, 3.0, 4.0])
    array([ 1., 11.])
    """

    _head = 1


class RotatedSecondOrder(_SelfDualQuadric):
    """The vectors (s, t, u) of n entries in all with 2st ≥ ‖u‖² and s, t ≥ 0.

    >>> float(RotatedSecondOrder(3).polynomial([1.0, 2.0, 2.0]))
    0.0
    """

    _head = 2
