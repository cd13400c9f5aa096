"""The block of a second-order cone, plain or rotated.

A vector has a *head* and a *tail* u. The plain cone has the head t, and p = t² − ‖u‖². The rotated
one has the head (s, t), and p = 2st − ‖u‖². The direction is 1 on the head and 0 on the tail. Both
cones are circular about it, with a half-angle of 45°.

`interface/oracles.py` says what each method must return. δ is the relative `rounding` for which a
ray must be exact.
"""

import math

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Mask, Scalar, Vector, record
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.face import Face, inset, rounding
from hyperjax._cones.interface.scaling import Scaling
from hyperjax._cones.second_order.frame import CircularFrame, QuadraticCone, circular_frame
from hyperjax._cones.second_order.scaling import lorentz_scaling

# A ray's entries whose squares are below this many δ times the head's are lost in its rounding.
_HIDDEN_ROUNDINGS = 1e3
# `holds` raises the head by this many times its noise, which covers the noise of the tail too.
_HEAD_NOISE_FACTOR = 4


@record
class SecondOrderBlock(Block):
    cone: QuadraticCone

    standard = closed_form = True
    split_rank = 2

    def log_p(self, x: Vector) -> Scalar:
        return xp.log(self.cone._square(x))

    def frame(self, e: Vector) -> CircularFrame:
        return circular_frame(self.cone, e, self.cone._square(e))

    def scaling(self, s: Vector, z: Vector, pair: None) -> Scaling:
        return lorentz_scaling(self.cone, s, z)

    def contains(self, s: Vector) -> Mask:
        return self.cone._is_interior(s)

    def _costs(self) -> Costs:
        return self._usual_costs(hessian=60.0 * self.dim)

    def _head_and_tail(self, v: Vector) -> tuple[Vector, Vector]:
        return v[..., : self.cone._head_size], v[..., self.cone._head_size :]

    @property
    def _axis(self) -> Vector:
        """The direction, scaled to a length of 1."""
        return self.direction / math.sqrt(self.cone._head_size)

    def depths(self, s: Vector) -> Scalar:
        """Return λ_min: the height along the axis less the distance from it, over ‖direction‖."""
        head, tail = self._head_and_tail(s)
        mean = head.mean(axis=-1, keepdims=True)
        squared_distance = xp.total((head - mean) ** 2) + xp.dot(tail, tail)
        return mean - xp.sqrt(squared_distance / self.cone._head_size)

    def eased(self, s: Vector, room: Vector) -> Vector:
        """Return s with its head raised and its tail shrunk, each entry by at most its `room`."""
        head, tail = self._head_and_tail(s)
        head_room, tail_room = self._head_and_tail(room)
        return xp.concatenate([head + head_room, tail - xp.clip(tail, -tail_room, tail_room)])

    def parts(self, v: Vector) -> tuple[Vector, Vector, None]:
        """Return the projections of v and of −v. They are cheap, so no spectrum is kept."""
        axis = self._axis
        height = xp.dot(v, axis)
        radial = v - height * axis
        square = xp.dot(radial, radial)
        # On the axis the root is taken of 1, so that neither it nor its derivative gives NaN.
        on_axis = square == 0
        divisor = xp.sqrt(xp.where(on_axis, 1, square))
        radius = xp.where(on_axis, 0, divisor)
        outward = radial / divisor

        def projection(sign: int) -> Vector:
            on_boundary = xp.maximum(sign * height + radius, 0) / 2 * (axis + sign * outward)
            return xp.where(sign * height >= radius, sign * v, on_boundary)

        return projection(1), projection(-1), None

    def face(self, v: Vector, floor: Scalar, cut: Scalar) -> Face:
        """Return the face of the cone that v nearly lies on.

        Entries of the head that are at most `floor` become zero, and so do those of the tail that
        are at most `cut` times the head's geometric mean. If v is then within `cut` of the
        boundary, it is put just inside, and moves must keep to the tangent plane there.
        """
        head, tail = self._head_and_tail(v)
        head = xp.where(head > floor, head, 0)
        head_mean = head.prod(axis=-1, keepdims=True) ** (1 / self.cone._head_size)
        scale = xp.concatenate([head, head_mean * (abs(tail) > cut * head_mean)])

        # In units of `scale` the head is all ones, and the boundary has a tail of this length.
        boundary_length = math.sqrt(self.cone._head_size)
        radial = xp.where((scale > 0) & (self.direction == 0), v / scale, 0)
        length = xp.norm(radial)
        on_boundary = length > (1 - cut) * boundary_length
        radial = radial * xp.where(on_boundary, (1 - inset(v)) * boundary_length / length, 1)
        normal = on_boundary * (self._axis - radial / boundary_length) / math.sqrt(2)
        return _CircularFace(scale * (self.direction + radial), scale, normal)

    def holds(self, v: Vector, noise: Vector) -> Mask:
        # Dividing by the largest entry keeps the squares in range.
        size = xp.positive_or(abs(v).max(axis=-1, keepdims=True), 1)
        raised = (v + _HEAD_NOISE_FACTOR * noise * self.direction) / size
        head, _ = self._head_and_tail(raised)
        inside = (head >= 0).all(axis=-1, keepdims=True) & (self.cone._square(raised) >= 0)
        if self.cone._head_size == 1 and self.dim > 1:
            return inside & ~_rounding_hides_a_square(v)
        return inside


def _rounding_hides_a_square(v: Vector) -> Mask:
    """Return whether a ray of the plain cone may be inside it only by rounding.

    The constraint y² ≤ t is modelled as (t + 1, t − 1, 2y). Its rays (t, t, 2y) need y = 0, but
    the rounding of t² can hide all of y². So a ray is refused if the tail's largest entry all but
    equals the head, while the other entries are tiny and not zero.
    """
    head = v[..., :1]
    tail = abs(v[..., 1:])
    is_largest = xp.arange(tail.shape[-1], v) == tail.argmax(axis=-1, keepdims=True)
    others = xp.norm(xp.where(is_largest, 0, tail))
    tolerance = _HIDDEN_ROUNDINGS * rounding(v)
    others_are_hidden = (others > 0) & (others < math.sqrt(tolerance) * head)
    return others_are_hidden & (head - tail.max(axis=-1, keepdims=True) < tolerance * head)


@record
class _CircularFace(Face):
    normal: Vector  # the boundary's unit normal, in units of `scale`; zero inside the cone

    def tangent(self, move: Vector) -> Vector:
        return move - self.normal * xp.dot(self.normal, move)
