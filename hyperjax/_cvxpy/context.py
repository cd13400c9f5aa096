"""What `solver.py` and `patches.py` tell each other, past the CVXPY code that lies between."""

from contextvars import ContextVar
from typing import Any, NamedTuple

import cvxpy as cp
import cvxpy.settings as keys
from cvxpy.utilities.solver_context import SolverInfo

from hyperjax._arrays.trees import Vector
from hyperjax._model.solution import Solution

# The name by which CVXPY knows the solver.
NAME = "HYPERJAX"
# The key of the compiled data that says whether the model had complex numbers.
WAS_COMPLEX = "was_complex"
# The model that CVXPY is compiling, which it does not show to the solver.
COMPILING: ContextVar[cp.Problem | None] = ContextVar("compiling", default=None)


class Result(NamedTuple):
    """What `HyperJAX.solve_via_data` returns, for `HyperJAX.invert` and the unpacking patch."""

    solution: Solution
    status: str  # one of CVXPY's
    x: Vector  # the variables' values: `solution.x` after `twins.py` and `domain.py`
    seconds: float
    error: cp.SolverError | None  # to raise in place of CVXPY's error, which gives no reason

    @property
    def stats(self) -> dict[str, Any]:
        return {
            keys.SOLVE_TIME: self.seconds,
            keys.NUM_ITERS: int(self.solution.stats.rounds),
            keys.EXTRA_STATS: self.solution,
        }


def is_ours(solver_context: SolverInfo | None) -> bool:
    """Return whether the model is being compiled for hyperjax."""
    return solver_context is not None and solver_context.solver_name == NAME


def has_P(program: Any) -> bool:
    """Return whether a compiled objective is quadratic. CVXPY 1.9 has no property for that."""
    return program.has_quad_obj if hasattr(program, "has_quad_obj") else program.P is not None
