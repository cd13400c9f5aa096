"""The second-order cone, plain and rotated: p(x) = x·Jx for a reflection J."""

import math

import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, namespace, record
from hyperjax._cones.base import Cone, whole_number
from hyperjax._cones.face import Face, inset, rounding
from hyperjax._cones.lorentz_frame import LorentzFrame, lorentz_scaling
from hyperjax._cones.scaling import Scaling

# A ray's entries whose squares are within this many δ of the head's are lost in its rounding.
_SLIVER = 1e3


class Lorentz(Cone):
    """Unless overridden, J reverses the first `_head` entries and negates the rest."""

    degree = 2
    _invertible = _closed = True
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
        return jnp.log(self._square(x))

    def _reflect(self, x: Array) -> Array:
        return jnp.concatenate([x[: self._head][::-1], -x[self._head :]])

    def _square(self, x: Array) -> Array:
        return jnp.sum(x * self._reflect(x))

    def _polynomial(self, x: Array) -> Array:
        return self._square(x)

    def _is_interior(self, x: Array) -> Array:
        return (self._square(x) > 0) & (x[0] > 0)

    def _eigenvalues(self, x: Array, e: Array) -> Array:
        mean, radius, _ = self._frame(e).decompose(x)
        return jnp.stack([mean - radius, mean + radius])

    def _frame(self, e: Array) -> LorentzFrame:
        return LorentzFrame(self, e, self._square(e))

    def _hessian_cost(self) -> float:
        return 60.0 * self.dim

    def _gradient_cost(self) -> float:
        return 400.0 * self.dim


class _Circular(Lorentz):
    """J is a reflection in an axis, and the cone is its own dual."""

    _standard = _isotropic = True
    _split_rank = 2

    def _axis(self, like: Array) -> Array:
        return jnp.asarray(self.direction / math.sqrt(self._head), like.dtype)

    def _scaling(self, s: Array, z: Array) -> Scaling:
        return lorentz_scaling(self, s, z)

    def _boost(self, s: Array, z: Array) -> Array:
        """Factors that bring a rotated cone's two heads to one size, so that neither drowns."""
        if self._head == 1:
            return jnp.ones_like(s)
        factor = (s[1] * z[0] / (s[0] * z[1])) ** 0.25
        return jnp.concatenate([jnp.stack([factor, 1 / factor]), jnp.ones_like(s[2:])])

    def _depths(self, blocks: Array) -> Array:
        head, tail = blocks[:, : self._head], blocks[:, self._head :]
        mean = head.mean(axis=1)
        spread = ((head - mean[:, None]) ** 2).sum(axis=1) + (tail**2).sum(axis=1)
        return mean - namespace(blocks).sqrt(spread / self._head)

    def _face(self, v: Array, floor: Array, cut: Array) -> Face:
        head, tail = v[: self._head], v[self._head :]
        head = jnp.where(head > floor, head, 0)
        size = jnp.prod(head) ** (1 / self._head)
        scale = jnp.concatenate([head, size * (jnp.abs(tail) > cut * size)])
        # In these units the head is all ones, and a tail of length `edge` is on the boundary.
        rest = jnp.where(scale > 0, v / scale, 0).at[: self._head].set(0)
        length, edge = jnp.linalg.norm(rest), math.sqrt(self._head)
        flat = length > (1 - cut) * edge
        rest *= jnp.where(flat, (1 - inset(v)) * edge / length, 1)
        normal = flat * (self._axis(v) - rest / edge) / math.sqrt(2)
        return _CircularFace(scale * (self.direction + rest).astype(v.dtype), scale, normal)

    def _holds(self, v: Array, noise: Array) -> Array:
        size = jnp.max(jnp.abs(v))
        raised = v.at[: self._head].add(4 * noise[: self._head]) / jnp.where(size > 0, size, 1)
        return jnp.all(raised[: self._head] >= 0) & (self._square(raised) >= 0)


@record
class _CircularFace(Face):
    normal: Array  # zero inside the cone

    def tangent(self, move: Array) -> Array:
        return move - self.normal * (self.normal @ move)


class SecondOrder(_Circular):
    """The vectors (t, u) of n entries in all with t ≥ ‖u‖.

    >>> SecondOrder(3).eigenvalues([6.0, 3.0, 4.0])
    array([ 1., 11.])
    """

    _head = 1

    def _holds(self, v: Array, noise: Array) -> Array:
        """A square is modelled as (t + 1, t − 1, 2y), where rounding in t can hide all of y²."""
        tail = jnp.abs(v).at[0].set(0)
        others = jnp.linalg.norm(tail.at[jnp.argmax(tail)].set(0))
        sliver = (others > 0) & (others < math.sqrt(_SLIVER * rounding(v)) * v[0])
        on_edge = v[0] - jnp.max(tail) < _SLIVER * rounding(v) * v[0]
        return super()._holds(v, noise) & ~(sliver & on_edge)


class RotatedSecondOrder(_Circular):
    """The vectors (s, t, u) of n entries in all with 2st ≥ ‖u‖² and s, t ≥ 0.

    >>> float(RotatedSecondOrder(3).polynomial([1.0, 2.0, 2.0]))
    0.0
    """

    _head = 2
