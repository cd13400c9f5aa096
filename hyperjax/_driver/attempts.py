"""What a plain call tries once the primal–dual method has stalled, and which answer it keeps.

No rule on the data tells beforehand which start or which projector a problem needs. So a solve
begins with the cheap and ordinary ones, and pays for another only if they fail.
"""

import dataclasses
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._certify.optimum import residual_tolerance
from hyperjax._driver.run import Call, run_stages
from hyperjax._methods.choice import choose
from hyperjax._methods.primal_dual import start
from hyperjax._methods.primal_dual import steps as primal_dual
from hyperjax._methods.stage import Stage
from hyperjax._model.problem import Problem
from hyperjax._model.solution import CERTIFIED, History, Solution, Stats, Status
from hyperjax._prepare.lowering import Lowered, for_renegar, lower
from hyperjax._projectors.choice import Shapes, more_accurate

# Points that miss the constraints by less than this are ranked by their objectives.
_FEASIBLE = 1e-12
# Two attempts contradict each other if one has a point beyond the other's bound by this share.
_CONTRADICTION = 1e-3


class _Attempt(NamedTuple):
    description: str
    lowered: Lowered
    shapes: Shapes


def _alternatives(lowered: Lowered, shapes: Shapes) -> Iterator[_Attempt]:
    """Each starts cold. A projector that the user named is kept."""
    cold = dataclasses.replace(lowered, hints=lowered.hints._replace(warm=None))
    if cold.hints.e is None and start.may_need_a_large_start(cold.program):
        large = dataclasses.replace(cold, hints=cold.hints._replace(large_start=np.True_))
        yield _Attempt("a large start", large, shapes)
    for name in more_accurate(shapes) if shapes.name == "auto" else ():
        yield _Attempt(f"the {name} projector", cold, shapes._replace(name=name))


def solve_unreduced(
    problem: Problem, call: Call, e: Array | None = None, own_start: bool = False
) -> Solution:
    """Lower the problem, choose its methods, and run them. No row is restated.

    With `own_start`, e is not the caller's: it is known to be inside, and asks for no method.
    """
    lowered, shapes = lower(problem, e, call.options, call.host, own_start)
    stages = choose(lowered, shapes, call.options)
    if stages[-1].needs_e:
        lowered = for_renegar(problem, lowered, call.options, call.host)
    return _run_attempts(lowered, shapes, stages, call)


def _run_attempts(
    lowered: Lowered, shapes: Shapes, stages: tuple[Stage, ...], call: Call
) -> Solution:
    """`run_stages`, and in a plain call further runs of the primal–dual method while it stalls."""
    best = run_stages(lowered, shapes, stages, call)
    if call.traced or stages[-1] is not primal_dual.STAGE or best.status != Status.STALLED:
        return best
    earlier = [best]
    for description, restated, other in _alternatives(lowered, shapes):
        if best.status != Status.STALLED or is_out_of_time(call):
            break
        call.announce(f"stalled; trying {description}")
        later = run_stages(restated, other, stages[-1:], after(call, best))
        if any(_contradicts(lowered, stalled, later, call) for stalled in earlier):
            call.announce("an earlier attempt contradicts that optimum, as a duality gap would")
            return dataclasses.replace(best, **_work_of_both(best, later))
        earlier.append(later)
        best = joined(best, later, lambda solution: _shortfall(lowered, solution))
    return best


def _contradicts(lowered: Lowered, stalled: Solution, later: Solution, call: Call) -> bool:
    """Across a duality gap, both ends have points and duals that are feasible within tolerance.

    Enough attempts would pass the tests at one end or the other, and either might be the wrong one.
    """
    if later.status != Status.OPTIMAL:
        return False
    leeway = max(_CONTRADICTION, 10 * call.options.tol) * (1 + abs(later.objective))
    allowed = residual_tolerance(np.float64(call.options.tol))
    is_better = lowered.sign * (later.bound - stalled.objective) > leeway
    is_excluded = lowered.sign * (stalled.bound - later.objective) > leeway
    is_feasible = max(_missed(lowered, stalled), stalled.violation) <= allowed
    return bool(is_excluded or (is_better and is_feasible))


def _missed(lowered: Lowered, solution: Solution) -> float:
    """The largest error of an equality."""
    A, b = lowered.program.A, lowered.program.b
    return xp.largest((A @ solution.x - b) / (1 + abs(b)))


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
    size = 1 + xp.largest(solution.s[np.isfinite(solution.s)])
    infeasibility = max(_missed(lowered, solution), solution.violation / size)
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
    work = _work_of_both(first, later)
    if later.status not in CERTIFIED and shortfall and shortfall(first) < shortfall(later):
        later = dataclasses.replace(first, _code=later._code)
    return dataclasses.replace(later, **work)


def _work_of_both(first: Solution, later: Solution) -> dict[str, Any]:
    rounds, gradients = first.stats.rounds, first.stats.gradients
    moved = later.history._replace(
        round=later.history.round + rounds, gradients=later.history.gradients + gradients
    )
    history = History(*jax.tree.map(lambda *rows: np.concatenate(rows), first.history, moved))
    return {"stats": Stats(*map(np.add, first.stats, later.stats)), "history": history}
