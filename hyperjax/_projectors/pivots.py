"""The order in which to eliminate the sparse part of a symmetric matrix, from its pattern.

A *node* is a row and column of the matrix, and two nodes are *neighbours* if they share an entry.
A *level* is a set of pivots with few neighbours, of which no two are neighbours. They go at once,
by a few gathers. The last level is *dense*: multipliers with any number of neighbours, which go by
one matrix product. What that leaves is the *core*, which is factored densely.

The matrix's values will lie in one flat vector, where each entry of one triangle has a *slot*. That
of a diagonal entry is its node's number. `elimination.py` does the arithmetic.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays.trees import Indices, Mask
from hyperjax._linalg.layouts import layouts_with_transpose
from hyperjax._linalg.operators import Entries
from hyperjax._linalg.sparse import Pattern, ranges

# A pivot of a sparse level has at most this many neighbours, since it fills in the square of that.
_MOST_NEIGHBOURS = 12
# There are at most this many sparse levels, since each adds to the program's length.
_MOST_LEVELS = 8
# A level must take this share of the nodes that are left, to be worth that length.
_LEAST_SHARE = 0.1
# A core of this order costs less than another level, unless that level leaves no core at all.
_SMALL_CORE = 100


class PivotLevel(NamedTuple):
    """One sparse level. Each pair of entries below one pivot gives a term of the update."""

    pivots: Indices  # their nodes, which are also their slots
    below: Entries  # with a row for each later node, and a column for each pivot; values are slots
    left: Indices  # for each term, the places of its two entries in `below`
    right: Indices
    targets: Indices  # the slot that each term changes


class Ordering(NamedTuple):
    order: Indices  # the nodes: level by level, the dense level's, and then the core's
    places: Indices  # each node's place in that order
    levels: tuple[PivotLevel, ...]  # the sparse ones
    # The slots between the dense level and the core, of shape (its pivots, the core's order). One
    # past the last slot stands for a zero.
    dense: Indices
    # The core's entries off the diagonal: their slots, and their rows and columns in the core.
    core_entries: tuple[Indices, Indices, Indices]


class _PivotEntries(NamedTuple):
    """The entries between some pivots and their neighbours, sorted by pivot."""

    pivots: Indices
    neighbours: Indices
    slots: Indices


class _ChosenLevel(NamedTuple):
    """A `PivotLevel` while the later nodes' places are not yet known."""

    nodes: Indices
    entries: _PivotEntries
    left: Indices
    right: Indices
    targets: Indices


class _EliminationGraph:
    """The entries above the diagonal that are not yet eliminated, each with its slot."""

    def __init__(self, node_count: int) -> None:
        self.node_count = node_count
        self.slot_count = node_count  # so far only the diagonal has slots
        self.keys = np.zeros(0, np.int64)  # row·node_count + column of each entry, sorted
        self.slots = np.zeros(0, np.int64)

    def ends(self) -> tuple[Indices, Indices]:
        """Return the lower and the higher node of each entry."""
        return np.divmod(self.keys, self.node_count)

    def add(self, rows: Indices, columns: Indices) -> Indices:
        """Return the slots of these entries, of either triangle. A new entry gets a new slot."""
        off_diagonal = np.flatnonzero(rows != columns)
        low = np.minimum(rows[off_diagonal], columns[off_diagonal])
        high = np.maximum(rows[off_diagonal], columns[off_diagonal])
        old_count = self.keys.size
        old_and_new = np.concatenate([self.keys, low.astype(np.int64) * self.node_count + high])
        self.keys, key_index = np.unique(old_and_new, return_inverse=True)

        slot_of_key = np.full(self.keys.size, -1)
        slot_of_key[key_index[:old_count]] = self.slots
        new_keys = np.flatnonzero(slot_of_key < 0)
        slot_of_key[new_keys] = self.slot_count + np.arange(new_keys.size)
        self.slots = slot_of_key
        self.slot_count += new_keys.size

        slots = rows.astype(np.int64)  # which is right on the diagonal
        slots[off_diagonal] = slot_of_key[key_index[old_count:]]
        return slots

    def independent_set(self, eligible: Mask) -> Mask:
        """Return eligible nodes with few neighbours, of which no two are neighbours.

        This is Luby's method. In each round a node wins if its degree is below that of all its
        undecided neighbours, which are then ruled out. Chance breaks ties, with a fixed seed.
        """
        first, second = self.ends()
        degrees = sum(np.bincount(end, minlength=self.node_count) for end in (first, second))
        undecided = eligible & (degrees <= _MOST_NEIGHBOURS)
        chosen = np.zeros(self.node_count, bool)
        ranks = degrees + np.random.default_rng(0).random(self.node_count)
        while undecided.any():
            is_contested = undecided[first] & undecided[second]
            first, second = first[is_contested], second[is_contested]
            winners = undecided.copy()
            winners[np.where(ranks[first] < ranks[second], second, first)] = False
            chosen |= winners
            undecided &= ~winners
            undecided[first[winners[second]]] = False
            undecided[second[winners[first]]] = False
        return chosen

    def remove(self, is_pivot: Mask) -> _PivotEntries:
        """Take out the entries of these nodes, of which no two are neighbours, and return them."""
        first, second = self.ends()
        is_removed = is_pivot[first] | is_pivot[second]
        second_is_pivot = is_pivot[second]
        pivots = np.where(second_is_pivot, second, first)
        neighbours = np.where(second_is_pivot, first, second)
        by_pivot = np.flatnonzero(is_removed)[np.argsort(pivots[is_removed], kind="stable")]
        removed = _PivotEntries(pivots[by_pivot], neighbours[by_pivot], self.slots[by_pivot])
        self.keys = self.keys[~is_removed]
        self.slots = self.slots[~is_removed]
        return removed


def pairs_within(groups: Indices) -> tuple[Indices, Indices]:
    """Return all pairs of places i ≤ j with groups[i] = groups[j]. `groups` must be sorted."""
    places = np.arange(groups.size)
    partner_counts = np.cumsum(np.bincount(groups))[groups] - places
    return np.repeat(places, partner_counts), ranges(places, partner_counts)


def order_pivots(
    rows: Indices,
    columns: Indices,
    has_diagonal: Mask,
    is_pinned: Mask,
    unknown_count: int,
    for_xla: bool,
) -> tuple[Ordering, Indices, int]:
    """Order a matrix that is the sum of terms at these places, each of which is in one triangle.

    Return the ordering, each term's slot, and the number of slots. A node can be a pivot only if
    its diagonal is not zero: it `has_diagonal`, or has got one from a neighbour's elimination.
    Pinned nodes stay, and come first in the core. The nodes after the unknowns are multipliers.
    """
    node_count = has_diagonal.size
    graph = _EliminationGraph(node_count)
    term_slots = graph.add(rows, columns)
    has_diagonal = has_diagonal.copy()
    is_left = ~is_pinned  # the nodes that may still be eliminated
    chosen_levels = _choose_sparse_levels(graph, has_diagonal, is_left)

    # The dense level takes the multipliers that are left, but only the first of two neighbours.
    in_dense_level = has_diagonal & is_left & (np.arange(node_count) >= unknown_count)
    first, second = graph.ends()
    in_dense_level[second[in_dense_level[first] & in_dense_level[second]]] = False

    order = np.concatenate(
        [
            *(level.nodes for level in chosen_levels),
            np.flatnonzero(in_dense_level),
            np.flatnonzero(is_pinned),
            np.flatnonzero(is_left & ~in_dense_level),
        ]
    )
    places = np.empty_like(order)
    places[order] = np.arange(order.size)

    levels = []
    start = 0
    for level in chosen_levels:
        levels.append(_placed_level(level, places, start, for_xla))
        start += level.nodes.size

    dense_count = in_dense_level.sum()
    core_start = start + dense_count
    entries = graph.remove(in_dense_level)
    dense = np.full((dense_count, order.size - core_start), graph.slot_count, np.int32)
    dense[places[entries.pivots] - start, places[entries.neighbours] - core_start] = entries.slots
    core_rows, core_columns = ((places[end] - core_start).astype(np.int32) for end in graph.ends())
    ordering = Ordering(
        order=order.astype(np.int32),
        places=places.astype(np.int32),
        levels=tuple(levels),
        dense=dense,
        core_entries=(graph.slots.astype(np.int32), core_rows, core_columns),
    )
    return ordering, term_slots.astype(np.int32), graph.slot_count


def _choose_sparse_levels(
    graph: _EliminationGraph, has_diagonal: Mask, is_left: Mask
) -> list[_ChosenLevel]:
    """Eliminate levels for as long as they are worth it. This updates all three arguments."""
    levels: list[_ChosenLevel] = []
    while len(levels) < _MOST_LEVELS and is_left.any():
        left_count = is_left.sum()
        is_pivot = graph.independent_set(has_diagonal & is_left)
        must_take_all = levels and left_count <= _SMALL_CORE
        if is_pivot.sum() < (left_count if must_take_all else _LEAST_SHARE * left_count):
            break
        entries = graph.remove(is_pivot)
        # The neighbours of each pivot become neighbours of each other, which is the fill.
        left, right = pairs_within(entries.pivots)
        targets = graph.add(entries.neighbours[left], entries.neighbours[right])
        nodes = np.flatnonzero(is_pivot)
        levels.append(_ChosenLevel(nodes, entries, left=left, right=right, targets=targets))
        has_diagonal[entries.neighbours] = True
        is_left[is_pivot] = False
    return levels


def _placed_level(level: _ChosenLevel, places: Indices, start: int, for_xla: bool) -> PivotLevel:
    """Return the level whose pivots have the places from `start` on, with its entries by place."""
    end = start + level.nodes.size
    rows = places[level.entries.neighbours] - end
    columns = places[level.entries.pivots] - start
    pattern = Pattern(rows, columns, (places.size - end, level.nodes.size))
    below = Entries(
        values=level.entries.slots.astype(np.int32),
        rows=pattern.rows,
        columns=pattern.columns,
        shape=pattern.shape,
        layouts=layouts_with_transpose(pattern) if for_xla else None,
    )
    return PivotLevel(
        pivots=level.nodes.astype(np.int32),
        below=below,
        left=level.left.astype(np.int32),
        right=level.right.astype(np.int32),
        targets=level.targets.astype(np.int32),
    )
