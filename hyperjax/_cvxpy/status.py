"""The status that CVXPY is told, and what its user is told of a solve that proved nothing.

The letters are those of `Problem`: minimise c·x + ½ xᵀPx subject to A x = b and h − G x in the
cone, with multipliers y and z. A solve has a *likely* status if it found a ray that is nearly, but
not quite, exact enough to prove infeasibility or unboundedness.
"""

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np

from hyperjax._arrays import xp
from hyperjax._certify.optimum import residual_tolerance
from hyperjax._cones.interior import depth_in
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution, Status

# A stalled solve whose gap and violations are below this is "optimal_inaccurate"; else it failed.
_INACCURATE = 1e-3

_CERTIFIED = {
    Status.OPTIMAL: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
}
_LIKELY = {
    Status.INFEASIBLE: keys.INFEASIBLE_INACCURATE,
    Status.UNBOUNDED: keys.UNBOUNDED_INACCURATE,
}


class Stalled(cp.SolverError):
    """A solve that ended with no answer."""


def status_of(problem: Problem, solution: Solution, bisecting: bool) -> str:
    """Return CVXPY's status for a solution.

    While `bisecting`, a limit is an error, since the bisection would take it for feasibility.
    """
    if solution.status in _CERTIFIED:
        return _CERTIFIED[solution.status]
    if solution.likely_status in _LIKELY:
        return _LIKELY[solution.likely_status]
    if solution.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED):
        return keys.SOLVER_ERROR if bisecting else keys.USER_LIMIT
    is_close = all(error <= _INACCURATE for error in _errors(problem, solution))
    if is_close and not _is_diverging(problem, solution):
        return keys.OPTIMAL_INACCURATE
    return keys.SOLVER_ERROR


def _errors(problem: Problem, solution: Solution) -> tuple[float, float, float]:
    """Return the largest relative error of the equalities, the cones' violation, and the gap."""
    equality_errors = abs(problem.A @ solution.x - problem.b) / (1 + abs(problem.b))
    gap = abs(solution.objective - solution.bound) / (1 + abs(solution.objective))
    return xp.largest(equality_errors), solution.violation, gap


def likely_status_warning(problem: Problem, solution: Solution) -> str:
    """Return the warning that says what a nearly exact ray does prove.

    A ray with a gain of 1 and a residual of ε rules out every solution whose 1-norm is below 1/ε.
    """
    if solution.likely_status == Status.INFEASIBLE:
        residual = xp.largest(problem.A.T @ solution.y + problem.G.T @ solution.z)
        word = "infeasible"
        what = "any feasible point"
    else:
        ray = solution.ray
        equality_residual = problem.A @ ray
        curvature = 0 * ray if problem.P is None else problem.P @ ray
        cone_violation = -depth_in(problem.cone, -(problem.G @ ray))
        residual = xp.highest(abs(equality_residual), abs(curvature), cone_violation)
        word = "unbounded"
        what = "the duals of any optimum"
    # A residual that happens to be computed as 0 is still no smaller than its rounding.
    least = 1 / max(residual, np.finfo(float).eps ** 2)
    return (
        f"the model is likely {word}, but the ray that shows it is not exact enough for a proof. "
        f"It does show that the entries of {what} would have to add up to about {least:.0e} or "
        "more, in the variables of the compiled model"
    )


def stall_error(problem: Problem, solution: Solution, tol: float) -> Stalled:
    """Return the error that says what was reached, which test failed, and what to try."""
    equality_error, cone_violation, gap = _errors(problem, solution)
    largest = xp.largest(solution.x)
    allowed = residual_tolerance(np.float64(tol))
    if not max(equality_error, cone_violation) <= allowed:
        failed = "feasibility"
        cure = "hyperjax.cvxpy.conflict(problem), in case the model is infeasible or nearly so"
    elif not np.isfinite(solution.bound) or _is_diverging(problem, solution):
        failed = "the dual equation, so there is no bound to trust"
        cure = "bounds on the variables, in case the optimum is infinite or is not attained"
    else:
        failed = f"the gap, which is {gap:.1e} for a tol of {tol:g}"
        cure = "a looser tol"
    return Stalled(
        f"hyperjax ended as {solution.status} after {solution.stats.rounds} rounds. It reached the "
        f"objective {solution.objective:.7g} with the bound {solution.bound:.7g}, as those of a "
        f"minimum, at a point that misses the equalities by {equality_error:.1e} and the cones by "
        f"{cone_violation:.1e}, and whose largest entry is {largest:.1e}. The test that failed is "
        f"{failed}. Try {cure}; units in which the solution is near 1; or equalities in place of "
        "constraints that leave no interior. The Solution is problem.solver_stats.extra_stats"
    )


def _is_diverging(problem: Problem, solution: Solution) -> bool:
    """Return whether x is on its way to an infinite optimum that has no ray, as that of log x.

    The gap and the dual residual are then small, but an entry of the residual times that of x is
    not: it is what the objective would gain if that entry of x were doubled.

    Two tests use those gains. The first compares their sum with the objective. A large objective
    would excuse too much, so the second compares with the smallest nonzero cost, or with 1 if that
    is less. It counts only the entries of x that are far beyond every right-hand side, and whose
    dual equation is unbalanced.
    """
    x, y, z = solution.x, solution.y, solution.z
    c, A, G = problem.c, problem.A, problem.G
    gradient = c if problem.P is None else c + problem.P @ x
    residual = abs(gradient + A.T @ y + G.T @ z)
    gains = residual * abs(x)

    right_sides = np.append(problem.b, problem.h[np.isfinite(problem.h)])
    term_sizes = abs(c) + abs(gradient) + abs(A.T) @ abs(y) + abs(G.T) @ abs(z)
    is_unbalanced = residual > _INACCURATE * term_sizes
    is_beyond_data = _INACCURATE * abs(x) > 1 + xp.largest(right_sides)
    smallest_cost = abs(c[c != 0]).min(initial=1)
    return bool(
        gains.sum() > _INACCURATE * (1 + abs(solution.objective))
        or gains[is_unbalanced & is_beyond_data].sum() > _INACCURATE * smallest_cost
    )
