"""The status that CVXPY is told."""

import cvxpy.settings as keys
import numpy as np

from hyperjax._backend import xp
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution, Status

# A stalled solve whose gap and violations are below this is "optimal_inaccurate"; else it failed.
_INACCURATE = 1e-3
_CERTIFIED = {
    Status.OPTIMAL: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
}


def status_of(problem: Problem, solution: Solution, bisecting: bool) -> str:
    if solution.status in _CERTIFIED:
        return _CERTIFIED[solution.status]
    if solution.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED):
        return keys.SOLVER_ERROR if bisecting else keys.USER_LIMIT
    gap = abs(solution.objective - solution.bound) / (1 + abs(solution.objective))
    missed = abs(problem.A @ solution.x - problem.b) / (1 + abs(problem.b))
    close = all(error <= _INACCURATE for error in (gap, solution.violation, xp.largest(missed)))
    if close and not _runs_off(problem, solution):
        return keys.OPTIMAL_INACCURATE
    return keys.SOLVER_ERROR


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
