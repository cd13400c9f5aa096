"""Check a method's point, and keep it in `Progress` if it is the best.

Every method passes its points through here, so that all are held to the tests of
`_certify/optimum.py`. How to rank two points is left to the method.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._certify import optimum
from hyperjax._methods.stage import Progress
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Task


class Checked(NamedTuple):
    """A point with its duals. Duals that fail their test are NaN, and their bound is −∞."""

    x: Vector
    y: Vector
    z: Vector
    bound: Scalar  # on the optimum, from below
    shift: Scalar  # as in `Progress`
    errors: optimum.Errors
    feasible: Flag  # whether the slack is in the cone with no excess, and A x = b within tolerance
    certified: Flag  # whether it passes the test for OPTIMAL

    def taken(self, progress: Progress) -> Progress:
        """Return `progress` with this as its best point."""
        return progress._replace(
            x=self.x,
            y=self.y,
            z=self.z,
            bound=self.bound,
            shift=self.shift,
            certified=self.certified,
        )


def check(
    task: Task, x: Vector, excess: Vector, y: Vector, z: Vector, dual: Scalar = None
) -> Checked:
    """Measure the errors of a point and its duals.

    `excess` is a vector that brings h − G x into the cone. `dual` is `optimum.dual_shortfall`, if
    the caller has computed it. z is then not tested against the dual cone here, so the caller must
    pass ∞ for a z outside it. Duals that fail also keep the point from being certified.
    """
    errors = optimum.assess(task, x, excess, y, z, dual)
    tolerance = optimum.residual_tolerance(task.settings.tol)
    duals_pass = errors.dual <= tolerance
    y, z, bound = select(duals_pass, (y, z, errors.bound), (np.nan * y, np.nan * z, -np.inf))
    return Checked(
        x=x,
        y=y,
        z=z,
        bound=bound,
        shift=optimum.shift_for(task, excess),
        errors=errors,
        feasible=xp.every(excess == 0) & (errors.primal <= tolerance),
        certified=errors.merit(task) <= 1,
    )


def keep(old: Progress, new: Checked, is_better: Flag) -> tuple[Progress, Flag]:
    """Take `new` if it `is_better`, unless that loses a certificate. The flag says if it was."""
    is_taken = xp.computed_once(is_better & (new.certified | ~old.certified))
    return select(is_taken, new.taken(old), old), is_taken
