"""What the readers share in building a `Problem`.

Its constraints are A x = b, and h − G x in a product of cones. A symmetric matrix is *packed* as by
`svec`: its upper triangle row by row, with the entries off the diagonal multiplied by √2.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from hyperjax._arrays.trees import Vector
from hyperjax._cones.base import Cone
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.packing import place_of
from hyperjax._cones.product import Product
from hyperjax._model.problem import Problem


def packed_entry(i: int, j: int, order: int) -> tuple[int, float]:
    """Return where entry (i, j) is packed, counted from 0, and the factor that it gets."""
    return place_of(min(i, j), max(i, j), order), 1.0 if i == j else math.sqrt(2)


def assemble(
    cost: Vector,
    cones: Sequence[Cone],
    equalities: tuple[Any, Vector],
    inequalities: tuple[Any, Vector],
    sign: int,
    offset: float,
    quadratic: Any = None,
) -> Problem:
    """Return the `Problem` with the equalities (A, b) and the inequalities (G, h).

    `cost`, `offset` and `quadratic` are as the file states them, and `sign` is −1 if it maximises.
    """
    A, b = equalities
    G, h = inequalities
    if not cones:  # A `Problem` needs a cone, so add the row 0 ≤ 1.
        cones = [Nonnegative(1)]
        G = scipy.sparse.csr_array((1, cost.size))
        h = np.ones(1)
    if not np.size(b):
        A = b = None
    cone = cones[0] if len(cones) == 1 else Product(*cones)
    P = None if quadratic is None else sign * quadratic
    return Problem(sign * cost, cone, A, b, G, h, sign=sign, offset=offset, P=P)
