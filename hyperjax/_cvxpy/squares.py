"""Turning the second-order cones that stand for squares into rotated ones, which keep more digits.

CVXPY states t ≥ y² as (t + 1, t − 1, 2y) in a second-order cone, where a large t drowns the 1. The
sum and the difference of the first two rows are exact, and hold t and the constant apart.

In general, (a, b, w) is in the second-order cone just when (a + b, a − b, √2 w) is in the rotated
one. A block is rotated if a and b have the same coefficients on x, or opposite ones, so that one of
the new rows is a constant. The *head* of a block is the number of its first row.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Indices, Mask
from hyperjax._cones.base import Cone
from hyperjax._cones.second_order.cone import RotatedSecondOrder, SecondOrder
from hyperjax._linalg.sparse import as_sparse, ranges
from hyperjax._model.solution import Solution


class Rotation(NamedTuple):
    """The change of rows that rotates some blocks, and is the identity on all others.

    On a rotated block `forth` is √2 times a reflection, so it is symmetric, and its square is 2I.
    """

    cones: list[Cone]  # after rotating
    forth: scipy.sparse.csr_array  # from the old slack to the new

    def undo(self, solution: Solution) -> Solution:
        """Return the solution with the s and z of the rows before rotating.

        s goes back by the inverse of `forth`, and z by its transpose. Later rows are kept. The
        solution may be traced. `as_sparse` copies `forth` in each call, so no array is shared by
        traces of two precisions; `_new_view` in `affine.py` says why that matters.
        """
        size = self.forth.shape[0]
        matrix = as_sparse(self.forth)
        squared_norms = (self.forth * self.forth).sum(axis=1).round()  # 2 if rotated, or else 1
        s = xp.concatenate([matrix @ solution.s[:size] / squared_norms, solution.s[size:]])
        z = xp.concatenate([matrix @ solution.z[:size], solution.z[size:]])
        return dataclasses.replace(solution, s=s, z=z)


def find_rotation(cones: list[Cone], G: scipy.sparse.csr_array) -> Rotation | None:
    """Return the rotation of every block that stands for a square, or None if none does.

    The entries in each row of G must be sorted by column.
    """
    dims = np.array([cone.dim for cone in cones], int)
    starts = np.cumsum(dims) - dims
    row_counts = np.diff(G.indptr)

    # Narrow the second-order blocks down, first by how many entries their first two rows have.
    blocks = np.flatnonzero([type(cone) is SecondOrder and cone.dim > 2 for cone in cones])
    heads = starts[blocks]
    blocks = blocks[(row_counts[heads] == row_counts[heads + 1]) & (row_counts[heads] > 0)]
    heads = starts[blocks]
    is_square = _equals_next_row_up_to_sign(G, heads, row_counts[heads])
    if not is_square.any():
        return None
    blocks = blocks[is_square]
    heads = heads[is_square]

    cones = list(cones)
    rotated_cone = functools.cache(RotatedSecondOrder)
    for block in blocks:
        cones[block] = rotated_cone(cones[block].dim)
    tails = ranges(heads + 2, dims[blocks] - 2)
    return Rotation(cones, _rotation_matrix(G.shape[0], heads, tails))


def _equals_next_row_up_to_sign(G: scipy.sparse.csr_array, rows: Indices, counts: Indices) -> Mask:
    """Return whether each of these rows is exactly ± the next. Both have `counts` entries."""
    row_of_entry = np.repeat(np.arange(rows.size), counts)
    entries = ranges(G.indptr[rows], counts)
    next_entries = ranges(G.indptr[rows + 1], counts)
    columns_differ = G.indices[entries] != G.indices[next_entries]

    def count_mismatches(sign: int) -> Indices:
        differs = columns_differ | (G.data[entries] != sign * G.data[next_entries])
        return np.bincount(row_of_entry, weights=differs, minlength=rows.size)

    return np.minimum(count_mismatches(1), count_mismatches(-1)) == 0


def _rotation_matrix(size: int, heads: Indices, tails: Indices) -> scipy.sparse.csr_array:
    """Return the matrix of (a, b, w) ↦ (a + b, a − b, √2 w) on the blocks that start at `heads`.

    `tails` are those blocks' rows from the third on. All other rows are kept.
    """
    diagonal = np.ones(size)
    diagonal[heads + 1] = -1
    diagonal[tails] = math.sqrt(2)
    rows = np.concatenate([np.arange(size), heads, heads + 1])
    columns = np.concatenate([np.arange(size), heads + 1, heads])
    entries = np.append(diagonal, np.ones(2 * heads.size))
    return scipy.sparse.csr_array((entries, (rows, columns)), (size, size))
