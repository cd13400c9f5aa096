"""The driver of a plain call: a Python loop, with an eye on the clock and on Ctrl-C."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np

from hyperjax._arrays.trees import Array, to_host
from hyperjax._certify.cleaning import Cleaning
from hyperjax._driver import traced
from hyperjax._driver.interrupts import deferred_interrupts
from hyperjax._driver.stages import (
    enter,
    examine,
    figures,
    going,
    is_needed,
    resumed,
    with_a_likely_ray,
    within_budget,
)
from hyperjax._driver.traced import MOST_STEPS
from hyperjax._methods.stage import RUNNING, Progress, Stage
from hyperjax._model.solution import CERTIFIED, History, Status
from hyperjax._platform.blas import sharing_the_cores
from hyperjax._platform.kernels import LONG, ONCE, SMALL, call, compiled
from hyperjax._prepare.task import Hints, Task

# The operations of a matrix product that take about a second.
SPEED = 2e10
# Seconds between two looks at the clock in a compiled stage. Each call of a kernel maps its scratch
# memory afresh, which can cost as much as a round, so a call takes as many steps as fit.
_CHUNK = 0.6
# With steps this slow, a solve takes longer than XLA's optimiser.
_LONG_STEP = 0.1


class Outcome(NamedTuple):
    progress: Progress
    history: History
    state: Any  # of the last stage that ran
    likely: Status | None  # what the ray in `progress` would prove, if it were exact


@dataclasses.dataclass
class Watch:
    """The clock stands still during compilation, which cannot be cut short."""

    iterates: bool
    report: Callable[[History], None] | None
    time_limit: float
    host: bool  # whether the device is a CPU
    began: float
    pressed: threading.Event = dataclasses.field(default_factory=threading.Event)
    stop: int = RUNNING
    rows: list[History] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.cleaning = Cleaning(self._is_out_of_time)

    def _is_out_of_time(self) -> bool:
        return self.pressed.is_set() or perf_counter() - self.began >= self.time_limit

    def run(
        self, task: Task, hints: Hints, stages: tuple[Stage, ...], paces: tuple[float, ...]
    ) -> Outcome:
        """`paces` are guesses at the seconds that a step of each stage takes."""
        progress = None
        with deferred_interrupts() as self.pressed:
            for stage, pace in zip(stages, paces, strict=True):
                if progress is None or (self.stop == RUNNING and is_needed(task, progress, stage)):
                    in_numpy = self.host and stage.in_numpy
                    with sharing_the_cores(in_numpy):
                        state = self._follow(task, hints, progress, stage, pace, in_numpy)
                    last, progress = stage, state.progress if in_numpy else to_host(state.progress)
                    hints = hints._replace(handed_over=to_host(stage.hand_over(state)))
        assert progress is not None
        likely = None
        if self.cleaning.nearest and progress.status not in CERTIFIED:
            progress, likely = with_a_likely_ray(task, to_host(state), last, self.cleaning)
        if progress.status == RUNNING:
            progress = progress._replace(status=np.int32(self.stop))
        columns = zip(*self.rows, strict=True)
        history = History(*(None if v[0] is None else np.array(v, float) for v in columns))
        return Outcome(progress, history, state, likely)

    def _follow(
        self, task: Task, hints: Hints, before: Any, stage: Stage, pace: float, in_numpy: bool
    ) -> Any:
        """Run one stage to its end, or to a limit. The result is its last state."""
        if in_numpy:
            state, advance = enter(task, hints, before, stage), functools.partial(self._step, stage)
        else:
            state, advance = self._compile(task, hints, before, stage, pace)
        progress = to_host(state.progress) if not in_numpy else state.progress
        self._note(figures(task, progress), task.units.x * progress.x, perf_counter())
        # The last steps before a limit make the point feasible, and after Ctrl-C a few more do.
        hurried = replace(task, settings=replace(task.settings, hurry=np.True_))
        grace, measured, active, cost = stage.closing, False, True, pace * SPEED
        while active:
            left = self.time_limit - ((now := perf_counter()) - self.began)
            if self.pressed.is_set() or left <= measured * pace / 2:
                self.stop = Status.INTERRUPTED if self.pressed.is_set() else Status.TIME_LIMIT
                if not (self.pressed.is_set() and measured and grace and progress.shift > 0):
                    break
                grace -= 1
            closing = self.stop != RUNNING or (measured and left <= (stage.closing + 1) * pace)
            fitting = min(_CHUNK, left - stage.closing * pace) / pace if measured else 1
            steps = 1 if closing else int(min(max(fitting, 1), MOST_STEPS))
            state, taken, active = advance(hurried if closing else task, state, steps)
            self.cleaning.earn(taken * cost)
            pace, measured = max(perf_counter() - now, 1e-9) / max(taken, 1), True
            progress = to_host(state.progress) if not in_numpy else state.progress
            if progress.suspected.any():
                state = examine(task, state if in_numpy else to_host(state), stage, self.cleaning)
                progress, active = to_host(state.progress), True
        if stage.close and measured and progress.status == RUNNING:
            state = stage.close(task, state) if in_numpy else call(stage.close, task, state)
            progress = to_host(state.progress)
            self._note(figures(task, progress), task.units.x * progress.x, perf_counter())
        return state

    def _step(self, stage: Stage, task: Task, state: Any, _: int) -> tuple[Any, int, bool]:
        if not going(stage, state):
            return state, 0, False
        state = resumed(task, within_budget(task, stage.step(task, state)), stage)
        self._note(figures(task, state.progress), task.units.x * state.progress.x, perf_counter())
        return state, 1, going(stage, state)

    def _compile(self, task: Task, hints: Hints, before: Any, stage: Stage, pace: float) -> Any:
        """The first state, and what advances one."""
        effort, began = LONG if pace > _LONG_STEP else SMALL, perf_counter()
        if self.host:  # what runs only once is not worth compiling
            state = jax.tree.map(np.asarray, enter(task, hints, before, stage))
            began = perf_counter()
        else:
            state = call(enter, task, hints, before, effort=ONCE, stage=stage)
        task = jax.tree.map(jax.device_put, task)
        options: dict[str, Any] = {"effort": effort, "stage": stage, "iterates": self.iterates}
        kernel = compiled(traced.advance, task, state, np.int32(0), **options)
        self.began += perf_counter() - began

        def advance(own: Task, state: Any, steps: int) -> tuple[Any, int, bool]:
            began = perf_counter()
            state, log, active = kernel(
                replace(task, settings=own.settings), state, np.int32(steps)
            )
            log, taken = to_host(log), int(log.count) - 1
            for k, now in enumerate(np.linspace(began, perf_counter(), taken + 1)[1:], 1):
                self._note(log.figures[k], log.x[k] if self.iterates else None, now)
            return state, taken, bool(active)

        return state, advance

    def _note(self, figures: Sequence[Array], x: Array, now: float) -> None:
        row = History(*figures, now - self.began, x if self.iterates else None)  # type: ignore[call-arg]
        if not self.rows or row[:3] != self.rows[-1][:3]:  # a stage may begin where the last ended
            self.rows.append(row)
            if self.report:
                self.report(row)
