"""What both drivers do around a method's steps: enter it, keep its budget, examine its candidate rays."""

from typing import Any

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, all_finite
from hyperjax._certify import optimum, rays
from hyperjax._certify.cleaning import Cleaning
from hyperjax._methods.stage import RUNNING, Progress, Stage, first_progress
from hyperjax._model.solution import METHODS, Status
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Hints, Task


def figures(task: Task, progress: Progress) -> list[Array]:
    """A row of the history in the user's units, but for the objective's sign and offset."""
    units, value = task.units, task.value(progress.x)
    bound, shift = units.objective * progress.bound, progress.shift * xp.largest(units.s)
    return [progress.rounds, progress.gradients, units.objective * value, bound, shift]


def within_budget(task: Task, state: Any) -> Any:
    if not all(task.settings.known.rays):
        suspected = xp.all_of(state.progress.suspected, np.array(task.settings.known.rays))
        state = state._replace(progress=state.progress._replace(suspected=suspected))
    spent = state.progress.gradients >= task.settings.max_gradients
    return state._replace(progress=state.progress.conclude(spent, Status.ITERATION_LIMIT))


def going(stage: Stage, state: Any) -> Array:
    running = state.progress.status == RUNNING
    return running & ~stage.finished(state) if stage.finished else running


def _opening(task: Task, hints: Hints) -> Progress:
    """What is known before any stage. Traced data can be checked only here."""
    program, valid = task.program, task.is_valid()
    x, shift = xp.zeros_like(program.c), xp.full((), np.inf, program.c)
    progress = first_progress(program, x, shift)
    if hints.e is not None:
        e = hints.e / task.units.x
        progress = progress._replace(x=e, e=e, shift=xp.zeros_like(shift))
        if not task.settings.known.e_is_inside:
            valid &= program.meets_equalities(e)
            valid &= program.cone.smallest(program.slack(e), task.direction) > 0
    if hints.metric is not None:
        valid &= all_finite(hints.metric[1])
    return progress.conclude(~valid, Status.INVALID_DATA)


def is_needed(task: Task, progress: Progress, stage: Stage) -> Array:
    has_e = progress.has_e
    return (progress.status == RUNNING) & ~(stage.seeks_e & task.settings.wants_e & has_e)


def enter(task: Task, hints: Hints, before: Progress | None, stage: Stage) -> Any:
    before = _opening(task, hints) if before is None else before
    before = before._replace(method=np.int32(METHODS.index(stage.method)))
    return within_budget(task, stage.init(task, hints, before))


def resumed(task: Task, state: Any, stage: Stage) -> Any:
    return stage.resume(task, state) if stage.resume else state


def examine(task: Task, state: Any, stage: Stage, cleaning: Cleaning | None = None) -> Any:
    """Turn a candidate ray into a proof, or let the method go on."""
    assert stage.candidate_ray is not None
    program, possible = task.program, task.settings.known.rays
    progress, candidate_ray = state.progress, stage.candidate_ray(task, state)
    wanted = progress.suspected & (progress.status != Status.INVALID_DATA) & ~progress.certified
    if candidate_ray.z is not None and possible.infeasible and not xp.never(wanted[0]):
        candidate_ray = candidate_ray._replace(z=candidate_ray.z * task.units.live_rows)
        proven, y, z = rays.prove_infeasible(program, candidate_ray, wanted[0], cleaning)
        progress, wanted = refuted(progress, proven, y, z), wanted & ~proven
    if possible.unbounded and not xp.never(wanted[1]):
        proven, ray = rays.prove_unbounded(program, candidate_ray, wanted[1], cleaning)
        excess = progress.shift * task.direction
        feasible = optimum.primal_feasible(task, progress.x, excess, task.settings.tol)
        progress = progress._replace(
            ray=xp.where(proven, ray, progress.ray),
            status=xp.where(proven & feasible, np.int32(Status.UNBOUNDED), progress.status),
        )
    progress = progress._replace(suspected=np.zeros(2, bool))
    return resumed(task, state._replace(progress=progress), stage)


def refuted(progress: Progress, is_proven: Array, y: Array, z: Array) -> Progress:
    proof = y, z, np.int32(Status.INFEASIBLE)
    y, z, status = select(is_proven, proof, (progress.y, progress.z, progress.status))
    return progress._replace(y=y, z=z, status=status)


def with_a_likely_ray(
    task: Task, state: Any, stage: Stage, cleaning: Cleaning
) -> tuple[Progress, Status | None]:
    """After a stall or a limit: a nearly exact ray takes the place of the duals, or is the `ray`.

    A problem with a huge solution has such rays too. But as its solve goes on, the other
    objective catches up with the one along the ray, and here that must not have happened.
    The status is what the ray would prove if it were exact.
    """
    program, progress = task.program, state.progress
    if not (cleaning.nearest and stage.candidate_ray) or progress.certified:
        return progress, None
    candidate_ray = stage.candidate_ray(task, state)
    primal = program.c @ candidate_ray.x
    dual = (
        0.0
        if candidate_ray.z is None
        else program.dual_value(candidate_ray.y, candidate_ray.z * task.units.live_rows)
    )
    if (ray := cleaning.nearest.get(Status.INFEASIBLE)) and dual > 2 * max(primal, 0):
        unknown = np.float64(-np.inf)
        return progress._replace(y=ray.free, z=ray.conic, bound=unknown), Status.INFEASIBLE
    if (ray := cleaning.nearest.get(Status.UNBOUNDED)) and primal < 2 * min(dual, 0):
        return progress._replace(ray=ray.free), Status.UNBOUNDED
    return progress, None
