"""Which constraints of an infeasible model cannot hold together.

The ray that proves a model infeasible has a weight for each constraint, and those with none take no
part. The rest are thinned by leaving out one at a time (Chinneck and Dravnieks's deletion filter).
"""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints.constraint import Constraint

from hyperjax._cvxpy.solver import HyperJAX
from hyperjax._cvxpy.status import Stalled
from hyperjax._model.solution import Status
from hyperjax._platform.messages import warn_the_caller


def conflict(problem: cp.Problem, *, gp: bool = False, **options: Any) -> list[Constraint]:
    """Return constraints of the model that cannot hold together, and can if any one is left out.

    The list is in the model's order, and is empty if the model is feasible. The variables'
    attributes and the objective's domain always hold. The model's own values and duals stay as they
    are. `gp` is as in `problem.solve`, and the options are those of `HyperJAX`, for each solve.

    >>> x = cp.Variable()
    >>> low, high = x >= 2, x <= 1
    >>> conflict(cp.Problem(cp.Minimize(x), [low, x <= 5, high])) == [low, high]
    True
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not a {type(problem).__name__}")
    test = _Feasibility(problem, HyperJAX(**options), gp)
    with _restoring_values(problem):
        by_id = {constraint.id: constraint for constraint in problem.constraints}
        distinct = list(by_id.values())
        if not test.proves_infeasible(distinct):
            if test.undecided:
                raise cp.SolverError(
                    "conflict could prove the model neither feasible nor infeasible; solve it with "
                    "solver=HyperJAX() to see why"
                )
            return []
        kept = _deletion_filter(test, distinct)
    if not kept:
        raise ValueError(
            "the model is infeasible with no constraint at all; check the variables' signs and "
            "bounds against the domain of the objective"
        )
    doubtful = [constraint for constraint in kept if constraint.id in test.undecided]
    if doubtful:
        warn_the_caller(
            f"these constraints cannot hold together, but {len(doubtful)} of them may not be "
            f"needed for that, such as {doubtful[0]}: without it, the solve had no verdict"
        )
    return kept


class _Feasibility:
    """A test of whether some of a model's constraints can hold, within its objective's domain."""

    def __init__(self, problem: cp.Problem, solver: HyperJAX, gp: bool) -> None:
        self._solver = solver
        self._gp = gp
        self._domain = [] if gp else [c for c in problem.objective.expr.domain if c.is_dcp()]
        # For each solve that had no verdict, the id of the constraint that was left out, or None.
        self.undecided: set[int | None] = set()

    def proves_infeasible(
        self, constraints: Sequence[Constraint], left_out: int | None = None
    ) -> bool:
        """Solve, and return whether the constraints are infeasible. Their duals then hold the ray.

        `left_out` is the id to record if the solve has no verdict.
        """
        # The objective is 1 rather than 0, since that of a geometric program must be positive.
        model = cp.Problem(cp.Minimize(1), [*constraints, *self._domain])
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(Stalled):
            model.solve(solver=self._solver, gp=self._gp)
        solution: Any = model.solver_stats and model.solver_stats.extra_stats
        if solution and solution.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if model.status not in (cp.OPTIMAL, cp.INFEASIBLE):
            self.undecided.add(left_out)
        return model.status == cp.INFEASIBLE


def _deletion_filter(test: _Feasibility, infeasible: list[Constraint]) -> list[Constraint]:
    """Drop each constraint in turn if the others are still infeasible, and return those left.

    The duals of `infeasible` must hold the ray that proves it so.
    """
    kept = _ray_support(test, infeasible)
    needed_ids: set[int] = set()
    while True:
        untried = (constraint for constraint in kept if constraint.id not in needed_ids)
        trial = next(untried, None)
        if trial is None:
            return kept
        others = [constraint for constraint in kept if constraint is not trial]
        if test.proves_infeasible(others, left_out=trial.id):
            kept = _ray_support(test, others)
        else:
            needed_ids.add(trial.id)


def _ray_support(test: _Feasibility, infeasible: list[Constraint]) -> list[Constraint]:
    """Return the constraints with a weight in the ray if they alone are infeasible, or else all.

    That takes another solve, since a constraint with no weight may still act through the domains of
    its atoms.
    """

    def has_weight(constraint: Constraint) -> bool:
        values = (dual.value for dual in constraint.dual_variables)
        return any(value is None or np.any(value) for value in values)

    support = list(filter(has_weight, infeasible))
    if len(support) < len(infeasible) and test.proves_infeasible(support):
        return support
    return infeasible


@contextlib.contextmanager
def _restoring_values(problem: cp.Problem) -> Iterator[None]:
    """Put back the values of the model's variables and duals, which each solve overwrites."""
    duals = (dual for constraint in problem.constraints for dual in constraint.dual_variables)
    values = [(leaf, leaf.value) for leaf in (*problem.variables(), *duals)]
    try:
        yield
    finally:
        for leaf, value in values:
            leaf.save_value(value)
