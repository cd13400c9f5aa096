"""Cover a sparse pattern with a tree of cliques, and complete a matrix that is known on them.

The *nodes* are the indices of a symmetric matrix, and the *edges* its pattern above the diagonal. A
*clique* is a set of nodes, and its *order* their number. Every edge must lie within some clique.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Indices, Matrix, Vector
from hyperjax._linalg import dense

# How far a clique with a unit diagonal is kept from singular, so that rounding cannot make it so.
_DEFINITE_MARGIN = 1e-11


class Clique(NamedTuple):
    """One clique of a tree, which is a list of them.

    Parents come first in the list, and all that a clique shares with earlier ones is in its parent.
    """

    nodes: Indices  # sorted
    parent: int  # its place in the list, or −1 for a root


def clique_tree(
    rows: Indices, columns: Indices, order: int, cost: Callable[[int], float], stack_cost: float
) -> list[Clique]:
    """Return a tree of cliques that covers these edges, which lie above the diagonal.

    `cost` gives the cost of a clique from its order, and each distinct order costs `stack_cost`.

    Each column of the pattern's Cholesky factor is a clique: its node, and the later nodes in the
    column. The first of those is its parent. A clique then merges with its parent, first wherever
    it contains that, and next wherever one clique costs less than two. Last, orders are rounded up.
    """
    # Only the factor's pattern is used. A dominant diagonal makes sure that the factor exists.
    edges = scipy.sparse.csc_array((-np.ones(rows.size), (rows, columns)), (order, order))
    dominant = edges + order * scipy.sparse.eye_array(order)
    solver = qdldl.Solver(scipy.sparse.csc_matrix(dominant), upper=True)
    # qdldl reorders the nodes to lessen the fill, and does not store the factor's unit diagonal.
    factor, _, node_of_column = solver.factors()
    factor.sort_indices()
    later = np.split(factor.indices, factor.indptr[1:-1])  # for each column, its entries' rows

    # Merged columns form a disjoint-set forest. A *leader* k has merged_into[k] = k, and is the
    # last column of its set. Its clique is members[k] and later[k].
    members = [[k] for k in range(order)]
    merged_into = list(range(order))

    def parent_of(k: int) -> int:
        """Return the leader of the clique above k's, or −1. It shortens the path as it goes."""
        parent = int(later[k][0]) if later[k].size else -1
        while parent >= 0 and merged_into[parent] != parent:
            merged_into[parent] = merged_into[merged_into[parent]]
            parent = merged_into[parent]
        return parent

    def merge_where(should_merge: Callable[[int, int, int], bool]) -> None:
        """`should_merge` is given the orders of a clique, of its parent, and of their union."""
        for k in range(order):
            parent = parent_of(k) if merged_into[k] == k else -1
            if parent < 0:
                continue
            child_order = len(members[k]) + later[k].size
            parent_order = len(members[parent]) + later[parent].size
            if should_merge(child_order, parent_order, parent_order + len(members[k])):
                members[k] += members[parent]
                members[parent] = members[k]
                merged_into[k] = parent

    merge_where(lambda child, parent, union: union == child)
    merge_where(lambda child, parent, union: cost(union) <= cost(child) + cost(parent))

    leaders = [k for k in reversed(range(order)) if merged_into[k] == k]  # parents first
    place_of_leader = {-1: -1} | {k: place for place, k in enumerate(leaders)}
    tree = [
        Clique(np.sort(node_of_column[[*members[k], *later[k]]]), place_of_leader[parent_of(k)])
        for k in leaders
    ]
    return _with_fewer_orders(tree, cost, stack_cost)


def _with_fewer_orders(
    tree: list[Clique], cost: Callable[[int], float], stack_cost: float
) -> list[Clique]:
    """Grow cliques to the next larger order in use, where that costs less than their own stack.

    A clique can grow only by nodes of its parent, and stays as it is if that has too few. The list
    is changed in place.
    """
    orders, counts = np.unique([clique.nodes.size for clique in tree], return_counts=True)
    rounded_order = {}
    target = int(orders[-1])
    for order, count in zip(orders[::-1].tolist(), counts[::-1], strict=True):
        if count * (cost(target) - cost(order)) > stack_cost:
            target = order
        rounded_order[order] = target
    for k, (nodes, parent) in enumerate(tree):
        missing = rounded_order[nodes.size] - nodes.size
        if parent >= 0 and missing:
            spare = np.setdiff1d(tree[parent].nodes, nodes, assume_unique=True)
            if spare.size >= missing:
                tree[k] = Clique(np.union1d(nodes, spare[:missing]), parent)
    return tree


def completed(matrix: Matrix, tree: list[Clique]) -> Matrix:
    """Return the PSD completion of largest determinant, of a matrix whose cliques are nearly PSD.

    The matrix is scaled to a unit diagonal, which then rises until each clique is definite. Cliques
    are added one by one, parents first. If a clique has the new nodes N, and shares S with the
    nodes D that are done, the completion is M[N, D] = M[N, S] M[S, S]⁻¹ M[S, D].
    """
    scales = np.sqrt(np.maximum(xp.diagonal(matrix).real, 0))
    inverse_scales = 1 / xp.positive_or(scales, np.inf)
    rises = _diagonal_rises(matrix, tree, scales, inverse_scales)

    # The nodes are renumbered as they first appear, so those that are done form a leading corner.
    appearances = np.concatenate([clique.nodes for clique in tree])
    _, first_appearances = np.unique(appearances, return_index=True)
    node_at = appearances[np.sort(first_appearances)]
    place_of_node = np.argsort(node_at)
    M = (matrix * xp.outer(inverse_scales, inverse_scales)).take(node_at, 0).take(node_at, 1)
    np.fill_diagonal(M, 1 + rises[node_at])

    done = 0
    for clique in tree:
        places = place_of_node[clique.nodes]
        shared = places[places < done]
        new = slice(done, done + places.size - shared.size)
        known = M[shared, new]
        weights = np.linalg.solve(M[shared[:, None], shared], known)
        M[new, :done] = xp.adjoint(weights) @ M[shared, :done]
        M[new, shared] = xp.adjoint(known)  # the line above gave these only up to rounding
        M[:done, new] = xp.adjoint(M[new, :done])
        done = new.stop
    return M.take(place_of_node, 0).take(place_of_node, 1) * xp.outer(scales, scales)


def _diagonal_rises(
    matrix: Matrix, tree: list[Clique], scales: Vector, inverse_scales: Vector
) -> Vector:
    """Return what each entry of the unit diagonal must gain for all its cliques to be definite."""
    rises = np.zeros(len(matrix))
    for order in {clique.nodes.size for clique in tree}:
        nodes = np.array([clique.nodes for clique in tree if clique.nodes.size == order])
        inverses = inverse_scales[nodes]
        submatrices = matrix[nodes[..., None], nodes[:, None]] * xp.outer(inverses, inverses)
        submatrices += xp.diagonal_matrix(1.0 * (scales[nodes] == 0))  # a 1 in each row of zeros
        np.maximum.at(rises, nodes, _DEFINITE_MARGIN - dense.eigvalsh(submatrices)[:, :1])
    return rises
