"""The sparse projector's matrix, filled in on a pattern that is worked out once.

    [ P + G_cᵀ H G_c   Aᵀ   G_bᵀ       0  ]      G_c: rows that are multiplied out
    [ A                0    0          0  ]      G_b: rows kept as a border, for which
    [ G_b              0    −diag(d)   Vᵀ ]           H⁻¹ = diag(d) + Vᵀ diag(σ) V
    [ 0                0    V          σ  ]

Its numbers arrive as one vector: A, G, P, and for each stack either H, (−d, V, σ), or all of −H⁻¹.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Array
from hyperjax._linalg.sparse import Pattern, product_terms

# Count, dim, the rank or None for a full block, and whether it is kept as a border.
Blocks = tuple[tuple[int, int, int | None, bool], ...]


def _table(parts: list[tuple[Array, Array, Array]]) -> list[Array]:
    """The rows, the columns, and where in the vector of numbers the value of each entry is."""
    flat = [[v.ravel() for v in np.broadcast_arrays(*part)] for part in parts]
    return [np.concatenate([own[k] for own in flat], dtype=np.int32) for k in range(3)]


class Assembly:
    """The pattern is that of a CSR matrix, and `signs` tell the unknowns from the multipliers."""

    def __init__(self, A: Pattern, G: Pattern, P: Pattern, blocks: Blocks) -> None:
        (p, n), m, cursor = A.shape, G.shape[0], 0

        def read(*shape: int) -> Array:
            nonlocal cursor
            cursor += (size := math.prod(shape))
            return np.arange(cursor - size, cursor).reshape(shape)

        of_A, of_G, self._of_P = (read(M.rows.size) for M in (A, G, P))
        kept = np.repeat([own[3] for own in blocks], [own[0] * own[1] for own in blocks])
        node, start, size = n + p + np.cumsum(kept) - 1, 0, n + p + kept.sum()
        within: list[Any] = []
        border = kept[G.rows]
        below = [
            (n + A.rows, A.columns, of_A),
            (node[G.rows[border]], G.columns[border], of_G[border]),
        ]
        squares: list[Any] = []
        for count, dim, rank, bordered in blocks:
            rows = start + np.arange(count * dim).reshape(count, dim)
            start, rows = start + rows.size, node[rows] if bordered else rows
            if rank is None:
                whole = rows[:, :, None], rows[:, None, :], read(count, dim, dim)
                (squares if bordered else within).append(whole)
                continue
            labels = size + np.arange(rank * count).reshape(rank, count, 1)
            squares.append((rows, rows, read(count, dim)))
            below.append((labels, rows, read(rank, count, dim)))
            squares.append((labels, labels, read(rank, count, 1)))
            size += labels.size

        corner, self._first = Pattern([], [], (n, n)), None
        if within:
            rows, columns, of_H = _table(within)
            HG, left, right, groups = product_terms(Pattern(rows, columns, (m, m)), G)
            self._first = of_H[left], of_G[right], groups
            corner, left, right, groups = product_terms(Pattern(G.columns, G.rows, (n, m)), HG)
            self._second = of_G[left], right, groups
        every, width = np.arange(n + p), np.int64(n + p)
        wanted = [
            every * width + every,
            P.rows * width + P.columns,
            corner.rows * width + corner.columns,
        ]
        keys, slots = np.unique(np.concatenate(wanted), return_inverse=True)
        self._slots, self._corner = slots[every.size :], keys.size
        squares.append((*np.divmod(keys, width), read(keys.size)))
        rows, columns, places = _table(squares + below + [(j, i, at) for i, j, at in below])
        matrix = scipy.sparse.csr_array((places, (rows, columns)), (size, size))
        self.indices, self.indptr, self._places = (
            matrix.indices,
            matrix.indptr,
            matrix.data.astype(int),
        )
        self.signs = np.where(np.arange(size) < n, 1.0, -1.0)

    def values(self, numbers: Array) -> Array:
        terms = numbers[self._of_P]
        if self._first:
            left, right, groups = self._first
            HG = np.bincount(groups, numbers[left] * numbers[right])
            left, right, groups = self._second
            terms = np.append(terms, np.bincount(groups, numbers[left] * HG[right]))
        return np.append(numbers, np.bincount(self._slots, terms, self._corner)).take(self._places)
