"""Columns that are small principal submatrices of a PSD block, as a finite element's are.

One of order k has k(k + 1)/2 entries, so a pair of them costs k⁴ entry by entry, and k² here.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.packing import ROOT_TWO
from hyperjax._platform.loops import repeat


class Minors(NamedTuple):
    """For each block."""

    supports: Array  # (k, columns): the block's rows that each column touches
    corners: Array  # (entries, columns): where each entry lies in its k × k matrix


def minor_gram(supports: Array, corners: Array, values: Array, W: Array) -> Array:
    """trace(Vᵢ W Vⱼ W), where Vᵢ has the packed entries values[:, i]."""
    k, width = supports.shape
    places = corners * width + xp.arange(width, W)
    upper = xp.sum_by(values.ravel(), places.ravel(), k * k * width).reshape(k, k, width)
    matrices = (upper + upper.swapaxes(0, 1)) * np.where(np.eye(k), 0.5, 1 / ROOT_TWO)[..., None]
    products = matrices.transpose(2, 0, 1) @ xp.take(W, supports.T)
    products, pairs = xp.contiguous(products.transpose(1, 2, 0)), np.transpose(np.triu_indices(k))

    def add(turn: Array, total: Array) -> Array:
        a, b = xp.take(pairs, turn)
        first, second = (
            xp.take(xp.take(products, i), xp.take(supports, j)) for i, j in ((a, b), (b, a))
        )
        return total + xp.where(a == b, 0.5, 1) * first * second.T

    half = repeat(len(pairs), add, xp.full((width, width), 0, W))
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
