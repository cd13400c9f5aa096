"""Check an iterate as a point of the program, and rank it beside the best so far.

A point's *merit* is its largest error as a multiple of what `tol` allows, so lower is better.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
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
    """What is known of the best point. `Progress` holds the point itself."""

    merit: Scalar  # infinite until a point has been checked
    feasible: Flag  # strictly


def check(task: Task, point: Point, clips_x: Flag) -> Checked:
    """Divide the iterate by τ, and measure its errors.

    If `clips_x` and the cone is an orthant, x is first held to its bounds. `live_rows` zeroes z on
    the rows that presolve has switched off because they cannot bind.
    """
    program = task.program
    iterate, pairs = point
    tau = iterate.tau
    x = iterate.x / tau
    y = iterate.y / tau
    z = iterate.z / tau * task.units.live_rows
    if program.cone.polyhedral:
        x = when(clips_x, lambda: xp.clip(x, *box_of(program)), x)

    def block_excess(block: Block, slack: Vector, s: Vector, pair: object) -> Vector:
        return block.excess(slack, s, tau, pair)

    # The excess is what must be added to h − G x to bring it into the cone. It is zero for a block
    # that is shown to be inside. Else it leads to s/τ, or on an orthant to just above zero.
    excess = join(program.cone.over(block_excess, program.slack(x), iterate.s, pairs))
    dual_error = optimum.dual_shortfall(task, x, y, z)
    dual_error = select(is_dual_feasible(program.cone, point), dual_error, np.inf * tau)
    return best.check(task, x, excess, y, z, dual_error)


def keep(
    task: Task, old: Progress, held: Best, new: Checked, merit: Scalar, is_hurried: Flag
) -> tuple[Progress, Best, Flag]:
    """Take `new` if it beats the point `held`. The last result is whether it was taken.

    `merit` measures `new` against the goal of the moment.
    """
    # A point that meets the aim wins even with a larger gap, since later ones are better centred.
    is_better = (merit < held.merit) | (new.errors.remaining(task) <= 1)
    # Strict feasibility outranks that when a limit is near, among certified points, once there is
    # an e, and for an uncertified point on a general cone.
    is_general = not task.program.cone.standard
    feasibility_first = (
        is_hurried | (new.certified & old.certified) | old.has_e | (~new.certified & is_general)
    )
    feasibility_decides = feasibility_first & (new.feasible != held.feasible)
    is_better = xp.where(feasibility_decides, new.feasible, is_better)
    progress, is_taken = best.keep(old, new, is_better)
    return progress, select(is_taken, Best(merit, new.feasible), held), is_taken
