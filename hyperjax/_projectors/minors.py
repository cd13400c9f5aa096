"""The Gram matrix of columns that are small principal submatrices of a PSD block.

A finite element's columns are like that. In a PSD block, column i of V is a packed symmetric matrix
Vᵢ, and H maps it to W Vᵢ W. Its *support* is the k rows of the block in which it has entries, and
its *minor* is the k × k matrix on those. A minor has k(k + 1)/2 entries, so a pair of columns costs
k⁴ entry by entry, and k² here. All minors are padded with zeros to one k.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Indices, Matrix, Scalar
from hyperjax._cones.packing import ROOT_TWO
from hyperjax._platform.loops import repeat


class Minors(NamedTuple):
    supports: Indices  # (blocks, k, columns)
    entry_places: Indices  # (blocks, entries, columns): row·k + column of each entry in its minor


def minor_gram(supports: Indices, entry_places: Indices, values: Matrix, W: Matrix) -> Matrix:
    """Return the matrix of trace(Vᵢ W Vⱼ W) for one block, where Vᵢ has the entries values[:, i].

    Let Tᵢ be the k rows of Vᵢ W that are not zero, and sᵢ the support. The trace is the sum over
    all a and b of Tᵢ[a, sⱼ[b]] · Tⱼ[b, sᵢ[a]]. The term of (b, a) is the transpose in i and j of
    the term of (a, b), so only a ≤ b is computed.
    """
    k, width = supports.shape
    places = entry_places * width + xp.arange(width, W)
    upper = xp.sum_by(values.ravel(), places.ravel(), k * k * width).reshape(k, k, width)
    # The sum doubles the diagonal, and packing has multiplied the other entries by √2.
    minors = (upper + upper.swapaxes(0, 1)) * np.where(np.eye(k), 0.5, 1 / ROOT_TWO)[..., None]
    T = minors.transpose(2, 0, 1) @ xp.take(W, supports.T)
    T = xp.contiguous(T.transpose(1, 2, 0))  # (k, the block's order, columns), for gathering rows
    pairs = np.transpose(np.triu_indices(k))

    def add_pair(turn: Scalar, total: Matrix) -> Matrix:
        a, b = xp.take(pairs, turn)
        first = xp.take(xp.take(T, a), xp.take(supports, b))
        second = xp.take(xp.take(T, b), xp.take(supports, a))
        return total + xp.where(a == b, 0.5, 1) * first * second.T

    half = repeat(len(pairs), add_pair, xp.full((width, width), 0, W))
    return half + half.T


def touched_rows(column: Indices, position: Indices, order: int) -> tuple[Indices, ...]:
    """Find the minors of some columns, given each entry's column and its packed position.

    Return each entry's row and column in the block, of shape (2, entries); the same within its
    minor; and each column's k. `order` is the block's.
    """
    block_rows = np.stack(np.triu_indices(order))[:, position]
    # The distinct keys are all the columns' supports, one after another.
    keys, key_index = np.unique(column * order + block_rows, return_inverse=True)
    support_sizes = np.bincount(keys // order)
    support_starts = np.cumsum(support_sizes) - support_sizes
    minor_rows = key_index.reshape(block_rows.shape) - support_starts[column]
    return block_rows, minor_rows, support_sizes


def plan_minors(
    block_rows: Indices, minor_rows: Indices, places: tuple[Indices, ...], shape: tuple[int, ...]
) -> Minors:
    """Lay out the first two results of `touched_rows` for `minor_gram`.

    `places` are where the entries' values go in an array of `shape`: (blocks, entries, columns).
    """
    block_count, _, width = shape
    blocks, _, columns = places
    k = int(minor_rows.max()) + 1
    supports = np.zeros((block_count, k, width), np.int32)
    supports[blocks, minor_rows, columns] = block_rows
    entry_places = np.zeros(shape, np.int32)
    entry_places[places] = minor_rows[0] * k + minor_rows[1]
    return Minors(supports, entry_places)
