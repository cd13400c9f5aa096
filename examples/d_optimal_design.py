"""Where to measure on a square to fit a quadratic surface best (D-optimal design).

The weights maximise log det of the information matrix. All of them end on nine points.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import hyperjax as hj
from hyperjax.cvxpy import HyperJAX, log_polynomial

s, t = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, 15)] * 2))
features = np.stack([s**0, s, t, s * s, s * t, t * t], axis=1)
weights = cp.Variable(s.size, nonneg=True)
information = features.T @ cp.diag(weights) @ features
volume = log_polynomial(information, hj.PSD(6))
problem = cp.Problem(cp.Maximize(volume), [cp.sum(weights) == 1])
problem.solve(solver=HyperJAX())
print(problem.status, f"log det {problem.value:.4f}")

# The design is optimal if the variance of a prediction is nowhere above the 6 parameters.
variance = np.sum(features * np.linalg.solve(information.value, features.T).T, axis=1)
figure, axes = plt.subplots(figsize=(5, 4), layout="constrained")
figure.colorbar(axes.tricontourf(s, t, variance, 12), label="variance of a prediction")
axes.scatter(s, t, 2500 * weights.value.round(4), "white", edgecolors="black", clip_on=False)
axes.set(aspect="equal", xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), title="weights, by area")
figure.savefig("design.png", dpi=90)
