"""What a sparse factor would cost, found in a small share of that time.

QDLDL tells its fill only by factoring. So this is minimum degree on the quotient graph, with many
pivots in each round. That graph is a set of cliques, at first the edges, and never grows.
The estimate is exact for a factor with one dense corner, and on a mesh up to 20 times too high.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Array
from hyperjax._linalg.sparse import Pattern

# Fewer multiplications than these are not worth knowing.
_NEGLIGIBLE = 1e8
# With fewer entries a solve seldom takes as long as the import and the search below.
_FEWEST_ENTRIES = 20_000
# A node goes with the others of its largest clique if that holds this share of its neighbours.
_AT_HOME = 0.9
# So many nodes can go last at a negligible cost; and after so many rounds the rest counts as dense.
_HUBS, _MOST_ROUNDS = 400, 100


class Fill(NamedTuple):
    entries: float
    multiplications: float


def _of_fronts(pivots: Array, borders: Array) -> Array:
    fronts = pivots + (borders := borders.astype(float))
    return np.array([np.sum(fronts**k - borders**k) / k for k in (2, 3)])


def _widest_front(graph: scipy.sparse.csr_array) -> float:
    """In the order of Cuthill and McKee, which is found at once. The hubs are left out."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    kept = np.sort(np.argpartition(np.diff(graph.indptr), -_HUBS)[:-_HUBS])
    graph = graph[kept][:, kept]
    places = np.empty(count := graph.shape[0], np.int32)
    places[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(count)
    first = np.minimum.reduceat(places.take(graph.indices), graph.indptr[:-1])
    return float(np.cumsum(np.bincount(first, minlength=count) - 1).max())


def _graph(A: Pattern, G: Pattern, P: Pattern) -> scipy.sparse.csr_array:
    """With a node for each variable, and for each row that has two entries or more."""
    n, rows, columns = (
        A.shape[1],
        np.append(A.rows, A.shape[0] + G.rows),
        np.append(A.columns, G.columns),
    )
    joins = np.bincount(rows, minlength=1)[rows] > 1
    rows = np.append(P.rows, n + _renumbered(rows[joins]))
    columns, count = np.append(P.columns, columns[joins]), max(n, rows.max(initial=0) + 1)
    half = scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (count, count))
    return half + half.T + scipy.sparse.eye_array(count, dtype=bool)


@functools.lru_cache(maxsize=4)
def estimate_fill(A: Pattern, G: Pattern, P: Pattern) -> Fill:
    """Of the saddle-point system in a diagonal metric. It is zero where it would be negligible."""
    if A.rows.size + G.rows.size + P.rows.size < _FEWEST_ENTRIES:
        return Fill(0.0, 0.0)
    graph = _graph(A, G, P)
    if graph.shape[0] < 2 * _HUBS or _widest_front(graph) < 2 * _HUBS:
        return Fill(0.0, 0.0)
    rows, indices = graph.tocoo().coords
    nodes = np.stack([rows, indices], axis=1)[rows < indices].ravel().astype(int)
    cliques, total, random = np.arange(nodes.size) // 2, np.zeros(2), np.random.default_rng(0)
    for turn in range(_MOST_ROUNDS + 1):
        nodes, cliques = _renumbered(nodes), _renumbered(cliques)
        sizes, count = np.bincount(cliques), nodes.max(initial=-1) + 1
        if count**3 < _NEGLIGIBLE or 3 * sizes.max() > 2 * count or turn == _MOST_ROUNDS:
            break
        leaders = _pivots(nodes, cliques, sizes, random)
        # Each leader's cliques become one, without its pivots.
        going, merged = leaders.take(nodes), np.arange(count, count + sizes.size)
        merged[cliques[going >= 0]] = going[going >= 0]
        cliques, nodes = merged.take(cliques[going < 0]), nodes[going < 0]
        keys = np.sort(cliques[fresh := cliques < count] * count + nodes[fresh])
        joined, members = np.divmod(keys[np.diff(keys, prepend=-1) > 0], count)
        total += _of_fronts(
            *(np.bincount(v, minlength=count) for v in (leaders[leaders >= 0], joined))
        )
        cliques, nodes = np.append(cliques[~fresh], joined), np.append(nodes[~fresh], members)
    return Fill(*total + _of_fronts(count, np.zeros(1)))


def _renumbered(labels: Array) -> Array:
    return (np.cumsum(np.bincount(labels) > 0) - 1).take(labels)


def _pivots(nodes: Array, cliques: Array, sizes: Array, random: np.random.Generator) -> Array:
    """For each node the leader that it goes with, or −1. No clique meets two leaders' groups."""
    degrees = np.bincount(nodes, sizes.take(cliques) - 1).astype(int)
    count, home = degrees.size, np.zeros(degrees.size, int)
    np.maximum.at(home, nodes, (sizes * sizes.size + np.arange(sizes.size)).take(cliques))
    room, home = np.divmod(home, sizes.size)
    labels = random.permutation(count)
    first, settled = np.full(sizes.size, count), room - 1 >= _AT_HOME * degrees
    np.minimum.at(first, home[settled], labels[settled])
    ranks = np.where(settled, room // 2 * count + first.take(home), degrees * count + labels)
    least, own = np.full(sizes.size, np.iinfo(int).max), ranks.take(nodes)
    np.minimum.at(least, cliques, own)
    beaten = np.bincount(nodes[own > least.take(cliques)], minlength=count) > 0
    return np.where(beaten, -1, ranks % count)
