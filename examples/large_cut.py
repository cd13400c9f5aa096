"""Bound the largest cut of a graph with 5,000 nodes, and round the relaxation to a cut.

The bound is that of Goemans and Williamson: the most that L·X/4 can be, for a PSD X with a unit
diagonal. A random hyperplane through the rows of X's factor gives a cut.
"""

import numpy as np
import scipy.sparse

import hyperjax as hj

n, random = 5000, np.random.default_rng(0)
ends = np.unique(np.sort(random.integers(n, size=(3 * n, 2))), axis=0)
i, j = ends[ends[:, 0] < ends[:, 1]].T


def place(row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Of an entry on or above the diagonal, in `svec`. So no n × n array is needed."""
    return row * (2 * n - row - 1) // 2 + column


# An edge adds (1 − X_ij)/2 to the cut, and `svec` holds √2·X_ij.
cone, nodes = hj.PSD(n), np.arange(n)
c = np.zeros(cone.dim)
c[place(i, j)] = 1 / 8**0.5
diagonal = scipy.sparse.csr_array((np.ones(n), (nodes, place(nodes, nodes))), (n, cone.dim))
problem = hj.Problem(c, cone, diagonal, np.ones(n), sign=-1, offset=len(i) / 2)
solution = hj.solve(problem, tol=1e-4)

R = solution.factor
sides = R @ random.standard_normal((R.shape[1], 200)) > 0
cuts = (sides[i] != sides[j]).sum(axis=0)
best = sides[:, cuts.argmax()]
print(f"{solution.status} by {solution.method}, with a factor of shape {R.shape}")
print(f"of {len(i)} edges this cut has {cuts.max()}, and none has more than {int(solution.bound)}")
