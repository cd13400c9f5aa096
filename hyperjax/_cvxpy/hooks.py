"""Two steps of CVXPY in which it gives a solver no say. They change for this solver alone."""

import functools
import warnings
from typing import Any

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
from cvxpy.utilities.solver_context import SolverInfo

from hyperjax._model.solution import Solution

NAME = "HYPERJAX"
_describe, _unpack = SolverInfo.__init__, cp.Problem.unpack


def is_ours(solver_context: SolverInfo | None) -> bool:
    return solver_context is not None and solver_context.solver_name == NAME


@functools.wraps(_describe)
def _derive_no_bounds(context: SolverInfo, *args: Any, **named: Any) -> None:
    """CVXPY bounds its auxiliary variables by interval arithmetic, wrongly where that meets 0·∞.

    Only the canonicalisers read this flag, so the user's bounds still reach the solver.
    """
    _describe(context, *args, **named)
    if is_ours(context):
        context.solver_supports_bounds = False


def _differ(value: float, solution: Any) -> bool:
    """By far more than the tolerance can explain."""
    own = solution.attr[keys.EXTRA_STATS]
    share = abs(own.objective - own.bound) / (1 + abs(own.objective))
    return own.violation > 0 and abs(value - solution.opt_val) > (1e-3 + 10 * share) * (
        1 + abs(value)
    )


@functools.wraps(_unpack)
def _keep_the_certified_value(problem: cp.Problem, solution: Any) -> None:
    """CVXPY evaluates the objective at x, which may be within tolerance of a pole or of its edge."""
    solved = solution.status in (keys.OPTIMAL, keys.OPTIMAL_INACCURATE)
    if not (solved and isinstance((solution.attr or {}).get(keys.EXTRA_STATS), Solution)):
        return _unpack(problem, solution)
    with np.errstate(all="ignore"):
        _unpack(problem, solution)
    if not np.isfinite(problem.value):
        problem._value = solution.opt_val
    elif solution.status == keys.OPTIMAL and _differ(problem.value, solution):
        warnings.warn(
            f"the objective is {problem.value:.7g} at the point found, but the certified optimum is "
            f"{solution.opt_val:.7g}, which is now problem.value. The point is within tolerance of "
            'one where an atom is singular; pass HyperJAX(method="primal-dual") to stay inside',
            stacklevel=2,
        )
        problem._value = solution.opt_val


SolverInfo.__init__ = _derive_no_bounds  # type: ignore[method-assign, assignment]
cp.Problem.unpack = _keep_the_certified_value  # type: ignore[method-assign, assignment]
