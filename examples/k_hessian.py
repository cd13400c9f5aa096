"""The 2-Hessian equation σ₂(D²u) = f in a cube, with u given on the boundary.

Its admissible solution is the largest u whose Hessian has σ₂ ≥ f and lies in Gårding's cone. With
finite differences that is one small root cone at each point of the grid.
"""

import functools

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import hyperjax as hj

n = 7  # points a side, with the boundary
axis, step = np.linspace(-1, 1, n, retstep=True)
points = np.stack(np.meshgrid(axis, axis, axis, indexing="ij")).reshape(3, -1)
squares, inner = np.sum(points**2, axis=0), np.abs(points).max(axis=0) < 1
exact = np.exp(squares / 4)
f = exact**2 * (3 + squares) / 4

same, first, second = (
    scipy.sparse.diags_array(stencil, offsets=[0, 1, 2], shape=(n - 2, n))
    for stencil in ([0.0, 1, 0], np.array([-1, 0, 1]) / (2 * step), np.array([1, -2, 1]) / step**2)
)


def entry(i: int, j: int) -> scipy.sparse.sparray:
    """From u to that entry of its packed Hessian, at every inner point."""
    factors = [same if k not in (i, j) else second if i == j else first for k in range(3)]
    return functools.reduce(scipy.sparse.kron, factors) * (1 if i == j else 2**0.5)


entries = [entry(i, j) for i, j in zip(*np.triu_indices(3), strict=True)]
count = entries[0].shape[0]
by_point = np.arange(7 * count).reshape(7, count).T.ravel()
rows = scipy.sparse.vstack([0 * entries[0], *entries], "csr")[by_point]
h = rows[:, ~inner] @ exact[~inner]
h[::7] = np.sqrt(f[inner])
cone = hj.Product(*[hj.Root(hj.Derivative(hj.PSD(3)))] * count)
solution = hj.solve(hj.Problem(-np.ones(count), cone, G=-rows[:, inner], h=h, sign=-1))
u = exact.copy()
u[inner] = solution.x
print(solution.status, f"{count} cones, largest error {np.abs(u - exact).max():.4f}")

figure, panels = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
for panel, values, title in zip(panels, (u, u - exact), ("u at z = 0", "its error"), strict=True):
    figure.colorbar(panel.contourf(axis, axis, values.reshape(n, n, n)[..., n // 2], 12))
    panel.set(aspect="equal", title=title)
figure.savefig("hessian.png", dpi=90)
