"""The constraints that R meets exactly at every step, by staying on a manifold.

A positive sum of diagonal entries puts its rows of R on a *sphere*. Rows of fixed length whose
products are all 0 form a *frame*. In the method's units a sphere's rows have a mean square of 1.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer, record
from hyperjax._linalg import dense
from hyperjax._linalg.hermitian import row_products
from hyperjax._methods.burer_monteiro.places import Shape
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
    sums: Array  # whether a constraint is one of the definite sums that gave those sizes
    held: Array  # for each constraint on the manifold, 1 over the times that it is stated; or 0
    fixed_blocks: bool  # whether the constraints fix blocks along all of the diagonal, and no more


class _Terms(NamedTuple):
    """Those of all constraints."""

    owners: Array  # the constraint of each
    rows: Array  # and its place in the matrix
    columns: Array
    lengths: Array  # of each constraint


def find_manifold(statement: Statement) -> Holding:
    pattern = statement.A.pattern
    rows, columns, _ = statement.outline.shape.locate(statement.positions[pattern.columns])
    lengths = np.bincount(pattern.rows, minlength=pattern.shape[0])
    holding = _spheres(statement, terms := _Terms(pattern.rows, rows, columns, lengths))
    return holding if has_tracer(holding) else _with_frames(statement, terms, holding)


def _spheres(statement: Statement, terms: _Terms) -> Holding:
    """Of the sums that overlap, an equality comes first, and then the shortest."""
    (owners, rows, columns, lengths), values, b = terms, statement.A.values, statement.b
    m, n, equal = b.size, statement.outline.shape.order, statement.floor == -np.inf
    balance = xp.sum_by(xp.sign(values), owners, m)
    diagonal = (lengths > 0) & (np.bincount(owners, rows != columns, m) == 0)
    definite = diagonal & (xp.where(equal, abs(balance), balance) == lengths)
    spherical = definite & equal & (balance * b > 0)

    able = diagonal if xp.traced(definite) else definite
    ranks = np.argsort(np.lexsort((lengths,) if xp.traced(equal) else (lengths, ~equal)))
    best = xp.least_by(1.0 * ranks[owners][able[owners]], rows[able[owners]], n)
    wins = np.bincount(owners, best[rows] == ranks[owners], m)
    held, own = spherical & (wins == lengths), np.flatnonzero(best[rows] == ranks[owners])

    def by_row(numbers: Array, wanted: Array) -> Array:
        return xp.sum_by(xp.where(xp.take(wanted, owners[own]), numbers, 0), rows[own], n)

    labels, size = np.arange(n), lengths[owners[own]]
    labels[rows[own]] = xp.least_by(1.0 * rows[own], owners[own], m)[owners[own]]
    squares = by_row(abs(xp.take(b, owners[own]) / values[own]) / size, definite)
    manifold = Manifold(labels, by_row(1 / size, held), ())
    return Holding(manifold, squares, definite & (wins > 0), 1.0 * held, False)


def _with_frames(statement: Statement, terms: _Terms, holding: Holding) -> Holding:
    """A *pin* is an equality on one entry off the diagonal. Those of a frame fill it with zeros."""
    (owners, rows, columns, lengths), shares = terms, holding.manifold.shares
    single = (lengths == 1) & (statement.floor == -np.inf)
    pins = np.flatnonzero(single[owners] & (rows != columns))
    _, first, which, repeats = np.unique(statement.A.pattern.columns[pins], True, True, True)
    blocks, fixed = _blocks(rows[pins[first]], columns[pins[first]], statement.outline.shape)
    fixed &= np.bincount(blocks, shares != 1) == 0
    of_pins, pinning = blocks[rows[pins]], owners[pins]
    framed = fixed & (np.bincount(of_pins, statement.b[pinning] != 0, fixed.size) == 0)

    sizes, order = np.bincount(blocks)[blocks], np.argsort(blocks, kind="stable")
    order = order[(framed[blocks] & (sizes > 1))[order]]
    frames = tuple(order[sizes[order] == d].reshape(-1, d) for d in np.unique(sizes[order]))
    held = xp.put(holding.held, pinning, framed[of_pins] / repeats[which])
    of_blocks = xp.put((held > 0) | (lengths == 0), pinning, fixed[of_pins])
    return holding._replace(
        manifold=replace(holding.manifold, frames=frames),
        held=held,
        fixed_blocks=bool(of_blocks.all() and shares.all()),
    )


def _blocks(rows: Array, columns: Array, shape: Shape) -> tuple[Array, Array]:
    """Each row's label among the sets that these entries join; and whether they fill each set."""
    order = shape.order
    if not rows.size:
        return np.arange(order), np.ones(order, bool)
    from scipy.sparse.csgraph import connected_components  # slow to import

    graph = scipy.sparse.coo_array((np.ones(rows.size), (rows, columns)), (order, order))
    count, labels = connected_components(graph, directed=False)
    sizes = np.bincount(labels)
    filled = np.bincount(labels[rows], minlength=count) * (1 if shape.hermitian else 2)
    return labels, filled == sizes * (sizes - 1)
