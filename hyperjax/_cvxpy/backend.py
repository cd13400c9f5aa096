"""Which models may go through DIFFENGINE, the faster compiler of CVXPY 1.10.

That compiler reads the value of every parameter. A `ConeTag`, the parameter by which a hyperjax
cone passes through CVXPY (see `constraint.py`), has no value. So a model that will get a tag needs
the older compiler.
"""

from typing import Any

import cvxpy as cp

from hyperjax._cvxpy.atoms import ConeAtom
from hyperjax._cvxpy.constraint import InCone
from hyperjax._cvxpy.frozen import Perspective

# The nodes whose conic form may hold a tag.
_COMPILED_TO_TAGS = (InCone, ConeAtom, cp.log_det, Perspective)


def may_get_a_tag(problem: cp.Problem) -> bool:
    """Return whether compiling the model may put a `ConeTag` in it.

    Every node is visited, since indicators and partial optima hold constraints too.
    """
    to_visit: list[Any] = [problem]
    seen = set()
    while to_visit:
        node = to_visit.pop()
        if isinstance(node, _COMPILED_TO_TAGS):
            return True
        if isinstance(node, list):
            to_visit += node
        elif id(node) not in seen:
            seen.add(id(node))
            to_visit += node.args
    return False
