"""Estimate what a sparse factor would cost, in a small share of the time that it would take.

QDLDL tells its fill only by factoring. So this simulates the minimum degree ordering, with many
pivots in each round. It works on the *quotient graph*, which is a set of cliques: at first the
edges. Eliminating a node merges all cliques that hold it into one, so that graph never grows.
The estimate is exact for a factor with one dense corner, and on a mesh up to 20 times too high.

A *front* is the dense matrix of some pivots and their neighbours, which are its *border*.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Indices, Vector
from hyperjax._linalg.sparse import Pattern

# Fewer multiplications than these are not worth knowing.
_NEGLIGIBLE_WORK = 1e8
# With fewer entries a solve seldom takes as long as the import and the search below.
_FEWEST_ENTRIES = 20_000
# A node goes with the others of its largest clique if that holds this share of its neighbours.
_CLIQUE_SHARE = 0.9
# This many nodes of the highest degree, the *hubs*, can go last at a negligible cost.
_HUBS = 400
# After this many rounds, the nodes that are left count as one dense matrix.
_MOST_ROUNDS = 100


class Fill(NamedTuple):
    entries: float  # of the factor
    multiplications: float  # to compute it


@functools.lru_cache(maxsize=4)
def estimate_fill(A: Pattern, G: Pattern, P: Pattern) -> Fill:
    """Return the fill of the saddle-point system in a diagonal metric, or 0 if it is negligible."""
    if A.rows.size + G.rows.size + P.rows.size < _FEWEST_ENTRIES:
        return Fill(0.0, 0.0)
    graph = _adjacency(A, G, P)
    if graph.shape[0] < 2 * _HUBS or _widest_front(graph) < 2 * _HUBS:
        return Fill(0.0, 0.0)

    # The quotient graph is a list of memberships: nodes[k] belongs to cliques[k].
    rows, columns = graph.tocoo().coords
    nodes = np.stack([rows, columns], axis=1)[rows < columns].ravel().astype(int)
    cliques = np.arange(nodes.size) // 2
    total = np.zeros(2)  # the two fields of `Fill`
    random = np.random.default_rng(0)
    for turn in range(_MOST_ROUNDS + 1):
        nodes = _renumbered(nodes)
        cliques = _renumbered(cliques)
        clique_sizes = np.bincount(cliques)
        node_count = nodes.max(initial=-1) + 1
        if (
            node_count**3 < _NEGLIGIBLE_WORK
            or 3 * clique_sizes.max() > 2 * node_count  # what is left is nearly dense
            or turn == _MOST_ROUNDS
        ):
            break
        groups = _pivot_groups(nodes, cliques, clique_sizes, random)
        nodes, cliques, cost = _eliminate(nodes, cliques, clique_sizes.size, groups)
        total += cost
    entries, multiplications = total + _cost_of_fronts(node_count, np.zeros(1))
    return Fill(entries, multiplications)


def _adjacency(A: Pattern, G: Pattern, P: Pattern) -> scipy.sparse.csr_array:
    """Return the graph with a node for each variable, and for each row of two entries or more."""
    p, n = A.shape
    rows = np.append(A.rows, p + G.rows)
    columns = np.append(A.columns, G.columns)
    in_long_row = np.bincount(rows, minlength=1)[rows] > 1
    rows = np.append(P.rows, n + _renumbered(rows[in_long_row]))
    columns = np.append(P.columns, columns[in_long_row])
    order = max(n, rows.max(initial=0) + 1)
    half = scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (order, order))
    return half + half.T + scipy.sparse.eye_array(order, dtype=bool)


def _widest_front(graph: scipy.sparse.csr_array) -> float:
    """Return the largest border in the reverse Cuthill–McKee order, with the hubs left out.

    That order is found at once. If even its fronts are narrow, the fill needs no closer look.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    kept = np.sort(np.argpartition(np.diff(graph.indptr), -_HUBS)[:-_HUBS])
    graph = graph[kept][:, kept]
    order = graph.shape[0]
    places = np.empty(order, np.int32)
    places[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(order)
    # A node joins the front when its first neighbour goes, and one node leaves at each step.
    joins_at = np.minimum.reduceat(places.take(graph.indices), graph.indptr[:-1])
    return float(np.cumsum(np.bincount(joins_at, minlength=order) - 1).max())


def _pivot_groups(
    nodes: Indices, cliques: Indices, clique_sizes: Indices, random: np.random.Generator
) -> Indices:
    """Choose this round's pivots. Return for each node the label of its group, or −1 if it stays.

    A node's *home* is its largest clique. The nodes that have nearly all their neighbours at home
    are *settled*, and those of one home make one group. Any other node is a group alone. A node is
    a pivot if none of its cliques holds a node of lower rank, so no clique meets two groups.
    """
    clique_count = clique_sizes.size
    # A neighbour is counted once for each clique that it shares, so this is an upper bound.
    degrees = np.bincount(nodes, clique_sizes.take(cliques) - 1).astype(int)
    node_count = degrees.size

    # Two integers are packed into one, here and in the ranks, so that one comparison orders both.
    home_keys = np.zeros(node_count, int)
    clique_keys = clique_sizes * clique_count + np.arange(clique_count)
    np.maximum.at(home_keys, nodes, clique_keys.take(cliques))
    home_sizes, homes = np.divmod(home_keys, clique_count)
    is_settled = home_sizes - 1 >= _CLIQUE_SHARE * degrees

    labels = random.permutation(node_count)
    label_of_home = np.full(clique_count, node_count)  # the least of its settled nodes' labels
    np.minimum.at(label_of_home, homes[is_settled], labels[is_settled])
    # A rank is a degree, with the group's label to break ties. As a settled group goes, its degrees
    # fall from the home's size towards 0, so it counts with half of that size.
    ranks = np.where(
        is_settled,
        home_sizes // 2 * node_count + label_of_home.take(homes),
        degrees * node_count + labels,
    )
    member_ranks = ranks.take(nodes)
    least_in_clique = np.full(clique_count, np.iinfo(int).max)
    np.minimum.at(least_in_clique, cliques, member_ranks)
    losers = nodes[member_ranks > least_in_clique.take(cliques)]
    stays = np.bincount(losers, minlength=node_count) > 0
    return np.where(stays, -1, ranks % node_count)


def _eliminate(
    nodes: Indices, cliques: Indices, clique_count: int, groups: Indices
) -> tuple[Indices, Indices, Vector]:
    """Return the memberships after the groups of pivots have gone, and the cost of their fronts.

    All cliques that a group meets become one, without its pivots. That is its front's border.
    """
    node_count = groups.size
    member_groups = groups.take(nodes)
    is_pivot = member_groups >= 0
    # A merged clique takes its group's label, which is below `node_count`. The others move above.
    new_number = np.arange(node_count, node_count + clique_count)
    new_number[cliques[is_pivot]] = member_groups[is_pivot]
    cliques = new_number.take(cliques[~is_pivot])
    nodes = nodes[~is_pivot]

    # A node may have been in several of the cliques that merge, and must be listed once.
    is_merged = cliques < node_count
    keys = np.sort(cliques[is_merged] * node_count + nodes[is_merged])
    merged_cliques, merged_nodes = np.divmod(keys[np.diff(keys, prepend=-1) > 0], node_count)
    cost = _cost_of_fronts(
        pivot_counts=np.bincount(groups[groups >= 0], minlength=node_count),
        border_sizes=np.bincount(merged_cliques, minlength=node_count),
    )
    nodes = np.append(nodes[~is_merged], merged_nodes)
    cliques = np.append(cliques[~is_merged], merged_cliques)
    return nodes, cliques, cost


def _cost_of_fronts(pivot_counts: Vector, border_sizes: Vector) -> Vector:
    """Return the entries and the multiplications that it takes to eliminate the fronts' pivots.

    A whole dense matrix of order k takes k²/2 and k³/3, and the border's part of that is not done.
    """
    border_sizes = border_sizes.astype(float)
    orders = pivot_counts + border_sizes
    return np.array([np.sum(orders**power - border_sizes**power) / power for power in (2, 3)])


def _renumbered(labels: Indices) -> Indices:
    """Return the labels, numbered from 0 without gaps and in the same order."""
    return (np.cumsum(np.bincount(labels) > 0) - 1).take(labels)
