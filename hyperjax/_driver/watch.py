"""A plain call's loop: the driver's kernels, with an eye on the clock and on Ctrl-C."""

import contextlib
import dataclasses
import functools
import operator
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from time import perf_counter
from typing import Any, cast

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
# Steps this fast lose little without it. It takes about this many seconds on a general cone.
_SHORT_STEP, _OPTIMISING = 0.05, 4.0
_FEW = 2**15  # numbers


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
    paces: tuple[float, ...],
) -> tuple[Progress, History]:
    """`paces` are guesses at the seconds that a step of each stage takes.

    The clock runs only during steps: compiling cannot be cut short, and brings no progress.
    """
    progress = None
    with _deferred_interrupts() as pressed, half_the_threads():
        watch = _Watch(iterates, report, time_limit, pressed)
        for stage, pace in zip(stages, paces, strict=True):
            if progress is None or (
                watch.stop == RUNNING and loop.is_needed(task, progress, stage)
            ):
                own = task if stage.is_euclidean else replace(task, euclidean=None)
                if stage.is_euclidean or not stage.lead:
                    own = replace(own, projector=cast(Any, None))
                state = watch.follow(_placed(own), hints, progress, stage, pace)
                progress = jax.tree.map(np.asarray, state.progress)
    assert progress is not None
    if progress.status == RUNNING:
        progress = progress._replace(status=np.int32(watch.stop))
    return progress, jax.tree.map(lambda *column: np.concatenate(column), *watch.parts)


def _placed(task: Task) -> Task:
    """With its large arrays on the device. A kernel's own call copies a small one much faster."""
    return jax.tree.map(lambda v: jax.device_put(v) if v.size > _FEW else np.asarray(v), task)


@dataclasses.dataclass
class _Watch:
    iterates: bool
    report: Callable[[History], None] | None
    time_limit: float
    pressed: threading.Event
    elapsed: float = 0.0
    stop: int = RUNNING
    parts: list[History] = dataclasses.field(default_factory=list)

    def follow(
        self, whole: Task, hints: Hints, before: Progress | None, stage: Stage, pace: float
    ) -> Any:
        """Run one stage to its end, or to a limit."""
        # The optimiser does nothing for the splitting, or for the start of a method that factors.
        effort = LONG if pace > _LONG_STEP and not stage.is_euclidean else SMALL
        first_effort = LONG if effort == LONG and not stage.lead else ONCE
        arguments = (whole, hints, before)
        state = compiled(loop.enter, *arguments, effort=first_effort, stage=stage)(*arguments)
        kernel = functools.partial(self._kernel, whole, state, stage, effort, pace)
        if self.time_limit <= 100 * _CHUNK * max(pace, 0.1):
            pace = _CHUNK + self.time_limit / 100  # a guess is not trusted with a limit
        first, grace, has_stepped = 0, stage.closing, False
        while True:
            left = self.time_limit - self.elapsed
            if self.pressed.is_set() or left <= 0:
                self.stop = Status.INTERRUPTED if self.pressed.is_set() else Status.TIME_LIMIT
            steps = min(max(min(_CHUNK, left - grace * pace) / pace, 1), loop.MOST_STEPS)
            task = whole
            if grace and (self.stop != RUNNING or left <= (grace + 1) * pace):
                task = replace(task, settings=replace(task.settings, hurry=np.array(True)))
            if self.stop != RUNNING:
                # After Ctrl-C, a method whose point is not yet feasible gets the steps to mend it.
                mending = (
                    self.pressed.is_set() and has_stepped and np.asarray(state.progress.shift) > 0
                )
                steps, grace = (1, grace - 1) if mending and grace else (0, 0)
            advance = kernel()
            began = perf_counter()
            state, log, going = advance(task, state, np.int32(steps))
            log = jax.tree.map(np.asarray, log)
            if taken := int(log.count) - 1:
                pace = max(perf_counter() - began, 1e-9) / taken
            advance.seconds = getattr(advance, "seconds", 0.0) + taken * pace
            self._keep(log, first, taken, pace)
            first, has_stepped = 1, True
            if any(kinds := tuple(np.asarray(state.progress.suspected).tolist())):
                state = call(loop.examine, whole, state, stage=stage, kinds=kinds)
            elif not np.asarray(going) or not steps:
                return state

    def _kernel(self, task: Task, state: Any, stage: Stage, effort: int, pace: float) -> Any:
        """A general cone's program is optimised only once it has run for as long as that takes."""
        arguments = (loop.advance, task, state, np.int32(0))
        cheap = all(stack.block.is_cheap for stack in task.program.cone.stacks)
        if stage.lead and pace < _SHORT_STEP and not cheap:
            rough = compiled(*arguments, effort=ONCE, stage=stage, iterates=self.iterates)
            if getattr(rough, "seconds", 0.0) < _OPTIMISING:
                return rough
        return compiled(*arguments, effort=effort, stage=stage, iterates=self.iterates)

    def _keep(self, log: loop.Log, first: int, taken: int, pace: float) -> None:
        if not first and self.parts:  # a stage may begin just where the last has ended
            pairs = zip(log.history()[:3], self.parts[-1][:3], strict=True)
            first = int(all(own[0] == old[-1] for own, old in pairs))
        if first > taken:
            return
        part = jax.tree.map(lambda column: column[first : taken + 1], log.history())
        self.parts.append(part._replace(time=self.elapsed + pace * np.arange(first, taken + 1)))
        self.elapsed += pace * taken
        if self.report:
            for k in range(len(part.round)):
                self.report(jax.tree.map(operator.itemgetter(k), self.parts[-1]))
