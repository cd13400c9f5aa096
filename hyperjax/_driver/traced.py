"""The driver of a trace: each stage is a `while_loop`, with its history in a buffer of fixed size.

A plain call runs the same loop for a stage that is compiled, a *chunk* of steps at a time, so that
it can look at the clock in between. That is `advance`.

Under `vmap` the loop goes on while any member of the batch is unfinished. Every member computes
every step, and one that has finished throws the result away.

A candidate ray is examined in one of three places:

- in a chunk, by the caller: the loop stops as soon as there is one;
- for a stage with a `resume`, whose iterates tend to an exact ray, once after the loop
  (`candidate_rays.py`);
- for any other stage, in a branch inside the loop.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Matrix, Scalar, Vector
from hyperjax._driver import candidate_rays
from hyperjax._driver.candidate_rays import BestCandidates
from hyperjax._driver.stages import (
    StageState,
    enter,
    examine_candidate_ray,
    history_row,
    is_needed,
    is_running,
    resumed,
    within_budget,
)
from hyperjax._methods.stage import RUNNING, Progress, Stage
from hyperjax._model.solution import History, Status
from hyperjax._platform.batching import all_batched, anyone, flag_of_member
from hyperjax._platform.loops import rarely, select
from hyperjax._prepare.task import Hints, Task

# A traced history has this many rows, however many rounds the solve takes.
HISTORY_ROWS = 128
# A chunk's log has a row for each of at most this many steps.
MOST_STEPS_IN_A_CHUNK = 32

_Report = Callable[[History], None] | None  # is given each new row, in a verbose solve


class HistoryLog(NamedTuple):
    """A history in buffers of fixed size. Unused rows hold NaN.

    Once the log is full, its last row is overwritten, and so always shows the latest step.
    """

    figures: Matrix  # (rows, 5): each is a `history_row`
    x: Matrix  # (rows, variables), in the user's units; None unless the iterates are kept
    count: Scalar  # how many rows have been written, with any that were overwritten

    def history(self) -> History:
        rounds, gradients, objective, bound, shift = (self.figures[..., k] for k in range(5))
        return History(
            round=rounds,
            gradients=gradients,
            objective=objective,
            bound=bound,
            shift=shift,
            time=xp.full_like(rounds, jnp.nan),
            x=self.x,
        )


def _log_entry(task: Task, progress: Progress, keep_iterates: bool) -> HistoryLog:
    """Return one row of a log. Its arrays have no axis of rows."""
    dtype = progress.x.dtype
    figures = jnp.stack([jnp.asarray(figure, dtype) for figure in history_row(task, progress)])
    x = task.units.x * progress.x if keep_iterates else None
    return HistoryLog(figures, x, jnp.int32(1))


def _open_log(task: Task, progress: Progress, rows: int, keep_iterates: bool) -> HistoryLog:
    """Return a log of `rows` rows, with `progress` in the first."""

    def in_first_row(values: Vector) -> Matrix:
        return jnp.where(jnp.arange(rows)[:, None] == 0, values, jnp.nan)

    entry = _log_entry(task, progress, keep_iterates)
    figures, x = jax.tree.map(in_first_row, (entry.figures, entry.x))
    return HistoryLog(figures, x, entry.count)


def _assert_shapes_and_types(task: Task, progress: Progress) -> None:
    """Catch a wrong shape, which would broadcast in silence, or a type that would widen float32."""
    import chex  # a plain call does without it

    program = task.program
    chex.assert_equal_shape([progress.x, progress.ray, program.c])
    chex.assert_equal_shape([progress.y, program.b])
    chex.assert_equal_shape([progress.z, program.h, task.direction])
    chex.assert_shape([progress.shift, progress.bound, progress.status], ())
    chex.assert_type([progress.x, progress.y, progress.z, progress.bound], program.c.dtype)


class _StageCarry(NamedTuple):
    state: StageState
    log: HistoryLog
    candidates: BestCandidates | None  # only if they are examined after the loop


def _loop(
    task: Task,
    start: _StageCarry,
    stage: Stage,
    report: _Report,
    most_rows: Scalar | None = None,
) -> _StageCarry:
    """Step until the stage ends.

    With `most_rows` this is a chunk, which also ends once the log has that many rows, or at a
    candidate ray.

    Beside the carry, the loop counts its turns. That gives the row of the log to write. Unlike
    `log.count`, it is the same for all members of a batch, so they write at one index.
    """

    def is_unfinished(carry: _StageCarry) -> Flag:
        if most_rows is None:
            return is_running(stage, carry.state)
        has_candidate_ray = carry.state.progress.suspected.any()
        return is_running(stage, carry.state) & ~has_candidate_ray & (carry.log.count < most_rows)

    def goes_on(carry_and_turn: tuple[_StageCarry, Scalar]) -> Flag:
        carry, _ = carry_and_turn
        return anyone(is_unfinished(carry))

    @jax.jit  # so that `vmap` traces it once
    def body(carry_and_turn: tuple[_StageCarry, Scalar]) -> tuple[_StageCarry, Scalar]:
        old, turn = carry_and_turn
        # Without `vmap` this is a constant True, and the selections below compile to nothing.
        is_active = flag_of_member(is_unfinished(old))
        state = within_budget(task, stage.step(task, old.state))
        progress = state.progress
        _assert_shapes_and_types(task, progress)
        entry = _log_entry(task, progress, keep_iterates=old.log.x is not None)
        if report:
            jax.debug.callback(report, entry._replace(x=None).history())

        candidates = old.candidates
        if candidates is not None:
            new = stage.candidate_ray(task, state)  # type: ignore[misc]
            before = old.state.progress
            candidates, progress = candidate_rays.keep_best(candidates, before, progress, new)
        elif most_rows is None and stage.candidate_ray and any(task.settings.known.rays):
            is_due = is_active & progress.suspected.any()
            progress = rarely(
                is_due, lambda: examine_candidate_ray(task, state, stage).progress, progress
            )
        # In a chunk, `resume` leaves a state with a candidate alone. The caller runs it again.
        state = resumed(task, state._replace(progress=progress), stage)

        slot = jnp.minimum(turn, len(old.log.figures) - 1)

        def written(rows: Matrix, row: Vector) -> Matrix:
            unchanged = jax.lax.dynamic_index_in_dim(rows, slot, keepdims=False)
            row = jnp.where(is_active, row, unchanged)
            return jax.lax.dynamic_update_index_in_dim(rows, row, slot, 0)

        figures, x = jax.tree.map(written, (old.log.figures, old.log.x), (entry.figures, entry.x))
        state, candidates = select(is_active, (state, candidates), (old.state, old.candidates))
        log = HistoryLog(figures, x, old.log.count + is_active)
        return _StageCarry(state, log, candidates), turn + 1

    # Batching the whole carry at once spares `vmap` from tracing the body again to find that out.
    first = all_batched(start.state.progress.status == RUNNING, start)
    last, _ = jax.lax.while_loop(goes_on, body, (first, start.log.count))
    return last


def advance(
    task: Task, state: StageState, most_steps: Scalar, stage: Stage, keep_iterates: bool
) -> tuple[StageState, HistoryLog, Flag]:
    """Run one chunk for a plain call. Return the state, the log, and whether the stage goes on.

    The log's first row is from before the chunk, and each step adds one.
    """
    log = _open_log(task, state.progress, MOST_STEPS_IN_A_CHUNK + 1, keep_iterates)
    start = _StageCarry(state, log, candidates=None)
    state, log, _ = _loop(task, start, stage, report=None, most_rows=most_steps + 1)
    return state, log, is_running(stage, state)


class TracedRun(NamedTuple):
    """The result of the stages that a trace has run so far."""

    progress: Progress
    unproven: Progress  # the same, without the proof of a ray that follows the loop
    states: tuple[StageState, ...]  # each stage's last; all zeros for one that was not needed
    last_stage: Scalar  # the index of the last stage that ran
    log: HistoryLog


def _run_stage(
    task: Task, state: StageState, log: HistoryLog, stage: Stage, report: _Report, index: int
) -> TracedRun:
    """Run a stage from its first state to its end. The result's `states` has only this stage's."""
    candidates = None
    if stage.resume and stage.candidate_ray and any(task.settings.known.rays):
        blank = jax.tree.map(jnp.zeros_like, stage.candidate_ray(task, state))
        candidates = BestCandidates(blank, exists=np.zeros(2, bool))
    state, log, candidates = _loop(task, _StageCarry(state, log, candidates), stage, report)
    progress = unproven = state.progress
    if candidates is not None:
        progress = candidate_rays.proven(task, candidates, state.progress)
        unproven = candidate_rays.unproven(candidates, state.progress)
    return TracedRun(
        progress=progress, unproven=unproven, states=(state,), last_stage=jnp.int32(index), log=log
    )


def run_traced(
    task: Task, hints: Hints, stages: tuple[Stage, ...], keep_iterates: bool, report: _Report
) -> TracedRun:
    """Run the first stage, and each later one that is still needed. All of them are compiled."""
    state = enter(task, hints, None, stages[0])
    log = _open_log(task, state.progress, HISTORY_ROWS, keep_iterates)
    run = _run_stage(task, state, log, stages[0], report, index=0)
    for earlier, stage in itertools.pairwise(stages):
        hints = hints._replace(handed_over=earlier.hand_over(run.states[-1]))
        run = _run_later_stage(task, hints, run, stage, report)
    return run


def _run_later_stage(
    task: Task, hints: Hints, run: TracedRun, stage: Stage, report: _Report
) -> TracedRun:
    """Extend `run` by one more stage, in a branch that is skipped if the stage is not needed."""
    needed = is_needed(task, run.progress, stage)

    @jax.jit  # so that it is traced once, though `skipped` needs its shapes too
    def taken() -> TracedRun:
        # Under `vmap` both branches run. A member that does not need this stage is given a status
        # here, so that it takes no steps. The `cond` then discards that status.
        before = run.progress.conclude(~needed, Status.STALLED)
        state = enter(task, hints, before, stage)
        return _run_stage(task, state, run.log, stage, report, index=len(run.states))

    def skipped() -> TracedRun:
        return run._replace(states=jax.tree.map(jnp.zeros_like, jax.eval_shape(taken).states))

    with jax.named_scope("hand_over"):
        extended = jax.lax.cond(needed, taken, skipped)
    return extended._replace(states=run.states + extended.states)
