"""Every change that hyperjax makes to CVXPY. Importing this file makes them, for the whole process.

Each replacement does what CVXPY did unless the solver is hyperjax. CVXPY has no public way to do
any of these. `docs/cvxpy.md` lists them for users, so keep the two in step.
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
from hyperjax._cvxpy.forms import Form, below_eigenvalues, below_log, below_quotient, below_root
from hyperjax._cvxpy.frozen import Perspective, frozen_atoms
from hyperjax._cvxpy.perspective import homogenised
from hyperjax._cvxpy.solver import BoundsAsRows
from hyperjax._platform.messages import warn_the_caller

# The objective at x may differ from the certified one by this share, and by this multiple of the
# gap, before a singularity is blamed.
_EXPLAINED_SHARE, _EXPLAINED_GAPS = 1e-3, 10

_cvxpy_describe_solver = SolverInfo.__init__
_cvxpy_compile = cp.Problem.get_problem_data
_cvxpy_unpack = cp.Problem.unpack_results
_cvxpy_forms = dict(CANON_METHODS)


@functools.wraps(_cvxpy_describe_solver)
def _describe_solver(context: SolverInfo, *args: Any, **named: Any) -> None:
    """CVXPY bounds its auxiliary variables by interval arithmetic, wrongly where that meets 0·∞.

    Only the canonicalisers read this flag, so the user's bounds still reach the solver.
    """
    _cvxpy_describe_solver(context, *args, **named)
    if is_ours(context):
        context.solver_supports_bounds = False


@functools.wraps(_cvxpy_compile)
def _compile(problem: cp.Problem, *args: Any, **named: Any) -> Any:
    """Show the solver the model as it was written, which CVXPY does not pass on."""
    cached_before = problem._cache.param_prog
    outer = COMPILING.set(problem)
    try:
        data, chain, inverse = _cvxpy_compile(problem, *args, **named)
    finally:
        COMPILING.reset(outer)
    if is_ours(chain.solver_context):
        data[WAS_COMPLEX] = any(isinstance(step, Complex2Real) for step in chain.reductions)
        # CVXPY would reuse a model into which it has compiled the present value of a parameter.
        program: Any = problem._cache.param_prog
        if program not in (None, cached_before) and frozen_atoms(problem, has_P(program)):
            problem._cache.param_prog = None
    return data, chain, inverse


@functools.wraps(_cvxpy_unpack)
def _unpack(problem: cp.Problem, solution: Any, *args: Any, **named: Any) -> None:
    """Raise the solver's own error, clear stale duals, and keep the value that was certified."""
    if not isinstance(result := solution, Result):
        return _cvxpy_unpack(problem, solution, *args, **named)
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
    """Whether x is outside the cone, and its objective further off than tolerance can explain."""
    solution = outcome.attr[keys.EXTRA_STATS]
    gap = abs(solution.objective - solution.bound) / (1 + abs(solution.objective))
    explained = (_EXPLAINED_SHARE + _EXPLAINED_GAPS * gap) * (1 + abs(value))
    return solution.violation > 0 and abs(value - outcome.opt_val) > explained


def _keep_the_certified_value(problem: Any, outcome: Any) -> None:
    """CVXPY evaluates the objective at x, which may be just outside its domain, or by a pole."""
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
    """CVXPY's own form has a matrix of twice the order."""
    if not is_ours(context.get("solver_context")) or args[0].ndim != 2:
        return _cvxpy_forms[cp.log_det](atom, args, **context)
    as_polynomial = log_polynomial(args[0], PSD(args[0].shape[0]))
    return below_log(as_polynomial, as_polynomial.args, **context)


def _support_function(atom: Any, args: Any, **context: Any) -> Form:
    """CVXPY dualises only its own cones, so a `log_det` in the set must keep CVXPY's form."""
    if is_ours(context.get("solver_context")):
        context["solver_context"] = copy.copy(context["solver_context"])
        context["solver_context"].solver_name = None
    return _cvxpy_forms[SuppFuncAtom](atom, args, **context)


def _perspective(atom: Any, args: Any, **context: Any) -> Form:
    """CVXPY's own form would drop our cones in silence, so other solvers are refused them."""
    if is_ours(context.get("solver_context")) and atom.f.variables():
        return homogenised(atom.f, args[0], args[1:])
    ours = [kind for kind in atom.f.atoms() if issubclass(kind, ConeAtom)]
    if not ours:
        return _cvxpy_forms[Perspective](atom, args, **context)
    if "solver_context" not in context:  # for `qcp=True`, whose models are solved anew
        return atom, []
    raise cp.SolverError(
        f"only hyperjax can solve a perspective of {ours[0].__name__}; "
        "pass solver=hyperjax.cvxpy.HyperJAX()"
    )


_FORMS: Any = {
    InCone: tagged_form,
    root: below_root,
    log_polynomial: below_log,
    min_eigenvalue: below_eigenvalues,
    quotient: below_quotient,
    cp.log_det: _log_det,
    SuppFuncAtom: _support_function,
    Perspective: _perspective,
}

CANON_METHODS.update(_FORMS)
SolverInfo.__init__ = _describe_solver  # type: ignore[method-assign, assignment]
cp.Problem.get_problem_data = _compile  # type: ignore[method-assign, assignment]
cp.Problem.unpack_results = _unpack  # type: ignore[method-assign, assignment]
# CVXPY finds a solver by its name in this table. It takes its default solver, and the names that
# a custom one may not have, from other lists.
SOLVER_MAP_CONIC[NAME] = BoundsAsRows()
