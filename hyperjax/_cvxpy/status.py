"""The status that CVXPY is told, and what its user is told of a solve that proved nothing."""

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
    if solution.status in _CERTIFIED:
        return _CERTIFIED[solution.status]
    if solution.likely_status in _LIKELY:
        return _LIKELY[solution.likely_status]
    if solution.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED):
        return keys.SOLVER_ERROR if bisecting else keys.USER_LIMIT
    close = all(error <= _INACCURATE for error in _errors(problem, solution))
    if close and not _runs_off(problem, solution):
        return keys.OPTIMAL_INACCURATE
    return keys.SOLVER_ERROR


def _errors(problem: Problem, solution: Solution) -> tuple[float, float, float]:
    """Of the equalities, of the cones, and the gap."""
    missed = abs(problem.A @ solution.x - problem.b) / (1 + abs(problem.b))
    gap = abs(solution.objective - solution.bound) / (1 + abs(solution.objective))
    return xp.largest(missed), solution.violation, gap


def doubt_of(problem: Problem, solution: Solution) -> str:
    """What a ray that is only nearly exact does prove."""
    if solution.likely_status == Status.INFEASIBLE:
        residual = xp.largest(problem.A.T @ solution.y + problem.G.T @ solution.z)
        word, what = "infeasible", "any feasible point"
    else:
        ray = solution.ray
        slopes = [problem.A @ ray, 0 * ray if problem.P is None else problem.P @ ray]
        outside = -depth_in(problem.cone, -(problem.G @ ray))
        residual = xp.highest(*map(abs, slopes), outside)
        word, what = "unbounded", "the duals of any optimum"
    # A residual that happens to be computed as 0 is still no smaller than its rounding.
    least = 1 / max(residual, np.finfo(float).eps ** 2)
    return (
        f"the model is likely {word}, but the ray that shows it is not exact enough for a proof. "
        f"It does show that the entries of {what} would have to add up to about {least:.0e} or "
        "more, in the variables of the compiled model"
    )


def stall_of(problem: Problem, solution: Solution, tol: float) -> Stalled:
    """The error that says what was reached, which test failed, and what to try."""
    missed, outside, gap = _errors(problem, solution)
    largest, allowed = xp.largest(solution.x), residual_tolerance(np.float64(tol))
    if not max(missed, outside) <= allowed:
        failed = "feasibility"
        cure = "hyperjax.cvxpy.conflict(problem), in case the model is infeasible or nearly so"
    elif not np.isfinite(solution.bound) or _runs_off(problem, solution):
        failed = "the dual equation, so there is no bound to trust"
        cure = "bounds on the variables, in case the optimum is infinite or is not attained"
    else:
        failed = f"the gap, which is {gap:.1e} for a tol of {tol:g}"
        cure = "a looser tol"
    return Stalled(
        f"hyperjax ended as {solution.status} after {solution.stats.rounds} rounds. It reached the "
        f"objective {solution.objective:.7g} with the bound {solution.bound:.7g}, as those of a "
        f"minimum, at a point that misses the equalities by {missed:.1e} and the cones by "
        f"{outside:.1e}, and whose largest entry is {largest:.1e}. The test that failed is "
        f"{failed}. Try {cure}; units in which the solution is near 1; or equalities in place of "
        "constraints that leave no interior. The Solution is problem.solver_stats.extra_stats"
    )


def _runs_off(problem: Problem, solution: Solution) -> bool:
    """Whether x is on its way to an infinite optimum that has no ray, as that of log x.

    The gap and the dual residual are then small, but the residual times x is not: it is what
    the objective would gain if that entry were doubled.
    """
    x, y, z, c, A, G = solution.x, solution.y, solution.z, problem.c, problem.A, problem.G
    slope = c if problem.P is None else c + problem.P @ x
    residual = abs(slope + A.T @ y + G.T @ z)
    gains = residual * abs(x)
    # A large objective must not excuse an entry beyond all data whose column is out of balance.
    limits = np.append(problem.b, problem.h[np.isfinite(problem.h)])
    terms = abs(c) + abs(slope) + abs(A.T) @ abs(y) + abs(G.T) @ abs(z)
    adrift = (residual > _INACCURATE * terms) & (_INACCURATE * abs(x) > 1 + xp.largest(limits))
    return bool(
        gains.sum() > _INACCURATE * (1 + abs(solution.objective))
        or gains[adrift].sum() > _INACCURATE * abs(c[c != 0]).min(initial=1)
    )
