"""Find the rows that say Z·S = 0 of PSD blocks' slacks S, for a PSD matrix Z."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from hyperjax._arrays.trees import Array
from hyperjax._cones.base import Cone
from hyperjax._cones.interface.face import rounding
from hyperjax._cones.packing import unpack


def _inverse(G: Any, owner: Array) -> Any:
    """W such that, block by block, Gᵀ W a = a if any z has Gᵀz = a.

    That holds where a block's rows each have one variable, or its variables each have one row.
    """
    G = G.tocoo()
    pair = np.unique(owner[G.row] * G.shape[1] + G.col, return_inverse=True)[1]
    values = G.data / (np.bincount(pair, G.data**2)[pair] * np.bincount(G.row)[G.row])
    return scipy.sparse.csr_array((values, (G.row, G.col)), G.shape)


def _is_semidefinite(packed: Array, block: Cone) -> bool:
    values = np.linalg.eigvalsh(unpack(packed, block._hermitian))
    return bool(values[0] >= -rounding(values) * values[-1] and values[-1] > 0)


def exposing_rows(
    rows: Any,
    sides: Array,
    equalities: int,
    blocks: Sequence[Cone],
    is_matrix: Array,
    G: Any,
    h: Array,
) -> tuple[Array, Array]:
    """Weights w, and z ⪰ 0 in the PSD blocks, with rowsᵀw + Gᵀz = 0 and sides·w + h·z = 0.

    The first rows are equalities, and the others inequalities, whose weights cannot be negative.
    """
    sizes, delta = np.array([block.dim for block in blocks]), rounding(h)
    owner, starts = np.repeat(np.arange(sizes.size), sizes), np.cumsum(sizes) - sizes
    G = scipy.sparse.csr_array(G * is_matrix[owner, None])
    G.eliminate_zeros()
    h, weights, z = np.where(is_matrix[owner], h, 0), np.zeros(sides.size), np.zeros(h.size)
    covered = abs(rows) @ (abs(G).sum(axis=0) == 0) == 0
    Z = scipy.sparse.coo_array(-(rows * covered[:, None]) @ _inverse(G, owner).T)

    # A row's part in a block is worth a closer look if its diagonal has one sign, and it gains 0.
    pairs, pair = np.unique(Z.row * np.int64(sizes.size) + owner[Z.col], return_inverse=True)
    directions = {id(block): block.direction for block in blocks}
    diagonal = Z.data * np.concatenate([directions[id(block)] for block in blocks])[Z.col]
    trace, spread, gain, terms = (
        np.bincount(pair, part)
        for part in (diagonal, abs(diagonal), Z.data * h[Z.col], abs(Z.data * h[Z.col]))
    )
    row, block = np.divmod(pairs, sizes.size)
    hopeful = (abs(trace) > (1 - delta) * spread) & ((row < equalities) | (trace > 0))
    hopeful &= abs(gain + sides[row]) <= delta * terms

    Z = Z.tocsr()
    for i, sign in sorted(set(zip(row[hopeful], np.sign(trace[hopeful]), strict=True))):
        whole, found = sign * Z[[i]].toarray()[0], np.zeros_like(z)
        wanted = sign * rows[[i]].toarray()[0]
        noise = delta * abs(wanted)
        for k in block[hopeful & (row == i) & (sign * trace > 0)]:
            own = np.where(owner == k, whole, 0)
            rest = wanted + G.T @ own
            fits = ((rest == wanted) | (abs(rest) <= noise)).all()
            if fits and _is_semidefinite(whole[starts[k] : starts[k] + sizes[k]], blocks[k]):
                wanted, found = rest, found + own
        level = abs(sign * sides[i] + h @ found) <= delta * (abs(h) @ abs(found))
        if found.any() and level and (abs(wanted) <= noise).all():
            weights[i] = sign / abs(found).max()
            z += found / abs(found).max()
    return weights, z
