"""Renegar's hierarchy on a graph of order 100: bounds on its largest cut, falling to the SDP's.

Each derivative of the determinant has a larger cone, and so gives a weaker bound.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import hyperjax as hj

n = 100
edges = np.triu(np.random.default_rng(0).random((n, n)) < 0.3, 1)
adjacency = 1.0 * (edges | edges.T)
laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
identity = hj.svec(np.eye(n))
diagonal = scipy.sparse.eye_array(identity.size, format="csr")[np.flatnonzero(identity)]

bounds = {}
for degree in (2, 3, 5, 8, 12, 20, 35, 60, 100):
    cone = hj.Derivative(hj.PSD(n), n - degree)
    problem = hj.Problem(-hj.svec(laplacian) / 4, cone, A=diagonal, b=np.ones(n), sign=-1)
    solution = hj.solve(problem)
    bounds[degree] = solution.bound
    print(f"degree {degree:3}: {solution.status}, no cut has more than {solution.bound:.2f} edges")

figure, axes = plt.subplots(figsize=(5, 3.2), layout="constrained")
axes.semilogx(list(bounds), list(bounds.values()), "o-", label="derivative relaxation")
axes.axhline(bounds[n], color="grey", linestyle="--", label="SDP")
axes.set(xlabel="degree of the polynomial", ylabel="bound on the largest cut")
axes.legend()
figure.savefig("hierarchy.png", dpi=110)
