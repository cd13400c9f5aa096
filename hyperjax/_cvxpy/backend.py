"""Which models may go through DIFFENGINE, the faster compiler of CVXPY 1.10.

It reads the value of every parameter, and a cone's tag has none.
"""

from typing import Any

import cvxpy as cp

from hyperjax._cvxpy.atoms import ConeAtom
from hyperjax._cvxpy.constraint import InCone
from hyperjax._cvxpy.frozen import Perspective

_COMPILED_TO_TAGS = (InCone, ConeAtom, cp.log_det, Perspective)


def may_get_a_tag(problem: cp.Problem) -> bool:
    """Indicators and partial optima hold constraints too, so every node is visited."""
    waiting: list[Any] = [problem]
    seen = set()
    while waiting:
        node = waiting.pop()
        if isinstance(node, _COMPILED_TO_TAGS):
            return True
        if isinstance(node, list):
            waiting += node
        elif id(node) not in seen:
            seen.add(id(node))
            waiting += node.args
    return False
