"""Solve a problem as it is stated. If the primal–dual method stalls, a plain call tries again.

No rule on the data tells beforehand which start or which projector a problem needs. So the first
*attempt* uses the cheap and ordinary ones, and others follow only while the solve stays STALLED.
The first certificate ends the solve, unless an earlier attempt contradicts it. Without one, the
attempt that came nearest to a proof is returned, with the work and the history of them all.
"""

import dataclasses
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Vector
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

# Errors below this count as equal, so that such answers are ranked by their objectives.
_NEGLIGIBLE_ERROR = 1e-12
# Two attempts contradict each other if one's objective passes the other's bound by this share.
_CONTRADICTION = 1e-3


class _Attempt(NamedTuple):
    description: str  # for a verbose solve
    lowered: Lowered
    shapes: Shapes  # which names the projector


def _alternatives(lowered: Lowered, shapes: Shapes) -> Iterator[_Attempt]:
    """Yield what to try after a stall: a large starting slack, and then other projectors.

    None of them uses a warm start. A projector that the user named is never replaced.
    """
    cold = dataclasses.replace(lowered, hints=lowered.hints._replace(warm=None))
    if cold.hints.e is None and start.may_need_a_large_start(cold.program):
        large = dataclasses.replace(cold, hints=cold.hints._replace(large_start=np.True_))
        yield _Attempt("a large start", large, shapes)
    if shapes.name == "auto":
        for name in more_accurate(shapes):
            yield _Attempt(f"the {name} projector", cold, shapes._replace(name=name))


def solve_unreduced(
    problem: Problem, call: Call, e: Vector | None = None, has_trusted_e: bool = False
) -> Solution:
    """Lower the problem, choose its methods, and run them, with none of `reduced.py`'s reductions.

    `has_trusted_e` says that e comes from `project`, and not from the user. It is then known to be
    strictly feasible, and has no bearing on which method is chosen.
    """
    lowered, shapes = lower(problem, e, call.options, call.host, has_trusted_e)
    stages = choose(lowered, shapes, call.options)
    if stages[-1].needs_e:
        lowered = for_renegar(problem, lowered, call.options, call.host)
    return _run_attempts(lowered, shapes, stages, call)


def _run_attempts(
    lowered: Lowered, shapes: Shapes, stages: tuple[Stage, ...], call: Call
) -> Solution:
    """Run the stages. In a plain call, rerun a final primal–dual stage for as long as it stalls."""
    best = run_stages(lowered, shapes, stages, call)
    if call.traced or stages[-1] is not primal_dual.STAGE or best.status != Status.STALLED:
        return best
    earlier = [best]
    for attempt in _alternatives(lowered, shapes):
        if best.status != Status.STALLED or is_out_of_time(call):
            break
        call.announce(f"stalled; trying {attempt.description}")
        next_call = with_gradients_left(call, best)
        later = run_stages(attempt.lowered, attempt.shapes, stages[-1:], next_call)
        if any(_contradicts(lowered, stalled, later, call) for stalled in earlier):
            call.announce("an earlier attempt contradicts that optimum, as a duality gap would")
            return dataclasses.replace(best, **_work_of_both(best, later))
        earlier.append(later)
        best = merge_attempts(best, later, lambda solution: _shortfall(lowered, solution))
    return best


def _contradicts(lowered: Lowered, stalled: Solution, later: Solution, call: Call) -> bool:
    """Return whether a stalled attempt shows that a later OPTIMAL cannot be trusted.

    It does if its bound excludes the later objective, or if it has a feasible point beyond the
    later bound. That happens across a duality gap, whose two ends both have points and duals that
    are feasible within tolerance. Enough attempts would pass the tests at one end or the other,
    and either end might be the wrong one.
    """
    if later.status != Status.OPTIMAL:
        return False
    leeway = max(_CONTRADICTION, 10 * call.options.tol) * (1 + abs(later.objective))
    allowed_residual = residual_tolerance(np.float64(call.options.tol))
    beats_later_bound = lowered.sign * (later.bound - stalled.objective) > leeway
    excludes_later_objective = lowered.sign * (stalled.bound - later.objective) > leeway
    is_feasible = max(_equality_error(lowered, stalled), stalled.violation) <= allowed_residual
    return bool(excludes_later_objective or (beats_later_bound and is_feasible))


def _equality_error(lowered: Lowered, solution: Solution) -> float:
    """Return the largest entry of |A x − b| / (1 + |b|)."""
    A, b = lowered.program.A, lowered.program.b
    return xp.largest((A @ solution.x - b) / (1 + abs(b)))


def is_out_of_time(call: Call) -> bool:
    limit = call.options.time_limit
    return limit is not None and perf_counter() - call.began >= limit


def with_gradients_left(call: Call, earlier: Solution) -> Call:
    """Return the call with the user's `max_gradients` lowered by what `earlier` has used."""
    limit = call.options.max_gradients
    if limit is None:
        return call
    return call.with_options(max_gradients=max(limit - int(earlier.stats.gradients), 0))


def _shortfall(lowered: Lowered, solution: Solution) -> tuple[bool, bool, float, float]:
    """Return a sort key that is smaller for an answer that is nearer to a proof.

    An answer with a nearly exact ray comes first, and then one with a finite bound. Ties go to the
    smaller error, which is the worse of infeasibility and gap, and then to the better objective.
    """
    slack_size = 1 + xp.largest(solution.s[np.isfinite(solution.s)])
    infeasibility = max(_equality_error(lowered, solution), solution.violation / slack_size)
    has_bound = bool(np.isfinite(solution.bound))
    gap = abs(solution.objective - solution.bound) / (1 + abs(solution.objective))
    error = max(infeasibility, gap if has_bound else 0, _NEGLIGIBLE_ERROR)
    return (
        solution.likely_status not in CERTIFIED,
        not has_bound,
        np.nan_to_num(error, nan=np.inf),
        lowered.sign * solution.objective,
    )


def merge_attempts(
    first: Solution, later: Solution, shortfall: Callable[[Solution], tuple] | None = None
) -> Solution:
    """Return one solution for two attempts, with the later one's status and the work of both.

    Its point and duals are the later one's too, unless that has no certificate and the first has
    the smaller `shortfall`.
    """
    work = _work_of_both(first, later)
    if later.status not in CERTIFIED and shortfall and shortfall(first) < shortfall(later):
        return dataclasses.replace(first, _code=later._code, **work)
    return dataclasses.replace(later, **work)


def _work_of_both(first: Solution, later: Solution) -> dict[str, Any]:
    """Return the fields `stats` and `history`, as if `later` had carried on from `first`."""
    continuation = later.history._replace(
        round=later.history.round + first.stats.rounds,
        gradients=later.history.gradients + first.stats.gradients,
    )
    columns = jax.tree.map(lambda *pieces: np.concatenate(pieces), first.history, continuation)
    return {"stats": Stats(*map(np.add, first.stats, later.stats)), "history": History(*columns)}
