"""What a plain call tries once the primal–dual method has stalled, and which answer it keeps.

No rule on the data tells beforehand which start or which projector a problem needs. So a solve
begins with the cheap and ordinary ones, and pays for another only if they fail.
"""

import dataclasses
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import NamedTuple

import jax
import numpy as np

from hyperjax._backend import xp
from hyperjax._driver.run import Call, run_stages
from hyperjax._methods.primal_dual import start
from hyperjax._methods.primal_dual import steps as primal_dual
from hyperjax._methods.stage import Stage
from hyperjax._model.solution import CERTIFIED, History, Solution, Stats, Status
from hyperjax._prepare.lowering import Lowered
from hyperjax._projectors.choice import Shapes, more_accurate

# Points that miss the constraints by less than this are ranked by their objectives.
_FEASIBLE = 1e-12


class _Attempt(NamedTuple):
    description: str
    lowered: Lowered
    shapes: Shapes


def _alternatives(lowered: Lowered, shapes: Shapes) -> Iterator[_Attempt]:
    """Each starts cold. A projector that the user named is kept."""
    cold = dataclasses.replace(lowered, hints=lowered.hints._replace(warm=None))
    if cold.hints.e is None and start.may_need_a_large_start(cold.program):
        yield _Attempt("a large start", dataclasses.replace(cold, large_start=True), shapes)
    for name in more_accurate(shapes) if shapes.name == "auto" else ():
        yield _Attempt(f"the {name} projector", cold, shapes._replace(name=name))


def run_attempts(
    lowered: Lowered, shapes: Shapes, stages: tuple[Stage, ...], call: Call
) -> Solution:
    """`run_stages`, and in a plain call further runs of the primal–dual method while it stalls."""
    best = run_stages(lowered, shapes, stages, call)
    if call.traced or stages[-1] is not primal_dual.STAGE or best.status != Status.STALLED:
        return best
    for description, restated, other in _alternatives(lowered, shapes):
        if best.status != Status.STALLED or is_out_of_time(call):
            break
        call.announce(f"stalled; trying {description}")
        later = run_stages(restated, other, stages[-1:], after(call, best))
        best = joined(best, later, lambda solution: _shortfall(lowered, solution))
    return best


def is_out_of_time(call: Call) -> bool:
    limit = call.options.time_limit
    return limit is not None and perf_counter() - call.began >= limit


def after(call: Call, earlier: Solution) -> Call:
    """With what an earlier solve has left of `max_gradients`."""
    limit = call.options.max_gradients
    if limit is None:
        return call
    return call.with_options(max_gradients=max(limit - int(earlier.stats.gradients), 0))


def _shortfall(lowered: Lowered, solution: Solution) -> tuple[bool, bool, float, float]:
    """How far an answer is from a proof. A likely ray comes first, and then a bound."""
    program = lowered.program
    missed = xp.largest((program.A @ solution.x - program.b) / (1 + abs(program.b)))
    size = 1 + xp.largest(solution.s[np.isfinite(solution.s)])
    infeasibility = max(missed, solution.violation / size)
    has_bound = bool(np.isfinite(solution.bound))
    gap = abs(solution.objective - solution.bound) / (1 + abs(solution.objective))
    error = np.nan_to_num(max(infeasibility, gap if has_bound else 0, _FEASIBLE), nan=np.inf)
    return (
        solution.likely_status not in CERTIFIED,
        not has_bound,
        error,
        lowered.sign * solution.objective,
    )


def joined(
    first: Solution, later: Solution, shortfall: Callable[[Solution], tuple] | None = None
) -> Solution:
    """The later answer with the work of both, or the first if it has the lesser `shortfall`."""
    rounds, gradients = first.stats.rounds, first.stats.gradients
    moved = later.history._replace(
        round=later.history.round + rounds, gradients=later.history.gradients + gradients
    )
    history = History(*jax.tree.map(lambda *rows: np.concatenate(rows), first.history, moved))
    stats = Stats(*map(np.add, first.stats, later.stats))
    if later.status not in CERTIFIED and shortfall and shortfall(first) < shortfall(later):
        later = dataclasses.replace(first, _code=later._code)
    return dataclasses.replace(later, stats=stats, history=history)
