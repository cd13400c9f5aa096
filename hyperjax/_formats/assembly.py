"""What the readers share in building a `Problem`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from hyperjax._arrays.trees import Array
from hyperjax._cones.base import Cone
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.product import Product
from hyperjax._model.problem import Problem


def packed_size(order: int) -> int:
    return order * (order + 1) // 2


def packed_entry(i: int, j: int, order: int) -> tuple[int, float]:
    """Where `svec` puts entry (i, j), counted from 0, and what it multiplies it by."""
    i, j = min(i, j), max(i, j)
    return i * (2 * order - i - 1) // 2 + j, 1.0 if i == j else math.sqrt(2)


def assemble(
    cost: Array,
    cones: Sequence[Cone],
    equalities: tuple[Any, Array],
    inequalities: tuple[Any, Array],
    sign: int,
    offset: float,
    quadratic: Any = None,
) -> Problem:
    """The objective is in the file's own sense. A problem with no cone gets the row 0 ≤ 1."""
    (A, b), (G, h) = equalities, inequalities
    if not cones:
        cones, G, h = [Nonnegative(1)], scipy.sparse.csr_array((1, cost.size)), np.ones(1)
    if not np.size(b):
        A = b = None
    cone = cones[0] if len(cones) == 1 else Product(*cones)
    P = None if quadratic is None else sign * quadratic
    return Problem(sign * cost, cone, A, b, G, h, sign=sign, offset=offset, P=P)
