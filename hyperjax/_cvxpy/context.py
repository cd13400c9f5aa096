"""What the solver and the patches of CVXPY tell each other."""

from contextvars import ContextVar
from typing import Any, NamedTuple

import cvxpy as cp
import cvxpy.settings as keys
from cvxpy.utilities.solver_context import SolverInfo

from hyperjax._arrays.trees import Array
from hyperjax._model.solution import Solution

NAME = "HYPERJAX"
# The key of the compiled data that says whether the model had complex numbers.
WAS_COMPLEX = "was_complex"
# The model that CVXPY is compiling, which it does not show to the solver.
COMPILING: ContextVar[cp.Problem | None] = ContextVar("compiling", default=None)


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
