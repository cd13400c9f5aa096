"""The order in which to eliminate the sparse part of a symmetric matrix, from its pattern.

A *level* is a set of pivots with few neighbours, of which no two are neighbours. They go at once,
by a few gathers. The last level is *dense*: multipliers with any number of neighbours, which go by
one matrix product. What that leaves is the *core*, which is factored densely.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._linalg.layouts import both_ways
from hyperjax._linalg.operators import Entries
from hyperjax._linalg.sparse import Pattern, ranges

# A pivot fills in the square of its degree, and each level adds to the program's length.
_MOST_NEIGHBOURS, _MOST_LEVELS = 12, 8
# A level must take this share of the nodes. A core of this order costs less than another level.
_LEAST_SHARE, _SMALL_CORE = 0.1, 100


class PivotLevel(NamedTuple):
    """Entries are known by their *slots*. That of a diagonal entry is its node's number."""

    pivots: Array
    beside: Entries  # the slots of their entries, with a row for each later node
    left: Array  # the places of the two entries of each term of the update
    right: Array
    targets: Array  # its slot


class Ordering(NamedTuple):
    order: Array  # the nodes: level by level, the dense level's, and then the core's
    places: Array  # its inverse
    levels: tuple[PivotLevel, ...]
    dense: Array  # the dense level's slots beside the core; one past the last stands for zero
    core: tuple[Array, Array, Array]  # its slots off the diagonal, with their rows and columns


class _Graph:
    """The entries above the diagonal that are still to go, each with its slot."""

    def __init__(self, count: int) -> None:
        self.count = self.used = count
        self.keys, self.slots = np.zeros((2, 0), np.int64)

    def ends(self) -> tuple[Array, Array]:
        return np.divmod(self.keys, self.count)

    def add(self, rows: Array, columns: Array) -> Array:
        """The slots of these entries, which get one if they have none."""
        apart, slots = np.flatnonzero(rows != columns), rows.astype(np.int64)
        low, high = (f(rows[apart], columns[apart]) for f in (np.minimum, np.maximum))
        wanted = np.concatenate([self.keys, low.astype(np.int64) * self.count + high])
        keys, where = np.unique(wanted, return_inverse=True)
        known = np.full(keys.size, -1)
        known[where[: self.keys.size]] = self.slots
        fresh = np.flatnonzero(known < 0)
        known[fresh] = self.used + np.arange(fresh.size)
        slots[apart] = known[where[self.keys.size :]]
        self.keys, self.slots, self.used = keys, known, self.used + fresh.size
        return slots

    def independent(self, ready: Array) -> Array:
        """Luby's rounds, in which a node of lower degree wins."""
        first, second = self.ends()
        degrees = sum(np.bincount(end, minlength=self.count) for end in (first, second))
        free, chosen = ready & (degrees <= _MOST_NEIGHBOURS), np.zeros(self.count, bool)
        ranks = degrees + np.random.default_rng(0).random(self.count)
        while free.any():
            rivals = free[first] & free[second]
            first, second, winners = first[rivals], second[rivals], free.copy()
            winners[np.where(ranks[first] < ranks[second], second, first)] = False
            chosen |= winners
            free &= ~winners
            free[first[winners[second]]] = free[second[winners[first]]] = False
        return chosen

    def remove(self, chosen: Array) -> tuple[Array, Array, Array]:
        """The entries beside these nodes, by pivot: their pivots, their other ends, their slots."""
        first, second = self.ends()
        gone, turned = chosen[first] | chosen[second], chosen[second]
        pivots, others = np.where(turned, second, first), np.where(turned, first, second)
        order = np.flatnonzero(gone)[np.argsort(pivots[gone], kind="stable")]
        found = pivots[order], others[order], self.slots[order]
        self.keys, self.slots = self.keys[~gone], self.slots[~gone]
        return found


def pairs_within(groups: Array) -> tuple[Array, Array]:
    """The places i ≤ j that are in one run of the sorted `groups`."""
    every = np.arange(groups.size)
    counts = np.cumsum(np.bincount(groups))[groups] - every
    return np.repeat(every, counts), ranges(every, counts)


def _narrow(*arrays: Array) -> tuple[Array, ...]:
    return tuple(array.astype(np.int32) for array in arrays)


def order_pivots(
    rows: Array, columns: Array, ready: Array, pinned: Array, unknowns: int, for_xla: bool
) -> tuple[Ordering, Array, int]:
    """For a matrix that is the sum of terms at these places of one triangle.

    Also each term's slot, and the number of slots. A node is `ready` if its diagonal is not zero,
    and becomes so when a neighbour goes. `pinned` nodes stay, and come first in the core. The nodes
    after the `unknowns` are multipliers.
    """
    graph, ready, left_over = _Graph(ready.size), ready.copy(), ~pinned
    slots = graph.add(rows, columns)
    found: list[tuple[Array, ...]] = []
    while len(found) < _MOST_LEVELS and (count := left_over.sum()):
        chosen = graph.independent(ready & left_over)
        if chosen.sum() < (count if count <= _SMALL_CORE and found else _LEAST_SHARE * count):
            break
        pivots, others, entries = graph.remove(chosen)
        left, right = pairs_within(pivots)
        targets = graph.add(others[left], others[right])
        found.append((np.flatnonzero(chosen), pivots, others, entries, left, right, targets))
        ready[others], left_over[chosen] = True, False
    wide, (first, second) = ready & left_over & (np.arange(ready.size) >= unknowns), graph.ends()
    wide[second[wide[first] & wide[second]]] = False
    last = map(np.flatnonzero, (wide, pinned, left_over & ~wide))
    order = np.concatenate([*(level[0] for level in found), *last])
    places, levels, start = np.empty_like(order), [], 0
    places[order] = np.arange(order.size)
    for nodes, pivots, others, entries, *update in found:
        end = start + nodes.size
        own = Pattern(places[others] - end, places[pivots] - start, (order.size - end, nodes.size))
        (narrow,) = _narrow(entries)
        beside = Entries(
            narrow, own.rows, own.columns, own.shape, both_ways(own) if for_xla else None
        )
        levels.append(PivotLevel(*_narrow(nodes), beside, *_narrow(*update)))  # type: ignore[call-arg]
        start = end
    (pivots, others, entries), end = graph.remove(wide), start + wide.sum()
    dense = np.full((wide.sum(), order.size - end), graph.used, np.int32)
    dense[places[pivots] - start, places[others] - end] = entries
    core = _narrow(graph.slots, *(places[each] - end for each in graph.ends()))
    ordering = Ordering(*_narrow(order, places), tuple(levels), dense, core)  # type: ignore[call-arg]
    return ordering, slots.astype(np.int32), graph.used
