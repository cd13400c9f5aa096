"""The driver of a trace: a stage is a `while_loop`, with its history in a buffer of fixed size.

A plain call runs that same loop, a few steps at a time, for a stage that is compiled.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._driver import candidate_rays
from hyperjax._driver.stages import (
    enter,
    examine,
    figures,
    going,
    is_needed,
    resumed,
    within_budget,
)
from hyperjax._methods.stage import RUNNING, Progress, Stage
from hyperjax._model.solution import History, Status
from hyperjax._platform.batching import all_batched, anyone, own
from hyperjax._platform.loops import rarely, select
from hyperjax._prepare.task import Hints, Task

HISTORY_ROWS = 128
MOST_STEPS = 32  # in one call of `advance`


class Log(NamedTuple):
    """Records in the user's units, but for the sign and the offset of the objective.

    A row of `figures` is the round, the gradients, the objective, the bound and the shift. Once the
    log is full, its last row is the latest.
    """

    figures: Array
    x: Array
    count: Array

    def history(self) -> History:
        rounds, gradients, objective, bound, shift = (self.figures[..., k] for k in range(5))
        untimed = xp.full_like(rounds, jnp.nan)
        return History(rounds, gradients, objective, bound, shift, untimed, self.x)


def _record(task: Task, progress: Progress, iterates: bool) -> Log:
    row = jnp.stack([jnp.asarray(figure, progress.x.dtype) for figure in figures(task, progress)])
    return Log(row, task.units.x * progress.x if iterates else None, jnp.int32(1))


def _open_log(task: Task, progress: Progress, rows: int, iterates: bool) -> Log:
    first = _record(task, progress, iterates)
    rows, x = jax.tree.map(
        lambda v: jnp.where(jnp.arange(rows)[:, None] == 0, v, jnp.nan), first[:2]
    )
    return Log(rows, x, first.count)


def _assert_fits(task: Task, progress: Progress) -> None:
    """A wrong shape would broadcast in silence, and a wrong type widen a float32 trace."""
    import chex  # a plain call does without it

    program = task.program
    chex.assert_equal_shape([progress.x, progress.ray, program.c])
    chex.assert_equal_shape([progress.y, program.b])
    chex.assert_equal_shape([progress.z, program.h, task.direction])
    chex.assert_shape([progress.shift, progress.bound, progress.status], ())
    chex.assert_type([progress.x, progress.y, progress.z, progress.bound], program.c.dtype)


class _Carry(NamedTuple):
    state: Any
    log: Log
    kept: candidate_rays.Kept | None  # for a stage whose candidate rays are examined after the loop


def _steps(task: Task, start: _Carry, stage: Stage, report: Any, limit: Array = None) -> _Carry:
    """Step until the stage ends. With a `limit` of records, a candidate ray is left to the caller."""

    def unfinished(carry: _Carry) -> Array:
        if limit is None:
            return going(stage, carry.state)
        has_candidate_ray = carry.state.progress.suspected.any()
        return going(stage, carry.state) & ~has_candidate_ray & (carry.log.count < limit)

    @jax.jit  # so that `vmap` traces it once
    def body(both: tuple[_Carry, Array]) -> tuple[_Carry, Array]:
        (old, log, kept), turn = both
        active = own(unfinished(both[0]))
        state = within_budget(task, stage.step(task, old))
        _assert_fits(task, progress := state.progress)
        row, last = _record(task, progress, log.x is not None), len(log.figures) - 1
        if report:
            jax.debug.callback(report, row._replace(x=None).history())
        if kept is not None:
            candidate = stage.candidate_ray(task, state)  # type: ignore[misc]
            kept, progress = candidate_rays.keep(kept, old.progress, progress, candidate)
        elif limit is None and stage.candidate_ray and any(task.settings.known.rays):
            due = active & progress.suspected.any()
            progress = rarely(due, lambda: examine(task, state, stage).progress, progress)
        state = resumed(task, state._replace(progress=progress), stage)
        slot = jnp.minimum(turn, last)  # which a batch shares, unlike the count

        def written(rows: Array, row: Array) -> Array:
            row = jnp.where(active, row, jax.lax.dynamic_index_in_dim(rows, slot, keepdims=False))
            return jax.lax.dynamic_update_index_in_dim(rows, row, slot, 0)

        rows, x = jax.tree.map(written, log[:2], row[:2])
        state, kept = select(active, (state, kept), (old, both[0].kept))
        return _Carry(state, Log(rows, x, log.count + active), kept), turn + 1

    first = all_batched(start.state.progress.status == RUNNING, start), start.log.count
    return jax.lax.while_loop(lambda both: anyone(unfinished(both[0])), body, first)[0]


def advance(task: Task, state: Any, steps: Array, stage: Stage, iterates: bool) -> Any:
    """At most `steps` steps; the records from before and after each; whether the stage goes on."""
    log = _open_log(task, state.progress, MOST_STEPS + 1, iterates)
    state, log, _ = _steps(task, _Carry(state, log, None), stage, None, steps + 1)
    return state, log, going(stage, state)


class Run(NamedTuple):
    """A traced solve. The state of a stage that was not needed is blank."""

    progress: Progress
    unproven: Progress  # the same before any last candidate ray was examined
    states: tuple[Any, ...]
    last: Array  # the place of the stage that ended it
    log: Log


def _run_stage(task: Task, state: Any, log: Log, stage: Stage, report: Any, place: int) -> Run:
    kept = None
    if stage.resume and stage.candidate_ray and any(task.settings.known.rays):
        kept = candidate_rays.Kept(
            jax.tree.map(jnp.zeros_like, stage.candidate_ray(task, state)), np.zeros(2, bool)
        )
    state, log, kept = _steps(task, _Carry(state, log, kept), stage, report)
    progress = unproven = state.progress
    if kept is not None:
        progress, unproven = (
            candidate_rays.proven(task, kept, progress),
            candidate_rays.unproven(kept, progress),
        )
    return Run(progress, unproven, (state,), jnp.int32(place), log)


def run_traced(
    task: Task,
    hints: Hints,
    stages: tuple[Stage, ...],
    iterates: bool,
    report: Callable[[History], None] | None,
) -> Run:
    state = enter(task, hints, None, stages[0])
    log = _open_log(task, state.progress, HISTORY_ROWS, iterates)
    run = _run_stage(task, state, log, stages[0], report, 0)
    for earlier, stage in itertools.pairwise(stages):
        hints = hints._replace(handed_over=earlier.hand_over(run.states[-1]))
        run = _go_on(task, hints, run, stage, report)
    return run


def _go_on(task: Task, hints: Hints, run: Run, stage: Stage, report: Any) -> Run:
    needed = is_needed(task, run.progress, stage)

    @jax.jit  # so that it is traced once
    def taken() -> Run:
        # Under `vmap` both branches run, so a solve that needs no more is given no steps.
        before = run.progress.conclude(~needed, Status.STALLED)
        state = enter(task, hints, before, stage)
        return _run_stage(task, state, run.log, stage, report, len(run.states))

    def skipped() -> Run:
        return run._replace(states=jax.tree.map(jnp.zeros_like, jax.eval_shape(taken).states))

    with jax.named_scope("hand_over"):
        new = jax.lax.cond(needed, taken, skipped)
    return new._replace(states=run.states + new.states)
