"""`verify`: check a solution's certificate again."""

import numpy as np

from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._certify.claim import Claim, Verdict, check_claim
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution


def verify(problem: Problem, solution: Solution, tol: float = 1e-6) -> Verdict:
    """Check a solution's feasibility and certificate on the problem's own numbers, on any cone.

    It solves nothing. The result is true if the status is certified and proves right. It has the
    fields `verdict`, `checks` and `failed`. A warning names any row that is ignored as rounding.

    >>> from hyperjax import Nonnegative, solve
    >>> problem = Problem([1.0, 2.0], Nonnegative(2), A=[[1.0, 1.0]], b=[1.0])
    >>> verify(problem, solve(problem)).verdict
    'verified'
    """
    if not isinstance(problem, Problem) or not isinstance(solution, Solution):
        raise TypeError("verify takes a Problem and then its Solution: verify(problem, solution)")
    if has_tracer((problem, solution)) or np.ndim(solution.x) != 1:
        raise ValueError("verify takes one problem, outside a trace; call it on each of a batch")

    def held(value: Array) -> Array:
        return np.asarray(value, float)[()] if np.isfinite(value).all() else None

    names = ("objective", "bound", "x", "y", "z", "ray", "_block_duals")
    claim = Claim(solution.status, tol, *(held(getattr(solution, name)) for name in names))
    if solution.likely_status != solution.status:
        claim = claim._replace(likely_status=solution.likely_status)
    return check_claim(problem, claim, Options(tol=tol).tol)
