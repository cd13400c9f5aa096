"""Find the constraints that R can meet exactly at every step, by staying on a manifold.

A diagonal entry of X = R Rᴴ is the squared length of a row of R. So an equality that fixes a
positive sum of diagonal entries puts those rows of R on a *sphere*. An entry off the diagonal is
the product of two rows. So rows of fixed length whose products are all fixed at 0 are orthonormal,
and form a *frame* (in Stiefel's sense, which is unrelated to a block's `Frame`).

The constraints that the manifold enforces are *held*. The others go to the augmented Lagrangian.
In the method's units, the rows of a sphere have a mean square of 1.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Indices, Mask, Matrix, Vector, has_tracer, record
from hyperjax._linalg import dense
from hyperjax._linalg.hermitian import row_products
from hyperjax._methods.burer_monteiro.places import Shape
from hyperjax._methods.burer_monteiro.statement import Statement


@record
class Manifold:
    """A product of spheres and frames, on disjoint sets of R's rows. Other rows are free."""

    sphere_labels: Indices  # the rows of a sphere share a label, which is the first of those rows
    # For each row, 1 over the number of rows on its sphere, or 0 if it is on none. So 1 means that
    # the row's diagonal entry is fixed, as is that of every row of a frame.
    sphere_weights: Vector
    frames: tuple[Indices, ...]  # their rows: an array of shape (count, size) for each size

    def _sphere_mean(self, values: Vector) -> Vector:
        """Give each row the mean of the values on its sphere, or 0 if it is on none."""
        sums = xp.sum_by(values, self.sphere_labels, values.size)
        return xp.take(sums, self.sphere_labels) * self.sphere_weights

    def tangent_at(self, R: Matrix) -> Callable[[Matrix], Matrix]:
        """Return the orthogonal projection on the tangent space at R."""
        bases = [xp.take(R, rows) for rows in self.frames]

        def project(U: Matrix) -> Matrix:
            U = U - self._sphere_mean(row_products(R, U))[:, None] * R
            for rows, basis in zip(self.frames, bases, strict=True):
                moves = xp.take(U, rows)
                overlap = moves @ xp.adjoint(basis)
                U = xp.put(U, rows, moves - (overlap + xp.adjoint(overlap)) / 2 @ basis)
            return U

        return project

    def nearest(self, R: Matrix) -> Matrix:
        """Return R with each sphere's rows normalised, and each frame F as (F Fᴴ)^(−1/2) F."""
        R = R / xp.sqrt(xp.positive_or(self._sphere_mean(row_products(R, R)), 1))[:, None]
        for rows in self.frames:
            frames = xp.take(R, rows)
            values, vectors = dense.eigh(frames @ xp.adjoint(frames))
            roots = xp.sqrt(xp.maximum(values, xp.eps(values)))[:, None]
            R = xp.put(R, rows, vectors / roots @ (xp.adjoint(vectors) @ frames))
        return R

    def averaged(self, values: Vector) -> Vector:
        """Average a number for each row over each sphere and each frame.

        Scaling the rows by such numbers maps the tangent space to itself, as the trust region's
        preconditioner must.
        """
        values = xp.where(self.sphere_weights > 0, self._sphere_mean(values), values)
        for rows in self.frames:
            values = xp.put(values, rows, xp.take(values, rows).mean(axis=1)[:, None])
        return values


class HeldConstraints(NamedTuple):
    """The manifold, the constraints that it holds, and what they show of X's diagonal.

    A *definite sum* is a constraint that fixes, or bounds from above, a sum of diagonal entries
    whose coefficients have one sign.
    """

    manifold: Manifold
    diagonal_sizes: Vector  # the likely size of each Xᵢᵢ, or 0 where no constraint gives one
    sizing_sums: Mask  # whether a constraint is one of the definite sums that gave those sizes
    # This is 1 for a held constraint, and 0 for any other. A frame's zero that is stated k times
    # has 1/k in each copy. Of a sphere's copies only the first is held.
    held: Vector
    fixed_blocks: bool  # whether the constraints fix blocks along all of the diagonal, and no more


class _Terms(NamedTuple):
    """The stored entries of 𝒜. Each is a term of one constraint, on one entry of X."""

    constraints: Indices  # the constraint of each term
    rows: Indices  # the row of X that each term is on
    columns: Indices  # and the column
    counts: Indices  # for each constraint, the number of its terms


def find_manifold(statement: Statement) -> HeldConstraints:
    """Find the spheres, and also the frames unless the constraints' numbers are traced."""
    pattern = statement.A.pattern
    rows, columns, _ = statement.outline.shape.locate(statement.positions[pattern.columns])
    counts = np.bincount(pattern.rows, minlength=pattern.shape[0])
    terms = _Terms(constraints=pattern.rows, rows=rows, columns=columns, counts=counts)
    spheres = _find_spheres(statement, terms)
    return spheres if has_tracer(spheres) else _with_frames(statement, terms, spheres)


def _find_spheres(statement: Statement, terms: _Terms) -> HeldConstraints:
    """Choose disjoint spheres among the definite sums, and estimate X's diagonal from those sums.

    Sums may overlap, so each row of R is *won* by one of those that it is in: an equality before an
    inequality, and then the one with the fewest terms. An equality that wins all of its rows is
    held. Which sum wins must be known while tracing, so traced numbers have no say in it.

    A sphere needs a right-hand side with the sign of its coefficients. A sum that only gives sizes
    may have any, as they use its absolute value. The coefficients may differ: in the model's units,
    which come from `diagonal_sizes`, those of a sphere are equal.
    """
    constraints, rows, columns, counts = terms
    values, b = statement.A.values, statement.b
    m, order = b.size, statement.outline.shape.order
    is_equality = statement.floor == -np.inf

    sign_sums = xp.sum_by(xp.sign(values), constraints, m)
    is_diagonal = (counts > 0) & (np.bincount(constraints, rows != columns, m) == 0)
    is_definite = is_diagonal & (xp.where(is_equality, abs(sign_sums), sign_sums) == counts)
    is_sphere = is_definite & is_equality & (sign_sums * b > 0)

    competes = (is_diagonal if xp.traced(is_definite) else is_definite)[constraints]
    sort_keys = (counts,) if xp.traced(is_equality) else (counts, ~is_equality)
    term_ranks = np.argsort(np.lexsort(sort_keys))[constraints]
    best_ranks = xp.least_by(1.0 * term_ranks[competes], rows[competes], order)
    # A row that no sum competes for has the best rank ∞, so no term wins it.
    term_wins = best_ranks[rows] == term_ranks
    rows_won = np.bincount(constraints, term_wins, m)
    is_held = is_sphere & (rows_won == counts)

    # These have one entry for each winning term.
    winning = np.flatnonzero(term_wins)
    winners, won_rows = constraints[winning], rows[winning]
    winner_counts = counts[winners]

    def by_row(numbers: Vector, wanted: Mask) -> Vector:
        """Give each row its winning term's number, or 0 unless that constraint is `wanted`."""
        return xp.sum_by(xp.where(xp.take(wanted, winners), numbers, 0), won_rows, order)

    labels = np.arange(order)
    labels[won_rows] = xp.least_by(1.0 * won_rows, winners, m)[winners]
    # Each term of a sum is taken to supply an equal share of its right-hand side.
    diagonal_sizes = by_row(abs(xp.take(b, winners) / values[winning]) / winner_counts, is_definite)
    return HeldConstraints(
        manifold=Manifold(labels, sphere_weights=by_row(1 / winner_counts, is_held), frames=()),
        diagonal_sizes=diagonal_sizes,
        sizing_sums=is_definite & (rows_won > 0),
        held=1.0 * is_held,
        fixed_blocks=False,
    )


def _with_frames(statement: Statement, terms: _Terms, spheres: HeldConstraints) -> HeldConstraints:
    """Add the frames to the spheres, and tell whether the constraints only fix diagonal blocks.

    A *pin* is an equality on one entry off the diagonal. The pins join rows into *groups*. A group
    is *fixed* if every entry of its block of X is, and is a frame if its pins are all zero too.
    """
    constraints, rows, columns, counts = terms
    sphere_weights = spheres.manifold.sphere_weights
    fixes_one_entry = (counts == 1) & (statement.floor == -np.inf)
    pin_terms = np.flatnonzero(fixes_one_entry[constraints] & (rows != columns))
    pins = constraints[pin_terms]
    # The same pin may be stated twice, once for each triangle.
    _, first_pins, entry_of_pin, times_stated = np.unique(
        statement.A.pattern.columns[pin_terms],
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    distinct = pin_terms[first_pins]
    group_of_row, is_fixed = _groups(rows[distinct], columns[distinct], statement.outline.shape)
    is_fixed &= np.bincount(group_of_row, sphere_weights != 1) == 0  # its diagonal is fixed too
    group_of_pin = group_of_row[rows[pin_terms]]
    is_frame = is_fixed & (np.bincount(group_of_pin, statement.b[pins] != 0, is_fixed.size) == 0)

    # List the frames' rows group by group, and stack the frames of each size.
    group_sizes = np.bincount(group_of_row)[group_of_row]  # for each row
    by_group = np.argsort(group_of_row, kind="stable")
    framed_rows = by_group[(is_frame[group_of_row] & (group_sizes > 1))[by_group]]
    frame_sizes = group_sizes[framed_rows]
    frames = tuple(
        framed_rows[frame_sizes == size].reshape(-1, size) for size in np.unique(frame_sizes)
    )

    held = xp.put(spheres.held, pins, is_frame[group_of_pin] / times_stated[entry_of_pin])
    only_fixes_a_block = xp.put((held > 0) | (counts == 0), pins, is_fixed[group_of_pin])
    return spheres._replace(
        manifold=replace(spheres.manifold, frames=frames),
        held=held,
        fixed_blocks=bool(only_fixes_a_block.all() and sphere_weights.all()),
    )


def _groups(rows: Indices, columns: Indices, shape: Shape) -> tuple[Indices, Mask]:
    """Find the connected groups of rows that these distinct packed entries join.

    It returns each row's group, and whether the entries fill each group's block off its diagonal.
    """
    order = shape.order
    if not rows.size:
        return np.arange(order), np.ones(order, bool)
    from scipy.sparse.csgraph import connected_components  # slow to import

    graph = scipy.sparse.coo_array((np.ones(rows.size), (rows, columns)), (order, order))
    group_count, group_of_row = connected_components(graph, directed=False)
    sizes = np.bincount(group_of_row)
    # A full block has size·(size − 1) packed entries off its diagonal, or half as many if real.
    filled = np.bincount(group_of_row[rows], minlength=group_count) * (1 if shape.hermitian else 2)
    return group_of_row, filled == sizes * (sizes - 1)
