"""A tree of cliques that covers a sparse pattern, and the completion of a matrix known on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._linalg import dense

# How far a clique with a unit diagonal is kept from singular, so that rounding cannot make it so.
_MARGIN = 1e-11


class Clique(NamedTuple):
    """Parents come first, and all that a clique shares with earlier ones is in its parent."""

    nodes: Array  # sorted
    parent: int  # −1 for a root


def clique_tree(
    rows: Array, columns: Array, order: int, cost: Callable[[int], float], stack_cost: float
) -> list[Clique]:
    """For the edges above the diagonal. `cost` is that of a clique of an order.

    The cliques are the columns of a symbolic factor. One joins its parent where that costs less,
    and then orders are rounded up, since each order costs a stack.
    """
    edges = scipy.sparse.csc_array((-np.ones(rows.size), (rows, columns)), (order, order))
    dominant = edges + order * scipy.sparse.eye_array(order)
    factor, _, labels = qdldl.Solver(scipy.sparse.csc_matrix(dominant), upper=True).factors()
    factor.sort_indices()
    later = np.split(factor.indices, factor.indptr[1:-1])
    own, top = [[k] for k in range(order)], list(range(order))

    def parent_of(k: int) -> int:
        above = int(later[k][0]) if later[k].size else -1
        while above >= 0 and top[above] != above:
            top[above] = above = top[top[above]]
        return above

    def merge(pays: Callable[[int, int, int], bool]) -> None:
        for k in range(order):
            if top[k] == k and (above := parent_of(k)) >= 0:
                child, parent = (len(own[j]) + later[j].size for j in (k, above))
                if pays(child, parent, parent + len(own[k])):
                    own[k] += own[above]
                    top[k], own[above] = above, own[k]

    merge(lambda child, _, both: both == child)
    merge(lambda child, parent, both: cost(both) <= cost(child) + cost(parent))
    tops = [k for k in reversed(range(order)) if top[k] == k]
    numbers = {-1: -1} | {k: number for number, k in enumerate(tops)}
    tree = [Clique(np.sort(labels[[*own[k], *later[k]]]), numbers[parent_of(k)]) for k in tops]
    return _rounded(tree, cost, stack_cost)


def _rounded(tree: list[Clique], cost: Callable[[int], float], stack_cost: float) -> list[Clique]:
    """A clique grows by nodes of its parent, if that has enough."""
    orders, counts = np.unique([clique.nodes.size for clique in tree], return_counts=True)
    wanted, target = {}, int(orders[-1])
    for order, count in zip(orders[::-1].tolist(), counts[::-1], strict=True):
        if count * (cost(target) - cost(order)) > stack_cost:
            target = order
        wanted[order] = target
    for k, (nodes, parent) in enumerate(tree):
        if parent >= 0 and (lacking := wanted[nodes.size] - nodes.size):
            spare = np.setdiff1d(tree[parent].nodes, nodes, assume_unique=True)
            if spare.size >= lacking:
                tree[k] = Clique(np.union1d(nodes, spare[:lacking]), parent)
    return tree


def completed(matrix: Array, tree: list[Clique]) -> Array:
    """The PSD completion of largest determinant, of a matrix whose cliques are nearly PSD.

    First the diagonal rises, in proportion, until each clique is definite.
    """
    diagonal = np.maximum(xp.diagonal(matrix).real, 0)
    sizes, rise = np.sqrt(diagonal), np.zeros(len(matrix))
    inverse = 1 / xp.positive_or(sizes, np.inf)
    for order in {clique.nodes.size for clique in tree}:
        nodes = np.array([clique.nodes for clique in tree if clique.nodes.size == order])
        own = matrix[nodes[..., None], nodes[:, None]] * xp.outer(*[inverse[nodes]] * 2)
        own += xp.diagonal_matrix(1.0 * (sizes[nodes] == 0))
        np.maximum.at(rise, nodes, _MARGIN - dense.eigvalsh(own)[:, :1])

    # The nodes are renumbered as they come, so those that are done form a corner.
    every = np.concatenate([clique.nodes for clique in tree])
    arrival = every[np.sort(np.unique(every, return_index=True)[1])]
    places, done = np.argsort(arrival), 0
    whole = (matrix * xp.outer(inverse, inverse)).take(arrival, 0).take(arrival, 1)
    np.fill_diagonal(whole, 1 + rise[arrival])
    for clique in tree:
        shared = (own := places[clique.nodes])[own < done]
        fresh = slice(done, done + own.size - shared.size)
        known = whole[shared, fresh]
        weights = np.linalg.solve(whole[shared[:, None], shared], known)
        whole[fresh, :done] = xp.adjoint(weights) @ whole[shared, :done]
        whole[fresh, shared] = xp.adjoint(known)
        whole[:done, fresh], done = xp.adjoint(whole[fresh, :done]), fresh.stop
    return whole.take(places, 0).take(places, 1) * xp.outer(sizes, sizes)
