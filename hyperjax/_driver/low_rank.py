"""Run Burer and Monteiro's method, which holds a large PSD matrix as R Rᴴ with a thin factor R.

It uses the same two loops as the other methods, but not `run_stages`: a `Program` of full size
would be too large. Its task has a *summary* program, of the entries that the constraints touch, and
the method's own model of the rest. So this module builds the task itself, with no presolve.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Matrix, Vector, to_host
from hyperjax._driver.attempts import merge_attempts, with_gradients_left
from hyperjax._driver.low_rank_answer import conclude, with_derivatives
from hyperjax._driver.reduced import solve_at_full_size
from hyperjax._driver.run import Call, cast_floats, eager_driver, settings_for, start_table
from hyperjax._driver.table import VerboseTable
from hyperjax._driver.traced import run_traced
from hyperjax._methods.burer_monteiro import whole
from hyperjax._methods.burer_monteiro.choice import LowRankPlan, choose_low_rank
from hyperjax._methods.burer_monteiro.model import build
from hyperjax._methods.burer_monteiro.steps import STAGE
from hyperjax._methods.stage import Progress
from hyperjax._model.problem import Problem
from hyperjax._model.solution import History, Solution, Status
from hyperjax._platform.batching import in_groups
from hyperjax._platform.memory import require_room
from hyperjax._platform.unpooled import unpooled
from hyperjax._prepare.lowering import Lowered
from hyperjax._prepare.presolve import in_units
from hyperjax._prepare.task import Hints, Task

# The memory that is needed, in vectors of the cone's size: x, s, z and the matrix that is factored.
_WHOLE_VECTORS = 5


def solve_by_low_rank(problem: Problem, e: Vector | None, call: Call) -> Solution | None:
    """Solve by Burer and Monteiro's method, or return None if that is not chosen.

    If "auto" chose it, and it stalls or reaches a limit that the user did not set, the other
    methods take over, provided that they fit in memory. "auto" never chooses it in a trace, so only
    a plain call reads the status here.
    """
    plan = choose_low_rank(problem, e, call.options, call.traced)
    if plan is None:
        return None
    first = _run_plan(problem, plan, call)
    failures = [Status.STALLED]
    if call.options.max_gradients is None:
        failures.append(Status.ITERATION_LIMIT)
    if call.options.method != "auto" or first.status not in failures:
        return first
    try:
        later = solve_at_full_size(problem, e, with_gradients_left(call, first))
        return merge_attempts(first, later, _shortfall)
    except MemoryError:
        return first


def _shortfall(solution: Solution) -> tuple[bool, float]:
    """Return a sort key that prefers a point inside the cone, and then the smaller gap."""
    return bool(solution.violation > 0), abs(solution.objective - solution.bound)


def _run_plan(problem: Problem, plan: LowRankPlan, call: Call) -> Solution:
    """Build the task, run the method's one stage, and return the solution at full size."""
    options = call.options
    # `tightened` is the problem without derivatives, and with the margin in its h.
    tightened, statement, holding, budget, pace = plan
    require_room(_WHOLE_VECTORS * problem.cone.dim, "this cone", "use a larger machine")
    model, units = build(statement, holding)

    earlier = xp.constant(options.warm_start)
    warm = None
    if earlier is not None:
        warm = whole.warm_start(earlier, tightened, statement, model, units)
    hints = Hints(e=None, warm=warm, metric=None)

    dtype = jnp.result_type(float)
    program = in_units(statement.summary, units)
    # Only `settings_for` and `start_table` read this record, and they need no map, G or h.
    lowered = Lowered(
        program=statement.summary,
        hints=hints,
        map=None,  # type: ignore[arg-type]
        G=None,
        h=None,
        sign=problem.sign,
    )
    settings = settings_for(lowered, call, dtype, (STAGE,))
    task = Task(
        program=program,
        units=units,
        projector=None,  # type: ignore[arg-type]
        settings=dataclasses.replace(settings, budget=np.asarray(budget, dtype)),
        direction=program.h,  # a filler of the right shape
        low_rank=model,
    )

    table = start_table(lowered, call)
    if call.traced:
        ending = _iterate(*cast_floats((task, hints), dtype), bool(options.keep_iterates), table)
    else:
        outcome = eager_driver(call, table).run(task, hints, (STAGE,), (pace,))
        ending = outcome.progress, outcome.state.factor, outcome.history
    progress, factor, history = to_host(ending)
    solution = conclude(tightened, statement, task, progress, factor, history, options.margin)
    if not call.traced:
        return solution
    return with_derivatives(problem, options.margin, solution, call.only_optimal)


@functools.partial(jax.jit, static_argnums=(2, 3))
@unpooled
def _iterate(
    task: Task, hints: Hints, keep_iterates: bool, table: VerboseTable | None
) -> tuple[Progress, Matrix, History]:
    """Run the loop in a trace. Return its last progress, its factor R, and its history."""
    task = jax.lax.optimization_barrier(task)  # or XLA would work on constant data, very slowly
    loop = functools.partial(run_traced, stages=(STAGE,), keep_iterates=keep_iterates, report=table)
    run = loop(task, hints) if table else in_groups(loop, task, hints)
    return run.progress, run.states[0].factor, run.log.history()
