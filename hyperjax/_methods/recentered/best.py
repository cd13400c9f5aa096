"""Judge a round's duals, and keep the best point and duals of the re-centred method.

Every round's e is strictly feasible, so the checks here are given an excess of zero. `tol` is the
gap that earns OPTIMAL. The *aim* is the gap to stop at, which may be smaller. `Errors.merit` is the
largest error as a multiple of what tol allows, and `Errors.remaining` is the same for the aim.
"""

from typing import NamedTuple

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._certify import optimum
from hyperjax._methods import best
from hyperjax._methods.recentered.certificate import Duals
from hyperjax._methods.stage import RUNNING, Progress
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Task


class RoundVerdict(NamedTuple):
    progress: Progress
    gap: Scalar  # the proven one at e, as a multiple of the aim
    duals_inaccurate: Flag  # whether the round's z is in the dual cone, but has a large residual
    taken: Flag  # whether e, or the round's duals, have become the best
    aim_reached: Flag


def judge(task: Task, old: Progress, e: Vector, duals: Duals) -> RoundVerdict:
    """Keep the duals if they are valid and narrow the gap at e, and keep e if it is certified."""
    no_excess = xp.zeros_like(duals.z)
    new = best.check(task, e, no_excess, duals.y, duals.z)
    old_gap = optimum.gap(task, e, no_excess, old.y, old.z, old.bound)
    is_accurate = new.errors.dual <= optimum.residual_tolerance(task.settings.tol)
    # Within the aim the newer duals win, even if their gap is the wider.
    is_narrower = new.errors.gap < xp.maximum(old_gap, new.errors.aimed)
    is_better = duals.in_cone & is_accurate & is_narrower

    # e is judged with the better duals, whose residual has passed its test already. It becomes the
    # best point here only if they certify it.
    y, z, bound = select(is_better, (new.y, new.z, new.bound), (old.y, old.z, old.bound))
    gap = xp.where(is_better, new.errors.gap, old_gap)
    errors = new.errors._replace(dual=xp.zeros_like(gap), gap=gap)
    certified = errors.merit(task) <= 1
    x = xp.where(certified, e, old.x)
    # `shift` is how far the best x is from feasible. `keep` never trades a certified point for one
    # that is not.
    new = new._replace(x=x, y=y, z=z, bound=bound, shift=old.shift, certified=certified)
    progress, taken = best.keep(old, new, is_better | certified)

    return RoundVerdict(
        progress=progress,
        gap=gap / errors.aimed,
        duals_inaccurate=duals.in_cone & ~is_accurate,
        taken=taken,
        aim_reached=errors.remaining(task) <= 1,
    )


def adopt(task: Task, progress: Progress, e: Vector) -> Progress:
    """Store the next round's e, and make it the best point too where that loses nothing.

    The point in hand stays if it is certified, if the solve has ended, or if rounding has made the
    new e infeasible or worse.
    """
    is_better = optimum.primal_feasible(task, e, xp.zeros_like(progress.z), task.settings.tol)
    is_better &= task.program.value(e) <= task.program.value(progress.x)
    is_better &= ~progress.certified & (progress.status == RUNNING)
    return progress._replace(x=xp.where(is_better, e, progress.x), e=e)
