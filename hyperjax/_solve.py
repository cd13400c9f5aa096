"""`solve`: check the arguments, and send the problem down one of two ways.

A *plain call* is one that JAX is not tracing. It can read its data and the clock, so it may choose
a device, reduce the problem, and try again after a failure. A *trace* runs under `jit`, `vmap` or
`grad`. It decides all from shapes and constants, and its solution has derivatives.

Both go on in `_driver/`, whose `__init__.py` lists the steps that follow.
"""

from time import perf_counter
from typing import Any

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar, Vector
from hyperjax._certify.optimum import residual_tolerance
from hyperjax._driver.attempts import solve_unreduced
from hyperjax._driver.interrupts import deferred_interrupts
from hyperjax._driver.low_rank import solve_by_low_rank
from hyperjax._driver.placement import device_for_a_low_rank_factor, device_for_a_solve
from hyperjax._driver.reduced import solve_at_full_size, with_equalities_reconciled
from hyperjax._driver.run import Call
from hyperjax._driver.smoothed import with_smoothed_derivatives
from hyperjax._model.forgiving import forgiving, reconciling
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem, require_problem
from hyperjax._model.solution import Solution
from hyperjax._platform.precision import full_precision, is_traced
from hyperjax._platform.sharding import sharded_like
from hyperjax._platform.unpooled import unpooled
from hyperjax._platform.widening import widened
from hyperjax._prepare.rounding import without_rounding


def solve(
    problem: Problem,
    e: Vector | None = None,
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
    smoothing: float | None = None,
) -> Solution:
    """Solve a hyperbolic program. The call can be jitted, batched and differentiated.

    Args:
        problem: What to solve.
        e: A strictly feasible x. One is found if it is not given.
        method: "recentered", "primal-dual", "splitting", "burer-monteiro", "auto" (whichever of
            the four suits), "main" (the paper's MainAlgo) or "agm" (its AGM, once).
        tol: The bound on |objective − bound| / (1 + |objective|). For the paper's methods it is
            their ε, the bound on (objective − optimum) / (c·e − optimum).
        max_gradients: The most gradients of f̂_μ; by default 10,000, or 100,000 for the paper's
            methods, the splitting and Burer and Monteiro's. A step of another method counts as
            one.
        time_limit: Seconds from the start of the call. Only in a plain call.
        verbose: Print a line for each round.
        warm_start: The solution of a problem that differs a little in c, b or h. `e` overrides it,
            except in the splitting, which uses both.
        margin: Require h − G x − margin·direction ∈ cone. Bounds and rays refer to that problem.
        projector: "auto", "dense", "low-rank", "sparse" or "matrix-free".
        metric: The inner product of the paper's methods: "hessian", "euclidean" or a matrix.
        via: The route to the gradient, as in `smooth_min_grad`.
        inner: An optax transformation to take the inner steps in place of AGM.
        keep_iterates: Keep every x in the solution's history.
        smoothing: A μ > 0. Values stay as they are, and derivatives are those of the minimiser of
            the objective plus μ times the cone's barrier.

    >>> from hyperjax import Nonnegative
    >>> solution = solve(Problem([1.0, 2.0], Nonnegative(2), A=[[1.0, 1.0]], b=[1.0]))
    >>> print(solution.status, solution.x.round(4))
    OPTIMAL [1. 0.]
    """
    options = Options(
        method=method,
        tol=tol,
        max_gradients=max_gradients,
        time_limit=time_limit,
        verbose=verbose,
        warm_start=warm_start,
        margin=margin,
        projector=projector,
        metric=metric,
        via=via,
        inner=inner,
        keep_iterates=keep_iterates,
        smoothing=smoothing,
    )
    return run(problem, e, options)


def run(
    problem: Problem,
    e: Vector | None,
    options: Options,
    sharpening: Scalar = 1.0,
    *,
    to_stderr: bool = False,
    only_optimal: bool = False,
) -> Solution:
    """Solve as `solve` does, with the further fields of a `Call` that CVXPY and the command set.

    The solve aims at a gap of `sharpening` times tol. `to_stderr` sends verbose output there. With
    `only_optimal`, every status but OPTIMAL has derivatives of zero.
    """
    require_problem(problem)
    if np.ndim(problem.c) > 1:
        raise ValueError("problem holds a batch; solve it with jax.vmap(hyperjax.solve)(problem)")
    problem = problem._after_edits()  # a checked copy, since the user may have edited its arrays
    call = begin_call((problem, e), options)
    call = call._replace(sharpening=sharpening, to_stderr=to_stderr, only_optimal=only_optimal)
    with full_precision(call.traced), np.errstate(all="ignore"):
        if call.traced:
            return widened(_in_a_trace, problem, e, call, always=options.needs_float64)
        with deferred_interrupts():  # the way back from a reduction can be long too
            return _in_a_plain_call(problem, e, call)


def _in_a_plain_call(problem: Problem, e: Vector | None, call: Call) -> Solution:
    """Solve by Burer and Monteiro's low-rank method if it is chosen, and otherwise by the others.

    `without_rounding` blanks the rows that hold nothing but rounding. To *reconcile* is to solve
    again with b moved a little, if the failure came from redundant equalities that disagree.
    """
    problem = without_rounding(problem, warn=True)
    with device_for_a_low_rank_factor(problem):
        solution = solve_by_low_rank(problem, e, call)
        if solution is not None:  # so e is None, since that method takes no e
            return with_equalities_reconciled(problem, call, solution)
    with device_for_a_solve(problem, call.options):
        solution = solve_at_full_size(problem, e, call)
        if e is not None:  # e meets the equalities, so there is nothing to reconcile
            return solution
        return with_equalities_reconciled(problem, call, solution)


def _in_a_trace(is_widened: bool, problem: Problem, e: Vector | None, call: Call) -> Solution:
    """Solve in a trace. `is_widened` says that float32 data have been cast to float64 for it.

    A trace cannot try again after a failure, so right-hand sides that are off by their last digits
    are mended beforehand. `forgiving` moves b and h by the rounding of float32. `reconciling` moves
    only b, and only if A is concrete and has dependent rows.
    """
    # b may move by half of the residual that each row is allowed. The rest is left for the solve.
    # `residual_tolerance` reads its argument's dtype, so a Python float is given one.
    allowance = residual_tolerance(np.float64(1) * call.options.tol) / 2
    problem = forgiving(problem) if is_widened else reconciling(problem, allowance)
    # Both return a copy, which may be changed. A traced option with a bad value cannot raise, so it
    # makes c NaN, and the status INVALID_DATA.
    problem.c = call.options.nan_if_invalid(problem.c)

    def solve_as_given(problem: Problem, e: Vector | None, call: Call) -> Solution:
        problem = without_rounding(problem, warn=False)
        # The first gives None unless Burer and Monteiro's method is chosen.
        return solve_by_low_rank(problem, e, call) or solve_unreduced(problem, call, e)

    @unpooled
    def solved(problem: Problem, e: Vector | None) -> Solution:
        if call.options.smoothing is None:
            return solve_as_given(problem, e, call)
        without_derivatives = solve_as_given(*xp.constant((problem, e, call)))
        return with_smoothed_derivatives(without_derivatives, problem, call)

    return sharded_like(problem.c, solved, problem, e)  # the solution is sharded as c is


def begin_call(data: Any, options: Options) -> Call:
    """Start the clock, and find out from the data and the options whether this call is traced."""
    traced = is_traced((data, vars(options)))
    if traced and options.time_limit is not None:
        raise ValueError("time_limit needs a plain call; under jit, vmap or grad use max_gradients")
    return Call(options, traced=traced, began=perf_counter())
