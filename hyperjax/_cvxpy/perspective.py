"""The perspective s·f(x/s), from f's conic form with every constant multiplied by s.

CVXPY's own knows only some of its cones, and takes a row of second-order cones for a single one.
"""

from typing import Any

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
from cvxpy.constraints.constraint import Constraint

from hyperjax._cones.product import Product
from hyperjax._cvxpy.constraint import InCone
from hyperjax._cvxpy.leaves import numbered
from hyperjax._cvxpy.solver import BoundsAsRows
from hyperjax._cvxpy.stuffed import CONES


def homogenised(f: cp.Expression, s: cp.Variable, inputs: Any) -> tuple[Any, list[Constraint]]:
    """The `inputs` stand for the variables of f, and differ from them in a copy of the atom."""
    sign = 1 if f.is_convex() else -1
    data, chain, _ = cp.Problem(cp.Minimize(sign * f)).get_problem_data(
        BoundsAsRows(), ignore_dpp=True, solver_opts={"use_quad_obj": False}
    )
    x, scale, p = cp.Variable(data[keys.C].size), cp.sum(s), data[keys.DIMS].zero

    def slack(rows: slice) -> cp.Expression:
        return scale * data[keys.B][rows] - data[keys.A][rows] @ x

    rules: list[Constraint] = [cp.Zero(slack(slice(p)))] if p else []
    if data[CONES]:
        rules.append(InCone(slack(slice(p, None)), Product(*data[CONES]))._tagged())
    places = numbered(f.variables(), chain.reductions[:-1], data[keys.PARAM_PROB])
    for variable, numbers in zip(inputs, places, strict=True):
        columns, entries = np.unique(numbers.ravel("F").astype(int) - 1, return_index=True)
        used = columns >= 0
        rules.append(cp.Zero(cp.vec(variable, "F")[entries[used]] - x[columns[used]]))
    value = sign * (data[keys.C] @ x + scale * float(data[keys.OFFSET]))
    return cp.reshape(value, f.shape, "F"), rules
