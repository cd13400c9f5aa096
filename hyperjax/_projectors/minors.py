"""Columns that are small principal submatrices of a PSD block, as a finite element's are.

One of order k has k(k + 1)/2 entries, so a pair of them costs k⁴ entry by entry, and k² here.
"""

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, record
from hyperjax._backend.sparse import take
from hyperjax._blocks.packing import ROOT_TWO


@record
class Minors:
    supports: Array  # (k, columns): the block's rows that each column touches
    corners: Array  # (entries, columns): where each entry lies in its k × k matrix

    def gram(self, values: Array, W: Array) -> Array:
        """trace(Vᵢ W Vⱼ W), where Vᵢ has the packed entries values[:, i]."""
        supports, (k, width) = jnp.asarray(self.supports), self.supports.shape
        upper = jnp.zeros((k * k, width), W.dtype).at[self.corners, jnp.arange(width)].add(values)
        upper = upper.reshape(k, k, width)
        weights = jnp.where(jnp.eye(k, dtype=bool), 0.5, 1 / ROOT_TWO)[..., None]
        rows = take(W, supports)
        products = jnp.einsum("abi,bin->ani", (upper + upper.swapaxes(0, 1)) * weights, rows)

        def add(total: Array, corner: Array) -> tuple[Array, None]:
            a, b = corner
            first, second = take(products[a], supports[b]), take(products[b], supports[a])
            return total + jnp.where(a == b, 0.5, 1) * first * second.T, None

        corners = np.stack(np.triu_indices(k), axis=1).astype(np.int32)
        half = jax.lax.scan(add, jnp.zeros((width, width), W.dtype), corners)[0]
        return half + half.T


def touched_rows(column: Array, position: Array, order: int) -> tuple[Array, Array, Array]:
    """For packed entries: their two rows, those rows' ranks in the column, and each column's k."""
    rows = np.stack(np.triu_indices(order))[:, position]
    keys, key = np.unique(column * order + rows, return_inverse=True)
    sizes = np.bincount(keys // order)
    return rows, key.reshape(rows.shape) - (np.cumsum(sizes) - sizes)[column], sizes


def plan_minors(rows: Array, ranks: Array, places: Array, shape: tuple[int, ...]) -> Minors:
    """`places` are the entries' own in an array of `shape`: (blocks, entries, columns)."""
    k = int(ranks.max()) + 1
    supports, corners = np.zeros((shape[0], k, shape[2]), np.int32), np.zeros(shape, np.int32)
    supports[places[0], ranks, places[2]] = rows
    corners[places] = ranks[0] * k + ranks[1]
    return Minors(supports, corners)
