"""Solve a problem through a reduction, and check the answer on the problem itself."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array
from hyperjax._blocks.base import Block
from hyperjax._blocks.stacked import stack_cone
from hyperjax._certify import optimum
from hyperjax._cones.interior import depths
from hyperjax._cones.product import Product
from hyperjax._driver.answer import conclude
from hyperjax._driver.run import Call, prepare
from hyperjax._methods.stage import Progress, first_progress
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution, Status
from hyperjax._prepare.faces import reduce_faces
from hyperjax._prepare.lowering import lower
from hyperjax._prepare.presolve import presolve
from hyperjax._prepare.reduction import Room, constraints_of
from hyperjax._prepare.repeats import subtract_repeats
from hyperjax._prepare.task import Task

# The duals grow as the gap falls, and their rounding with them. So the aim is only a little lower.
_SHARPENING = 0.4
_LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED)


def through_reduction(
    problem: Problem,
    asked: Call,
    solve: Callable[[Problem, Call], Solution],
) -> Solution | None:
    """None if none applies, or if what it finds does not hold for the problem: a ray never does."""
    given = constraints_of(problem)
    cone = functools.cache(lambda: Product(*given.blocks))
    whole = functools.cache(lambda: lower(problem, None, asked.options, asked.host)[0])

    def slack_units() -> Array:
        return stack_cone(cone())[1].T @ presolve(whole().program)[1].s

    if (reduction := reduce_faces(given, slack_units) or subtract_repeats(given)) is None:
        return None
    (_, A, b, G, h), lowered = reduction.constraints, whole()
    objective = {"sign": problem.sign, "offset": problem.offset, "P": problem.P}
    afresh = asked.with_options(warm_start=None)._replace(sharpening=_SHARPENING)
    found = solve(Problem(problem.c, cone(), A, b, G, h, **objective), afresh)
    x, y, z = found.x, np.full(given.b.size, np.nan), found.z
    task, tol = prepare(lowered, asked), asked.options.tol
    if found.status == Status.OPTIMAL:  # the huge duals need A x = b to the last digit
        from scipy.sparse.linalg import lsqr  # slow to import

        x = x + lsqr(A, b - A @ x, atol=1e-8, btol=1e-8)[0]
        size = min(1 + abs(found.objective), task.units.objective + abs(lowered.program.value(x)))
        y, z = reduction.duals(x, found.y, z, Room(min(tol, 1e-5) / 20, tol * size / 4))
    point = task.units.scaled(x, y, stack_cone(cone())[1] @ z)
    progress = _judged(task, *point)._replace(status=np.int32(found.status))
    if not progress.certified and found.status not in _LIMITS:
        return None
    solution = conclude(lowered, task, progress, found.history)
    return dataclasses.replace(
        solution, stats=found.stats, history=found.history, _method=found._method
    )


def _judged(task: Task, x: Array, y: Array, z: Array) -> Progress:
    """A general block's duals are the reduced problem's, so they are known to be in its dual."""
    cone = task.program.cone

    def inside(block: Block, own: Array) -> bool:
        return not block.standard or block.holds(own, xp.eps(own) * abs(own)).all()

    shifts = np.maximum(-depths(cone, task.program.slack(x)), 0)
    errors = optimum.assess(task, x, shifts * task.direction, y, z)
    proves = errors.dual <= optimum.residual_tolerance(task.settings.tol) and all(
        cone.over(inside, z)
    )
    y, z, bound = (y, z, errors.bound) if proves else (np.nan * y, np.nan * z, -np.inf)
    progress = first_progress(task.program, x, shifts.max())
    return progress._replace(y=y, z=z, bound=bound, certified=proves & (errors.merit(task) <= 1))
