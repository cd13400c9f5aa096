"""A degenerate problem restated as a sound one with the same x. Only concrete data is reduced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._cones.base import Cone
from hyperjax._model.problem import Problem
from hyperjax._prepare.lowering import explicit_data


class Constraints(NamedTuple):
    """A x = b, and h − G x in the product of the blocks."""

    blocks: tuple[Cone, ...]
    A: Any
    b: Array
    G: Any
    h: Array

    def inequalities(self) -> Array:
        """The rows that are cones of their own, and have a bound."""
        sizes, separable = zip(
            *((own.dim, own._block.separable) for own in self.blocks), strict=True
        )
        return np.flatnonzero(np.repeat(separable, sizes) & (self.h < np.inf))


def constraints_of(problem: Problem) -> Constraints:
    (blocks, T), (A, b, G, h) = problem.cone._lower(), explicit_data(problem)
    return Constraints(blocks, A, b, *((G, h) if T is None else (T @ G, T @ h)))


class Room(NamedTuple):
    """What the way back may add to the relative dual residual, and to the gap."""

    residual: float
    gap: float


class Reduction(NamedTuple):
    constraints: Constraints
    duals: Callable[[Array, Array, Array, Room], tuple[Array, Array]]  # from its own x, y and z
