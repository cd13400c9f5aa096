"""Variables that a model sees only through their sum, such as Xᵢⱼ and Xⱼᵢ in X ⪰ 0.

Their difference is free, and a factorisation leaves rounding of any size in it. Other solvers
return it as 0, and users rely on that: they expect the X of such a model to be symmetric.

Such *twins* have columns that are equal, up to sign, in c and in every matrix of the problem.
"""

from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Indices, Vector
from hyperjax._linalg.operators import as_operator, entrywise


class Twins(NamedTuple):
    """The groups of twins, with an entry for each variable. One with no twin is a group alone."""

    group: Indices
    sign: Vector  # ±1, such that the columns of a group are equal once multiplied by it
    count: Array  # how many variables are in this one's group

    def equalise(self, x: Vector) -> Vector:
        """Return the shortest vector that has the same signed sum as x in each group."""
        if (self.count == 1).all():
            return x
        sums = xp.sum_by(self.sign * x, self.group, x.size)
        return self.sign / self.count * xp.take(sums, self.group)


def find_twins(c: Vector, *matrices: Any) -> Twins:
    """Group the variables whose columns are equal up to sign. A matrix may be None.

    Each column is hashed by its products with two random vectors, held as one complex number. Equal
    columns have equal hashes, and others almost surely do not. The random weights are divided by
    the rows' 1-norms, so that a large row does not drown a small one.
    """
    random = np.random.default_rng(0)
    ones = np.ones(c.size)
    hashes = np.zeros(c.size, complex)
    for matrix in (c[None], *matrices):
        if matrix is not None and matrix.shape[0]:
            rows = as_operator(matrix)
            row_norms = xp.positive_or(entrywise(abs, rows) @ ones, 1)
            real_weights, imaginary_weights = random.uniform(1, 2, (2, row_norms.size)) / row_norms
            hashes += rows.T @ real_weights + 1j * (rows.T @ imaginary_weights)
    sign = np.where(hashes.real < 0, -1.0, 1.0)
    _, group, group_sizes = np.unique(sign * hashes, return_inverse=True, return_counts=True)
    return Twins(group=group, sign=sign, count=group_sizes[group])
