"""The sparse projector's matrix, filled in on a pattern that is worked out once.

    [ P + G_cᵀ H G_c   Aᵀ   G_bᵀ       0  ]      G_c: rows that are multiplied out
    [ A                0    0          0  ]      G_b: rows kept as a border, for which
    [ G_b              0    −diag(d)   Vᵀ ]           H⁻¹ = diag(d) + Vᵀ diag(σ) V
    [ 0                0    V          σ  ]

A *node* is a row and column of this matrix: one for each of the n unknowns, the p equalities, the
border's rows, and the rows of V. The *corner* is the square of the first n + p nodes. A bordered
stack whose H⁻¹ has no such split puts all of −H⁻¹ where −diag(d) stands. Each σ is ±1, so
eliminating the nodes of V leaves −H⁻¹ there too.

The data arrive as one vector of *numbers*: the values of A, G and P, and then for each stack either
H, or (−d, V, σ), or −H⁻¹. `Assembly.values` appends the corner's entries, which it computes. Every
entry of the matrix is then a copy of one number, whose index is the entry's *source*.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Indices, Vector
from hyperjax._linalg.sparse import Pattern, product_terms

# For each stack: its count of blocks, their dimension, the rank of V or None for a full block, and
# whether it is kept as a border. These are plain tuples, as pickles of a `Radial` hold them.
Blocks = tuple[tuple[int, int, int | None, bool], ...]

# The rows, the columns and the sources of some entries, as arrays that broadcast to one shape.
_EntryGroup = tuple[Indices, Indices, Indices]


class _SourceCounter:
    """It hands out the indices of the vector of numbers, in the order in which they arrive."""

    def __init__(self) -> None:
        self._used = 0

    def take(self, *shape: int) -> Indices:
        start = self._used
        self._used += math.prod(shape)
        return np.arange(start, self._used).reshape(shape)


class _MetricEntries(NamedTuple):
    """Where the numbers of the stacks' metrics go."""

    of_H: list[_EntryGroup]  # of the stacks that are multiplied out; by G's rows, not by nodes
    on_diagonal: list[_EntryGroup]  # the matrix's diagonal blocks after the corner
    of_V: list[_EntryGroup]  # below the diagonal
    node_count: int


def _metric_entries(
    blocks: Blocks, node_of_row: Indices, node_count: int, sources: _SourceCounter
) -> _MetricEntries:
    """Place each stack's numbers. The rows of V get new nodes, from `node_count` on."""
    of_H: list[_EntryGroup] = []
    on_diagonal: list[_EntryGroup] = []
    of_V: list[_EntryGroup] = []
    first_row = 0
    for count, dim, rank, is_bordered in blocks:
        rows = first_row + np.arange(count * dim).reshape(count, dim)
        first_row += rows.size
        if is_bordered:
            rows = node_of_row[rows]
        if rank is None:
            full_blocks = rows[:, :, None], rows[:, None, :], sources.take(count, dim, dim)
            (on_diagonal if is_bordered else of_H).append(full_blocks)
            continue
        term_nodes = node_count + np.arange(rank * count).reshape(rank, count, 1)
        node_count += term_nodes.size
        on_diagonal.append((rows, rows, sources.take(count, dim)))  # −d
        of_V.append((term_nodes, rows, sources.take(rank, count, dim)))
        on_diagonal.append((term_nodes, term_nodes, sources.take(rank, count, 1)))  # σ
    return _MetricEntries(of_H=of_H, on_diagonal=on_diagonal, of_V=of_V, node_count=node_count)


def _joined(groups: list[_EntryGroup]) -> list[Indices]:
    """Return the rows, the columns and the sources of all the groups, as three vectors."""
    flat = [[array.ravel() for array in np.broadcast_arrays(*group)] for group in groups]
    return [np.concatenate(arrays, dtype=np.int32) for arrays in zip(*flat, strict=True)]


class Assembly:
    """The matrix's pattern in CSR form, and how to fill it from the numbers.

    `signs` is 1 at the unknowns and −1 at all later nodes. Pickles of a `Radial` can hold this
    object, so its attributes keep their names.
    """

    def __init__(self, A: Pattern, G: Pattern, P: Pattern, blocks: Blocks) -> None:
        p, n = A.shape
        sources = _SourceCounter()
        of_A = sources.take(A.rows.size)
        of_G = sources.take(G.rows.size)
        self._of_P = sources.take(P.rows.size)

        row_is_bordered = np.repeat(
            [is_bordered for _, _, _, is_bordered in blocks],
            [count * dim for count, dim, _, _ in blocks],
        )
        node_of_row = n + p + np.cumsum(row_is_bordered) - 1  # meaningful only for bordered rows
        metric = _metric_entries(blocks, node_of_row, n + p + row_is_bordered.sum(), sources)
        product = self._plan_product(metric.of_H, G, of_G)
        corner_rows, corner_columns = self._plan_corner(n + p, P, product)
        corner = corner_rows, corner_columns, sources.take(self._corner)

        in_border = row_is_bordered[G.rows]
        below = [
            (n + A.rows, A.columns, of_A),
            (node_of_row[G.rows[in_border]], G.columns[in_border], of_G[in_border]),
            *metric.of_V,
        ]
        above = [(columns, rows, source) for rows, columns, source in below]
        rows, columns, entry_sources = _joined([*metric.on_diagonal, corner, *below, *above])
        # With the sources as its values, SciPy sorts them into the order of the CSR entries.
        shape = metric.node_count, metric.node_count
        matrix = scipy.sparse.csr_array((entry_sources, (rows, columns)), shape)
        self.indices = matrix.indices
        self.indptr = matrix.indptr
        self._places = matrix.data.astype(int)  # the source of each entry
        self.signs = np.where(np.arange(metric.node_count) < n, 1.0, -1.0)

    def _plan_product(self, H_entries: list[_EntryGroup], G: Pattern, of_G: Indices) -> Pattern:
        """Record the terms of G_cᵀ H G_c, and return its pattern.

        `_first` is for the product H·G, and `_second` for Gᵀ·(HG). For each term they hold where
        its two factors are, and the entry of the product that it adds to.
        """
        m, n = G.shape
        self._first = None
        if not H_entries:
            return Pattern([], [], (n, n))
        rows, columns, of_H = _joined(H_entries)
        HG, in_H, in_G, targets = product_terms(Pattern(rows, columns, (m, m)), G)
        self._first = of_H[in_H], of_G[in_G], targets
        product, in_G, in_HG, targets = product_terms(Pattern(G.columns, G.rows, (n, m)), HG)
        self._second = of_G[in_G], in_HG, targets
        return product

    def _plan_corner(self, order: int, P: Pattern, product: Pattern) -> tuple[Indices, Indices]:
        """Return the rows and columns of the corner's entries, and record how they are summed.

        The whole diagonal is among them even where it is zero, since the regularisation goes there.
        """
        diagonal = np.arange(order)
        width = np.int64(order)  # so that row·width + column does not overflow
        keys = [
            diagonal * width + diagonal,
            P.rows * width + P.columns,
            product.rows * width + product.columns,
        ]
        distinct_keys, slots = np.unique(np.concatenate(keys), return_inverse=True)
        self._slots = slots[order:]  # the corner's entry for each of P's, and then the product's
        self._corner = distinct_keys.size
        return np.divmod(distinct_keys, width)

    def values(self, numbers: Vector) -> Vector:
        """Return the matrix's entries, in the order of `indices`."""
        corner_terms = numbers[self._of_P]
        if self._first:
            of_H, of_G, targets = self._first
            HG = np.bincount(targets, numbers[of_H] * numbers[of_G])
            of_G, in_HG, targets = self._second
            corner_terms = np.append(corner_terms, np.bincount(targets, numbers[of_G] * HG[in_HG]))
        numbers = np.append(numbers, np.bincount(self._slots, corner_terms, self._corner))
        return numbers.take(self._places)
