"""Check a method's point, and keep it if it is the best."""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._certify import optimum
from hyperjax._methods.stage import Progress
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Task


class Checked(NamedTuple):
    """A point with its duals. They are NaN, and their bound −∞, unless they prove it."""

    x: Array
    y: Array
    z: Array
    bound: Array
    shift: Array
    errors: optimum.Errors
    feasible: Array  # whether it is strictly so
    certified: Array  # whether it passes the test for OPTIMAL

    def taken(self, progress: Progress) -> Progress:
        x, y, z, bound, shift, *_ = self
        return progress._replace(x=x, y=y, z=z, bound=bound, shift=shift, certified=self.certified)


def check(task: Task, x: Array, excess: Array, y: Array, z: Array, dual: Array = None) -> Checked:
    """The arguments are those of `optimum.assess`."""
    errors = optimum.assess(task, x, excess, y, z, dual)
    tolerance = optimum.residual_tolerance(task.settings.tol)
    proves = errors.dual <= tolerance
    y, z, bound = select(proves, (y, z, errors.bound), (np.nan * y, np.nan * z, -np.inf))
    feasible = xp.every(excess == 0) & (errors.primal <= tolerance)
    shift = optimum.shift_for(task, excess)
    return Checked(x, y, z, bound, shift, errors, feasible, errors.merit(task) <= 1)


def keep(old: Progress, new: Checked, is_better: Array) -> tuple[Progress, Array]:
    """Also whether `new` was taken. A method ranks its points, but a certificate is never lost."""
    is_taken = xp.computed_once(is_better & (new.certified | ~old.certified))
    return select(is_taken, new.taken(old), old), is_taken
