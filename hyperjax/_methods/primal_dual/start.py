"""The first iterate: a cold one, one on the central path, or a warm one near an earlier solution.

The cone's *direction* is its natural interior point, such as the identity matrix. `cone.trace()` is
∇log p there, so the two form a point of the central path with μ = 1.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector, all_finite
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.block import Block
from hyperjax._methods.primal_dual.line_search import along, point_at
from hyperjax._methods.primal_dual.newton import Point, residuals
from hyperjax._methods.primal_dual.system import Iterate
from hyperjax._platform.loops import select, while_loop
from hyperjax._prepare.program import Program
from hyperjax._prepare.task import Task

# A large start's slack is this power of the precision times the direction: 1,300 in float64.
_LARGE_POWER = -0.2
# While a warm start is outside the neighbourhood, its share of the cold one grows by this factor.
_SHARE_GROWTH = 10


class _WarmTrial(NamedTuple):
    point: Point
    is_inside: Flag  # the neighbourhood of the central path
    next_share: Scalar  # of the way to the cold start


def central(task: Task, x: Vector, s: Vector, mu: Scalar = 1.0) -> Point:
    """Return the point with this x, slack and μ that is perfectly centred. It has τ = 1."""
    cone = task.program.cone
    one = xp.full((), 1, s)
    centred = cone.over(lambda block, s, weight: block.central(s, weight * mu), s, cone.weights)
    z, pairs = zip(*centred, strict=True)
    y = xp.zeros_like(task.program.b)
    return Point(Iterate(x=x, y=y, s=s, z=join(z), tau=one, kappa=mu * one), list(pairs))


def may_need_a_large_start(program: Program) -> bool:
    """Whether the program is a linear matrix inequality in standard cones, with no equalities.

    Its dual has all the equalities, and these often leave the dual no interior. Then the good
    slacks are huge, and from a small one τ falls as fast as μ. But where the set of optima is
    unbounded, a large start sends x so far that rounding ends the solve. So it is tried second.
    """
    has_matrix = any(stack.block.semidefinite for stack in program.cone.stacks)
    return has_matrix and program.cone.standard and program.P is None and not program.b.size


def cold(task: Task, large: Flag) -> Point:
    """Return the start for standard cones: x = 0, μ = 1, and a multiple of the direction as s."""
    program = task.program
    one = xp.full((), 1, task.direction)
    size = one
    if may_need_a_large_start(program):
        size = xp.where(large, xp.eps(one) ** _LARGE_POWER, one)
    iterate = Iterate(
        x=xp.zeros_like(program.c),
        y=xp.zeros_like(program.b),
        s=size * task.direction,
        z=program.cone.trace() / size,
        tau=one,
        kappa=one,
    )
    return Point(iterate, [None] * len(program.cone.stacks))


def warm(task: Task, cold_start: Point, x: Vector, y: Vector, z: Vector) -> Point:
    """Return a start between an earlier solution, in the user's units, and the `cold_start`.

    A solution lies on the boundary, where steps are short. So it is first raised into the cone, if
    it is outside. It then moves towards the cold start by a share as large as its residuals, which
    show how much the data have changed. With a general block that share grows until the point is
    in the neighbourhood of the central path. If it reaches 1, the cold start is used.
    """
    program, cone = task.program, task.program.cone
    x, y, z = task.units.scaled(x, y, z)
    centre = cold_start.iterate

    def least_eigenvalue(block: Block, s: Vector, z: Vector, e: Vector) -> Scalar:
        """Of s and z. Only a standard block is its own dual, and so can measure z."""
        return xp.minimum(block.smallest(s, e), block.smallest(z, e) if block.standard else 0.0)

    s = program.slack(x)
    outside = xp.maximum(-xp.lowest(join(cone.over(least_eigenvalue, s, z, task.direction))), 0)
    earlier = Iterate(
        x=x,
        y=y,
        s=s + outside * centre.s,
        z=z + outside * centre.z,
        tau=centre.tau,
        kappa=0 * outside,
    )
    misfits = [*map(xp.largest, residuals(program, earlier)), earlier.mu(cone)]
    towards_centre = along(centre, earlier, -1.0)

    def try_next(trial: _WarmTrial) -> _WarmTrial:
        mixed = along(earlier, towards_centre, trial.next_share)
        mixed = mixed._replace(kappa=mixed.s @ mixed.z / cone.parameter)  # so that τκ = μ
        point, is_inside = point_at(cone, mixed, cold_start)
        is_inside = is_inside & all_finite(point.iterate)
        return _WarmTrial(point, is_inside, _SHARE_GROWTH * trial.next_share)

    def unfinished(trial: _WarmTrial) -> Flag:
        return ~trial.is_inside & (trial.next_share < 1)

    first_share = xp.clip(xp.highest(*misfits), task.settings.aim, 1)
    last = while_loop(unfinished, try_next, _WarmTrial(cold_start, np.False_, first_share))
    return select(last.is_inside, last.point, cold_start)
