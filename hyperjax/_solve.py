"""`solve`: check, lower, run a method, and give back the user's units."""

import dataclasses
import functools
import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import Array, full_precision, has_tracer, is_traced, namespace
from hyperjax._devices import default_device
from hyperjax._lowering import Lowered, lower
from hyperjax._methods import epigraph, paper, primal_dual, recentered
from hyperjax._methods.driver import run_traced
from hyperjax._methods.task import Settings, Stage, Task
from hyperjax._methods.watch import run_watched
from hyperjax._operators import values_of
from hyperjax._options import Options
from hyperjax._presolve import in_units, presolve
from hyperjax._problem import Problem
from hyperjax._program import Program, Units
from hyperjax._projectors.base import Projector
from hyperjax._projectors.choice import Plan
from hyperjax._report import Table
from hyperjax._result import better_of, conclude
from hyperjax._solution import Solution, Status

# The time of one step of the paper's methods, in operations of a matrix product.
_STRIDE_COST = 2e10
_SPEED = 2e10  # such operations in a second, roughly
_STAGES = {
    "recentered": recentered.STAGES,
    "primal-dual": primal_dual.STAGES,
    "main": paper.MAIN_STAGES,
    "agm": paper.AGM_STAGES,
}


def solve(
    problem: Problem,
    e: Array | None = None,
    method: str = "auto",
    tol: float = 1e-6,
    max_gradients: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    *,
    warm_start: Solution | None = None,
    margin: float = 0.0,
    projector: str = "auto",
    metric: Any = "hessian",
    via: str = "auto",
    inner: Any = None,
    keep_iterates: bool = False,
) -> Solution:
    """Solve a hyperbolic program. The call can be jitted, batched and differentiated.

    Args:
        problem: What to solve.
        e: A strictly feasible x. One is found if it is not given.
        method: "recentered", "primal-dual", "auto" (whichever of the two suits), "main" (the
            paper's MainAlgo) or "agm" (its AGM, once).
        tol: The bound on |objective − bound| / (1 + |objective|). For the paper's methods it is
            their ε, the bound on (objective − optimum) / (c·e − optimum).
        max_gradients: The most gradients of f̂_μ; by default 10,000, or 100,000 for the paper's.
            A primal–dual step counts as one.
        time_limit: Seconds of iterating, without compilation. Only in a plain call.
        verbose: Print a line for each round.
        warm_start: The solution of a problem that differs a little in c, b or h. `e` overrides it.
        margin: Require h − G x − margin·direction ∈ cone. Bounds and rays refer to that problem.
        projector: "auto", "dense", "low-rank", "sparse" or "matrix-free".
        metric: The inner product of the paper's methods: "hessian", "euclidean" or a matrix.
        via: The route to the gradient, as in `smooth_min_grad`.
        inner: An optax transformation to take the inner steps in place of AGM.
        keep_iterates: Keep every x in the solution's history.

    >>> from hyperjax import Nonnegative
    >>> solution = solve(Problem([1.0, 2.0], Nonnegative(2), A=[[1.0, 1.0]], b=[1.0]))
    >>> print(solution.status, solution.x.round(4))
    OPTIMAL [1. 0.]
    """
    options = Options(
        method, tol, max_gradients, time_limit, verbose,
        warm_start, margin, projector, metric, via, inner, keep_iterates,
    )  # fmt: skip
    return run(problem, e, options)


def run(
    problem: Problem, e: Array | None, options: Options, sharpening: Array = 1.0, live: bool = False
) -> Solution:
    """`solve`, aiming at a gap of `sharpening`·tol. With `live`, the table goes to stderr."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a hyperjax.Problem, not a {type(problem).__name__}; build one with "
            "Problem(c, cone, ...) or read(path). For CVXPY, see hyperjax.cvxpy.HyperJAX"
        )
    if np.ndim(problem.c) != 1:
        raise ValueError("problem holds a batch; solve it with jax.vmap(hyperjax.solve)(problem)")
    traced = is_traced((problem, e, vars(options), sharpening))
    if traced and options.time_limit is not None:
        raise ValueError("time_limit needs a plain call; under jit, vmap or grad use max_gradients")
    with full_precision(traced):
        callbacks = not traced and default_device().platform == "cpu"
        lowered, plan = lower(problem, e, options, callbacks)
        solution = _attempt(lowered, plan, options, sharpening, live, traced)
        if traced or solution.status != Status.STALLED or options.method != "auto":
            return solution
        other = {"primal-dual": "recentered", "recentered": "primal-dual"}.get(lowered.method)
        if other is None or not lowered.program.cone.standard or plan.name == "matrix-free":
            return solution
        spent = solution.history.time[-1]
        options = dataclasses.replace(
            options,
            method=other,
            time_limit=None if options.time_limit is None else max(options.time_limit - spent, 0.0),
            max_gradients=max(options.gradient_limit - int(solution.stats.gradients), 0),
            via="auto",
            inner=None,
        )
        lowered, plan = lower(problem, e, options, callbacks)
        return better_of(solution, _attempt(lowered, plan, options, sharpening, live, traced))


def _attempt(
    lowered: Lowered, plan: Plan, options: Options, sharpening: Array, live: bool, traced: bool
) -> Solution:
    dtype, checked = jnp.result_type(float), not has_tracer(lowered.program.P)
    lowered, xp = _cast(lowered, dtype), namespace(vars(options), sharpening)
    settings = options.settings(dtype, xp, sharpening, *_step_counts(lowered, plan), checked)
    table = None
    if options.verbose:
        offset = lowered.sign * lowered.program.offset
        table = Table(lowered.sign, 0.0 if has_tracer(offset) else float(offset), live)
        table.header()
    stages = _STAGES[lowered.method]
    if lowered.epigraph:
        stages = tuple(map(epigraph.around, stages))
    choices = (stages, bool(options.keep_iterates), table)
    if traced:
        return _solve_traced(lowered, settings, *choices)
    task = _prepare(lowered, settings)
    limit = math.inf if options.time_limit is None else float(options.time_limit)
    outcome = run_watched(task, lowered.hints, *choices, limit, plan.cost / _SPEED)
    return conclude(lowered, lowered.method, task, *outcome)


def _prepare(lowered: Lowered, settings: Settings) -> Task:
    scaled, units = presolve(lowered.program)
    xp, dtype = namespace(units), scaled.c.dtype
    # Solves that may be under way at once need different tickets: threads, and a batch's members.
    data = [scaled.c, scaled.b, scaled.h, values_of(scaled.A), values_of(scaled.G)]
    ticket = threading.get_native_id() if xp is np else sum(jnp.sum(jnp.sin(v)) for v in data)

    def task(program: Program, units: Units, projector: Projector) -> Task:
        direction = xp.asarray(program.cone.direction(), dtype)
        projector = projector.with_ticket(xp.asarray(ticket, dtype))
        return Task(program, units, projector, settings, direction)

    whole = task(scaled, units, lowered.projector)
    if lowered.epigraph is None:
        return whole
    program, projector = lowered.epigraph
    units = units.with_epigraph(program.h.size - scaled.h.size)
    return dataclasses.replace(whole, epigraph=task(in_units(program, units), units, projector))


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _solve_traced(
    lowered: Lowered, settings: Settings, stages: tuple[Stage, ...], iterates: bool, table: Any
) -> Solution:
    """Under its own `jit`, a bare `jax.grad` sees the same program as a jitted one."""
    fixed, settings = jax.lax.stop_gradient((lowered, settings))
    task = _prepare(fixed, settings)
    state, history = run_traced(task, fixed.hints, stages, iterates, table)
    anchor = stages[-1].anchor and stages[-1].anchor(task, state)
    return conclude(lowered, lowered.method, task, state.progress, history, anchor)


def _cast(tree: Any, dtype: Any) -> Any:
    def cast(leaf: Array) -> Array:
        leaf = leaf if has_tracer(leaf) else np.asarray(leaf)
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, tree)


def _step_counts(lowered: Lowered, plan: Plan) -> tuple[int, int]:
    """Inner steps in a round, fitted to a gradient's share of its cost; the paper's stride."""
    gradient = lowered.program.cone.gradient_cost + plan.solve_cost
    return int(np.clip(plan.cost / gradient, 3, 6)), int(np.clip(_STRIDE_COST / gradient, 2, 50))
