"""Recovering Hermitian matrices from the real matrices of twice the order that CVXPY makes of them.

CVXPY states X + iY ⪰ 0, of order n, as the real *embedding* [[X, −Y], [Y, X]] ⪰ 0. It does not say
where it did so, so that shape is recognised from the rows. *Folding* replaces such a block by the
smaller `HermitianPSD(n)`.

A `Root` of a PSD cone, which `log_det` gives, is folded too. It has one entry before its matrix, so
its *head* is 1, where that of a plain PSD block is 0. A layer does not fold such a block:
`_restate_tensor` in `model.py` says why.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._cones.base import Cone
from hyperjax._cones.interface.face import rounding
from hyperjax._cones.packing import coordinates, place_of, size_of
from hyperjax._cones.psd.cone import PSD, HermitianPSD
from hyperjax._cones.root.cone import Root
from hyperjax._model.solution import Solution


class Fold(NamedTuple):
    """The change of rows that folds the embeddings, and is the identity on all other blocks."""

    cones: list[Cone]  # after folding
    forth: scipy.sparse.csr_array  # from CVXPY's slack to the folded one: it averages the copies
    embedding: scipy.sparse.csr_array  # from the folded slack to CVXPY's

    def undo(self, solution: Solution) -> Solution:
        """Return the solution with the s and z of the rows before folding.

        z goes back by the transpose of `forth`, which keeps Gᵀz. Rows that were appended after
        folding, such as the bounds of variables, are kept.
        """
        size = self.forth.shape[0]
        s = np.append(self.embedding @ solution.s[:size], solution.s[size:])
        z = np.append(self.forth.T @ solution.z[:size], solution.z[size:])
        return dataclasses.replace(solution, s=s, z=z)


def _half_order(cone: Cone) -> int:
    """Return n for a PSD cone of order 2n > 2 or its `Root`, and 0 for any other cone.

    An embedding of order 2 would fold to a single number, and is left as it is.
    """
    matrices = cone.cone if type(cone) is Root else cone
    is_candidate = type(matrices) is PSD and matrices.degree % 2 == 0 and matrices.degree > 2
    return matrices.degree // 2 if is_candidate else 0


def _embedding(n: int, head: int) -> Any:
    """Return the sparse map from a packed Hermitian matrix of order n to its packed embedding.

    Each entry has two copies in the embedding's upper triangle. Xᵢⱼ is at (i, j) and at
    (n + i, n + j). Yᵢⱼ is negated at (i, n + j), and as it is at (j, n + i). A head is kept.

    CVXPY packs the lower triangle by columns, which is the same order as our upper triangle by
    rows. `place_of(i, j, order)` is the index of the entry (i, j) there, for i ≤ j.

    `coordinates` gives each of the n² packed entries an i ≤ j, and a unit that is imaginary for an
    entry of Y. Both packings multiply entries off the diagonal by √2, so the map holds only ±1.
    """
    i, j, units = coordinates(n, hermitian=True)
    is_real = units.imag == 0
    first_copies = place_of(i, np.where(is_real, j, n + j), 2 * n)
    second_copies = place_of(np.where(is_real, n + i, j), np.where(is_real, n + j, n + i), 2 * n)
    signs = np.append(np.where(is_real, 1.0, -1.0), np.ones(n * n))
    rows = np.append(first_copies, second_copies)
    columns = np.tile(np.arange(n * n), 2)
    matrix = scipy.sparse.coo_array((signs, (rows, columns)), (size_of(2 * n), n * n))
    return scipy.sparse.block_diag([[[1.0]], matrix]) if head else matrix


def _folded_cone(n: int, head: int) -> Cone:
    """Return the cone that takes the place of an embedding's.

    The embedding's determinant is the square of the Hermitian matrix's, and has twice the degree.
    So the two have the same root, and the head needs no rescaling.
    """
    return Root(HermitianPSD(n)) if head else HermitianPSD(n)


def find_fold(cones: list[Cone], coefficients: Callable[[], Any]) -> Fold | None:
    """Return the fold of every block that is an embedding, or None if none is.

    `coefficients()` gives a sparse matrix with a row for each row of the cones. It is called only
    if some block has a suitable order. A block is an embedding if folding its rows and embedding
    them again gives the same rows, up to rounding.
    """
    # For each block, n while it may be an embedding of order 2n, and 0 once it is ruled out.
    half_orders = np.array([_half_order(cone) for cone in cones], int)
    if not half_orders.any():
        return None
    dims = np.array([cone.dim for cone in cones])
    heads = dims - size_of(2 * half_orders)  # meaningful only for the candidates
    rows = scipy.sparse.csr_array(coefficients())

    # A cheap test comes first: the entries (0, 0) and (n, n) of an embedding are both X₀₀.
    candidates = np.flatnonzero(half_orders)
    n = half_orders[candidates]
    corners = (np.cumsum(dims) - dims + heads)[candidates]
    mismatch = abs(rows[corners] - rows[corners + place_of(n, n, 2 * n)]).sum(axis=1)
    tolerance = rounding(mismatch)  # a relative tolerance, which depends only on the dtype
    half_orders[candidates[mismatch > tolerance * abs(rows[corners]).sum(axis=1)]] = 0

    # Then all candidates take the round trip at once. If some fail, it is rebuilt without them.
    block_embedding = functools.cache(_embedding)
    block_identity = functools.cache(scipy.sparse.eye_array)
    while half_orders.any():
        blocks = [
            block_embedding(order, head) if order else block_identity(int(dim))
            for order, head, dim in zip(half_orders, heads, dims, strict=True)
        ]
        embedding = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
        copy_counts = abs(embedding).sum(axis=0)
        averaging = scipy.sparse.csr_array(embedding.T / copy_counts[:, None])
        round_trip = embedding @ (averaging @ rows)
        changes_by_row = (abs(round_trip - rows) - tolerance * abs(round_trip) > 0).sum(axis=1)
        if not changes_by_row.any():
            folded_cone = functools.cache(_folded_cone)
            folded_cones = [
                folded_cone(order, head) if order else cone
                for order, head, cone in zip(half_orders, heads, cones, strict=True)
            ]
            return Fold(cones=folded_cones, forth=averaging, embedding=embedding)
        block_of_row = np.repeat(np.arange(dims.size), dims)
        half_orders[block_of_row[changes_by_row > 0]] = 0
    return None
