"""The first iterate."""

import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array, all_finite
from hyperjax._backend.loops import select, while_loop
from hyperjax._backend.xp import join
from hyperjax._blocks.base import Block
from hyperjax._blocks.matrix import Matrix
from hyperjax._methods.primal_dual.line_search import along, visit
from hyperjax._methods.primal_dual.newton import Point, residuals
from hyperjax._methods.primal_dual.system import Iterate
from hyperjax._prepare.task import Task


def central(task: Task, x: Array, s: Array, mu: Array = 1.0) -> Point:
    """The point of the central path with this slack and μ."""
    one, cone = xp.full((), 1, s), task.program.cone
    found = cone.over(lambda block, s, weight: block.central(s, weight * mu), s, cone.weights)
    z, pairs = zip(*found, strict=True)
    return Point(Iterate(x, xp.zeros_like(task.program.b), s, join(z), one, mu * one), list(pairs))


def cold(task: Task, seeking: Array) -> Point:
    """For standard cones. An LMI that is `seeking` its optimum starts with a large slack.

    Its dual has all the equalities, and these often leave that no interior. Then the good slacks
    are huge, and from a small one τ would fall as fast as μ. A sound LMI pays a few steps,
    unless a multiple of the identity shows that its dual has an interior. The cliques of a
    decomposition hide that multiple, so they start small.
    """
    program, one = task.program, xp.full((), 1, task.direction)
    has_matrix = any(isinstance(stack.block, Matrix) for stack in program.cone.stacks)
    is_lmi = has_matrix and program.P is None and not program.b.size
    trace, size, eps = program.cone.trace(), one, xp.eps(one)
    if is_lmi and not task.settings.on_cliques:
        image = program.G.T @ trace
        multiple = -(program.c @ image) / (image @ image)
        missed = xp.largest(program.c + multiple * image) / xp.largest(program.c)
        size = xp.where(seeking & ~((multiple > 0) & (missed < eps**0.5)), eps**-0.2, one)
    x, y = xp.zeros_like(program.c), xp.zeros_like(program.b)
    v = Iterate(x, y, size * task.direction, trace / size, one, one)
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
