"""Every change that hyperjax makes to CVXPY. Importing this file makes them, for the whole process.

Each replacement does what CVXPY did unless the solver is hyperjax. CVXPY has no public way to do
any of these. `docs/cvxpy.md` lists them for users, so keep the two in step.

The functions named `_cvxpy_...` are the originals. A *form* is what CVXPY puts in an atom's place
when it compiles (see `forms.py`). The assignments at the end of the file install everything.
"""

import copy
import functools
from typing import Any

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.complex2real.complex2real import Complex2Real
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.utilities.solver_context import SolverInfo

from hyperjax._cones.psd.cone import PSD
from hyperjax._cvxpy.atoms import ConeAtom, log_polynomial, min_eigenvalue, quotient, root
from hyperjax._cvxpy.constraint import InCone, tagged_form
from hyperjax._cvxpy.context import COMPILING, NAME, WAS_COMPLEX, Result, has_P, is_ours
from hyperjax._cvxpy.forms import (
    Form,
    log_polynomial_form,
    min_eigenvalue_form,
    quotient_form,
    root_form,
)
from hyperjax._cvxpy.frozen import Perspective, frozen_atoms
from hyperjax._cvxpy.perspective import perspective_form
from hyperjax._cvxpy.solver import BoundsAsRows
from hyperjax._platform.messages import warn_the_caller

# CVXPY's objective at x may differ from the certified one by this share of its size, plus this
# multiple of the gap. A larger difference is blamed on a singularity of an atom.
_EXPLAINED_SHARE = 1e-3
_EXPLAINED_GAPS = 10

_cvxpy_describe_solver = SolverInfo.__init__
_cvxpy_compile = cp.Problem.get_problem_data
_cvxpy_unpack = cp.Problem.unpack_results
_cvxpy_forms = dict(CANON_METHODS)


@functools.wraps(_cvxpy_describe_solver)
def _describe_solver(context: SolverInfo, *args: Any, **named: Any) -> None:
    """Stop CVXPY from deriving bounds for its auxiliary variables.

    It derives them by interval arithmetic, wrongly where that meets 0·∞. Only the atoms' forms read
    this flag, so the user's bounds still reach the solver.
    """
    _cvxpy_describe_solver(context, *args, **named)
    if is_ours(context):
        context.solver_supports_bounds = False


@functools.wraps(_cvxpy_compile)
def _compile(problem: cp.Problem, *args: Any, **named: Any) -> Any:
    """Compile as CVXPY does, and tell the solver what CVXPY does not.

    The solver learns the model as it was written, through `COMPILING`, and whether it was complex.
    """
    cached_before = problem._cache.param_prog
    token = COMPILING.set(problem)
    try:
        data, chain, inverse = _cvxpy_compile(problem, *args, **named)
    finally:
        COMPILING.reset(token)
    if is_ours(chain.solver_context):
        data[WAS_COMPLEX] = any(isinstance(step, Complex2Real) for step in chain.reductions)
        # If a parameter's present value was compiled in, CVXPY must not reuse the program.
        program: Any = problem._cache.param_prog
        if program not in (None, cached_before) and frozen_atoms(problem, has_P(program)):
            problem._cache.param_prog = None
    return data, chain, inverse


@functools.wraps(_cvxpy_unpack)
def _unpack(problem: cp.Problem, solution: Any, *args: Any, **named: Any) -> None:
    """Raise the solver's own error, clear stale duals, and keep the value that was certified."""
    if not isinstance(solution, Result):
        return _cvxpy_unpack(problem, solution, *args, **named)
    result = solution
    if result.error:
        problem._solver_stats = SolverStats.from_dict(result.stats, NAME)
        raise result.error
    # CVXPY leaves the duals of an earlier solve in place where this one has none.
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
    with np.errstate(all="ignore"):
        _cvxpy_unpack(problem, result, *args, **named)
    if result.status in (keys.OPTIMAL, keys.OPTIMAL_INACCURATE):
        _keep_the_certified_value(problem, problem.solution)


def _is_far_from_certified(value: float, outcome: Any) -> bool:
    """Return whether x is outside the cone, with a `value` further off than tolerance explains.

    `outcome` is CVXPY's record of the solve, whose `opt_val` is the certified objective. That and
    `value` have the user's sign. `solution` is always of a minimum, and gives only the gap and the
    violation.
    """
    solution = outcome.attr[keys.EXTRA_STATS]
    gap = abs(solution.objective - solution.bound) / (1 + abs(solution.objective))
    explained = (_EXPLAINED_SHARE + _EXPLAINED_GAPS * gap) * (1 + abs(value))
    return solution.violation > 0 and abs(value - outcome.opt_val) > explained


def _keep_the_certified_value(problem: Any, outcome: Any) -> None:
    """Set `problem.value` to the solver's objective where CVXPY's evaluation of it is unsound.

    CVXPY evaluates the objective at x, which may be just outside its domain, or next to a pole.
    """
    if not np.isfinite(problem.value):
        problem._value = outcome.opt_val
    elif outcome.status == keys.OPTIMAL and _is_far_from_certified(problem.value, outcome):
        warn_the_caller(
            f"the objective is {problem.value:.7g} at x, but the certified optimum is "
            f"{outcome.opt_val:.7g}, which is now problem.value. x is within tolerance of a point "
            'where an atom is singular; pass HyperJAX(method="primal-dual") to stay inside'
        )
        problem._value = outcome.opt_val


def _log_det(atom: Any, args: Any, **context: Any) -> Form:
    """Return the form of `log_det` as that of `log_polynomial`. CVXPY's has twice the order."""
    if not is_ours(context.get("solver_context")) or args[0].ndim != 2:
        return _cvxpy_forms[cp.log_det](atom, args, **context)
    as_polynomial = log_polynomial(args[0], PSD(args[0].shape[0]))
    return log_polynomial_form(as_polynomial, as_polynomial.args, **context)


def _support_function(atom: Any, args: Any, **context: Any) -> Form:
    """Return CVXPY's form of `suppfunc`, with the solver's name hidden from the atoms inside.

    CVXPY dualises only its own cones, so a `log_det` in the set must keep CVXPY's form.
    """
    if is_ours(context.get("solver_context")):
        context["solver_context"] = copy.copy(context["solver_context"])
        context["solver_context"].solver_name = None
    return _cvxpy_forms[SuppFuncAtom](atom, args, **context)


def _perspective(atom: Any, args: Any, **context: Any) -> Form:
    """Return our form of `perspective` for hyperjax, and CVXPY's for other solvers.

    CVXPY's form would drop a hyperjax cone in silence, so other solvers are refused our atoms.
    """
    if is_ours(context.get("solver_context")) and atom.f.variables():
        return perspective_form(atom.f, s=args[0], inputs=args[1:])
    our_atoms = [kind for kind in atom.f.atoms() if issubclass(kind, ConeAtom)]
    if not our_atoms:
        return _cvxpy_forms[Perspective](atom, args, **context)
    if "solver_context" not in context:  # under `qcp=True`, whose models are compiled again
        return atom, []
    raise cp.SolverError(
        f"only hyperjax can solve a perspective of {our_atoms[0].__name__}; "
        "pass solver=hyperjax.cvxpy.HyperJAX()"
    )


_FORMS: Any = {
    InCone: tagged_form,
    root: root_form,
    log_polynomial: log_polynomial_form,
    min_eigenvalue: min_eigenvalue_form,
    quotient: quotient_form,
    cp.log_det: _log_det,
    SuppFuncAtom: _support_function,
    Perspective: _perspective,
}

CANON_METHODS.update(_FORMS)
SolverInfo.__init__ = _describe_solver  # type: ignore[method-assign, assignment]
cp.Problem.get_problem_data = _compile  # type: ignore[method-assign, assignment]
cp.Problem.unpack_results = _unpack  # type: ignore[method-assign, assignment]
# CVXPY finds a solver by its name in this table. It takes its default solver, and the names that
# a custom one may not have, from other lists. So `solver="HYPERJAX"` gets this object, and has its
# bounds compiled into rows. CVXPY's form of `perspective` looks here too, and reads only rows.
SOLVER_MAP_CONIC[NAME] = BoundsAsRows()
