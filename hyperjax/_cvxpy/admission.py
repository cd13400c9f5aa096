"""What a layer refuses, and why."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError, DGPError, DPPError

from hyperjax._cvxpy.frozen import frozen_atoms


def require_layer(problem: Any, parameters: Any, variables: Any, native: bool, gp: Any) -> None:
    """`native` says whether a quadratic objective may go into P."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not a {type(problem).__name__}")
    if not isinstance(gp, bool | np.bool_):
        raise TypeError(f"gp must be True or False, not {gp!r}; pass options by their names")
    if gp:
        _require_geometric(problem)
    else:
        _require_dpp(problem, native)
    _require_leaves(parameters, cp.Parameter, problem.parameters())
    _require_leaves(variables, cp.Variable, problem.variables())
    listed = [parameter.id for parameter in parameters]
    for parameter in problem.parameters():
        if (count := listed.count(parameter.id)) != 1:
            fault = "is listed more than once" if count else "is left out"
            raise ValueError(
                f"parameter {parameter.name()} {fault}; list each of the model's parameters once, "
                "and write a fixed one as a constant"
            )
    if not variables:
        raise ValueError("variables is empty; list those that the layer is to return")
    _require_continuous(problem)


def _require_leaves(given: Any, kind: type, present: list[Any]) -> None:
    word, known = kind.__name__.lower(), {leaf.id for leaf in present}
    if not isinstance(given, list | tuple):
        raise TypeError(f"{word}s must be a list, not a {type(given).__name__}; write [{word}]")
    for leaf in given:
        if not isinstance(leaf, kind):
            raise TypeError(
                f"{word}s holds {leaf}, which is no cvxpy.{kind.__name__}; list only the model's "
                f"own {word}s, and compute anything else in JAX"
            )
        if leaf.id not in known:  # type: ignore[attr-defined]
            names = ", ".join(each.name() for each in present) or "none"
            raise ValueError(f"{word} {leaf} is not in the model, whose {word}s are {names}")


def _require_geometric(problem: Any) -> None:
    parts = {f"the constraint {c}": c for c in problem.constraints}
    parts[f"the objective {problem.objective.expr}"] = problem.objective

    def culprit(dpp: bool) -> str:
        faults = (name for name, part in parts.items() if not part.is_dgp(dpp))
        return next(faults, "a variable's bound")

    if not problem.is_dgp():
        cure = "Declare its variables and parameters with pos=True, and subtract nothing"
        raise DGPError(
            f"the model is not a geometric program: {culprit(False)} breaks the DGP rules. "
            + ("It is DCP, so leave gp=True out" if problem.is_dcp() else cure)
        )
    if not problem.is_dgp(dpp=True):
        raise DPPError(
            f"the model is not DPP: {culprit(True)} raises a parameter to a power that is a "
            "parameter too. Make that power a parameter of its own, and compute it in JAX"
        )


def _require_dpp(problem: cp.Problem, native: bool) -> None:
    if not problem.is_dcp():
        if problem.is_dgp():
            raise DCPError("the model is not DCP, but a geometric program; pass gp=True to Layer")
        return  # CVXPY's own error points at the expression
    culprits = [f"the term {atom}" for atom in frozen_atoms(problem, native)]
    if not problem.is_dpp(quad_form_dpp="qp"):  # type: ignore[call-arg]
        culprits += [f"the constraint {c}" for c in problem.constraints if not c.is_dcp(dpp=True)]
        culprits += [f"a bound of {v.name()}" for v in problem.variables() if not v.is_dpp()]
        culprits.append(f"the objective {problem.objective.expr}")
    if culprits:
        bounds = ", and a bound that holds a parameter as a constraint"
        raise DPPError(
            f"the model is not DPP: {culprits[0]} is not affine in the parameters once compiled. "
            "Make a product or function of parameters a parameter of its own, and compute it in "
            "JAX; write quad_form(x, P) as sum_squares(F @ x)"
            + (bounds if any(variable.parameters() for variable in problem.variables()) else "")
        )


def _require_continuous(problem: cp.Problem) -> None:
    for variable in problem.variables():
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise cp.SolverError(
                f"variable {variable.name()} is integer or boolean, which hyperjax cannot solve "
                "for; relax it to an interval"
            )
