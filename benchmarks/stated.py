"""A CVXPY model as the conic problem that CVXPY hands to SCS."""

from typing import Any

import numpy as np

import hyperjax as hj


def conic_form(model: Any, first: Any = None) -> hj.Problem:
    """It must minimise, and have no second-order cone. The variable `first` leads x."""
    data = model.get_problem_data("SCS")[0]
    dims, rows, P = data["dims"], data["A"].tocsr(), data.get("P")
    if start := first is not None and data["param_prob"].var_id_to_col.get(first.id):
        order = np.roll(np.arange(data["c"].size), -start)
        data, rows = data | {"c": data["c"][order]}, rows[:, order]
        P = None if P is None else P.tocsr()[order][:, order]
    cones = [*([hj.Nonnegative(dims.nonneg)] if dims.nonneg else []), *map(hj.PSD, dims.psd)]
    cone = hj.Product(*cones, *[hj.Exponential()] * dims.exp, *map(hj.Power, dims.p3d))
    A, G, (b, h) = rows[: dims.zero], rows[dims.zero :], np.split(data["b"], [dims.zero])
    return hj.Problem(data["c"], cone, A, b, G, h, P=P)
