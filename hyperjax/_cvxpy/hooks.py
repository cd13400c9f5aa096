"""Three steps of CVXPY in which it gives a solver no say. They change for this solver alone."""

import functools
from contextvars import ContextVar
from typing import Any, NamedTuple

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.complex2real.complex2real import Complex2Real
from cvxpy.utilities.solver_context import SolverInfo

from hyperjax._arrays.trees import Array
from hyperjax._cvxpy.frozen import frozen_atoms
from hyperjax._model.solution import Solution
from hyperjax._platform.messages import warn_the_caller

NAME = "HYPERJAX"
# The key of the compiled data that says whether the model had complex numbers.
WAS_COMPLEX = "was_complex"
# The model that CVXPY is compiling, which it does not show to the solver.
COMPILING: ContextVar[cp.Problem | None] = ContextVar("compiling", default=None)
_describe = SolverInfo.__init__
_compile = cp.Problem.get_problem_data
_unpack = cp.Problem.unpack_results


class Result(NamedTuple):
    """What the solver hands to CVXPY."""

    solution: Solution
    status: str
    x: Array  # for the variables' values
    seconds: float
    error: cp.SolverError | None  # to raise in place of CVXPY's own, which says nothing

    @property
    def stats(self) -> dict[str, Any]:
        return {
            keys.SOLVE_TIME: self.seconds,
            keys.NUM_ITERS: int(self.solution.stats.rounds),
            keys.EXTRA_STATS: self.solution,
        }


def is_ours(solver_context: SolverInfo | None) -> bool:
    return solver_context is not None and solver_context.solver_name == NAME


def has_P(program: Any) -> bool:
    """Whether a compiled model's objective is quadratic. CVXPY 1.9 has no property for it."""
    return program.has_quad_obj if hasattr(program, "has_quad_obj") else program.P is not None


@functools.wraps(_describe)
def _derive_no_bounds(context: SolverInfo, *args: Any, **named: Any) -> None:
    """CVXPY bounds its auxiliary variables by interval arithmetic, wrongly where that meets 0·∞.

    Only the canonicalisers read this flag, so the user's bounds still reach the solver.
    """
    _describe(context, *args, **named)
    if is_ours(context):
        context.solver_supports_bounds = False


@functools.wraps(_compile)
def _compile_ours(problem: cp.Problem, *args: Any, **named: Any) -> Any:
    """This is the only sight of the model as it was written."""
    earlier = problem._cache.param_prog
    outer = COMPILING.set(problem)
    try:
        data, chain, inverse = _compile(problem, *args, **named)
    finally:
        COMPILING.reset(outer)
    if is_ours(chain.solver_context):
        data[WAS_COMPLEX] = any(isinstance(step, Complex2Real) for step in chain.reductions)
        # CVXPY would reuse a model into which it has compiled the present value of a parameter.
        program: Any = problem._cache.param_prog
        if program not in (None, earlier) and frozen_atoms(problem, has_P(program)):
            problem._cache.param_prog = None
    return data, chain, inverse


def _differ(value: float, solution: Any) -> bool:
    """By far more than the tolerance can explain."""
    own = solution.attr[keys.EXTRA_STATS]
    share = abs(own.objective - own.bound) / (1 + abs(own.objective))
    return own.violation > 0 and abs(value - solution.opt_val) > (1e-3 + 10 * share) * (
        1 + abs(value)
    )


@functools.wraps(_unpack)
def _unpack_ours(problem: cp.Problem, solution: Any, *args: Any, **named: Any) -> None:
    if not isinstance(result := solution, Result):
        return _unpack(problem, solution, *args, **named)
    if result.error:
        problem._solver_stats = SolverStats.from_dict(result.stats, NAME)
        raise result.error
    # CVXPY leaves the duals of an earlier solve in place where this one has none.
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
    with np.errstate(all="ignore"):
        _unpack(problem, result, *args, **named)
    if result.status in (keys.OPTIMAL, keys.OPTIMAL_INACCURATE):
        _keep_the_certified_value(problem, problem.solution)


def _keep_the_certified_value(problem: Any, solution: Any) -> None:
    """CVXPY evaluates the objective at x, which may be just outside its domain, or by a pole."""
    if not np.isfinite(problem.value):
        problem._value = solution.opt_val
    elif solution.status == keys.OPTIMAL and _differ(problem.value, solution):
        warn_the_caller(
            f"the objective is {problem.value:.7g} at x, but the certified optimum is "
            f"{solution.opt_val:.7g}, which is now problem.value. x is within tolerance of a point "
            'where an atom is singular; pass HyperJAX(method="primal-dual") to stay inside'
        )
        problem._value = solution.opt_val


SolverInfo.__init__ = _derive_no_bounds  # type: ignore[method-assign, assignment]
cp.Problem.get_problem_data = _compile_ours  # type: ignore[method-assign, assignment]
cp.Problem.unpack_results = _unpack_ours  # type: ignore[method-assign, assignment]
