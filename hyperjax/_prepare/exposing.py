"""Find the linear rows that say Z·S = 0 of the PSD blocks' slacks S, for some PSD matrix Z.

Such a row *exposes* a face: it confines S to Z's null space. Let the row be a·x = β, or ≤ β, and
let the packed Z be z. If a + Gᵀz = 0 and β + h·z = 0, then z·(h − G x) = a·x − β for every x. The
left side is not negative, so it is 0 at every feasible x.

Only single rows are tried, not combinations, and their z is read off G with no solve. So the search
is cheap, and may miss a face. The matrices are SciPy's sparse arrays.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from hyperjax._arrays.trees import Indices, Mask, Vector
from hyperjax._cones.base import Cone
from hyperjax._cones.interface.face import rounding
from hyperjax._cones.packing import unpack


def exposing_rows(
    rows: csr_array,
    sides: Vector,
    equality_count: int,
    blocks: Sequence[Cone],
    is_matrix: Mask,
    G: csr_array,
    h: Vector,
) -> tuple[Vector, Vector]:
    """Return weights w, and z ⪰ 0 in the PSD blocks, with rowsᵀw + Gᵀz = 0 and sides·w + h·z = 0.

    The first rows are equalities, and the others inequalities, whose weights cannot be negative.
    `is_matrix` marks the PSD blocks. Both results are zero if no row exposes a face.

    Each row gets a trial z in each block. A cheap screen drops most of those, and the others are
    then tested in full. The results are sums over the rows that pass, each scaled to max |z| = 1.
    """
    dims = np.array([block.dim for block in blocks])
    starts = np.cumsum(dims) - dims
    block_of_entry = np.repeat(np.arange(dims.size), dims)
    delta = rounding(h)

    # From here on, G and h are zero outside the PSD blocks.
    G = csr_array(G * is_matrix[block_of_entry, None])
    G.eliminate_zeros()
    h = np.where(is_matrix[block_of_entry], h, 0)
    # A row can expose a face only if each of its variables is in some PSD block.
    is_eligible = abs(rows) @ (abs(G).sum(axis=0) == 0) == 0
    trials = coo_array(-(rows * is_eligible[:, None]) @ _right_inverse(G, block_of_entry).T)
    candidates = _screen(trials, sides, equality_count, blocks, block_of_entry, h)

    trials = trials.tocsr()
    weights, z = np.zeros(sides.size), np.zeros(h.size)
    for i, sign in sorted(set(zip(candidates.rows, candidates.signs, strict=True))):
        trial = sign * trials[[i]].toarray()[0]
        residual = sign * rows[[i]].toarray()[0]  # sign·row + Gᵀ row_z
        noise = delta * abs(residual)
        row_z = np.zeros_like(z)
        for k in candidates.blocks[(candidates.rows == i) & (candidates.signs == sign)]:
            block_z = np.where(block_of_entry == k, trial, 0)
            new_residual = residual + G.T @ block_z
            # A block is taken if it cancels each entry of the residual that it touches.
            cancels = ((new_residual == residual) | (abs(new_residual) <= noise)).all()
            if cancels and _is_semidefinite(trial[starts[k] : starts[k] + dims[k]], blocks[k]):
                residual = new_residual
                row_z = row_z + block_z
        sides_cancel = abs(sign * sides[i] + h @ row_z) <= delta * (abs(h) @ abs(row_z))
        if row_z.any() and sides_cancel and (abs(residual) <= noise).all():
            weights[i] += sign / abs(row_z).max()  # an equality may pass with both signs
            z += row_z / abs(row_z).max()
    return weights, z


class _ExposingCandidates(NamedTuple):
    """Pairs of a row and a block whose trial z may be semidefinite."""

    rows: Indices
    blocks: Indices
    signs: Vector  # of the trial's diagonal, and so of the row's weight


def _screen(
    trials: coo_array,
    sides: Vector,
    equality_count: int,
    blocks: Sequence[Cone],
    block_of_entry: Indices,
    h: Vector,
) -> _ExposingCandidates:
    """Keep each trial z of a row in a block that passes the tests which need no eigenvalues.

    Its diagonal must have one sign, which for an inequality must be positive, and side + h·z must
    be 0 up to rounding. `trials` has one row for each linear row, with its z in all blocks.

    Each block is held to the row's whole side. So a row is missed if only the sum of h·z over
    several blocks cancels that.
    """
    delta, block_count = rounding(h), len(blocks)
    keys = trials.row * np.int64(block_count) + block_of_entry[trials.col]
    pair_keys, pair_of_entry = np.unique(keys, return_inverse=True)
    pair_rows, pair_blocks = np.divmod(pair_keys, block_count)

    # A PSD block's direction is the packed identity. Many blocks may be one and the same object.
    directions = {id(block): block.direction for block in blocks}
    identity = np.concatenate([directions[id(block)] for block in blocks])
    diagonal = trials.data * identity[trials.col]
    trace = np.bincount(pair_of_entry, diagonal)
    absolute_trace = np.bincount(pair_of_entry, abs(diagonal))
    h_terms = trials.data * h[trials.col]
    h_product = np.bincount(pair_of_entry, h_terms)
    h_product_size = np.bincount(pair_of_entry, abs(h_terms))

    passes = abs(trace) > (1 - delta) * absolute_trace
    passes &= (pair_rows < equality_count) | (trace > 0)
    passes &= abs(h_product + sides[pair_rows]) <= delta * h_product_size
    return _ExposingCandidates(pair_rows[passes], pair_blocks[passes], np.sign(trace[passes]))


def _right_inverse(G: csr_array, block_of_entry: Indices) -> csr_array:
    """Return W such that, block by block, z = W a solves Gᵀz = a if any z does.

    That holds where a block's rows each have one variable, or its variables each have one row.
    Elsewhere W a is merely a guess, which the caller's tests reject if it is wrong.
    """
    G = G.tocoo()
    # Group G's entries by their block and their column.
    _, group = np.unique(block_of_entry[G.row] * G.shape[1] + G.col, return_inverse=True)
    column_squares = np.bincount(group, G.data**2)[group]
    row_counts = np.bincount(G.row)[G.row]
    return csr_array((G.data / (column_squares * row_counts), (G.row, G.col)), G.shape)


def _is_semidefinite(packed: Vector, block: Cone) -> bool:
    """Whether the matrix is PSD up to rounding, and is not zero."""
    values = np.linalg.eigvalsh(unpack(packed, block._hermitian))
    return bool(values[0] >= -rounding(values) * values[-1] and values[-1] > 0)
