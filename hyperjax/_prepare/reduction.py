"""The records that the reductions share.

A *reduction* restates a degenerate problem as a sound one with the same x. The driver solves that,
maps its duals back, and checks the result on the original. Only concrete data is reduced.

A `Reduction` may change or add equalities, and change G and h. It must keep the blocks and their
rows, since the driver reuses the original's cone. `_with_rows_restated` in `_driver/reduced.py`
tries only the first one that applies. `chordal.py` changes x and the blocks, so it has a class of
its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays.trees import Indices, Vector
from hyperjax._cones.base import Cone
from hyperjax._model.problem import Problem
from hyperjax._prepare.lowering import explicit_data


class Constraints(NamedTuple):
    """A x = b, and h − G x in the product of the blocks, which are in order and not stacked."""

    blocks: tuple[Cone, ...]
    A: Any  # each matrix is a dense array, a `Sparse`, or one of SciPy's sparse arrays
    b: Vector
    G: Any
    h: Vector

    def inequalities(self) -> Indices:
        """Return the rows of G that are scalar inequalities with a finite h."""
        is_orthant = [block._block.separable for block in self.blocks]
        dims = [block.dim for block in self.blocks]
        return np.flatnonzero(np.repeat(is_orthant, dims) & (self.h < np.inf))


def constraints_of(problem: Problem) -> Constraints:
    """Return a problem's constraints over plain blocks. The cone's linear map goes into G and h."""
    blocks, linear_map = problem.cone._lower()
    A, b, G, h = explicit_data(problem)
    if linear_map is not None:
        G, h = linear_map @ G, linear_map @ h
    return Constraints(blocks=blocks, A=A, b=b, G=G, h=h)


class DualAllowance(NamedTuple):
    """How much error a reduction may add when it maps the duals back."""

    residual: float  # to the relative dual residual
    gap: float  # to the gap, in the objective's units


class Reduction(NamedTuple):
    constraints: Constraints  # of the restated problem
    # It turns the restated problem's x, y and z into the original's y and z. All are in the user's
    # units, and z has the rows of `Constraints.G`. It is called only for an optimum. After a ray or
    # a stall, the driver drops the reduction and solves the original.
    duals: Callable[[Vector, Vector, Vector, DualAllowance], tuple[Vector, Vector]]
