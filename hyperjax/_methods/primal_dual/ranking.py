"""An iterate as a point of the program, and how it ranks beside the best so far."""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._arrays.xp import join
from hyperjax._certify import optimum
from hyperjax._cones.interface.block import Block
from hyperjax._methods import best
from hyperjax._methods.best import Checked
from hyperjax._methods.primal_dual.line_search import is_dual_feasible
from hyperjax._methods.primal_dual.newton import Point
from hyperjax._methods.stage import Progress
from hyperjax._platform.loops import select, when
from hyperjax._prepare.box import box_of
from hyperjax._prepare.task import Task


class Best(NamedTuple):
    """What is known of the point in `Progress`."""

    merit: Array
    feasible: Array


def check(task: Task, point: Point, clipped: Array) -> Checked:
    """If `clipped`, the x of a linear program is held to its bounds."""
    program, (v, pairs) = task.program, point
    x, y, z = v.x / v.tau, v.y / v.tau, v.z / v.tau * task.units.live_rows
    if program.cone.polyhedral:
        x = when(clipped, lambda: xp.clip(x, *box_of(program)), x)

    def own(block: Block, slack: Array, s: Array, pair: object) -> Array:
        return block.excess(slack, s, v.tau, pair)

    excess = join(program.cone.over(own, program.slack(x), v.s, pairs))
    dual = optimum.dual_shortfall(task, x, y, z)
    dual = select(is_dual_feasible(program.cone, point), dual, np.inf * v.tau)
    return best.check(task, x, excess, y, z, dual)


def keep(
    task: Task, old: Progress, held: Best, new: Checked, merit: Array, hurried: Array
) -> tuple[Progress, Best, Array]:
    """Also whether `new` was taken. `merit` measures it against the goal of the moment."""
    better = (merit < held.merit) | (new.errors.remaining(task) <= 1)
    # Feasibility comes first among certified points, when a limit is near, from an e, and on
    # a general cone.
    general = not task.program.cone.standard
    first = hurried | (new.certified & old.certified) | old.has_e | (~new.certified & general)
    better = xp.where(first & (new.feasible != held.feasible), new.feasible, better)
    progress, taken = best.keep(old, new, better)
    return progress, select(taken, Best(merit, new.feasible), held), taken
