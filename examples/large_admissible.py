"""The nearest k-admissible operator to a Helmholtz operator on a 400 × 400 periodic grid.

A symmetric operator is k-admissible if its eigenvalues lie in Gårding's cone of e_k, which relaxes
positive semidefiniteness. The operator −Δ − ω² is indefinite. Fourier's basis diagonalises it, and
the nearest admissible operator keeps that basis, so what is left is a projection of its 160,000
eigenvalues. No semidefinite form of this cone could be stored.
"""

import numpy as np

import hyperjax as hj

side, k, frequency = 400, 8, 2.2
along_one_axis = 2 - 2 * np.cos(2 * np.pi * np.arange(side) / side)
spectrum = np.add.outer(along_one_axis, along_one_axis).ravel() - frequency**2

solution = hj.project(hj.ElementarySymmetric(side**2, k), spectrum)
print(solution)
print(f"the nearest {k}-admissible operator is at distance {solution.objective:.3f}")
print(f"the nearest semidefinite one is at distance {np.linalg.norm(spectrum.clip(max=0)):.3f}")

stencil = np.fft.ifft2(solution.x.reshape(side, side)).real
print("its stencil:", np.fft.fftshift(stencil)[199:202, 199:202].round(4), sep="\n")
