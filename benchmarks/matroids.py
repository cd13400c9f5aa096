"""Time `check_hyperbolic` on the polynomials of six matroids: python -m benchmarks.matroids."""

import time

import numpy as np

import hyperjax as hj
from benchmarks.polynomials import MATROIDS, bases

if __name__ == "__main__":
    for name, matroid in MATROIDS.items():
        began = time.perf_counter()
        verdict = hj.check_hyperbolic(bases(*matroid), np.ones(matroid[0]))
        print(f"{name}, {time.perf_counter() - began:.2f} s: {verdict}")
