"""CVXPY's stuffed data as a `Problem`."""

import functools
from collections.abc import Callable
from typing import Any

import cvxpy.settings as keys
import numpy as np
import scipy.sparse
from cvxpy.constraints import NonNeg

from hyperjax._arrays.trees import Array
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

CONES = "cones"


def cones_of(program: Any) -> list[Cone]:
    """A compiled model's rows are equalities, then these: inequalities, second-order, PSD,
    exponential, power."""
    dims, tagged = program.cone_dims, any(isinstance(p, ConeTag) for p in program.parameters)
    orthant, lorentz, psd, power = map(functools.cache, (Nonnegative, SecondOrder, PSD, Power))
    cones: list[Cone] = []
    for each in program.constr_map[NonNeg]:
        cone = (cone_of(each) if tagged else None) or orthant(each.size)
        cones += cone.cones if isinstance(cone, Product) else [cone]
    cones += [lorentz(size) if size > 1 else orthant(1) for size in dims.soc]
    cones += [*map(psd, dims.psd), *([Exponential(dims.exp)] if dims.exp else [])]
    return cones + list(map(power, [*dims.p3d, *map(tuple, dims.pnd)]))


def problem_of(data: dict[str, Any]) -> tuple[Problem, Callable[[Solution], Solution]]:
    """The variables' bounds follow CVXPY's rows. Also the way back to those rows' s and z."""
    if not data[keys.C].size:  # every variable is empty, but a `Problem` needs one
        column = scipy.sparse.csr_array((data[keys.B].size, 1))
        data = data | {keys.C: np.zeros(1), keys.A: column, keys.P: None}
    rows, p = data[keys.A], data[keys.DIMS].zero
    cut, (height, n), cones, sides = rows.indptr[p], rows.shape, data[CONES], data[keys.B][p:]
    lower: Any = (rows.data[cut:], rows.indices[cut:], rows.indptr[p:] - cut)
    lower = scipy.sparse.csr_array(lower, (height - p, n))
    restated = restate(cones, lower, sides[:, None])
    cones, lower = list(restated.cones), restated.G
    A, b = _nonzero(rows.data[:cut], rows.indices[:cut], rows.indptr[: p + 1], n), data[keys.B][:p]
    G, h = [_nonzero(lower.data, lower.indices, lower.indptr, n)], [restated.h[:, 0]]
    for sign, limits in ((-1, data[keys.LOWER_BOUNDS]), (1, data[keys.UPPER_BOUNDS])):
        if limits is not None and (finite := np.flatnonzero(np.isfinite(limits))).size:
            G.append(selection(finite, n) if sign > 0 else -selection(finite, n))
            h.append(sign * limits[finite])
            cones.append(Nonnegative(finite.size))
    if not cones:
        cones, G, h = [Nonnegative(1)], [Sparse(np.zeros(0), Pattern([], [], (1, n)))], [np.ones(1)]
    linear = (data[keys.C], Product(*cones), A, b, stack(G), np.concatenate(h))
    stated = functools.partial(Problem, *linear, offset=data[keys.OFFSET])
    P = None if data[keys.P] is None else symmetric(data[keys.P])
    try:
        return stated(P=P), restated.back
    except ValueError:
        if P is None:
            raise
    return stated(P=semidefinite(P)), restated.back


def _nonzero(values: Array, columns: Array, starts: Array, width: int) -> Sparse:
    """From compressed rows."""
    height, used = starts.size - 1, values != 0
    rows = np.repeat(np.arange(height), np.diff(starts))
    return Sparse(values[used], Pattern(rows[used], columns[used], (height, width)))
