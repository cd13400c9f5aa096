"""Two questions of quantum information, on the cone of Hermitian matrices.

First, the measurement that best tells three states of a qubit apart. Then, through CVXPY, how much
noise it takes before an entangled pair of qutrits has a positive partial transpose.
"""

import cvxpy as cp
import numpy as np

import hyperjax as hj
from hyperjax.cvxpy import HyperJAX

# A measurement is a PSD matrix for each answer, and these sum to the identity.
kets = np.array([[np.cos(0.4), np.sin(0.4) * np.exp(2j * np.pi * k / 3)] for k in range(3)])
states = hj.hvec([np.outer(ket, ket.conj()) for ket in kets])
cone, total = hj.Product(*[hj.HermitianPSD(2)] * 3), np.hstack([np.eye(4)] * 3)
guess = hj.solve(hj.Problem(-states.ravel() / 3, cone, total, hj.hvec(np.eye(2)), sign=-1))
measurement = hj.hmat(guess.x.reshape(3, 4))
print(f"The best measurement is right with probability {guess.objective:.5f}")

# CVXPY's complex models need no change.
amplitudes = np.array([0.8, 0.48j, -0.36])
ket = np.diag(amplitudes).ravel()
noise = cp.Variable((9, 9), hermitian=True)
mixture = cp.partial_transpose(np.outer(ket, ket.conj()) + noise, (3, 3), axis=1)
model = cp.Problem(cp.Minimize(cp.real(cp.trace(noise))), [noise >> 0, mixture >> 0])
robustness = model.solve(solver=HyperJAX())
print(f"The robustness of its entanglement is {robustness:.5f}")
