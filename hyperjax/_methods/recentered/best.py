"""What the re-centred method keeps from its rounds: the best point and duals."""

from typing import NamedTuple

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._certify import optimum
from hyperjax._methods import best
from hyperjax._methods.recentered.certificate import Duals
from hyperjax._methods.stage import RUNNING, Progress
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Task


class RoundVerdict(NamedTuple):
    progress: Progress
    gap: Array  # the proven one at e, as a multiple of the aim
    rough: Array  # whether the round's duals lacked only accuracy
    taken: Array  # whether e, or the round's duals, are now the best
    done: Array  # whether the gap is the one aimed at


def judge(task: Task, old: Progress, e: Array, duals: Duals) -> RoundVerdict:
    """Take the duals if they are sound and better, and e if it is certified."""
    none = xp.zeros_like(duals.z)
    new = best.check(task, e, none, duals.y, duals.z)
    old_gap = optimum.gap(task, e, none, old.y, old.z, old.bound)
    sound = new.errors.dual <= optimum.residual_tolerance(task.settings.tol)
    better = duals.in_cone & sound & (new.errors.gap < xp.maximum(old_gap, new.errors.aimed))

    # e is judged with the better duals, and is the best point only once they certify it.
    y, z, bound = select(better, (new.y, new.z, new.bound), (old.y, old.z, old.bound))
    gap = xp.where(better, new.errors.gap, old_gap)
    errors = new.errors._replace(dual=xp.zeros_like(gap), gap=gap)
    certified = errors.merit(task) <= 1
    x = xp.where(certified, e, old.x)
    new = new._replace(x=x, y=y, z=z, bound=bound, shift=old.shift, certified=certified)
    progress, taken = best.keep(old, new, better | certified)

    done = errors.remaining(task) <= 1
    return RoundVerdict(progress, gap / errors.aimed, duals.in_cone & ~sound, taken, done)


def adopt(task: Task, progress: Progress, e: Array) -> Progress:
    """Make the new e the best point, unless rounding has made it worse than the one in hand."""
    better = optimum.primal_feasible(task, e, xp.zeros_like(progress.z), task.settings.tol)
    better &= task.program.value(e) <= task.program.value(progress.x)
    better &= ~progress.certified & (progress.status == RUNNING)
    return progress._replace(x=xp.where(better, e, progress.x), e=e)
