"""CVXPY states t ≥ y² as (t + 1, t − 1, 2y) in a second-order cone, where a large t drowns the 1.

The sum and the difference of those two rows are exact, and make a rotated cone that keeps it.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Array
from hyperjax._cones.base import Cone
from hyperjax._cones.second_order import RotatedSecondOrder, SecondOrder
from hyperjax._linalg.sparse import ranges
from hyperjax._model.solution import Solution


class Turn(NamedTuple):
    """The map from the old slack to the new. On each block it is √2 times a reflection."""

    heads: Array  # the blocks' first rows
    tails: Array  # their rows from the third on

    def __call__(self, vector: Array, factor: float = 1.0) -> Array:
        return _mixed(vector, self.heads, self.heads + 1, self.tails, factor)

    def back(self, solution: Solution) -> Solution:
        return dataclasses.replace(solution, s=self(solution.s, 0.5), z=self(solution.z))


def _mixed(values: Array, first: Array, second: Array, rest: Array, factor: float = 1.0) -> Array:
    mixed = np.array(values, float)
    mixed[first] = factor * (values[first] + values[second])
    mixed[second] = factor * (values[first] - values[second])
    mixed[rest] *= factor * math.sqrt(2)
    return mixed


def rotated(cones: list[Cone], G: scipy.sparse.csr_array) -> tuple[list[Cone], Array, Turn]:
    """The cones with such blocks rotated, G's new entries, and the map. G's rows must be sorted."""
    dims, counts = np.array([cone.dim for cone in cones], int), np.diff(G.indptr)
    starts = np.cumsum(dims) - dims
    blocks = np.flatnonzero([type(cone) is SecondOrder and cone.dim > 2 for cone in cones])
    heads = starts[blocks]
    blocks = blocks[(counts[heads] == counts[heads + 1]) & (counts[heads] > 0)]
    heads = starts[blocks]

    owners = np.repeat(np.arange(blocks.size), counts[heads])
    first, second = (ranges(G.indptr[heads + row], counts[heads]) for row in (0, 1))
    moved = G.indices[first] != G.indices[second]
    unlike = [moved | (G.data[first] != sign * G.data[second]) for sign in (1, -1)]
    squares = np.minimum(*(np.bincount(owners, each, blocks.size) for each in unlike)) == 0

    blocks, heads, own = blocks[squares], heads[squares], squares[owners]
    cones, kind = list(cones), functools.cache(RotatedSecondOrder)
    for block in blocks:
        cones[block] = kind(cones[block].dim)
    tails = ranges(heads + 2, dims[blocks] - 2)
    entries = _mixed(G.data, first[own], second[own], ranges(G.indptr[tails], counts[tails]))
    return cones, entries, Turn(heads, tails)
