"""Atoms into which CVXPY compiles a parameter's present value, though it calls the model DPP.

DPP promises that a compiled model holds for all values of its parameters. With such a *frozen* atom
it does not, so the solver compiles that model afresh for each solve, and a `Layer` refuses it.
"""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm

# `cp.perspective` is the atom's class in CVXPY 1.9, and a function that makes one in 1.10.
Perspective: Any = type(cp.perspective(cp.Variable(), cp.Variable(nonneg=True)))


def frozen_atoms(problem: cp.Problem, allow_P: bool) -> list[cp.Expression]:
    """Return the model's frozen atoms. `allow_P` says whether the objective may have a matrix P.

    There are two kinds. The function inside a `perspective` is compiled apart, with its parameters'
    values. The matrix of a `quad_form` is factored, unless the term goes into P, which it does only
    if the path from the objective down to it is all affine atoms.
    """
    frozen = []
    seen = set()
    to_visit: list[tuple[Any, bool]] = [(problem.objective.expr, allow_P)]
    to_visit += [(constraint, False) for constraint in problem.constraints]
    while to_visit:
        node, goes_into_P = to_visit.pop()
        if (id(node), goes_into_P) in seen:
            continue
        seen.add((id(node), goes_into_P))
        is_factored = isinstance(node, QuadForm) and not goes_into_P
        if (is_factored and node.args[1].parameters()) or (
            isinstance(node, Perspective) and node.f.parameters()
        ):
            frozen.append(node)
        children = node if isinstance(node, list) else node.args
        to_visit += [(child, goes_into_P and isinstance(node, AffAtom)) for child in children]
    return frozen
