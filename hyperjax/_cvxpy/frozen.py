"""Models that CVXPY calls DPP, though it compiles a parameter's present value into them."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm

# `cp.perspective` is the atom's class in CVXPY 1.9, and a function that makes one in 1.10.
Perspective: Any = type(cp.perspective(cp.Variable(), cp.Variable(nonneg=True)))


def frozen_atoms(problem: cp.Problem, native: bool) -> list[cp.Expression]:
    """The atoms with such a parameter. `native` says whether the objective may go into P.

    The matrix of a `quad_form` is factored unless it goes into P, and the function of a
    `perspective` is compiled apart.
    """
    found, seen = [], set()
    waiting: list[tuple[Any, bool]] = [(problem.objective.expr, native)]
    waiting += [(constraint, False) for constraint in problem.constraints]
    while waiting:
        node, in_P = waiting.pop()
        if (id(node), in_P) in seen:
            continue
        seen.add((id(node), in_P))
        factored = isinstance(node, QuadForm) and not in_P and node.args[1].parameters()
        if factored or (isinstance(node, Perspective) and node.f.parameters()):
            found.append(node)
        children = node if isinstance(node, list) else node.args
        waiting += [(child, in_P and isinstance(node, AffAtom)) for child in children]
    return found
