"""Exact feasibility: an interior point where one is cheap, and the paper's radial projection."""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._arrays.xp import join
from hyperjax._certify import optimum
from hyperjax._methods.splitting.system import SplittingSystem
from hyperjax._platform.loops import each, repeat, while_loop
from hyperjax._prepare.task import Task

# Depths are tried at this many powers of this base, those nearest to 1 first.
_TRIALS, _BASE = 11, 4.0


def find_interior(task: Task, system: SplittingSystem) -> Array:
    """The x whose slack is nearest to t·direction, for a t at which it is well inside; or NaN.

    That x is affine in t, so all trials share two solves. `system` must have no P.
    """
    program, mu, direction = task.program, system.mu, task.direction

    def least_squares(sides: tuple[Array, Array]) -> tuple[Array, Array]:
        def correct(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, y, image = carry
            top = program.G.T @ (sides[0] - image) / mu[0] - program.A.T @ y
            dx, dy = system.solve(mu, top, sides[1] - program.A @ x)
            return x + dx, y + dy, program.G @ (x + dx)

        zeros = tuple(map(xp.zeros_like, (program.c, program.b, program.h)))
        return repeat(2, correct, zeros)[::2]

    sides = xp.stack([program.h, -direction]), xp.stack([program.b, 0 * program.b])
    points, images = each(lambda *own: least_squares(own), *sides, in_turn=True)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count = carry[0]
        t = _BASE ** ((count + 1) // 2 * (1 - 2 * (count % 2))).astype(mu.dtype)
        lowered = program.h - images[0] - t * images[1] - t / _BASE * direction
        inside = program.cone.over(lambda block, s: block.contains(s), lowered)
        return count + 1, t, xp.every(join(inside))

    start = (np.int32(0), mu[0], np.False_)
    _, t, found = while_loop(lambda c: ~c[2] & (c[0] < _TRIALS), attempt, start)
    e = points[0] + t * points[1]
    return xp.where(found & program.meets_equalities(e), e, np.nan)


def pulled_inside(task: Task, e: Array, x: Array) -> Array:
    """The point nearest to x on the way from e that is inside, with room for rounding."""
    program, eps = task.program, xp.eps(x)
    smallest = program.cone.smallest(program.slack(x), program.slack(e))
    spare = optimum.gap_allowed(task, x, task.settings.tol) / abs(task.value(e) - task.value(x))
    inset = xp.clip(xp.nan_to_num(spare) / 100, eps**0.8, eps**0.5)
    return e + (x - e) / xp.maximum(1 - smallest + inset, 1)
