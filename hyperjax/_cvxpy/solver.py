"""hyperjax as one of CVXPY's conic solvers."""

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

from hyperjax._cvxpy.backend import may_get_a_tag
from hyperjax._cvxpy.bisection import in_bisection, prompt_interrupts
from hyperjax._cvxpy.constraint import ConeTag
from hyperjax._cvxpy.context import COMPILING, NAME, WAS_COMPLEX, Result, has_P
from hyperjax._cvxpy.domain import into_domain
from hyperjax._cvxpy.objective import as_a_cone
from hyperjax._cvxpy.status import doubt_of, stall_of, status_of
from hyperjax._cvxpy.stuffed import CONES, cones_of, problem_of
from hyperjax._cvxpy.twins import find_twins
from hyperjax._model.options import Options
from hyperjax._model.solution import Status
from hyperjax._platform.messages import warn_the_caller
from hyperjax._prepare.rounding import without_rounding
from hyperjax._solve import run

# CVXPY's users read x and the duals as much as the objective, so aim well below tol.
SHARPENING = 1e-2

OPTIONS = frozenset(field.name for field in dataclasses.fields(Options))
_NOT_PASSED = {"verbose", "warm_start", "metric", "smoothing"}


def require_options(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise TypeError(f"{owner} has no option {name!r}; it takes {', '.join(sorted(known))}")


class HyperJAX(ConicSolver):
    """Pass an instance to `problem.solve(solver=...)`.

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
        Options(**self._options)  # which refuses a bad value now

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps a compiled model, its solver and its warm start while this stays equal."""
        return type(other) is type(self) and other._options == self._options

    def __hash__(self) -> int:
        return hash((type(self), self._options["method"]))

    @property
    def REQUIRES_PARAM_TENSORS(self) -> bool:  # type: ignore[override]
        """CVXPY 1.10 asks this when it chooses its compiler."""
        model = COMPILING.get()
        return model is None or may_get_a_tag(model)

    def supports_quad_obj(self) -> bool:
        return True

    def name(self) -> str:
        return NAME

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return (
            "@misc{renegar2015accelerated, author = {James Renegar}, eprint = {1512.07569},\n"
            "  title = {Accelerated First-Order Methods for Hyperbolic Programming}}"
        )

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        problem, data, inverse = self._prepare_data_and_inv_data(problem)
        values = {
            p.id: np.array(0 if isinstance(p, ConeTag) else p.value) for p in problem.parameters
        }
        native = has_P(problem)
        *P, c, inverse[keys.OFFSET], A, b = problem.apply_parameters(values, quad_obj=native)
        data |= {keys.P: P[0] if native else None, CONES: cones_of(problem)}
        rows = -scipy.sparse.csr_array(A)
        data |= {keys.C: c, keys.A: rows, keys.B: b, keys.OFFSET: inverse[keys.OFFSET]}
        data |= {keys.LOWER_BOUNDS: problem.lower_bounds, keys.UPPER_BOUNDS: problem.upper_bounds}
        return data, inverse

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> Result:
        given = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        require_options("HyperJAX", given, OPTIONS - _NOT_PASSED)
        options = Options(verbose=verbose, **(self._options | given))
        problem, back = problem_of(data)
        if data.get(WAS_COMPLEX):
            problem = without_rounding(problem, warn=True, was_complex=True)
        if problem.P is not None and options.projector == "low-rank":
            problem = as_a_cone(problem)
        cache = {} if solver_cache is None else solver_cache
        earlier = cache.get(self.name()) if warm_start else None
        began = time.perf_counter()
        if earlier is not None and earlier.z.size != problem.cone.dim:
            earlier = None  # a bound became infinite, or P became a cone
        options, bisecting = dataclasses.replace(options, warm_start=earlier), in_bisection()
        with prompt_interrupts() if bisecting else contextlib.nullcontext():
            solution = run(problem, None, options, SHARPENING)
        if bisecting and solution.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        cache[self.name()] = solution if solution.status == Status.OPTIMAL else None
        status = status_of(problem, solution, bisecting)
        twins = find_twins(problem.c, problem._A, problem._G, problem._P)
        x = twins.evened(solution.x)[: data[keys.C].size]
        if status in keys.SOLUTION_PRESENT:
            x = into_domain(x, data[keys.A], data[keys.B], data[self.DIMS], options.tol)
        if verbose:
            print(f"hyperjax ended as {solution.status}. {solution.status.advice}", flush=True)
        if solution.likely_status != solution.status:
            warn_the_caller(doubt_of(problem, solution))
        error = stall_of(problem, solution, options.tol) if status == keys.SOLVER_ERROR else None
        return Result(back(solution), status, x, time.perf_counter() - began, error)

    def invert(self, result: Result, inverse_data: Any) -> Outcome:
        solution, status, stats = result.solution, result.status, result.stats
        duals: dict[int, Any] = {}
        if np.isfinite(solution.z).all() and solution.likely_status != Status.UNBOUNDED:
            for values, kind in ((solution.y, self.EQ_CONSTR), (solution.z, self.NEQ_CONSTR)):
                duals |= get_dual_values(values, extract_dual_value, inverse_data[kind])
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, stats, duals)
        primal = {inverse_data[self.VAR_ID]: result.x}
        return Outcome(status, float(solution.objective), primal, duals, stats)


class BoundsAsRows(HyperJAX):
    """HyperJAX for readers of the compiled model, who would miss bounds that are kept apart."""

    BOUNDED_VARIABLES = False
