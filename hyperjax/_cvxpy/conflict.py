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
    """Constraints of the model that cannot hold together, and can if any one is left out.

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
    with _values_kept(problem):
        everything = list(
            {constraint.id: constraint for constraint in problem.constraints}.values()
        )
        if not test.refutes(everything):
            if test.undecided:
                raise cp.SolverError(
                    "conflict could prove the model neither feasible nor infeasible; solve it with "
                    "solver=HyperJAX() to see why"
                )
            return []
        kept = _thinned(test, everything)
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
    """Solves the model for a feasible point, with some of its constraints."""

    def __init__(self, problem: cp.Problem, solver: HyperJAX, gp: bool) -> None:
        self._solver, self._gp = solver, gp
        self._domain = [] if gp else [c for c in problem.objective.expr.domain if c.is_dcp()]
        # The ids of the constraints without which a solve had no verdict. None stands for no id.
        self.undecided: set[int | None] = set()

    def refutes(self, constraints: Sequence[Constraint], left_out: int | None = None) -> bool:
        """Whether they are proven infeasible. Their duals then hold the ray."""
        model = cp.Problem(cp.Minimize(1), [*constraints, *self._domain])
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(Stalled):
            model.solve(solver=self._solver, gp=self._gp)
        solution: Any = model.solver_stats and model.solver_stats.extra_stats
        if solution and solution.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if model.status not in (cp.OPTIMAL, cp.INFEASIBLE):
            self.undecided.add(left_out)
        return model.status == cp.INFEASIBLE


def _thinned(test: _Feasibility, refuted: list[Constraint]) -> list[Constraint]:
    """The duals of `refuted` must hold their ray."""
    kept, needed = _support(test, refuted), set()
    while (trial := next((each for each in kept if each.id not in needed), None)) is not None:
        others = [each for each in kept if each is not trial]
        if test.refutes(others, left_out=trial.id):
            kept = _support(test, others)
        else:
            needed.add(trial.id)
    return kept


def _support(test: _Feasibility, refuted: list[Constraint]) -> list[Constraint]:
    """Those that the ray weighs, if they suffice. One may act through its atoms' domains alone."""

    def is_weighed(constraint: Constraint) -> bool:
        values = (dual.value for dual in constraint.dual_variables)
        return any(value is None or np.any(value) for value in values)

    weighed = list(filter(is_weighed, refuted))
    return weighed if len(weighed) < len(refuted) and test.refutes(weighed) else refuted


@contextlib.contextmanager
def _values_kept(problem: cp.Problem) -> Iterator[None]:
    duals = (dual for constraint in problem.constraints for dual in constraint.dual_variables)
    values = [(leaf, leaf.value) for leaf in (*problem.variables(), *duals)]
    try:
        yield
    finally:
        for leaf, value in values:
            leaf.save_value(value)
