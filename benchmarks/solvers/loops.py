"""hyperjax in a closed loop. The timed call takes all of its steps."""

from typing import Any

import jax
import numpy as np

import hyperjax as hj
from benchmarks.case import Answer, Case, Unsupported
from benchmarks.solvers import Call


def _answer(statuses: Any, points: Any, rounds: Any) -> Answer:
    worst = hj.Status(int(np.max(statuses))).name.lower()
    return Answer(worst, np.array(points), details={"rounds": int(np.sum(rounds))})


def in_turn(case: Case, warm_start: bool = False, **options: Any) -> Call:
    """A plain call for each step. Like a peer, it is given the problems ready made."""

    def call() -> Answer:
        solution, found = None, []
        for problem in case.problems:
            solution = hj.solve(problem, warm_start=solution if warm_start else None, **options)
            found.append((solution.status, solution.x, solution.stats.rounds))
        return _answer(*zip(*found, strict=True))

    return call


def warm(case: Case, tol: float, time_limit: float) -> Call:
    if case.loop is None:
        raise Unsupported
    return in_turn(case, warm_start=True, tol=tol, time_limit=time_limit)


def scan(case: Case, tol: float, time_limit: float) -> Call:
    """The loop is closed inside one `lax.scan`, with the factor that the manual advises."""
    if (loop := case.loop) is None:
        raise Unsupported
    jax.config.update("jax_enable_x64", True)
    first = case.problems[0]

    def step(state: jax.Array, noise: Any) -> Any:
        b = loop.feed @ state
        problem = hj.Problem(first.c, first.cone, first.A, b, first.G, first.h, P=first.P)
        solution = hj.solve(problem, tol=tol, projector="sparse")
        found = solution.status, solution.x, solution.stats.rounds
        return solution.x[: state.size] + noise, found

    simulate = jax.jit(lambda start: jax.lax.scan(step, start, loop.noise)[1])
    return lambda: _answer(*map(np.asarray, simulate(loop.start)))
