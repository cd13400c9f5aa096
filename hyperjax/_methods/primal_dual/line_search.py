"""How far a step goes along its direction.

On standard cones (orthant, second-order and PSD) it goes most of the way to the boundary.
With any other, *general*, block it must also end in the *neighbourhood* of the central path: the
block's products of s and z, which play the part of an LP's sᵢzᵢ, stay above a share of μ. That is
also what shows z to be in the block's dual cone.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._methods.primal_dual.newton import Direction, Point
from hyperjax._methods.primal_dual.system import Iterate
from hyperjax._platform.loops import select, while_loop

# The share of the way to the boundary that a very short step goes. Short steps must stay further
# from it than long ones, or an ill-posed SDP such as SDPLIB's hinf3 is not solved.
_SHORT_STEP_SHARE = 0.9
# The same share for a full step. Steps in between interpolate.
_FULL_STEP_SHARE = 0.99
# In the neighbourhood, a general block's products are above this share of μ.
_LEAST_PRODUCT = 0.01
# A step that leaves the neighbourhood is shortened by this factor, then by its square, and so on.
_BACKTRACKING = 0.8
# Each trial evaluates every block anew. The last is about a thirtieth as long as the first.
_MOST_TRIALS = 6


class _StepTrial(NamedTuple):
    point: Point
    is_inside: Flag  # the neighbourhood
    length: Scalar
    count: Scalar  # of the trials so far


def _least_product(cone: StackedCone, iterate: Iterate) -> Scalar:
    return _LEAST_PRODUCT * cone.general_weight * iterate.mu(cone)


def point_at(cone: StackedCone, iterate: Iterate, nearby: Point) -> tuple[Point, Flag]:
    """Return the iterate with its blocks' pairs, and whether it is in the neighbourhood.

    A block may start from its pair at the point `nearby`. The test takes the derivatives of p on
    trust, which is enough to steer by. A certificate needs `is_dual_feasible` too.
    """
    least = _least_product(cone, iterate)
    tests = cone.over(
        lambda block, s, z, old_pair: block.unconfirmed_pair(s, z, least, old_pair),
        iterate.s,
        iterate.z,
        nearby.pairs,
    )
    point = Point(iterate, [pair for pair, _ in tests])
    return point, xp.every(join(is_inside for _, is_inside in tests))


def is_dual_feasible(cone: StackedCone, point: Point) -> Flag:
    """Whether a point of the neighbourhood has its z in the dual cone, whatever p's rounding."""
    if cone.standard:
        return np.True_
    least = _least_product(cone, point.iterate)
    confirmed = cone.over(
        lambda block, z, pair: block.confirms(z, least, pair), point.iterate.z, point.pairs
    )
    return xp.every(join(confirmed))


def along(iterate: Iterate, change: Iterate, length: Scalar) -> Iterate:
    """Return iterate + length·change."""
    return Iterate(*(old + length * delta for old, delta in zip(iterate, change, strict=True)))


def move(cone: StackedCone, point: Point, direction: Direction) -> tuple[Point, Scalar]:
    """Return the next point and the step's length, which is at most 1.

    If no trial is in the neighbourhood, the point stays where it is and the length is 0.
    """
    share = _SHORT_STEP_SHARE + (_FULL_STEP_SHARE - _SHORT_STEP_SHARE) / xp.maximum(
        direction.inverse_step, 1
    )
    longest = 1 / xp.maximum(direction.inverse_step / share, 1)
    if cone.standard:
        return point._replace(iterate=along(point.iterate, direction.change, longest)), longest

    def try_next(trial: _StepTrial) -> _StepTrial:
        length = trial.length * _BACKTRACKING ** trial.count.astype(longest.dtype)
        moved, is_inside = point_at(cone, along(point.iterate, direction.change, length), point)
        return _StepTrial(moved, is_inside, length, trial.count + 1)

    def unfinished(trial: _StepTrial) -> Flag:
        return ~trial.is_inside & (trial.count < _MOST_TRIALS) & xp.isfinite(longest)

    start = _StepTrial(point=point, is_inside=np.False_, length=longest, count=np.int32(0))
    last = while_loop(unfinished, try_next, start)
    return select(last.is_inside, last.point, point), last.length * last.is_inside
