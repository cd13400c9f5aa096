"""The constraints that R meets exactly at every step, by staying on a manifold.

A positive sum of diagonal entries puts its rows of R on a *sphere*. Rows of fixed length whose
products are all 0 form a *frame*. In the method's units a sphere's rows have a mean square of 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._backend import dense, xp
from hyperjax._backend.arrays import Array, has_tracer, record
from hyperjax._backend.hermitian import row_products
from hyperjax._methods.burer_monteiro.statement import Statement


@record
class Manifold:
    labels: Array  # of each row's sphere. A row on none has a label of its own
    shares: Array  # for each row, 1 over the number of rows on its sphere; or 0
    frames: tuple[Array, ...]  # their rows, stacked by size

    def _mean(self, values: Array) -> Array:
        return xp.take(xp.sum_by(values, self.labels, values.size), self.labels) * self.shares

    def tangent_at(self, R: Array) -> Callable[[Array], Array]:
        """The orthogonal projection on the tangent space."""
        bases = [xp.take(R, rows) for rows in self.frames]

        def project(U: Array) -> Array:
            U = U - self._mean(row_products(R, U))[:, None] * R
            for rows, basis in zip(self.frames, bases, strict=True):
                overlap = (own := xp.take(U, rows)) @ xp.adjoint(basis)
                U = xp.put(U, rows, own - (overlap + xp.adjoint(overlap)) / 2 @ basis)
            return U

        return project

    def nearest(self, R: Array) -> Array:
        R = R / xp.sqrt(xp.positive_or(self._mean(row_products(R, R)), 1))[:, None]
        for rows in self.frames:
            values, vectors = dense.eigh((own := xp.take(R, rows)) @ xp.adjoint(own))
            roots = xp.sqrt(xp.maximum(values, xp.eps(values)))[:, None]
            R = xp.put(R, rows, vectors / roots @ (xp.adjoint(vectors) @ own))
        return R

    def evened(self, values: Array) -> Array:
        """A number for each row, made the same along a sphere or a frame."""
        values = xp.where(self.shares > 0, self._mean(values), values)
        for rows in self.frames:
            values = xp.put(values, rows, xp.take(values, rows).mean(axis=1)[:, None])
        return values


class Holding(NamedTuple):
    manifold: Manifold
    squares: Array  # the size of each diagonal entry, or 0 where no constraint gives one
    sums: Array  # whether a constraint is one of the disjoint sums that gave those sizes
    held: Array  # for each constraint on the manifold, 1 over the times that it is stated; or 0
    fixed_blocks: bool  # whether the constraints fix blocks along all of the diagonal, and no more


def find_manifold(statement: Statement) -> Holding:
    A, b, shape = statement.A, statement.b, statement.outline.shape
    (m, _), n, owners = A.shape, shape.order, A.pattern.rows
    rows, columns, _ = (v[A.pattern.columns] for v in shape.locate(statement.positions))
    lengths, equal = np.bincount(owners, minlength=m), statement.floor == -np.inf
    ratios = A.values / xp.take(xp.where(b == 0, np.inf, b), owners)
    positive = (xp.sum_by(1.0 * ~(ratios > 0), owners, m) == 0) & (equal | (b > 0))

    # Of the sums that overlap, an equality comes first, and then the shortest.
    able = (lengths > 0) & (np.bincount(owners, rows != columns, m) == 0)
    able &= True if xp.traced(positive) else positive
    ranks = np.argsort(np.lexsort((lengths, False & able if xp.traced(equal) else ~equal)))
    best = xp.least_by(1.0 * ranks[owners][able[owners]], rows[able[owners]], n)
    chosen = able & (np.bincount(owners, best[rows] != ranks[owners], m) == 0)
    own = np.flatnonzero(chosen[owners])
    sums, size, spot = chosen & positive, lengths[owners[own]], rows[own]

    def by_row(values: Array, wanted: Array) -> Array:
        return xp.sum_by(xp.where(xp.take(wanted, owners[own]), values, 0), spot, n)

    labels, firsts = np.arange(n), xp.least_by(1.0 * spot, owners[own], m)
    labels[spot] = firsts[owners[own]]
    squares, shares = by_row(1 / (size * ratios[own]), sums), by_row(1 / size, sums & equal)
    if has_tracer((sums, equal)):
        return Holding(Manifold(labels, shares, ()), squares, sums, 1.0 * (sums & equal), False)

    pins = np.flatnonzero((lengths == 1)[owners] & equal[owners] & (rows != columns))
    places, first, repeats = np.unique(A.pattern.columns[pins], True, False, True)
    blocks, complete = _blocks(rows[pins[first]], columns[pins[first]], n, shape.hermitian)
    complete &= np.bincount(blocks, shares != 1) == 0
    framed = complete & (np.bincount(blocks[rows[pins]], b[owners[pins]] != 0, complete.size) == 0)
    held, sizes = 1.0 * (sums & equal), np.bincount(blocks)[blocks]
    held[owners[pins]] = (
        framed[blocks[rows[pins]]] / repeats[places.searchsorted(A.pattern.columns[pins])]
    )
    order = np.argsort(blocks, kind="stable")
    order = order[(framed[blocks] & (sizes > 1))[order]]
    frames = tuple(order[sizes[order] == d].reshape(-1, d) for d in np.unique(sizes[order]))
    fixed = (held > 0) | (lengths == 0)
    fixed[owners[pins]] = complete[blocks[rows[pins]]]
    return Holding(
        Manifold(labels, shares, frames), squares, sums, held, fixed.all() and shares.all()
    )


def _blocks(rows: Array, columns: Array, order: int, hermitian: bool) -> tuple[Array, Array]:
    """Each row's label among the sets that these entries join; and whether they fill each set."""
    if not rows.size:
        return np.arange(order), np.ones(order, bool)
    from scipy.sparse.csgraph import connected_components  # slow to import

    graph = scipy.sparse.coo_array((np.ones(rows.size), (rows, columns)), (order, order))
    count, labels = connected_components(graph, directed=False)
    sizes = np.bincount(labels)
    filled = np.bincount(labels[rows], minlength=count) * (1 if hermitian else 2)
    return labels, filled == sizes * (sizes - 1)
