"""A row that repeats an equality but for its last digits has that equality subtracted.

What is left is all that the row says. Beside the equality it would be lost in the factorisation's
rounding.
"""

from collections.abc import Callable

import numpy as np
import scipy

from hyperjax._arrays.trees import Array
from hyperjax._linalg.operators import Operator, as_operator, entrywise, support
from hyperjax._linalg.sparse import as_sparse
from hyperjax._prepare.reduction import Constraints, Reduction

# The relative differences that are treated. A smaller one is within the tolerance of a residual.
_LEAST, _MOST = 1e-9, 1e-5


def _pairs(given: Constraints, plain: Array) -> tuple[Array, Array, Array]:
    """Rows, through A and then `plain`; the equalities that they may repeat; and the multiples."""
    A, G, p = as_operator(given.A), as_operator(given.G), given.b.size
    places = np.arange(1.0, A.shape[1] + 1)

    def along(vector: Array, change: Callable[[Operator], Operator] = lambda M: M) -> Array:
        return np.append(change(A) @ vector, (change(G) @ vector)[plain])

    # Rows with the same entries have the same sum of these integers, and nearly the same angle.
    shape, length = along(places**2 % 1000003, support), along(places, lambda M: entrywise(abs, M))
    first, second = (along(np.cos(k * places**2) * places) for k in (1, 2))
    with np.errstate(all="ignore"):
        angle = np.arctan(first / second)
    order = np.lexsort((angle, shape))
    ranks, is_equality = np.arange(order.size), order < p
    before = np.append(-1, np.maximum.accumulate(np.where(is_equality, ranks, -1))[:-1])
    after = np.minimum.accumulate(np.where(is_equality, ranks, order.size)[::-1])[::-1]
    ranks, others = np.append(ranks, ranks[~is_equality]), np.append(before, after[~is_equality])
    present = (others >= 0) & (others < order.size)
    row, other = order[ranks[present]], order[others[present]]
    with np.errstate(all="ignore"):
        multiple = length[row] / length[other]
        multiple *= np.sign(first[row] * first[other] + second[row] * second[other])
        apart = np.hypot(*(v[row] - multiple * v[other] for v in (first, second))) / length[row]
    close = (shape[row] == shape[other]) & (apart > _LEAST / 100) & (apart < _MOST)
    row, chosen = np.unique(row[close], return_index=True)
    return row, other[close][chosen], multiple[close][chosen]


def subtract_repeats(given: Constraints) -> Reduction | None:
    """None if no row is such a repeat."""
    if not (p := given.b.size):
        return None
    row, other, multiple = _pairs(given, plain := given.inequalities())
    if not row.size:
        return None
    rows = scipy.sparse.vstack([as_sparse(M).to_scipy() for M in (given.A, given.G)], "csr")
    row = np.append(np.arange(p), p + plain)[row]
    left = abs(rows[row] - rows[other] * multiple[:, None]).sum(axis=1) / abs(rows[row]).sum(axis=1)
    if not (kept := (left > _LEAST) & (left < _MOST)).any():
        return None
    taken = scipy.sparse.csr_array((multiple[kept], (row[kept], other[kept])), (rows.shape[0], p))
    rows, sides = rows - taken @ rows[:p], np.append(given.b, given.h) - taken @ given.b
    return Reduction(
        Constraints(given.blocks, rows[:p], sides[:p], rows[p:], sides[p:]),
        lambda x, y, z, room: (y - taken.T @ np.append(y, z), z),
    )
