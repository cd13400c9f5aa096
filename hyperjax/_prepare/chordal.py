"""Chordal decomposition: replace a large sparse PSD block by small ones on its pattern's cliques.

A *clique* is a set of the matrix's indices, and stands for the principal submatrix on them. The
cliques form a tree that covers the pattern. There are two cases:

- The entries outside the pattern are zero. The slack is then a sum of PSD matrices on the cliques
  (Agler, Helton, McCullough and Rodman). Each entry that a clique shares with its parent gets a new
  variable, which moves value between the two. The dual matrix is completed on the way back.
- Those entries are free variables. The slack then has a PSD completion just when its cliques are
  PSD (Grone, Johnson, Sá and Wolkowicz). The free variables are dropped, and filled in on the way
  back.

A *row* here is one of G and h, and so one entry of a packed matrix. All data is concrete.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Indices, Mask, Matrix, Vector
from hyperjax._cones.base import Cone
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.packing import coordinates, pack, place_of, size_of, unpack
from hyperjax._cones.product import Product
from hyperjax._cones.psd.cone import Semidefinite
from hyperjax._linalg.sparse import Sparse
from hyperjax._model.problem import Problem
from hyperjax._prepare.cliques import Clique, clique_tree, completed
from hyperjax._prepare.reduction import Constraints

# A block of a lower order costs less whole than any stack of cliques does.
_LEAST_ORDER = 24

# The costs of a primal–dual step on cliques, in operations of a matrix product. They decide which
# cliques merge, and whether the decomposition is used at all.
_STACK_COST = 2e7  # for each distinct order, since the cliques of one order form one stack
_CLIQUE_COST = 3e5  # for each clique of more than one index
_ENTRY_COST = 2e3  # for each entry of a clique's dense part in the sparse factor
_MULTIPLICATION_COST = 10.0  # for each multiplication in factoring that part


def _clique_cost(order: int, hermitian: bool) -> float:
    dim = size_of(order, hermitian)
    return (order > 1) * _CLIQUE_COST + _ENTRY_COST * dim**2 + _MULTIPLICATION_COST * dim**3


class Cover(NamedTuple):
    """The cliques of one PSD block."""

    block: Cone
    rows: slice  # the block's, in the original problem
    tree: list[Clique]
    is_free_outside: bool  # whether the entries outside the cliques are free variables, or zero

    @property
    def cost(self) -> float:
        """The estimated cost of a primal–dual step on these cliques."""
        orders = [clique.nodes.size for clique in self.tree]
        of_cliques = sum(_clique_cost(order, self.block._hermitian) for order in orders)
        return of_cliques + _STACK_COST * len(set(orders))

    def clique_rows(self) -> tuple[Indices, Indices]:
        """Map the rows of the cliques, each packed and then all joined, to the block's.

        For each such row it returns the original problem's row for the same entry, and the row for
        that entry in the parent clique. The latter counts within this cover, and is −1 if the
        parent lacks the entry.
        """
        order, hermitian = self.block.degree, self.block._hermitian
        # A layout has each packed entry's row, column and unit. An imaginary part's unit is √−1.
        layouts = [coordinates(clique.nodes.size, hermitian) for clique in self.tree]
        # For each clique, the matrix's row and column of each packed entry: (2, entries).
        places = [
            clique.nodes[np.stack([local_i, local_j])]
            for clique, (local_i, local_j, _) in zip(self.tree, layouts, strict=True)
        ]
        i, j = np.hstack(places).astype(int)
        block_rows = place_of(i, j, order)
        if hermitian:  # the imaginary parts follow the real ones, and skip the diagonal
            imaginary = np.concatenate([units.imag for _, _, units in layouts])
            block_rows = np.where(imaginary, size_of(order) + block_rows - i - 1, block_rows)

        # A row's key joins its clique and its entry. Look up the same entry under the parent.
        clique_of_row = np.repeat(np.arange(len(places)), [pairs.shape[1] for pairs in places])
        parents = np.array([clique.parent for clique in self.tree])
        keys = clique_of_row * self.block.dim + block_rows
        parent_keys = parents[clique_of_row] * self.block.dim + block_rows
        by_key = np.argsort(keys)
        nearest = by_key.take(np.searchsorted(keys, parent_keys, sorter=by_key), mode="clip")
        return self.rows.start + block_rows, np.where(keys[nearest] == parent_keys, nearest, -1)

    def complete(self, vector: Vector) -> Vector:
        """Return this block's part of a slack or a dual, completed outside the cliques."""
        return pack(completed(unpack(vector[self.rows], self.block._hermitian), self.tree))


def _clique_cone(kind: Callable[[int], Cone], order: int) -> Cone:
    return kind(order) if order > 1 else Nonnegative(1)


def _split_blocks(
    blocks: tuple[Cone, ...], covers: list[Cover]
) -> tuple[list[Cone], Indices, Indices]:
    """Replace each covered block by its cliques.

    It returns the new cones, and two numbers for each of their rows. The *source* is the original
    row for the same entry. The *parent* is the new row with which it splits that entry, or −1. Only
    a slack that is a sum splits its entries. With free variables, each clique has a whole copy.
    """
    # Cliques of one kind and order share one cone object.
    clique_cone: Any = functools.cache(_clique_cone)
    cover_at = {cover.rows.start: cover for cover in covers}
    cones: list[Cone] = []
    sources, parents = [], []
    old_start = new_start = 0
    for block in blocks:
        cover = cover_at.get(old_start)
        if cover:
            source, parent = cover.clique_rows()
            parent = np.where((parent < 0) | cover.is_free_outside, -1, new_start + parent)
            cones += [clique_cone(type(block), clique.nodes.size) for clique in cover.tree]
        else:
            source = np.arange(old_start, old_start + block.dim)
            parent = np.full(block.dim, -1)
            cones.append(block)
        sources.append(source)
        parents.append(parent)
        old_start += block.dim
        new_start += source.size
    return cones, np.concatenate(sources), np.concatenate(parents)


class Decomposition:
    """The `problem` on the cliques, and the way back from its vectors to the original's.

    Its variables are the original's, without the free ones outside the cliques, and then one for
    each entry that a clique splits with its parent. Its equalities, and so its y, are the same.
    """

    def __init__(self, problem: Problem, original: Constraints, covers: list[Cover]) -> None:
        """`original` must have its matrices in SciPy's CSR form."""
        self._original = original
        self._covers = covers
        self._variable_count = problem.c.size
        cones, sources, parents = _split_blocks(original.blocks, covers)
        new_count, old_count = sources.size, original.h.size

        # A new row without a parent is a copy of its source. One with a parent is a new variable,
        # which is taken from the parent's row, so that the pieces of an entry add up to it.
        copied = np.flatnonzero(parents < 0)
        split = np.flatnonzero(parents >= 0)
        self._copies = scipy.sparse.csr_array(
            (np.ones(copied.size), (copied, sources[copied])), (new_count, old_count)
        )
        places = np.append(split, parents[split]), np.tile(np.arange(split.size), 2)
        transfers = scipy.sparse.csr_array(
            (np.repeat([-1.0, 1.0], split.size), places), (new_count, split.size)
        )

        # A row outside all cliques is either zero, or has one free variable, which is dropped.
        is_outside = np.bincount(sources, minlength=old_count) == 0
        self._free_rows = np.flatnonzero(is_outside & (np.diff(original.G.indptr) > 0))
        self._free_G = original.G[self._free_rows]
        is_kept = np.bincount(self._free_G.indices, minlength=self._variable_count) == 0
        self._kept_variables = kept = np.flatnonzero(is_kept)

        G = scipy.sparse.hstack([(self._copies @ original.G)[:, kept], transfers], "csr")
        A = original.A[:, kept]
        A.resize(A.shape[0], G.shape[1])
        P = None
        if problem.P is not None:
            P = scipy.sparse.csr_array(problem.P)[kept][:, kept]
            P.resize(G.shape[1], G.shape[1])
        c = np.pad(problem.c[kept], (0, split.size))
        h = self._copies @ original.h
        self.problem = Problem(
            c, Product(*cones), A, original.b, G, h, sign=problem.sign, offset=problem.offset, P=P
        )

    def primal(self, reduced: Vector, ray: bool = False) -> Vector:
        """Return the original's x, or its ray. The free variables are set to complete the slack."""
        x = np.zeros(self._variable_count)
        x[self._kept_variables] = reduced[: self._kept_variables.size]
        if self._free_rows.size:
            s = np.where(ray, 0, self._original.h) - self._original.G @ x
            surplus = np.zeros_like(s)  # what the free variables' G x must take from s
            for cover in self._covers:
                if cover.is_free_outside:
                    surplus[cover.rows] = s[cover.rows] - cover.complete(s)
            x[self._free_G.indices] = surplus[self._free_rows] / self._free_G.data
        return x

    def dual(self, reduced: Vector) -> Vector:
        """Return the original's z: the sum of the cliques' duals, or else their completion."""
        z = self._copies.T @ reduced
        for cover in self._covers:
            if not cover.is_free_outside:
                z[cover.rows] = cover.complete(z)
        return z


def decompose(
    problem: Problem, original: Constraints, is_cheaper: Callable[[list[Cover]], bool]
) -> Decomposition | None:
    """Decompose the large sparse PSD blocks, if there are any and `is_cheaper` approves."""
    is_large = [
        isinstance(block, Semidefinite) and block.degree >= _LEAST_ORDER
        for block in original.blocks
    ]
    if not any(is_large):
        return None
    original = original._replace(A=_as_csr(original.A), G=_as_csr(original.G))
    is_zero = (np.diff(original.G.indptr) == 0) & (original.h == 0)
    is_free = _has_only_a_free_variable(problem, original.A, original.G)
    ends = np.cumsum([block.dim for block in original.blocks])
    covers = []
    for k in np.flatnonzero(is_large):
        block = original.blocks[k]
        rows = slice(ends[k] - block.dim, ends[k])
        cover = _cover(block, rows, is_zero[rows], is_free[rows])
        if cover is not None:
            covers.append(cover)
    return Decomposition(problem, original, covers) if covers and is_cheaper(covers) else None


def _cover(block: Cone, rows: slice, is_zero: Mask, is_free: Mask) -> Cover | None:
    """Cover a block's pattern, which leaves out its zero rows or its free ones, whichever are more.

    It returns None if the pattern has more than half of the entries, or is all one clique.
    """
    is_free_outside = bool(is_free.sum() > is_zero.sum())
    pattern = np.flatnonzero(~(is_free if is_free_outside else is_zero))
    if 2 * pattern.size > block.dim:
        return None
    order = block.degree
    i, j, _ = (values[pattern] for values in coordinates(order, block._hermitian))
    # An entry's real and imaginary parts make one edge of the pattern's graph.
    edges = np.unique((i.astype(int) * order + j)[i < j])
    i, j = np.divmod(edges, order)
    cost = functools.partial(_clique_cost, hermitian=block._hermitian)
    tree = clique_tree(i, j, order, cost, _STACK_COST)
    return Cover(block, rows, tree, is_free_outside) if len(tree) > 1 else None


def _has_only_a_free_variable(
    problem: Problem, A: scipy.sparse.csr_array, G: scipy.sparse.csr_array
) -> Mask:
    """Tell for each row of G whether it has one variable, which is in no other row and no cost."""
    uses = sum(np.bincount(M.indices, minlength=G.shape[1]) for M in (A, G)) + (problem.c != 0)
    if problem.P is not None:
        uses += problem.P.diagonal() != 0
    return (np.diff(G.indptr) == 1) & (abs(G) @ (uses != 1) == 0)


def _as_csr(matrix: Matrix | Sparse) -> scipy.sparse.csr_array:
    """Return the matrix in CSR form with no stored zeros, so that its structure is its pattern."""
    compressed = matrix.to_scipy() if isinstance(matrix, Sparse) else scipy.sparse.csr_array(matrix)
    compressed.eliminate_zeros()
    return compressed
