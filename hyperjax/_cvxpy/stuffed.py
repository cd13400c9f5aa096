"""From the data that CVXPY compiles for one solve, to a `Problem`.

CVXPY calls that data *stuffed*: all constraints are stacked into one matrix and one right side. The
equalities come first, and become our A x = b. The other rows become h − G x in a product of cones.
"""

import functools
from collections.abc import Callable
from typing import Any

import cvxpy.settings as keys
import numpy as np
import scipy.sparse
from cvxpy.constraints import NonNeg

from hyperjax._arrays.trees import Indices, Vector
from hyperjax._cones.barriers.cone import Exponential, Power
from hyperjax._cones.base import Cone
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.product import Product
from hyperjax._cones.psd.cone import PSD
from hyperjax._cones.second_order.cone import SecondOrder
from hyperjax._cvxpy.constraint import ConeTag, cone_of
from hyperjax._cvxpy.objective import semidefinite, symmetric
from hyperjax._cvxpy.restatement import restate
from hyperjax._linalg.sparse import Pattern, Sparse, selection, stack
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution

# The key under which `HyperJAX.apply` adds the result of `cones_of` to CVXPY's data.
CONES = "cones"


def cones_of(program: Any) -> list[Cone]:
    """Return the cones of a compiled model's rows after its equalities, in the order of the rows.

    That order is: inequalities, second-order, PSD, exponential, power. An `InCone` lies among the
    inequalities, and is known by its tag. Equal standard cones share one object.
    """
    dims = program.cone_dims
    has_tags = any(isinstance(parameter, ConeTag) for parameter in program.parameters)
    orthant, lorentz, psd, power = map(functools.cache, (Nonnegative, SecondOrder, PSD, Power))
    cones: list[Cone] = []
    for constraint in program.constr_map[NonNeg]:
        tagged_cone = cone_of(constraint) if has_tags else None
        cone = tagged_cone or orthant(constraint.size)
        cones += cone.cones if isinstance(cone, Product) else [cone]
    cones += [lorentz(size) if size > 1 else orthant(1) for size in dims.soc]
    cones += [psd(order) for order in dims.psd]
    if dims.exp:  # This is a count of triples, which one `Exponential` holds together.
        cones.append(Exponential(dims.exp))
    cones += [power(alpha) for alpha in dims.p3d]
    cones += [power(tuple(weights)) for weights in dims.pnd]
    return cones


def problem_of(data: dict[str, Any]) -> tuple[Problem, Callable[[Solution], Solution]]:
    """Return the `Problem` of the data from `HyperJAX.apply`, and the way back from its solution.

    The rows of G are CVXPY's cone rows as `restate` changes them, and then the variables' finite
    bounds. The second result maps a solution to one with the s and z of CVXPY's rows. The entries
    of any later rows, such as the bounds, stay at their end.
    """
    if not data[keys.C].size:  # Every variable is empty, but a `Problem` needs one.
        empty_column = scipy.sparse.csr_array((data[keys.B].size, 1))
        data = data | {keys.C: np.zeros(1), keys.A: empty_column, keys.P: None}
    matrix = data[keys.A]
    height, n = matrix.shape
    p = data[keys.DIMS].zero  # the number of equalities

    # Split the compressed rows at the first entry after the equalities.
    cut = matrix.indptr[p]
    cone_rows = scipy.sparse.csr_array(
        (matrix.data[cut:], matrix.indices[cut:], matrix.indptr[p:] - cut), (height - p, n)
    )
    restated = restate(data[CONES], cone_rows, data[keys.B][p:][:, None])
    A = _without_zeros(matrix.data[:cut], matrix.indices[:cut], matrix.indptr[: p + 1], n)
    b = data[keys.B][:p]

    cones = list(restated.cones)
    G_blocks = [_without_zeros(restated.G.data, restated.G.indices, restated.G.indptr, n)]
    h_blocks = [restated.h[:, 0]]
    for sign, bounds in ((-1, data[keys.LOWER_BOUNDS]), (1, data[keys.UPPER_BOUNDS])):
        if bounds is None:
            continue
        bounded = np.flatnonzero(np.isfinite(bounds))
        if bounded.size:
            G_blocks.append(selection(bounded, n) if sign > 0 else -selection(bounded, n))
            h_blocks.append(sign * bounds[bounded])
            cones.append(Nonnegative(bounded.size))
    if not cones:  # A `Problem` needs a cone, so add the row 0 ≤ 1.
        cones = [Nonnegative(1)]
        G_blocks = [Sparse(np.zeros(0), Pattern([], [], (1, n)))]
        h_blocks = [np.ones(1)]

    make_problem = functools.partial(
        Problem,
        data[keys.C],
        Product(*cones),
        A=A,
        b=b,
        G=stack(G_blocks),
        h=np.concatenate(h_blocks),
        offset=data[keys.OFFSET],
    )
    # `Problem` tests P itself, so P is repaired only after a refusal, and a sound P is tested once.
    P = None if data[keys.P] is None else symmetric(data[keys.P])
    try:
        return make_problem(P=P), restated.undo
    except ValueError:
        if P is None:
            raise
    return make_problem(P=semidefinite(P)), restated.undo


def _without_zeros(values: Vector, columns: Indices, row_starts: Indices, width: int) -> Sparse:
    """Return the `Sparse` matrix of these compressed rows, without their stored zeros."""
    height = row_starts.size - 1
    nonzero = values != 0
    rows = np.repeat(np.arange(height), np.diff(row_starts))
    return Sparse(values[nonzero], Pattern(rows[nonzero], columns[nonzero], (height, width)))
