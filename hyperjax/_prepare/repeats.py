"""Subtract an equality from each row that repeats it but for its last digits.

The small difference is all that such a row says. Beside the equality it would be lost in the
factorisation's rounding, whereas by itself it is scaled up like any other row.

The *linear rows* are A's rows, and then the rows of G that are scalar inequalities.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from hyperjax._arrays.trees import Indices, Vector
from hyperjax._linalg.operators import Operator, as_operator, entrywise, support
from hyperjax._linalg.sparse import as_sparse
from hyperjax._prepare.reduction import Constraints, DualAllowance, Reduction

# A smaller relative difference between two rows is within the tolerance of a residual.
_LEAST_DIFFERENCE = 1e-9
# A row with a larger one is not taken for a repeat.
_MOST_DIFFERENCE = 1e-5
# A prime that keeps the hashes of columns small, so that their sums are exact.
_HASH_MODULUS = 1000003


class _Repeats(NamedTuple):
    """Each of some linear rows is nearly a multiple of an equality."""

    rows: Indices
    equalities: Indices
    multiples: Vector


def subtract_repeats(original: Constraints) -> Reduction | None:
    """Return the constraints with the equalities subtracted, or None if no row is such a repeat."""
    equality_count = original.b.size
    if not equality_count:
        return None
    inequalities = original.inequalities()
    linear_rows, equalities, multiples = _likely_repeats(original, inequalities)
    if not linear_rows.size:
        return None

    # Confirm each pair on its whole rows. M has the rows of A, and then all those of G.
    M = scipy.sparse.vstack([as_sparse(X).to_scipy() for X in (original.A, original.G)], "csr")
    rows = np.append(np.arange(equality_count), equality_count + inequalities)[linear_rows]
    differences = abs(M[rows] - M[equalities] * multiples[:, None]).sum(axis=1)
    differences = differences / abs(M[rows]).sum(axis=1)
    confirmed = (differences > _LEAST_DIFFERENCE) & (differences < _MOST_DIFFERENCE)
    if not confirmed.any():
        return None

    # For each row of M, the multiple of each equality that it loses.
    subtracted = scipy.sparse.csr_array(
        (multiples[confirmed], (rows[confirmed], equalities[confirmed])),
        (M.shape[0], equality_count),
    )
    M = M - subtracted @ M[:equality_count]
    sides = np.append(original.b, original.h) - subtracted @ original.b
    reduced = Constraints(
        blocks=original.blocks,
        A=M[:equality_count],
        b=sides[:equality_count],
        G=M[equality_count:],
        h=sides[equality_count:],
    )

    def original_duals(
        x: Vector, y: Vector, z: Vector, room: DualAllowance
    ) -> tuple[Vector, Vector]:
        return y - subtracted.T @ np.append(y, z), z

    return Reduction(reduced, original_duals)


def _likely_repeats(original: Constraints, inequalities: Indices) -> _Repeats:
    """Pair linear rows with equalities that they seem to repeat, without comparing all pairs.

    Each row gets a hash of its pattern, and a *sketch*: its products with two fixed vectors, as a
    point in the plane. Rows that are nearly multiples have the same hash, and sketches at nearly
    the same angle. So they are neighbours once sorted by those two, and only neighbours are
    compared. A row gets at most one equality.
    """
    A, G = as_operator(original.A), as_operator(original.G)
    columns = np.arange(1.0, A.shape[1] + 1)

    def products(vector: Vector, change: Callable[[Operator], Operator] = lambda M: M) -> Vector:
        """Multiply the linear rows by a vector, after a change of their entries."""
        return np.append(change(A) @ vector, (change(G) @ vector)[inequalities])

    hashes = products(columns**2 % _HASH_MODULUS, support)
    lengths = products(columns, lambda M: entrywise(abs, M))  # a norm that bounds the sketch
    u = products(np.cos(columns**2) * columns)
    v = products(np.cos(2 * columns**2) * columns)
    with np.errstate(all="ignore"):
        angles = np.arctan(u / v)
    rows, equalities = _neighbouring_equalities(np.lexsort((angles, hashes)), original.b.size)

    with np.errstate(all="ignore"):
        multiples = lengths[rows] / lengths[equalities]
        multiples *= np.sign(u[rows] * u[equalities] + v[rows] * v[equalities])
        u_difference = u[rows] - multiples * u[equalities]
        v_difference = v[rows] - multiples * v[equalities]
        differences = np.hypot(u_difference, v_difference) / lengths[rows]
    # A sketch may understate a difference, so the lower limit is looser here.
    is_close = (differences > _LEAST_DIFFERENCE / 100) & (differences < _MOST_DIFFERENCE)
    is_close &= hashes[rows] == hashes[equalities]
    rows, first_pairs = np.unique(rows[is_close], return_index=True)
    return _Repeats(rows, equalities[is_close][first_pairs], multiples[is_close][first_pairs])


def _neighbouring_equalities(order: Indices, equality_count: int) -> tuple[Indices, Indices]:
    """Return pairs of a linear row and an equality that is its neighbour in this sorted order.

    Every row is paired with the nearest equality before it. An inequality is also paired with the
    nearest one after it. An equality is not, or two of them would be subtracted from each other.
    """
    places = np.arange(order.size)
    is_equality = order < equality_count
    before = np.append(-1, np.maximum.accumulate(np.where(is_equality, places, -1))[:-1])
    after = np.minimum.accumulate(np.where(is_equality, places, order.size)[::-1])[::-1]
    row_places = np.append(places, places[~is_equality])
    equality_places = np.append(before, after[~is_equality])
    exists = (equality_places >= 0) & (equality_places < order.size)
    return order[row_places[exists]], order[equality_places[exists]]
