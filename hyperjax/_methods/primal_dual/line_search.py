"""How far a step goes."""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._methods.primal_dual.newton import Direction, Point
from hyperjax._methods.primal_dual.system import Iterate
from hyperjax._platform.loops import select, while_loop

# The share of the way to the boundary that a step goes: the more, the longer it is.
_TIMID, _BOLD = 0.9, 0.99
# The neighbourhood of the central path: a general block's products stay above this share of μ.
_LEAST_PRODUCT = 0.01
# A step that leaves it is shortened by this factor, then by its square, and so on.
_SHORTER, _MOST_TRIALS = 0.8, 6


def _least_product(cone: StackedCone, v: Iterate) -> Array:
    return _LEAST_PRODUCT * cone.general_weight * v.mu(cone)


def visit(cone: StackedCone, v: Iterate, before: Point) -> tuple[Point, Array]:
    """The point at v, and whether it is in the neighbourhood."""
    least = _least_product(cone, v)
    found = cone.over(
        lambda block, s, z, old: block.unconfirmed_pair(s, z, least, old), v.s, v.z, before.pairs
    )
    return Point(v, [pair for pair, _ in found]), xp.every(join(inside for _, inside in found))


def is_dual_feasible(cone: StackedCone, point: Point) -> Array:
    """Whether the z of a point in the neighbourhood is, whatever the rounding of p."""
    if cone.standard:
        return np.True_
    least = _least_product(cone, point.v)
    found = cone.over(lambda block, z, pair: block.confirms(z, least, pair), point.v.z, point.pairs)
    return xp.every(join(found))


def along(v: Iterate, change: Iterate, length: Array) -> Iterate:
    return Iterate(*(old + length * own for old, own in zip(v, change, strict=True)))


def move(cone: StackedCone, point: Point, direction: Direction) -> tuple[Point, Array]:
    """The next point, and the step's length. That is 0 if no trial was in the neighbourhood."""
    share = _TIMID + (_BOLD - _TIMID) / xp.maximum(direction.inverse_step, 1)
    longest = 1 / xp.maximum(direction.inverse_step / share, 1)
    if cone.standard:
        return point._replace(v=along(point.v, direction.change, longest)), longest

    def attempt(carry: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        length = carry[2] * _SHORTER ** carry[3].astype(longest.dtype)
        return *visit(cone, along(point.v, direction.change, length), point), length, carry[3] + 1

    new, inside, length, _ = while_loop(
        lambda carry: ~carry[1] & (carry[3] < _MOST_TRIALS) & xp.isfinite(longest),
        attempt,
        (point, np.False_, longest, np.int32(0)),
    )
    return select(inside, new, point), length * inside
