"""Exact feasibility for the splitting, whose iterates meet the constraints only in the limit.

Given a strictly feasible point e, the paper's *radial projection* moves an iterate towards e until
it is in the cone. If the user gave no e, `find_interior` makes one cheap attempt to find one.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._arrays.xp import join
from hyperjax._certify import optimum
from hyperjax._methods.splitting.system import SplittingSystem
from hyperjax._platform.loops import each, repeat, while_loop
from hyperjax._prepare.task import Task

# The depths t that are tried are powers of this. A slack is well inside if its λ_min > t / this.
_BASE = 4.0
# So many depths reach from 1/1024 to 1024. Each costs a test of membership of the cone.
_DEPTHS = 11
# The factors give about half of the digits, so a solve is followed by one refinement.
_SOLVES = 2
# Stopping short of the boundary may cost the gap allowed over this.
_GAP_DIVISOR = 100
# But the share of the way that is left out is at least this power of the precision, for rounding,
_LEAST_INSET_POWER = 0.8
# and at most this one.
_MOST_INSET_POWER = 0.5


class _SlackFit(NamedTuple):
    x: Vector
    y: Vector
    image: Vector  # G x


class _DepthTrial(NamedTuple):
    count: Scalar
    depth: Scalar
    is_inside: Flag


def find_interior(task: Task, system: SplittingSystem) -> Vector:
    """Return an e, or NaN: the x whose slack is nearest to t·direction, if that is well inside.

    The *direction* is the cone's natural interior point, and several depths t are tried. That x is
    affine in t, so all trials share two least-squares problems. `system` must have no P.
    """
    program, direction = task.program, task.direction
    mu = system.mu

    def least_squares(h: Vector, b: Vector) -> tuple[Vector, Vector]:
        """Return the x with A x = b that minimises ‖h − G x‖, and its G x."""

        def refine(_: int, fit: _SlackFit) -> _SlackFit:
            top = program.G.T @ (h - fit.image) / mu[0] - program.A.T @ fit.y
            dx, dy = system.solve(mu, top, b - program.A @ fit.x)
            return _SlackFit(fit.x + dx, fit.y + dy, program.G @ (fit.x + dx))

        zeros = _SlackFit(*map(xp.zeros_like, (program.c, program.b, program.h)))
        fit = repeat(_SOLVES, refine, zeros)
        return fit.x, fit.image

    # The x for a depth t is points[0] + t·points[1].
    cone_sides = xp.stack([program.h, -direction])
    equality_sides = xp.stack([program.b, 0 * program.b])
    points, images = each(least_squares, cone_sides, equality_sides, in_turn=True)

    def try_next(trial: _DepthTrial) -> _DepthTrial:
        exponent = (trial.count + 1) // 2 * (1 - 2 * (trial.count % 2))  # 0, −1, 1, −2, 2, …
        t = _BASE ** exponent.astype(mu.dtype)
        lowered_slack = program.h - images[0] - t * images[1] - t / _BASE * direction
        is_inside = program.cone.over(lambda block, s: block.contains(s), lowered_slack)
        return _DepthTrial(trial.count + 1, t, xp.every(join(is_inside)))

    def unfinished(trial: _DepthTrial) -> Flag:
        return ~trial.is_inside & (trial.count < _DEPTHS)

    start = _DepthTrial(count=np.int32(0), depth=mu[0], is_inside=np.False_)  # any depth will do
    last = while_loop(unfinished, try_next, start)
    e = points[0] + last.depth * points[1]
    return xp.where(last.is_inside & program.meets_equalities(e), e, np.nan)


def pulled_inside(task: Task, e: Vector, x: Vector) -> Vector:
    """Return the point nearest to x, on the way from e, that is inside with room for rounding.

    If x has the least eigenvalue λ relative to e, the boundary is at the share 1/(1 − λ) of the
    way. Stopping a further share `inset` short costs that share of the objectives' difference.
    """
    program = task.program
    eps = xp.eps(x)
    smallest = program.cone.smallest(program.slack(x), program.slack(e))
    allowed = optimum.gap_allowed(task, x, task.settings.tol)
    affordable = xp.nan_to_num(allowed / abs(task.value(e) - task.value(x))) / _GAP_DIVISOR
    inset = xp.clip(affordable, eps**_LEAST_INSET_POWER, eps**_MOST_INSET_POWER)
    return e + (x - e) / xp.maximum(1 - smallest + inset, 1)
