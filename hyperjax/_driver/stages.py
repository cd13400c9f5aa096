"""What both drivers do around a stage's steps: enter it, keep its budget, and examine its rays.

A *stage* is a method as the driver sees it (`_methods/stage.py`). Of its *state*, the driver reads
only `progress`: the best point and duals so far, the counts of work, and the status.
`progress.conclude` sets a status only while there is none, so the first conclusion stands.

A *candidate ray* is an iterate that nearly proves INFEASIBLE or UNBOUNDED. A method reports one by
setting `progress.suspected`, and the driver tries to clean it into a proof.

All but `with_a_likely_ray` runs in a trace too, where a Python `if` may test only what is static.
"""

from typing import Any, TypeAlias

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector, all_finite
from hyperjax._certify import optimum, rays
from hyperjax._certify.cleaning import Cleaning
from hyperjax._methods.stage import RUNNING, Progress, Stage, first_progress
from hyperjax._model.solution import METHODS, Status
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Hints, Task

StageState: TypeAlias = Any  # a named tuple of the stage's own, with a field `progress`

# Where each kind of ray stands in a pair such as `Progress.suspected`.
DUAL_RAY = 0  # (y, z), which proves INFEASIBLE
PRIMAL_RAY = 1  # x, which proves UNBOUNDED if there is also a feasible point


def history_row(task: Task, progress: Progress) -> list[Scalar]:
    """Return the round, the gradients, the objective, the bound and the shift, as in `History`.

    They are in the user's units, but the objective's sign and offset are not yet applied. Blocks
    differ in their units, so the shift takes the largest, and is an upper bound.
    """
    units = task.units
    value = task.value(progress.x)
    bound = units.objective * progress.bound
    shift = progress.shift * xp.largest(units.s)
    return [progress.rounds, progress.gradients, units.objective * value, bound, shift]


def within_budget(task: Task, state: StageState) -> StageState:
    """End the solve as ITERATION_LIMIT once `max_gradients` is spent.

    This follows every step, so it also drops any candidate for a ray that is known not to exist.
    """
    possible = task.settings.known.rays
    if not all(possible):
        suspected = xp.all_of(state.progress.suspected, np.array(possible))
        state = state._replace(progress=state.progress._replace(suspected=suspected))
    is_spent = state.progress.gradients >= task.settings.max_gradients
    return state._replace(progress=state.progress.conclude(is_spent, Status.ITERATION_LIMIT))


def is_running(stage: Stage, state: StageState) -> Flag:
    """Return whether the solve has no status yet, and the stage is not ready to hand over."""
    has_no_status = state.progress.status == RUNNING
    return has_no_status & ~stage.finished(state) if stage.finished else has_no_status


def _initial_progress(task: Task, hints: Hints) -> Progress:
    """Return the progress before any stage: at e if one is given, and otherwise at x = 0.

    Traced data could not be checked earlier, so this is where they become INVALID_DATA.
    """
    program = task.program
    is_valid = task.is_valid()
    x = xp.zeros_like(program.c)
    shift = xp.full((), np.inf, program.c)
    progress = first_progress(program, x, shift)
    if hints.e is not None:
        e = hints.e / task.units.x
        progress = progress._replace(x=e, e=e, shift=xp.zeros_like(shift))
        if not task.settings.known.e_is_inside:
            is_valid &= program.meets_equalities(e)
            is_valid &= program.cone.smallest(program.slack(e), task.direction) > 0
    if hints.metric is not None:
        _, metric_root = hints.metric
        is_valid &= all_finite(metric_root)
    return progress.conclude(~is_valid, Status.INVALID_DATA)


def is_needed(task: Task, progress: Progress, stage: Stage) -> Flag:
    """Return whether a later stage should run.

    It should not if the solve has a status, or if its only job is to find an e and there is one.
    """
    has_e = progress.has_e
    return (progress.status == RUNNING) & ~(stage.seeks_e & task.settings.wants_e & has_e)


def enter(task: Task, hints: Hints, before: Progress | None, stage: Stage) -> StageState:
    """Return a stage's first state. `before` is the previous stage's progress, if there is one."""
    before = _initial_progress(task, hints) if before is None else before
    before = before._replace(method=np.int32(METHODS.index(stage.method)))
    return within_budget(task, stage.init(task, hints, before))


def resumed(task: Task, state: StageState, stage: Stage) -> StageState:
    """Let the stage react to the driver's verdict on a step, for instance by starting again."""
    return stage.resume(task, state) if stage.resume else state


def examine_candidate_ray(
    task: Task, state: StageState, stage: Stage, cleaning: Cleaning | None = None
) -> StageState:
    """Try to clean the stage's candidate ray into a proof, and clear `progress.suspected`.

    A proven dual ray ends the solve as INFEASIBLE. A proven primal ray is stored, but gives
    UNBOUNDED only if x is feasible too. `cleaning` is a plain call's budget for this work.
    """
    assert stage.candidate_ray is not None
    program = task.program
    possible = task.settings.known.rays
    progress = state.progress
    candidate_ray = stage.candidate_ray(task, state)
    to_test = progress.suspected & (progress.status != Status.INVALID_DATA) & ~progress.certified

    if candidate_ray.z is not None and possible.infeasible and not xp.never(to_test[DUAL_RAY]):
        candidate_ray = candidate_ray._replace(z=candidate_ray.z * task.units.live_rows)
        is_proven, y, z = rays.prove_infeasible(program, candidate_ray, to_test[DUAL_RAY], cleaning)
        progress = with_dual_ray(progress, is_proven, y, z)
        to_test = to_test & ~is_proven

    if possible.unbounded and not xp.never(to_test[PRIMAL_RAY]):
        is_proven, ray = rays.prove_unbounded(program, candidate_ray, to_test[PRIMAL_RAY], cleaning)
        excess = progress.shift * task.direction
        is_feasible = optimum.primal_feasible(task, progress.x, excess, task.settings.tol)
        progress = progress._replace(
            ray=xp.where(is_proven, ray, progress.ray),
            status=xp.where(is_proven & is_feasible, np.int32(Status.UNBOUNDED), progress.status),
        )

    progress = progress._replace(suspected=np.zeros(2, bool))
    return resumed(task, state._replace(progress=progress), stage)


def with_dual_ray(progress: Progress, is_proven: Flag, y: Vector, z: Vector) -> Progress:
    """If `is_proven`, put the ray (y, z) in place of the duals, with the status INFEASIBLE."""
    proof = y, z, np.int32(Status.INFEASIBLE)
    y, z, status = select(is_proven, proof, (progress.y, progress.z, progress.status))
    return progress._replace(y=y, z=z, status=status)


def with_a_likely_ray(
    task: Task, state: StageState, stage: Stage, cleaning: Cleaning
) -> tuple[Progress, Status | None]:
    """Return the progress with a nearly exact ray in it, and the status that ray would prove.

    A plain call asks this after a stall or a limit, if cleaning came near to a proof. The status is
    None if no ray is convincing.

    A problem with a huge solution has such rays too. But as its solve goes on, the other objective
    catches up with the one along the ray. So at the last iterate, the ray's own objective must
    still be more than twice the other.
    """
    program = task.program
    progress = state.progress
    if not (cleaning.nearest and stage.candidate_ray) or progress.certified:
        return progress, None
    iterate = stage.candidate_ray(task, state)
    primal_value = program.c @ iterate.x
    dual_value = 0.0
    if iterate.z is not None:
        dual_value = program.dual_value(iterate.y, iterate.z * task.units.live_rows)

    # A ray's `free` is its y or its x, and its `conic` is its z or its slack.
    dual_ray = cleaning.nearest.get(Status.INFEASIBLE)
    if dual_ray and dual_value > 2 * max(primal_value, 0):
        progress = progress._replace(y=dual_ray.free, z=dual_ray.conic, bound=np.float64(-np.inf))
        return progress, Status.INFEASIBLE
    primal_ray = cleaning.nearest.get(Status.UNBOUNDED)
    if primal_ray and primal_value < 2 * min(dual_value, 0):
        return progress._replace(ray=primal_ray.free), Status.UNBOUNDED
    return progress, None
