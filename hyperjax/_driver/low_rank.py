"""Run Burer and Monteiro's method. It has no `Program` of full size, and so no presolve of one."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, to_host
from hyperjax._driver.attempts import after, joined
from hyperjax._driver.eager import Watch
from hyperjax._driver.low_rank_answer import conclude, with_derivatives
from hyperjax._driver.reduced import at_full_size
from hyperjax._driver.run import Call, cast_floats, settings_for, table_for
from hyperjax._driver.traced import run_traced
from hyperjax._methods.burer_monteiro import whole
from hyperjax._methods.burer_monteiro.choice import LowRankPlan, choose_low_rank
from hyperjax._methods.burer_monteiro.model import build
from hyperjax._methods.burer_monteiro.steps import STAGE
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution, Status
from hyperjax._platform.batching import in_groups
from hyperjax._platform.memory import require_room
from hyperjax._platform.unpooled import unpooled
from hyperjax._prepare.lowering import Lowered
from hyperjax._prepare.presolve import in_units
from hyperjax._prepare.task import Hints, Task

_WHOLE_VECTORS = 5  # x, s and z, and the matrix that is factored


def by_low_rank(problem: Problem, e: Array | None, call: Call) -> Solution | None:
    """None unless this method is chosen. If "auto" chose it in vain, the others follow."""
    chosen = choose_low_rank(problem, e, call.options, call.traced)
    if chosen is None:
        return None
    first, limit = _solve(problem, chosen, call), call.options.max_gradients
    fruitless = (Status.STALLED, *([Status.ITERATION_LIMIT] if limit is None else []))
    if call.options.method != "auto" or first.status not in fruitless:
        return first
    try:
        return joined(first, at_full_size(problem, e, after(call, first)), _shortfall)
    except MemoryError:
        return first


def _shortfall(solution: Solution) -> tuple[bool, float]:
    return bool(solution.violation > 0), abs(solution.objective - solution.bound)


def _solve(problem: Problem, chosen: LowRankPlan, call: Call) -> Solution:
    options, (fixed, statement, holding, budget, pace) = call.options, chosen
    require_room(_WHOLE_VECTORS * problem.cone.dim, "this cone", "use a larger machine")
    model, units = build(statement, holding)
    earlier = xp.constant(options.warm_start)
    warm = None if earlier is None else whole.warm_start(earlier, fixed, statement, model, units)
    hints, dtype = Hints(None, warm, None), jnp.result_type(float)
    program = in_units(statement.summary, units)
    lowered = Lowered(statement.summary, hints, None, None, None, problem.sign)  # type: ignore[arg-type]
    settings = settings_for(lowered, call, dtype, (STAGE,))
    settings = dataclasses.replace(settings, budget=np.asarray(budget, dtype))
    task = Task(program, units, None, settings, program.h, low_rank=model)  # type: ignore[arg-type]
    table, iterates = table_for(lowered, call), bool(options.keep_iterates)
    if call.traced:
        found = _iterate(*cast_floats((task, hints), dtype), iterates, table)
    else:
        limit = math.inf if options.time_limit is None else float(options.time_limit)
        watch = Watch(iterates, table, limit, call.host, call.began)
        outcome = watch.run(task, hints, (STAGE,), (pace,))
        found = outcome.progress, outcome.state.factor, outcome.history
    progress, factor, history = to_host(found)
    solution = conclude(fixed, statement, task, progress, factor, history, options.margin)
    if not call.traced:
        return solution
    return with_derivatives(problem, options.margin, solution, call.only_optimal)


@functools.partial(jax.jit, static_argnums=(2, 3))
@unpooled
def _iterate(task: Task, hints: Hints, iterates: bool, table: Any) -> Any:
    task = jax.lax.optimization_barrier(task)  # or XLA would work on constant data, very slowly
    run = functools.partial(run_traced, stages=(STAGE,), iterates=iterates, report=table)
    found = run(task, hints) if table else in_groups(run, task, hints)
    return found.progress, found.states[0].factor, found.log.history()
