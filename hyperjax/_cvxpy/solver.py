"""hyperjax as one of CVXPY's conic solvers.

CVXPY calls three methods in turn. `apply` puts the parameters' values into the compiled model,
`solve_via_data` solves it, and `invert` hands back the values and duals in CVXPY's form. The
upper-case attributes and the other methods are CVXPY's protocol too, so their names are fixed.
"""

import contextlib
import dataclasses
import time
from collections.abc import Collection, Iterable
from typing import Any

import cvxpy.settings as keys
import numpy as np
import scipy.sparse
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, PowConeND, SvecPSD, Zero
from cvxpy.reductions.solution import Solution as Outcome
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind

from hyperjax._arrays.trees import Vector
from hyperjax._cvxpy.backend import may_get_a_tag
from hyperjax._cvxpy.bisection import in_bisection, prompt_interrupts
from hyperjax._cvxpy.constraint import ConeTag
from hyperjax._cvxpy.context import COMPILING, NAME, WAS_COMPLEX, Result, has_P
from hyperjax._cvxpy.domain import into_domain
from hyperjax._cvxpy.objective import with_P_as_cone
from hyperjax._cvxpy.status import likely_status_warning, stall_error, status_of
from hyperjax._cvxpy.stuffed import CONES, cones_of, problem_of
from hyperjax._cvxpy.twins import find_twins
from hyperjax._model.options import Options
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution, Status
from hyperjax._platform.messages import warn_the_caller
from hyperjax._prepare.rounding import without_rounding
from hyperjax._solve import run

# A solve aims at a gap of this share of tol, since CVXPY's users read x and the duals as much as
# the objective. Reaching tol itself is still enough for OPTIMAL.
SHARPENING = 1e-2

OPTIONS = frozenset(field.name for field in dataclasses.fields(Options))
# `HyperJAX` does not take these options. CVXPY has arguments of its own for the first two.
# `smoothing` changes only derivatives, which this solver does not give.
# A `Layer` takes all four, so only a layer can choose a `metric`.
_NOT_PASSED = {"verbose", "warm_start", "metric", "smoothing"}


def require_options(owner: str, names: Iterable[str], known: Collection[str]) -> None:
    """Raise if one of the `names` is not `known`. `owner` is the class that the user called."""
    for name in names:
        if name not in known:
            raise TypeError(f"{owner} has no option {name!r}; it takes {', '.join(sorted(known))}")


class HyperJAX(ConicSolver):
    """The solver to pass, as an instance, to `problem.solve(solver=...)`.

    The options of `hyperjax.solve` go here or in `problem.solve`, where they take precedence.
    `method` must go here, since `problem.solve` has one of its own. So must all of them with
    `qcp=True`, for which CVXPY passes none on.

    `problem.solver_stats.extra_stats` is then the `hyperjax.Solution`, in CVXPY's stacked
    variables, with its bound, its history and any ray.
    """

    MIP_CAPABLE = False
    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS: Any = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D, PowConeND]
    EXP_CONE_ORDER: Any = [0, 1, 2]
    PSD_TRIANGLE_KIND: Any = TriangleKind.LOWER
    PSD_SQRT2_SCALING: Any = True

    def __init__(self, *, method: str = "auto", **options: Any) -> None:
        super().__init__()
        require_options("HyperJAX", options, OPTIONS - _NOT_PASSED)
        self._options = {"method": method, **options}
        Options(**self._options)  # This refuses a bad value here, rather than at the solve.

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps a compiled model, its solver and its warm start while this stays equal."""
        return type(other) is type(self) and other._options == self._options

    def __hash__(self) -> int:
        return hash((type(self), self._options["method"]))

    @property
    def REQUIRES_PARAM_TENSORS(self) -> bool:  # type: ignore[override]
        """Whether CVXPY 1.10 must use its older compiler; `backend.py` says when and why.

        Outside the patch that sets `COMPILING`, the model is unknown, and so may have a tag.
        """
        model = COMPILING.get()
        return model is None or may_get_a_tag(model)

    def supports_quad_obj(self) -> bool:
        return True

    def name(self) -> str:
        return NAME

    def import_solver(self) -> None:
        """Do nothing, since hyperjax is imported already."""

    def cite(self, data: Any) -> str:
        return (
            "@misc{renegar2015accelerated, author = {James Renegar}, eprint = {1512.07569},\n"
            "  title = {Accelerated First-Order Methods for Hyperbolic Programming}}"
        )

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the conic data at the parameters' present values, and what `invert` needs."""
        program, data, inverse = self._prepare_data_and_inv_data(problem)
        values = {
            parameter.id: np.array(0 if isinstance(parameter, ConeTag) else parameter.value)
            for parameter in program.parameters
        }
        is_quadratic = has_P(program)
        *P_if_any, c, offset, A, b = program.apply_parameters(values, quad_obj=is_quadratic)
        inverse[keys.OFFSET] = offset
        data |= {
            keys.P: P_if_any[0] if is_quadratic else None,
            CONES: cones_of(program),
            keys.C: c,
            keys.A: -scipy.sparse.csr_array(A),  # so that b − A x is in the cones, not b + A x
            keys.B: b,
            keys.OFFSET: offset,
            keys.LOWER_BOUNDS: program.lower_bounds,
            keys.UPPER_BOUNDS: program.upper_bounds,
        }
        return data, inverse

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> Result:
        """Solve the data from `apply`. `solver_cache` keeps an optimum, for the next warm start.

        A stall is returned as `Result.error`, and raised later by the patch that unpacks results.
        """
        overrides = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        require_options("HyperJAX", overrides, OPTIONS - _NOT_PASSED)
        options = Options(verbose=verbose, **(self._options | overrides))

        problem, to_cvxpy_rows = problem_of(data)
        if data.get(WAS_COMPLEX):  # The imaginary part of an equality may hold only rounding.
            problem = without_rounding(problem, warn=True, was_complex=True)
        if problem.P is not None and options.projector == "low-rank":
            problem = with_P_as_cone(problem)

        cache = {} if solver_cache is None else solver_cache
        earlier = cache.get(self.name()) if warm_start else None
        began = time.perf_counter()
        if earlier is not None and earlier.z.size != problem.cone.dim:
            earlier = None  # The rows differ: a bound became infinite, or P became a cone.
        options = dataclasses.replace(options, warm_start=earlier)

        bisecting = in_bisection()
        with prompt_interrupts() if bisecting else contextlib.nullcontext():
            solution = run(problem, None, options, SHARPENING)
        if bisecting and solution.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        cache[self.name()] = solution if solution.status == Status.OPTIMAL else None

        status = status_of(problem, solution, bisecting)
        x = _variable_values(problem, solution, data)
        if status in keys.SOLUTION_PRESENT:
            x = into_domain(x, data[keys.A], data[keys.B], data[self.DIMS], options.tol)
        if verbose:
            print(f"hyperjax ended as {solution.status}. {solution.status.advice}", flush=True)
        if solution.likely_status != solution.status:
            warn_the_caller(likely_status_warning(problem, solution))
        error = stall_error(problem, solution, options.tol) if status == keys.SOLVER_ERROR else None
        return Result(
            solution=to_cvxpy_rows(solution),
            status=status,
            x=x,
            seconds=time.perf_counter() - began,
            error=error,
        )

    def invert(self, result: Result, inverse_data: Any) -> Outcome:
        """Return CVXPY's record of the solve. For an infeasible model the duals are the ray."""
        solution, status, stats = result.solution, result.status, result.stats
        duals: dict[int, Any] = {}
        if np.isfinite(solution.z).all() and solution.likely_status != Status.UNBOUNDED:
            duals |= get_dual_values(solution.y, extract_dual_value, inverse_data[self.EQ_CONSTR])
            duals |= get_dual_values(solution.z, extract_dual_value, inverse_data[self.NEQ_CONSTR])
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, stats, duals)
        primal = {inverse_data[self.VAR_ID]: result.x}
        return Outcome(status, float(solution.objective), primal, duals, stats)


class BoundsAsRows(HyperJAX):
    """A `HyperJAX` for which CVXPY compiles the variables' bounds into ordinary rows.

    It is for code that reads only the rows of the compiled model, and would miss separate bounds.
    """

    BOUNDED_VARIABLES = False


def _variable_values(problem: Problem, solution: Solution, data: dict[str, Any]) -> Vector:
    """Return x with its twins made equal, and without any variable that hyperjax added.

    `_A`, `_G` and `_P` are the matrices in the solver's form: dense arrays or `Sparse`.
    """
    twins = find_twins(problem.c, problem._A, problem._G, problem._P)
    return twins.equalise(solution.x)[: data[keys.C].size]
