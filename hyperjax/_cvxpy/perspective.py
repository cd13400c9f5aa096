"""The conic form of the perspective s·f(x/s): that of f, with every constant multiplied by s.

CVXPY's form of this atom knows only some of its cones, and takes a row of second-order cones for a
single one. So hyperjax has this one.
"""

from typing import Any

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
from cvxpy.constraints.constraint import Constraint

from hyperjax._cones.product import Product
from hyperjax._cvxpy.constraint import InCone
from hyperjax._cvxpy.leaves import positions_in_x
from hyperjax._cvxpy.solver import BoundsAsRows
from hyperjax._cvxpy.stuffed import CONES


def perspective_form(f: cp.Expression, s: cp.Variable, inputs: Any) -> tuple[Any, list[Constraint]]:
    """Return the expression and the constraints that stand for the perspective of f.

    Minimising ±f alone compiles to c·x + offset, with b − A x in some cones. The perspective is
    then c·x + s·offset, with s·b − A x in the same cones, over a new variable x.

    `inputs` are the expressions that stand for the variables of f. CVXPY copies the atom with new
    arguments but the same f, so they need not be those variables. Equalities tie each of them to
    its entries of x.
    """
    sign = 1 if f.is_convex() else -1
    data, chain, _ = cp.Problem(cp.Minimize(sign * f)).get_problem_data(
        BoundsAsRows(), ignore_dpp=True, solver_opts={"use_quad_obj": False}
    )
    x = cp.Variable(data[keys.C].size)
    scale = cp.sum(s)  # s has one entry, but may have any number of axes.
    equalities = data[keys.DIMS].zero

    def slack(rows: slice) -> cp.Expression:
        return scale * data[keys.B][rows] - data[keys.A][rows] @ x

    constraints: list[Constraint] = []
    if equalities:
        constraints.append(cp.Zero(slack(slice(equalities))))
    if data[CONES]:
        in_cones = InCone(slack(slice(equalities, None)), Product(*data[CONES]))
        constraints.append(in_cones._tagged())

    all_positions = positions_in_x(f.variables(), chain.reductions[:-1], data[keys.PARAM_PROB])
    for variable, positions in zip(inputs, all_positions, strict=True):
        # An entry of x may appear twice in a variable, as in a symmetric one. Tie it only once.
        columns, entries = np.unique(positions.ravel("F").astype(int) - 1, return_index=True)
        is_in_x = columns >= 0
        constraints.append(cp.Zero(cp.vec(variable, "F")[entries[is_in_x]] - x[columns[is_in_x]]))
    value = sign * (data[keys.C] @ x + scale * float(data[keys.OFFSET]))
    return cp.reshape(value, f.shape, "F"), constraints
