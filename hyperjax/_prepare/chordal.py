"""Chordal decomposition: a large sparse PSD block as small ones on the cliques of its pattern.

If the entries outside the pattern are zero, the slack is a sum of PSD matrices on the cliques
(Agler, Helton, McCullough and Rodman). Each entry that a clique shares with its parent gets a new
variable, and the dual matrix is completed on the way back. If those entries are free variables, the
slack has a PSD completion just when its cliques are PSD (Grone, Johnson, Sá and Wolkowicz).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Array
from hyperjax._cones.base import Cone
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.packing import coordinates, pack, place_of, size_of, unpack
from hyperjax._cones.product import Product
from hyperjax._cones.psd.cone import Semidefinite
from hyperjax._linalg.sparse import Sparse
from hyperjax._model.problem import Problem
from hyperjax._prepare.cliques import Clique, clique_tree, completed
from hyperjax._prepare.reduction import Constraints

# A smaller block costs less whole than any stack does.
_LEAST_ORDER = 24
# The costs of a primal–dual step, in operations of a matrix product: for each stack and each
# clique, and for each entry and each multiplication of a clique's dense part in the sparse factor.
_STACK, _CLIQUE, _ENTRY, _MULTIPLICATION = 2e7, 3e5, 2e3, 10.0


def _clique_cost(order: int, hermitian: bool) -> float:
    dim = size_of(order, hermitian)
    return (order > 1) * _CLIQUE + _ENTRY * dim**2 + _MULTIPLICATION * dim**3


class Cover(NamedTuple):
    """The cliques of one block."""

    block: Cone
    rows: slice
    tree: list[Clique]
    free: bool  # whether the entries outside them are free, or else zero

    @property
    def cost(self) -> float:
        orders = [clique.nodes.size for clique in self.tree]
        own = sum(_clique_cost(order, self.block._hermitian) for order in orders)
        return own + _STACK * len(set(orders))

    def entries(self) -> tuple[Array, Array]:
        """For each row of the cliques: the block's row, and the parent's row for it or −1."""
        order, hermitian = self.block.degree, self.block._hermitian
        layouts = [coordinates(nodes.size, hermitian) for nodes, _ in self.tree]
        ends = [np.stack(layout[:2]) for layout in layouts]
        i, j = np.hstack(
            [nodes[at] for (nodes, _), at in zip(self.tree, ends, strict=True)]
        ).astype(int)
        rows = place_of(i, j, order)
        if hermitian:
            imaginary = np.concatenate([units.imag for *_, units in layouts])
            rows = np.where(imaginary, size_of(order) + rows - i - 1, rows)
        owner = np.repeat(np.arange(len(ends)), [at.shape[1] for at in ends])
        keys, parents = owner * self.block.dim + rows, np.array([c.parent for c in self.tree])
        wanted, by_key = parents[owner] * self.block.dim + rows, np.argsort(keys)
        found = by_key.take(np.searchsorted(keys, wanted, sorter=by_key), mode="clip")
        return self.rows.start + rows, np.where(keys[found] == wanted, found, -1)

    def complete(self, vector: Array) -> Array:
        return pack(completed(unpack(vector[self.rows], self.block._hermitian), self.tree))


def _free_rows(problem: Problem, A: Any, G: Any) -> Array:
    """Those with one variable, which is nowhere else."""
    uses = sum(np.bincount(M.indices, minlength=G.shape[1]) for M in (A, G)) + (problem.c != 0)
    if problem.P is not None:
        uses += problem.P.diagonal() != 0
    return (np.diff(G.indptr) == 1) & (abs(G) @ (uses != 1) == 0)


def _compressed(matrix: Any) -> scipy.sparse.csr_array:
    compressed = matrix.to_scipy() if isinstance(matrix, Sparse) else scipy.sparse.csr_array(matrix)
    compressed.eliminate_zeros()
    return compressed


class Decomposition:
    def __init__(self, problem: Problem, given: Constraints, covers: list[Cover]) -> None:
        """`given` has its matrices in SciPy's form."""
        self._given, self._covers = given, covers
        self._size, covered = problem.c.size, {cover.rows.start: cover for cover in covers}
        cones, sources, parents, start, count = [], [], [], 0, 0
        small: Any = functools.cache(
            lambda kind, order: kind(order) if order > 1 else Nonnegative(1)
        )
        for block in given.blocks:
            if cover := covered.get(start):
                own, above = cover.entries()
                above = np.where((above < 0) | cover.free, -1, count + above)
                cones += [small(type(block), clique.nodes.size) for clique in cover.tree]
            else:
                own, above = np.arange(start, start + block.dim), np.full(block.dim, -1)
                cones.append(block)
            sources.append(own)
            parents.append(above)
            start, count = start + block.dim, count + own.size
        source, parent = np.concatenate(sources), np.concatenate(parents)
        owners, shared = np.flatnonzero(parent < 0), np.flatnonzero(parent >= 0)
        self._copies = scipy.sparse.csr_array(
            (np.ones(owners.size), (owners, source[owners])), (count, start)
        )
        left_out = np.flatnonzero(
            (np.bincount(source, minlength=start) == 0) & (np.diff(given.G.indptr) > 0)
        )
        self._left_out, self._free = left_out, given.G[left_out]
        self._kept = kept = np.flatnonzero(
            np.bincount(self._free.indices, minlength=self._size) == 0
        )

        places = np.append(shared, parent[shared]), np.tile(np.arange(shared.size), 2)
        overlaps = scipy.sparse.csr_array(
            (np.repeat([-1.0, 1.0], shared.size), places), (count, shared.size)
        )
        G = scipy.sparse.hstack([(self._copies @ given.G)[:, kept], overlaps], "csr")
        A, P = given.A[:, kept], None
        A.resize(A.shape[0], G.shape[1])
        if problem.P is not None:
            P = scipy.sparse.csr_array(problem.P)[kept][:, kept]
            P.resize(G.shape[1], G.shape[1])
        c, h = np.pad(problem.c[kept], (0, shared.size)), self._copies @ given.h
        self.problem = Problem(
            c, Product(*cones), A, given.b, G, h, sign=problem.sign, offset=problem.offset, P=P
        )

    def primal(self, reduced: Array, ray: bool = False) -> Array:
        x, (*_, G, h) = np.zeros(self._size), self._given
        x[self._kept] = reduced[: self._kept.size]
        if self._left_out.size:
            s = np.where(ray, 0, h) - G @ x
            lacking = np.zeros_like(s)
            for cover in self._covers:
                if cover.free:
                    lacking[cover.rows] = s[cover.rows] - cover.complete(s)
            x[self._free.indices] = lacking[self._left_out] / self._free.data
        return x

    def dual(self, reduced: Array) -> Array:
        z = self._copies.T @ reduced
        for cover in self._covers:
            if not cover.free:
                z[cover.rows] = cover.complete(z)
        return z


def decompose(
    problem: Problem, given: Constraints, pays: Callable[[list[Cover]], bool]
) -> Decomposition | None:
    """None unless a block is sparse, and that `pays`."""
    large = [isinstance(own, Semidefinite) and own.degree >= _LEAST_ORDER for own in given.blocks]
    if not any(large):
        return None
    given = given._replace(A=_compressed(given.A), G=_compressed(given.G))
    zero = (np.diff(given.G.indptr) == 0) & (given.h == 0)
    free, covers = _free_rows(problem, given.A, given.G), []
    ends = np.cumsum([block.dim for block in given.blocks])
    for k in np.flatnonzero(large):
        block, rows = given.blocks[k], slice(ends[k] - given.blocks[k].dim, ends[k])
        is_free = bool(free[rows].sum() > zero[rows].sum())
        used = np.flatnonzero(~(free if is_free else zero)[rows])
        if 2 * used.size > block.dim:
            continue
        i, j, _ = (v[used] for v in coordinates(block.degree, block._hermitian))
        cost = functools.partial(_clique_cost, hermitian=block._hermitian)
        i, j = np.divmod(np.unique((i.astype(int) * block.degree + j)[i < j]), block.degree)
        tree = clique_tree(i, j, block.degree, cost, _STACK)
        if len(tree) > 1:
            covers.append(Cover(block, rows, tree, is_free))
    return Decomposition(problem, given, covers) if covers and pays(covers) else None
