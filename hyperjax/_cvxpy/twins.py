"""Variables that a model sees only through their sum, such as Xᵢⱼ and Xⱼᵢ in X ⪰ 0.

Their difference is free, and a factorisation leaves rounding of any size in it. Other solvers
return it as 0, and users rely on that: they expect the X of such a model to be symmetric.
"""

from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._linalg.operators import as_operator, entrywise


class Twins(NamedTuple):
    """For each variable. The columns of a group are equal once each has its sign."""

    group: Array
    sign: Array
    count: Array  # of the group's members

    def evened(self, x: Array) -> Array:
        """The shortest x with the same sum in each group."""
        if (self.count == 1).all():
            return x
        sums = xp.sum_by(self.sign * x, self.group, x.size)
        return self.sign / self.count * xp.take(sums, self.group)


def find_twins(c: Array, *matrices: Any) -> Twins:
    """Equal columns have equal products with any vector, and others not with two random ones."""
    random = np.random.default_rng(0)
    ones = np.ones(c.size)
    keys = np.zeros(c.size, complex)
    for matrix in (c[None], *matrices):
        if matrix is not None and matrix.shape[0]:
            rows = as_operator(matrix)
            lengths = xp.positive_or(entrywise(abs, rows) @ ones, 1)
            first, second = random.uniform(1, 2, (2, lengths.size)) / lengths
            keys += rows.T @ first + 1j * (rows.T @ second)
    sign = np.where(keys.real < 0, -1.0, 1.0)
    _, group, counts = np.unique(sign * keys, return_inverse=True, return_counts=True)
    return Twins(group, sign, counts[group])
