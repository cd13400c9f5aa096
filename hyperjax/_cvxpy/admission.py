"""The checks of a `Layer`'s arguments, with errors that say how to mend the model.

DCP and DGP are CVXPY's rules for convex and for geometric programs. DPP adds that the compiled data
is affine in the parameters, which a layer needs because it compiles only once. A *leaf* is a
variable or a parameter.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError, DGPError, DPPError

from hyperjax._cvxpy.frozen import frozen_atoms


def require_layer(problem: Any, parameters: Any, variables: Any, allow_P: bool, gp: Any) -> None:
    """Raise unless the user's arguments make a layer.

    `allow_P` says whether a quadratic objective may stay a matrix P, rather than become a cone.
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not a {type(problem).__name__}")
    if not isinstance(gp, bool | np.bool_):
        raise TypeError(f"gp must be True or False, not {gp!r}; pass options by their names")
    if gp:
        _require_geometric(problem)
    else:
        _require_dpp(problem, allow_P)
    _require_leaves(parameters, cp.Parameter, problem.parameters())
    _require_leaves(variables, cp.Variable, problem.variables())
    _require_each_parameter_once(problem, parameters)
    if not variables:
        raise ValueError("variables is empty; list those that the layer is to return")
    _require_continuous(problem)


def _require_leaves(listed: Any, kind: type, in_model: list[Any]) -> None:
    """Raise unless `listed` is a list of leaves of this kind, all of which are in the model."""
    word = kind.__name__.lower()
    model_ids = {leaf.id for leaf in in_model}
    if not isinstance(listed, list | tuple):
        raise TypeError(f"{word}s must be a list, not a {type(listed).__name__}; write [{word}]")
    for leaf in listed:
        if not isinstance(leaf, kind):
            raise TypeError(
                f"{word}s holds {leaf}, which is no cvxpy.{kind.__name__}; list only the model's "
                f"own {word}s, and compute anything else in JAX"
            )
        if leaf.id not in model_ids:  # type: ignore[attr-defined]
            names = ", ".join(model_leaf.name() for model_leaf in in_model) or "none"
            raise ValueError(f"{word} {leaf} is not in the model, whose {word}s are {names}")


def _require_each_parameter_once(problem: cp.Problem, parameters: list[cp.Parameter]) -> None:
    listed_ids = [parameter.id for parameter in parameters]
    for parameter in problem.parameters():
        count = listed_ids.count(parameter.id)
        if count != 1:
            fault = "is listed more than once" if count else "is left out"
            raise ValueError(
                f"parameter {parameter.name()} {fault}; list each of the model's parameters once, "
                "and write a fixed one as a constant"
            )


def _require_geometric(problem: Any) -> None:
    """Raise unless the model follows the DGP rules and is DPP under them."""
    by_description = {f"the constraint {c}": c for c in problem.constraints}
    by_description[f"the objective {problem.objective.expr}"] = problem.objective

    def first_culprit(dpp: bool) -> str:
        culprits = (name for name, piece in by_description.items() if not piece.is_dgp(dpp))
        return next(culprits, "a variable's bound")

    if not problem.is_dgp():
        cure = "Declare its variables and parameters with pos=True, and subtract nothing"
        raise DGPError(
            f"the model is not a geometric program: {first_culprit(dpp=False)} breaks the DGP "
            "rules. " + ("It is DCP, so leave gp=True out" if problem.is_dcp() else cure)
        )
    if not problem.is_dgp(dpp=True):
        raise DPPError(
            f"the model is not DPP: {first_culprit(dpp=True)} raises a parameter to a power that "
            "is a parameter too. Make that power a parameter of its own, and compute it in JAX"
        )


def _require_dpp(problem: cp.Problem, allow_P: bool) -> None:
    """Raise if a convex model is not DPP, and name the first piece that is at fault."""
    if not problem.is_dcp():
        if problem.is_dgp():
            raise DCPError("the model is not DCP, but a geometric program; pass gp=True to Layer")
        return  # Compiling will raise CVXPY's error, which points at the expression.
    culprits = [f"the term {atom}" for atom in frozen_atoms(problem, allow_P)]
    if not problem.is_dpp(quad_form_dpp="qp"):  # type: ignore[call-arg]
        culprits += [f"the constraint {c}" for c in problem.constraints if not c.is_dcp(dpp=True)]
        culprits += [f"a bound of {v.name()}" for v in problem.variables() if not v.is_dpp()]
        culprits.append(f"the objective {problem.objective.expr}")  # if nothing else is at fault
    if culprits:
        bounds_hold_parameters = any(variable.parameters() for variable in problem.variables())
        advice_on_bounds = ", and a bound that holds a parameter as a constraint"
        raise DPPError(
            f"the model is not DPP: {culprits[0]} is not affine in the parameters once compiled. "
            "Make a product or function of parameters a parameter of its own, and compute it in "
            "JAX; write quad_form(x, P) as sum_squares(F @ x)"
            + (advice_on_bounds if bounds_hold_parameters else "")
        )


def _require_continuous(problem: cp.Problem) -> None:
    for variable in problem.variables():
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise cp.SolverError(
                f"variable {variable.name()} is integer or boolean, which hyperjax cannot solve "
                "for; relax it to an interval"
            )
