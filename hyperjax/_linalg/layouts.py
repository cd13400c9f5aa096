"""A sparse matrix as rows of one width, for a product that is taken many times.

XLA gathers about seven times as fast as it scatters. So each row is padded to a common width, and
only what long rows have beyond that is scattered.
"""

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._linalg.sparse import Pattern

_SCATTER = 7  # the cost of a scattered entry, in gathered ones
_MOST_UNROLLED = 8


@record
class Padded:
    values: Array  # of shape (width, rows), as are `columns`
    columns: Array
    rest: tuple[Array, Array, Array]  # values, rows and columns

    def __matmul__(self, vector: Array) -> Array:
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
    """A `Padded` with each value's place in the pattern. The padding's is one past the end."""

    places: Padded

    def fill(self, values: Array) -> Padded:
        own, values = self.places, jnp.append(values, jnp.zeros(1, values.dtype))
        rest = (xp.take(values, own.rest[0]), *map(jnp.asarray, own.rest[1:]))
        return Padded(xp.take(values, own.values), jnp.asarray(own.columns), rest)  # type: ignore[arg-type]


def lay_out(pattern: Pattern) -> Layout:
    by_row, height = pattern.numbered(), pattern.shape[0]
    lengths = np.diff(by_row.indptr)
    # One more column pays while it takes in enough entries.
    width = int(np.sum(_SCATTER * (height - np.cumsum(np.bincount(lengths))) > height))
    rows = np.repeat(np.arange(height, dtype=np.int32), lengths)
    ranks, numbers = np.arange(rows.size) - by_row.indptr[rows], by_row.data - 1
    places, columns = (np.full((width, height), v, np.int32) for v in (rows.size, 0))
    within = ranks < width
    spots = (ranks[within], rows[within])
    places[spots], columns[spots] = numbers[within], by_row.indices[within]
    rest = (numbers[~within], rows[~within], by_row.indices[~within])
    return Layout(Padded(places, columns, jax.tree.map(lambda v: v.astype(np.int32), rest)))


def both_ways(pattern: Pattern) -> tuple[Layout, Layout]:
    """For the matrix and for its transpose."""
    return lay_out(pattern), lay_out(Pattern(pattern.columns, pattern.rows, pattern.shape[::-1]))
