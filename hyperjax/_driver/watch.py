"""A plain call's loop: the driver's kernels, with an eye on the clock and on Ctrl-C."""

import contextlib
import dataclasses
import operator
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from time import perf_counter
from typing import Any

import jax
import numpy as np

from hyperjax._backend.blas import half_the_threads
from hyperjax._backend.kernels import LONG, ONCE, SMALL, call, compiled
from hyperjax._driver import loop
from hyperjax._methods.stage import RUNNING, Progress, Stage
from hyperjax._model.solution import History, Status
from hyperjax._prepare.task import Hints, Task

# Seconds between two looks at the clock. Each call of a kernel maps its scratch memory afresh,
# which can cost as much as a round, so a call takes as many steps as fit.
_CHUNK = 0.6
# With steps this slow, a solve takes longer than XLA's optimiser.
_LONG_STEP = 0.1


@contextlib.contextmanager
def _deferred_interrupts() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event; a second one raises as usual."""
    pressed = threading.Event()

    def handle(number: int, frame: Any) -> None:
        if pressed.is_set():
            raise KeyboardInterrupt
        pressed.set()

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, handle)
    try:
        yield pressed
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def run_watched(
    task: Task,
    hints: Hints,
    stages: tuple[Stage, ...],
    iterates: bool,
    report: Callable[[History], None] | None,
    time_limit: float,
    pace: float,
) -> tuple[Progress, History]:
    """`pace` is a guess at the seconds that a step takes.

    The clock runs only during steps: compiling cannot be cut short, and brings no progress.
    """
    effort = LONG if pace > _LONG_STEP else SMALL
    with _deferred_interrupts() as pressed, half_the_threads():
        # A guess is not trusted with a limit: the first call then takes one step.
        pace = pace if time_limit > 100 * _CHUNK * max(pace, 0.1) else _CHUNK + time_limit / 100
        watch = _Watch(jax.device_put(task), iterates, report, time_limit, pace, effort, pressed)
        state = None
        for stage in stages:
            arguments = (watch.task, hints, state)
            enter = compiled(
                loop.enter, *arguments, effort=LONG if effort == LONG else ONCE, stage=stage
            )
            state = watch.follow(stage, enter(*arguments))
            progress = jax.tree.map(np.asarray, state.progress)
            if watch.stop != RUNNING or progress.status != RUNNING:
                break
    if progress.status == RUNNING:
        progress = progress._replace(status=np.int32(watch.stop))
    return progress, jax.tree.map(lambda *column: np.concatenate(column), *watch.parts)


@dataclasses.dataclass
class _Watch:
    task: Task
    iterates: bool
    report: Callable[[History], None] | None
    time_limit: float
    pace: float
    effort: int
    pressed: threading.Event
    elapsed: float = 0.0
    stop: int = RUNNING
    parts: list[History] = dataclasses.field(default_factory=list)

    def follow(self, stage: Stage, state: Any) -> Any:
        """Run one stage to its end, or to a limit."""
        advance = compiled(
            loop.advance,
            self.task,
            state,
            np.int32(0),
            effort=self.effort,
            stage=stage,
            iterates=self.iterates,
        )
        first, grace = 0, stage.closing
        while True:
            left = self.time_limit - self.elapsed
            if self.pressed.is_set() or left <= 0:
                self.stop = Status.INTERRUPTED if self.pressed.is_set() else Status.TIME_LIMIT
            steps = min(max(min(_CHUNK, left - grace * self.pace) / self.pace, 1), loop.MOST_STEPS)
            task = self.task
            if grace and (self.stop != RUNNING or left <= (grace + 1) * self.pace):
                task = replace(task, settings=replace(task.settings, hurry=np.array(True)))
            if self.stop != RUNNING:
                # After Ctrl-C, a method whose point is not yet feasible gets the steps to mend it.
                mending = self.pressed.is_set() and first and np.asarray(state.progress.shift) > 0
                steps, grace = (1, grace - 1) if mending and grace else (0, 0)
            began = perf_counter()
            state, log, going = advance(task, state, np.int32(steps))
            log = jax.tree.map(np.asarray, log)
            if taken := int(log.count) - 1:
                self.pace = max(perf_counter() - began, 1e-9) / taken
            self._keep(log, first, taken, self.pace)
            first = 1
            if any(kinds := tuple(np.asarray(state.progress.suspected).tolist())):
                state = call(loop.examine, self.task, state, stage=stage, kinds=kinds)
            elif not np.asarray(going) or not steps:
                return state

    def _keep(self, log: loop.Log, first: int, taken: int, pace: float) -> None:
        part = jax.tree.map(lambda column: column[first : taken + 1], log.history())
        self.parts.append(part._replace(time=self.elapsed + pace * np.arange(first, taken + 1)))
        self.elapsed += pace * taken
        if self.report:
            for k in range(len(part.round)):
                self.report(jax.tree.map(operator.itemgetter(k), self.parts[-1]))
