"""The driver of a plain call: a Python loop that watches the clock and Ctrl-C.

A stage either runs in NumPy, one step at a time, or is compiled. A compiled loop sees neither the
clock nor a signal, so it is called for one *chunk* of steps at a time (`traced.advance`).

A *step* is one call of `stage.step`, and so one round, which may hold many gradients. A stage's
*pace* is the seconds that one step takes: first an estimate, and then the last measurement. Its
*closing* steps are those that it needs to make its point feasible before a limit. `settings.hurry`
tells it when to take them.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import jax
import numpy as np

from hyperjax._arrays.trees import Scalar, Vector, to_host
from hyperjax._certify.cleaning import Cleaning
from hyperjax._driver import traced
from hyperjax._driver.interrupts import deferred_interrupts
from hyperjax._driver.stages import (
    StageState,
    enter,
    examine_candidate_ray,
    history_row,
    is_needed,
    is_running,
    resumed,
    with_a_likely_ray,
    within_budget,
)
from hyperjax._driver.traced import MOST_STEPS_IN_A_CHUNK
from hyperjax._methods.stage import RUNNING, Progress, Stage
from hyperjax._model.solution import CERTIFIED, History, Status
from hyperjax._platform.blas import sharing_the_cores
from hyperjax._platform.kernels import LONG, ONCE, SMALL, call, compiled
from hyperjax._prepare.task import Hints, Task

# Costs are counted in the operations of a matrix product. About this many take a second.
OPERATIONS_PER_SECOND = 2e10
# The seconds of a chunk, and so between two looks at the clock. Each call of a compiled loop maps
# its scratch memory afresh, which can cost as much as a round, so it takes as many steps as fit.
_CHUNK_SECONDS = 0.6
# With steps of more seconds than this, a solve takes longer than XLA's full optimisation does.
_SLOW_STEP = 0.1
# A measured time counts as at least this many seconds, so that a pace can be divided by.
_SHORTEST_TIME = 1e-9

# Takes a task, a state and the most steps to take. It returns the new state, the number of steps
# taken, and whether the stage is still running.
_Advance = Callable[[Task, StageState, int], tuple[StageState, int, bool]]


class Outcome(NamedTuple):
    progress: Progress
    history: History
    state: StageState  # of the last stage that ran
    likely: Status | None  # what the ray in `progress` would prove, if it were exact


@dataclasses.dataclass
class EagerDriver:
    """Runs the stages of one solve, and collects its history.

    Compilation cannot be cut short, so its time is not counted: `began` is moved forward by it.
    `Call.began` does not move, so a later attempt does count the compilation of an earlier one.
    """

    keep_iterates: bool
    report: Callable[[History], None] | None  # is given each new row of the history
    time_limit: float  # in seconds
    host: bool  # whether the device is a CPU
    began: float  # on `perf_counter`
    interrupt: threading.Event = dataclasses.field(default_factory=threading.Event)  # Ctrl-C
    stop_status: int = RUNNING  # TIME_LIMIT or INTERRUPTED, once one of them applies
    rows: list[History] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.cleaning = Cleaning(self._is_out_of_time)  # the budget for proofs of candidate rays

    def _is_out_of_time(self) -> bool:
        return self.interrupt.is_set() or perf_counter() - self.began >= self.time_limit

    def run(
        self, task: Task, hints: Hints, stages: tuple[Stage, ...], paces: tuple[float, ...]
    ) -> Outcome:
        """Run the first stage, and each later one that is still needed, at the estimated paces."""
        progress = None
        with deferred_interrupts() as self.interrupt:
            for stage, pace in zip(stages, paces, strict=True):
                if progress is not None and not (
                    self.stop_status == RUNNING and is_needed(task, progress, stage)
                ):
                    continue
                in_numpy = self.host and stage.in_numpy
                with sharing_the_cores(in_numpy):
                    state = self._run_stage(task, hints, progress, stage, pace, in_numpy)
                last_stage = stage
                progress = state.progress if in_numpy else to_host(state.progress)
                hints = hints._replace(handed_over=to_host(stage.hand_over(state)))
        assert progress is not None

        # `cleaning.nearest` holds the best cleaned ray of each kind that just missed being a proof.
        likely = None
        if self.cleaning.nearest and progress.status not in CERTIFIED:
            progress, likely = with_a_likely_ray(task, to_host(state), last_stage, self.cleaning)
        if progress.status == RUNNING:
            progress = progress._replace(status=np.int32(self.stop_status))
        return Outcome(progress=progress, history=self._history(), state=state, likely=likely)

    def _run_stage(
        self,
        task: Task,
        hints: Hints,
        before: Progress | None,
        stage: Stage,
        pace: float,
        in_numpy: bool,
    ) -> StageState:
        """Run one stage until it ends, the time is up or Ctrl-C is pressed. Return its last state.

        The first turn takes one step, to measure the pace. The closing steps come before the time
        limit, since the pace foretells it. Ctrl-C comes without warning, so they follow it, and
        only while the point is still infeasible.
        """
        advance: _Advance
        if in_numpy:
            state = enter(task, hints, before, stage)
            advance = functools.partial(self._step_in_numpy, stage)
        else:
            state, advance = self._compile(task, hints, before, stage, pace)
        progress = state.progress if in_numpy else to_host(state.progress)
        self._add_row(history_row(task, progress), task.units.x * progress.x, perf_counter())

        hurried_task = replace(task, settings=replace(task.settings, hurry=np.True_))
        step_cost = pace * OPERATIONS_PER_SECOND
        steps_left_after_interrupt = stage.closing
        is_measured = False
        running = True
        while running:
            now = perf_counter()
            time_left = self.time_limit - (now - self.began)
            # Once the pace is known, a step begins only if at least half of it fits.
            if self.interrupt.is_set() or time_left <= is_measured * pace / 2:
                is_interrupted = self.interrupt.is_set()
                self.stop_status = Status.INTERRUPTED if is_interrupted else Status.TIME_LIMIT
                may_close = is_interrupted and is_measured and steps_left_after_interrupt
                if not (may_close and progress.shift > 0):
                    break
                steps_left_after_interrupt -= 1

            is_near_the_limit = is_measured and time_left <= (stage.closing + 1) * pace
            is_closing = self.stop_status != RUNNING or is_near_the_limit
            steps = 1
            if is_measured and not is_closing:
                chunk_seconds = min(_CHUNK_SECONDS, time_left - stage.closing * pace)
                steps = int(min(max(chunk_seconds / pace, 1), MOST_STEPS_IN_A_CHUNK))
            state, taken, running = advance(hurried_task if is_closing else task, state, steps)
            self.cleaning.earn(taken * step_cost)  # proofs may use a share of the steps' work
            pace = max(perf_counter() - now, _SHORTEST_TIME) / max(taken, 1)
            is_measured = True

            progress = state.progress if in_numpy else to_host(state.progress)
            if progress.suspected.any():
                state = state if in_numpy else to_host(state)
                state = examine_candidate_ray(task, state, stage, self.cleaning)
                progress = to_host(state.progress)
                running = True  # the stage may have restarted; if it has ended, no step follows

        # A stage that the clock or Ctrl-C has cut short may have a last word, such as a bound.
        # One that hands over has no status either, but no stage has both `finished` and `close`.
        if stage.close and is_measured and progress.status == RUNNING:
            state = stage.close(task, state) if in_numpy else call(stage.close, task, state)
            progress = to_host(state.progress)
            self._add_row(history_row(task, progress), task.units.x * progress.x, perf_counter())
        return state

    def _step_in_numpy(
        self, stage: Stage, task: Task, state: StageState, _most_steps: int
    ) -> tuple[StageState, int, bool]:
        """Take at most one step. With `stage` bound, this is an `_Advance`."""
        if not is_running(stage, state):
            return state, 0, False
        state = resumed(task, within_budget(task, stage.step(task, state)), stage)
        progress = state.progress
        self._add_row(history_row(task, progress), task.units.x * progress.x, perf_counter())
        return state, 1, is_running(stage, state)

    def _compile(
        self, task: Task, hints: Hints, before: Progress | None, stage: Stage, pace: float
    ) -> tuple[StageState, _Advance]:
        """Compile a stage's loop. Return its first state, and the function that runs a chunk."""
        effort = LONG if pace > _SLOW_STEP else SMALL
        compiling_began = perf_counter()
        if self.host:  # the set-up runs only once, so NumPy does it, and its time counts
            state = jax.tree.map(np.asarray, enter(task, hints, before, stage))
            compiling_began = perf_counter()
        else:
            state = call(enter, task, hints, before, effort=ONCE, stage=stage)
        task = jax.tree.map(jax.device_put, task)  # once, and not with every chunk
        run_chunk = compiled(
            traced.advance,
            task,
            state,
            np.int32(0),
            effort=effort,
            stage=stage,
            keep_iterates=self.keep_iterates,
        )
        self.began += perf_counter() - compiling_began

        def advance(
            host_task: Task, state: StageState, most_steps: int
        ) -> tuple[StageState, int, bool]:
            chunk_began = perf_counter()
            device_task = replace(task, settings=host_task.settings)  # only `hurry` can differ
            state, log, running = run_chunk(device_task, state, np.int32(most_steps))
            log = to_host(log)
            taken = int(log.count) - 1  # row 0 is from before the chunk
            # A compiled loop has no clock, so its steps share the chunk's time equally.
            times = np.linspace(chunk_began, perf_counter(), taken + 1)
            for row in range(1, taken + 1):
                x = log.x[row] if self.keep_iterates else None
                self._add_row(log.figures[row], x, times[row])
            return state, taken, bool(running)

        return state, advance

    def _add_row(self, figures: Sequence[Scalar], x: Vector, now: float) -> None:
        """Add a `history_row` to the history, with its time, and report it."""
        rounds, gradients, objective, bound, shift = figures
        row = History(
            round=rounds,
            gradients=gradients,
            objective=objective,
            bound=bound,
            shift=shift,
            time=now - self.began,
            x=x if self.keep_iterates else None,
        )
        # A stage may begin where the last one ended, and that point needs only one row.
        if self.rows:
            last = self.rows[-1]
            if (rounds, gradients, objective) == (last.round, last.gradients, last.objective):
                return
        self.rows.append(row)
        if self.report:
            self.report(row)

    def _history(self) -> History:
        columns = zip(*self.rows, strict=True)
        return History(
            *(None if column[0] is None else np.array(column, float) for column in columns)
        )
