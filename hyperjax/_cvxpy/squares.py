"""CVXPY states t ≥ y² as (t + 1, t − 1, 2y) in a second-order cone, where a large t drowns the 1.

The sum and the difference of those two rows are exact, and make a rotated cone that keeps it.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.base import Cone
from hyperjax._cones.second_order.cone import RotatedSecondOrder, SecondOrder
from hyperjax._linalg.sparse import as_sparse, ranges
from hyperjax._model.solution import Solution


def _rotation(size: int, heads: Array, tails: Array) -> scipy.sparse.csr_array:
    """It is √2 times a reflection on each block that starts at one of the `heads`.

    `tails` are those blocks' rows from the third on.
    """
    diagonal = np.ones(size)
    diagonal[heads + 1], diagonal[tails] = -1, math.sqrt(2)
    rows = np.concatenate([np.arange(size), heads, heads + 1])
    columns = np.concatenate([np.arange(size), heads + 1, heads])
    entries = np.append(diagonal, np.ones(2 * heads.size))
    return scipy.sparse.csr_array((entries, (rows, columns)), (size, size))


class Rotation(NamedTuple):
    cones: list[Cone]
    forth: scipy.sparse.csr_array  # from the old slack to the new. It is symmetric

    def back(self, solution: Solution) -> Solution:
        """Any further rows stay as they are. The solution may be traced."""
        size, matrix = self.forth.shape[0], as_sparse(self.forth)
        squares = (self.forth * self.forth).sum(axis=1).round()
        s = xp.concatenate([matrix @ solution.s[:size] / squares, solution.s[size:]])
        z = xp.concatenate([matrix @ solution.z[:size], solution.z[size:]])
        return dataclasses.replace(solution, s=s, z=z)


def rotation_of(cones: list[Cone], G: scipy.sparse.csr_array) -> Rotation | None:
    """None if no block has the shape. The entries in each row of G must be sorted."""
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

    if not squares.any():
        return None
    blocks, heads = blocks[squares], heads[squares]
    cones, rotated_cone = list(cones), functools.cache(RotatedSecondOrder)
    for block in blocks:
        cones[block] = rotated_cone(cones[block].dim)
    return Rotation(cones, _rotation(G.shape[0], heads, ranges(heads + 2, dims[blocks] - 2)))
