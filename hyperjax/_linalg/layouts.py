"""A sparse matrix as rows of one width, for a traced product that is taken many times.

The usual product scatters each term into its row's sum, but XLA gathers about seven times as fast
as it scatters. So each row is padded with zeros to a common *width*, and its sum needs only
gathers. Only the *overflow*, which is what long rows have beyond that width, is scattered.

A `Layout` is made once on the host, from the pattern alone. `Layout.fill` then puts values into it,
which may be traced, and gives the `Padded` matrix that multiplies.
"""

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Indices, Matrix, Vector, record
from hyperjax._linalg.sparse import Pattern

# The cost of a scattered entry, in gathered ones.
_SCATTER_COST = 7
# Up to this width a product is written out slot by slot. The program then grows with the width.
_MOST_UNROLLED = 8


@record
class Padded:
    """A sparse matrix whose row i has values[k, i] in column columns[k, i], for each slot k."""

    values: Matrix  # (width, rows); 0 in a slot that is only padding
    columns: Indices  # (width, rows)
    rest: tuple[Vector, Indices, Indices]  # the overflow's values, rows and columns

    def __matmul__(self, vector: Vector) -> Vector:
        width, height = self.columns.shape
        if width > _MOST_UNROLLED:
            image = jnp.sum(self.values * xp.take(vector, self.columns), axis=0)
        else:
            terms = (self.values[k] * xp.take(vector, self.columns[k]) for k in range(width))
            image = sum(terms, jnp.zeros(height, vector.dtype))
        values, rows, columns = self.rest
        if not rows.size:
            return image
        return image.at[rows].add(values * xp.take(vector, columns), mode="promise_in_bounds")


@record
class Layout:
    """Where each entry of a pattern goes in a `Padded` matrix."""

    # In place of each value, this holds the index of that entry in the pattern. Padding has the
    # index one past the end, where `fill` appends a zero.
    places: Padded

    def fill(self, values: Vector) -> Padded:
        """Return the matrix that has these values, which are in the order of the pattern."""
        values = jnp.append(values, jnp.zeros(1, values.dtype))
        entries, rows, columns = self.places.rest
        overflow = (xp.take(values, entries), jnp.asarray(rows), jnp.asarray(columns))
        return Padded(
            values=xp.take(values, self.places.values),
            columns=jnp.asarray(self.places.columns),
            rest=overflow,
        )


def lay_out(pattern: Pattern) -> Layout:
    """Return the layout of the width at which a product is cheapest."""
    height = pattern.shape[0]
    by_row = pattern.numbered()
    lengths = np.diff(by_row.indptr)
    # Slot k costs a gather in every row, and spares a scatter in each row of more than k entries.
    longer_rows = height - np.cumsum(np.bincount(lengths))
    width = int(np.sum(_SCATTER_COST * longer_rows > height))

    # These have one element for each entry, row by row.
    rows = np.repeat(np.arange(height, dtype=np.int32), lengths)
    slots = np.arange(rows.size) - by_row.indptr[rows]
    entries = by_row.data - 1
    fits = slots < width

    padded_entries = np.full((width, height), rows.size, np.int32)
    padded_columns = np.full((width, height), 0, np.int32)
    filled = (slots[fits], rows[fits])
    padded_entries[filled] = entries[fits]
    padded_columns[filled] = by_row.indices[fits]
    overflow = (
        entries[~fits].astype(np.int32),
        rows[~fits].astype(np.int32),
        by_row.indices[~fits].astype(np.int32),
    )
    return Layout(Padded(values=padded_entries, columns=padded_columns, rest=overflow))


def layouts_with_transpose(pattern: Pattern) -> tuple[Layout, Layout]:
    """Return the layouts of a matrix and of its transpose."""
    return lay_out(pattern), lay_out(Pattern(pattern.columns, pattern.rows, pattern.shape[::-1]))
