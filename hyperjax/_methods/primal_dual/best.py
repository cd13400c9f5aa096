"""Check an iterate, and keep it if it is the best."""

from typing import NamedTuple

import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array
from hyperjax._backend.loops import select, when
from hyperjax._backend.xp import join
from hyperjax._blocks.base import Block
from hyperjax._certify import optimum
from hyperjax._methods.primal_dual.line_search import is_dual_feasible
from hyperjax._methods.primal_dual.newton import Point
from hyperjax._methods.stage import Progress
from hyperjax._prepare.box import box_of
from hyperjax._prepare.task import Task


class Checked(NamedTuple):
    """An iterate over τ, with its errors."""

    x: Array
    y: Array
    z: Array
    shift: Array
    feasible: Array  # whether it is strictly so
    errors: optimum.Errors


class Best(NamedTuple):
    """What is known of the point in `Progress`."""

    merit: Array
    feasible: Array


def check(task: Task, point: Point, old: Progress, clipped: Array) -> Checked:
    """If `clipped`, the x of a linear program is held to its bounds."""
    program, (v, pairs) = task.program, point
    x, y, z = v.x / v.tau, v.y / v.tau, v.z / v.tau * task.units.live_rows
    if program.cone.polyhedral:
        x = when(clipped, lambda: xp.clip(x, *box_of(program)), x)

    def own(block: Block, slack: Array, s: Array, pair: object) -> Array:
        return block.excess(slack, s, v.tau, pair)

    excess = join(program.cone.over(own, program.slack(x), v.s, pairs))
    tolerance = optimum.residual_tolerance(task.settings.tol)
    dual = optimum.dual_shortfall(task, x, y, z)
    dual = select(is_dual_feasible(program.cone, point), dual, np.inf * v.tau)
    if program.P is None:  # duals that rounding has spoilt give way to those in hand
        spoilt = xp.isfinite(old.bound) & ~(dual <= tolerance)
        y, z, dual = select(spoilt, (old.y, old.z, xp.zeros_like(dual)), (y, z, dual))
    errors = optimum.assess(task, x, excess, y, z, dual)
    feasible = xp.every(excess == 0) & (errors.primal <= tolerance)
    y, z, bound = select(
        errors.dual <= tolerance, (y, z, errors.bound), (np.nan * y, np.nan * z, -np.inf)
    )
    return Checked(x, y, z, optimum.shift_for(task, excess), feasible, errors._replace(bound=bound))


def keep(
    task: Task, old: Progress, best: Best, new: Checked, merit: Array, hurried: Array
) -> tuple[Progress, Best, Array]:
    """Also whether `new` was taken. `merit` measures it against the goal of the moment."""
    certified = new.errors.merit(task) <= 1
    better = (merit < best.merit) | (new.errors.remaining(task) <= 1)
    better |= (
        new.feasible & best.feasible & (task.value(new.x) < task.value(old.x)) & ~old.certified
    )
    # Feasibility comes first among certified points, when a limit is near, from an e, and on
    # a general cone.
    general = not task.program.cone.standard
    first = hurried | (certified & old.certified) | old.has_e | (~certified & general)
    better = xp.where(first & (new.feasible != best.feasible), new.feasible, better)
    better &= certified | ~old.certified
    offer = old._replace(
        x=new.x, shift=new.shift, y=new.y, z=new.z, bound=new.errors.bound, certified=certified
    )
    return *select(better, (offer, Best(merit, new.feasible)), (old, best)), better
