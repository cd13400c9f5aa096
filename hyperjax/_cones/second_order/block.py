"""The block of a second-order cone, plain or rotated."""

import math

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.face import Face, inset, rounding
from hyperjax._cones.interface.scaling import Scaling
from hyperjax._cones.second_order.frame import (
    CircularFrame,
    QuadraticCone,
    circular_frame,
    lorentz_scaling,
)

# A ray's entries whose squares are within this many δ of the head's are lost in its rounding.
_SLIVER = 1e3


@record
class SecondOrderBlock(Block):
    cone: QuadraticCone

    standard = closed_form = True
    split_rank = 2

    def log_p(self, x: Array) -> Array:
        return xp.log(self.cone._square(x))

    def frame(self, e: Array) -> CircularFrame:
        return circular_frame(self.cone, e, self.cone._square(e))

    def scaling(self, s: Array, z: Array, pair: None) -> Scaling:
        return lorentz_scaling(self.cone, s, z)

    def contains(self, s: Array) -> Array:
        return self.cone._is_interior(s)

    def _costs(self) -> Costs:
        return self._usual_costs(hessian=60.0 * self.dim)

    def _halves(self, v: Array) -> tuple[Array, Array]:
        return v[..., : self.cone._head], v[..., self.cone._head :]

    @property
    def _axis(self) -> Array:
        return self.direction / math.sqrt(self.cone._head)

    def depths(self, s: Array) -> Array:
        head, tail = self._halves(s)
        mean = head.mean(axis=-1, keepdims=True)
        return mean - xp.sqrt((xp.total((head - mean) ** 2) + xp.dot(tail, tail)) / self.cone._head)

    def eased(self, s: Array, room: Array) -> Array:
        (head, tail), (above, beside) = self._halves(s), self._halves(room)
        return xp.concatenate([head + above, tail - xp.clip(tail, -beside, beside)])

    def parts(self, v: Array) -> tuple[Array, Array, None]:
        axis = self._axis
        rest = v - (height := xp.dot(v, axis)) * axis
        flat = (square := xp.dot(rest, rest)) == 0
        divisor = xp.sqrt(xp.where(flat, 1, square))
        radius, outward = xp.where(flat, 0, divisor), rest / divisor

        def nearest(sign: int) -> Array:
            edge = xp.maximum(sign * height + radius, 0) / 2 * (axis + sign * outward)
            return xp.where(sign * height >= radius, sign * v, edge)

        return nearest(1), nearest(-1), None

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        head, tail = self._halves(v)
        head = xp.where(head > floor, head, 0)
        size = head.prod(axis=-1, keepdims=True) ** (1 / self.cone._head)
        scale = xp.concatenate([head, size * (abs(tail) > cut * size)])
        # In these units the head is all ones, and a tail of length `edge` is on the boundary.
        rest = xp.where((scale > 0) & (self.direction == 0), v / scale, 0)
        length, edge = xp.norm(rest), math.sqrt(self.cone._head)
        flat = length > (1 - cut) * edge
        rest = rest * xp.where(flat, (1 - inset(v)) * edge / length, 1)
        normal = flat * (self._axis - rest / edge) / math.sqrt(2)
        return _CircularFace(scale * (self.direction + rest), scale, normal)

    def holds(self, v: Array, noise: Array) -> Array:
        size = xp.positive_or(abs(v).max(axis=-1, keepdims=True), 1)
        raised = (v + 4 * noise * self.direction) / size
        upright = (self._halves(raised)[0] >= 0).all(axis=-1, keepdims=True)
        inside = upright & (self.cone._square(raised) >= 0)
        return inside & ~_hides_a_square(v) if self.cone._head == 1 and self.dim > 1 else inside


def _hides_a_square(v: Array) -> Array:
    """A square is modelled as (t + 1, t − 1, 2y), where rounding in t can hide all of y²."""
    head, tail = v[..., :1], abs(v[..., 1:])
    is_top = xp.arange(tail.shape[-1], v) == tail.argmax(axis=-1, keepdims=True)
    others = xp.norm(xp.where(is_top, 0, tail))
    sliver = (others > 0) & (others < math.sqrt(_SLIVER * rounding(v)) * head)
    return sliver & (head - tail.max(axis=-1, keepdims=True) < _SLIVER * rounding(v) * head)


@record
class _CircularFace(Face):
    normal: Array  # zero inside the cone

    def tangent(self, move: Array) -> Array:
        return move - self.normal * xp.dot(self.normal, move)
