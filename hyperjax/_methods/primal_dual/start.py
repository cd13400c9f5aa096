"""The first iterate."""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, all_finite
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.block import Block
from hyperjax._methods.primal_dual.line_search import along, visit
from hyperjax._methods.primal_dual.newton import Point, residuals
from hyperjax._methods.primal_dual.system import Iterate
from hyperjax._platform.loops import select, while_loop
from hyperjax._prepare.program import Program
from hyperjax._prepare.task import Task


def central(task: Task, x: Array, s: Array, mu: Array = 1.0) -> Point:
    """The point of the central path with this slack and μ."""
    one, cone = xp.full((), 1, s), task.program.cone
    found = cone.over(lambda block, s, weight: block.central(s, weight * mu), s, cone.weights)
    z, pairs = zip(*found, strict=True)
    return Point(Iterate(x, xp.zeros_like(task.program.b), s, join(z), one, mu * one), list(pairs))


def may_need_a_large_start(program: Program) -> bool:
    """Whether it is an LMI in standard cones.

    Its dual has all the equalities, and these often leave that no interior. Then the good slacks
    are huge, and from a small one τ falls as fast as μ. But where the set of optima is unbounded,
    a large start sends x so far that rounding ends the solve. So it comes second.
    """
    has_matrix = any(stack.block.semidefinite for stack in program.cone.stacks)
    return has_matrix and program.cone.standard and program.P is None and not program.b.size


def cold(task: Task, large: Array) -> Point:
    """For standard cones: their direction, or if `large` 1,300 times that, with μ = 1."""
    program, one = task.program, xp.full((), 1, task.direction)
    size = xp.where(large, xp.eps(one) ** -0.2, one) if may_need_a_large_start(program) else one
    x, y = xp.zeros_like(program.c), xp.zeros_like(program.b)
    v = Iterate(x, y, size * task.direction, program.cone.trace() / size, one, one)
    return Point(v, [None] * len(program.cone.stacks))


def warm(task: Task, unit: Point, x: Array, y: Array, z: Array) -> Point:
    """The earlier solution, moved towards the `unit` start by as much as the data have changed.

    With a general block it moves on until it is in the neighbourhood of the central path.
    """
    program, cone, (x, y, z) = task.program, task.program.cone, task.units.scaled(x, y, z)

    def least(block: Block, s: Array, z: Array, e: Array) -> Array:
        return xp.minimum(block.smallest(s, e), block.smallest(z, e) if block.standard else 0.0)

    s = program.slack(x)
    outside = xp.maximum(-xp.lowest(join(cone.over(least, s, z, task.direction))), 0)
    earlier = Iterate(x, y, s + outside * unit.v.s, z + outside * unit.v.z, unit.v.tau, 0 * outside)
    misfits = [*map(xp.largest, residuals(program, earlier)), earlier.mu(cone)]
    change = along(unit.v, earlier, -1.0)

    def attempt(carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        mixed = along(earlier, change, carry[2])
        point, inside = visit(cone, mixed._replace(kappa=mixed.s @ mixed.z / cone.parameter), unit)
        return point, inside & all_finite(point.v), 10 * carry[2]

    share = xp.clip(xp.highest(*misfits), task.settings.aim, 1)
    start = (unit, np.False_, share)
    point, inside, _ = while_loop(lambda c: ~c[1] & (c[2] < 1), attempt, start)
    return select(inside, point, unit)
