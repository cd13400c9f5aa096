"""CVXPY states t ≥ y² as (t + 1, t − 1, 2y) in a second-order cone, where a large t drowns the 1.

The sum and the difference of those two rows are exact, and make a rotated cone that keeps it.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse

from hyperjax._cones.product import Product
from hyperjax._cones.second_order import RotatedSecondOrder, SecondOrder
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution


def rotated(problem: Problem) -> tuple[Problem, Any]:
    """The problem with such cones rotated, and the map T from its old slack to the new; or None."""
    cones = list(getattr(problem.cone, "cones", [problem.cone]))
    starts = np.cumsum([0] + [cone.dim for cone in cones])
    blocks = np.flatnonzero([type(cone) is SecondOrder and cone.dim > 2 for cone in cones])
    first, second = (problem.G[starts[blocks] + row] for row in (0, 1))
    apart = np.minimum(abs(first - second).sum(axis=1), abs(first + second).sum(axis=1))
    blocks = blocks[(apart == 0) & (abs(first).sum(axis=1) > 0)]
    if not blocks.size:
        return problem, None
    diagonal, heads = np.ones(starts[-1]), starts[blocks]
    kinds: dict[int, RotatedSecondOrder] = {}
    for block, head in zip(blocks, heads, strict=True):
        dim = cones[block].dim
        cones[block] = kinds.setdefault(dim, RotatedSecondOrder(dim))
        diagonal[head + 1], diagonal[head + 2 : head + dim] = -1, math.sqrt(2)
    places = (np.append(heads, heads + 1), np.append(heads + 1, heads))
    mixing = scipy.sparse.csr_array((np.ones(2 * heads.size), places), (diagonal.size,) * 2)
    T = mixing + scipy.sparse.diags_array(diagonal)
    data = (problem.c, Product(*cones), problem.A, problem.b, T @ problem.G, T @ problem.h)
    return Problem(*data, offset=problem.offset, P=problem.P), T


def turned_back(solution: Solution, T: Any) -> Solution:
    """Each block of T is √2 times a reflection, or else the identity."""
    if T is None:
        return solution
    lengths = (T * T).sum(axis=1)
    return dataclasses.replace(solution, s=T @ (solution.s / lengths), z=T @ solution.z)
