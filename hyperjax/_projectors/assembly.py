"""The sparse projector's matrix, filled in on a pattern that is worked out once.

    [ w (P + G_cᵀ H G_c)   Aᵀ   G_bᵀ         0  ]      G_c: rows that are multiplied out
    [ A                    0    0            0  ]      G_b: rows kept as a border, for which
    [ G_b                  0    −diag(d)/w   Vᵀ ]           H⁻¹ = diag(d) + Vᵀ diag(σ) V
    [ 0                    0    V            wσ ]      w: see `balance`

Its numbers arrive as one vector: w, the caution, the ticket, A, G, P, and for each stack either H,
(d, V, σ), or the whole H⁻¹.
"""

import numpy as np

from hyperjax._backend.arrays import Array
from hyperjax._backend.sparse import Pattern, product_terms

# Count, dim, the rank or None for a full block, and whether it is kept as a border.
Blocks = tuple[tuple[int, int, int | None, bool], ...]


class _Entries:
    """Rows and columns, and where in the vector of numbers the value of each is."""

    def __init__(self) -> None:
        self._parts = [np.zeros((3, 0), np.int64)]

    def add(self, rows: Array, columns: Array, places: Array) -> None:
        self._parts.append(np.stack(np.broadcast_arrays(rows, columns, places)).reshape(3, -1))

    def table(self) -> Array:
        return np.concatenate(self._parts, axis=1)


class Assembly:
    """The pattern is that of a CSR matrix, and `signs` tell the unknowns from the multipliers."""

    def __init__(self, A: Pattern, G: Pattern, P: Pattern, blocks: Blocks) -> None:
        (p, n), m = A.shape, G.shape[0]
        of_G = 3 + A.rows.size + np.arange(G.rows.size)
        hessians, diagonals, terms, signs, inverses = (_Entries() for _ in range(5))
        long_rows = np.bincount(G.rows, minlength=m) > 1
        cursor, start, ranks = 3 + A.rows.size + G.rows.size, 0, 0

        def read(*shape: int) -> Array:
            nonlocal cursor
            cursor += (size := int(np.prod(shape)))
            return np.arange(cursor - size, cursor).reshape(shape)

        reciprocals, self._quadratic = _Entries(), read(P.rows.size)
        for count, dim, rank, bordered in blocks:
            rows = start + np.arange(count * dim).reshape(count, dim)
            start += rows.size
            if rank is None and bordered:
                places, (i, j) = read(count, dim, dim), np.nonzero(~np.eye(dim, dtype=bool))
                diagonals.add(rows, rows, places.diagonal(axis1=1, axis2=2))
                inverses.add(rows[:, i], rows[:, j], places[:, i, j])
                continue
            if rank is None:
                hessians.add(rows[:, :, None], rows[:, None, :], read(count, dim, dim))
                continue
            places, kept = read(count, dim), long_rows[rows] | (rank > 0)
            diagonals.add(rows[kept], rows[kept], places[kept])
            reciprocals.add(rows[~kept], rows[~kept], places[~kept])
            labels = ranks + np.arange(count * rank).reshape(count, rank)
            terms.add(labels[:, :, None], rows[:, None, :], read(count, rank, dim))
            signs.add(labels, labels, read(count, rank))
            ranks += labels.size

        H, (border, _, self._diagonals) = hessians.table(), diagonals.table()
        self._hessians, self._reciprocals = H[2], reciprocals.table()[2]
        H = np.concatenate([H, reciprocals.table()], axis=1)
        HG, left, right, groups = product_terms(Pattern(H[0], H[1], (m, m)), G)
        self._first = left, of_G[right], groups
        M, left, right, groups = product_terms(Pattern(G.columns, G.rows, (n, m)), HG)
        self._second = of_G[left], right, groups

        node = np.full(m, -1)
        node[border] = n + p + np.arange(border.size)
        last = n + p + border.size
        sides, (V, sigma), kept = _Entries(), (terms.table(), signs.table()), node[G.rows] >= 0
        sides.add(n + A.rows, A.columns, 3 + np.arange(A.rows.size))
        sides.add(node[G.rows[kept]], G.columns[kept], of_G[kept])
        sides.add(last + V[0], node[V[1]], V[2])
        below, beside, self._sides = sides.table()
        self._signs, self._sizes = sigma[2], (n, p, M.rows.size)
        every, (i, j, self._inverses) = np.arange(last + ranks), inverses.table()
        rows = np.concatenate([M.rows, P.rows, below, beside, node[i], every])
        columns = np.concatenate([M.columns, P.columns, beside, below, node[j], every])
        places, self._slots = np.unique(rows * every.size + columns, return_inverse=True)
        self.indices = (places % every.size).astype(np.int32)
        self.indptr = np.searchsorted(places, np.arange(every.size + 1) * every.size).astype(
            np.int32
        )
        self.signs = np.where(every < n, 1.0, -1.0)

    def values(self, numbers: Array, floor: float) -> Array:
        """`floor` regularises the equalities."""
        weight, (n, p, entries) = numbers[0], self._sizes
        H = np.concatenate([numbers[self._hessians], 1 / numbers[self._reciprocals]])
        left, right, groups = self._first
        HG = np.bincount(groups, H[left] * numbers[right])
        left, right, groups = self._second
        M = weight * np.bincount(groups, numbers[left] * HG[right], entries)
        sides = numbers[self._sides]
        diagonal = (
            np.zeros(n),
            np.full(p, -floor),
            -numbers[self._diagonals] / weight,
            weight * numbers[self._signs],
        )
        P, inverses = weight * numbers[self._quadratic], -numbers[self._inverses] / weight
        return np.bincount(self._slots, np.concatenate([M, P, sides, sides, inverses, *diagonal]))
