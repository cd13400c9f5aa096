"""`verify`: check a solution's certificate again. The checks are in `_certify/claim.py`."""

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

    It knows of no `margin`. To check a solve that had one, pass the problem with
    h − margin·direction in place of h.

    >>> from hyperjax import Nonnegative, solve
    >>> problem = Problem([1.0, 2.0], Nonnegative(2), A=[[1.0, 1.0]], b=[1.0])
    >>> verify(problem, solve(problem)).verdict
    'verified'
    """
    if not isinstance(problem, Problem) or not isinstance(solution, Solution):
        raise TypeError("verify takes a Problem and then its Solution: verify(problem, solution)")
    if has_tracer((problem, solution)) or np.ndim(solution.x) != 1:
        raise ValueError("verify takes one problem, outside a trace; call it on each of a batch")

    def finite_or_none(value: Array) -> Array | None:
        """A solution has NaN or infinity for what it does not hold, and a claim has None."""
        return np.asarray(value, float)[()] if np.isfinite(value).all() else None

    claim = Claim(
        status=solution.status,
        tol=tol,
        objective=finite_or_none(solution.objective),
        bound=finite_or_none(solution.bound),
        x=finite_or_none(solution.x),
        y=finite_or_none(solution.y),
        z=finite_or_none(solution.z),
        ray=finite_or_none(solution.ray),
        block_duals=finite_or_none(solution._block_duals),
    )
    # The two differ only if a plain call ended with a ray that is nearly a proof.
    if solution.likely_status != solution.status:
        claim = claim._replace(likely_status=solution.likely_status)
    return check_claim(problem, claim, Options(tol=tol).tol)  # `Options` refuses a bad tol
