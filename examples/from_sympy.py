"""From a SymPy polynomial to a verdict on its hyperbolicity, and then to an optimum on its cone.

A matroid's polynomial has a term for each basis. It needs the `sympy` extra.
"""

import itertools

import numpy as np
import sympy

import hyperjax as hj

fano_lines = [(0, 1, 3), (1, 2, 4), (2, 3, 5), (3, 4, 6), (0, 4, 5), (1, 5, 6), (0, 2, 6)]
vamos_planes = [(0, 1, 2, 3), (0, 1, 4, 5), (0, 1, 6, 7), (2, 3, 4, 5), (4, 5, 6, 7)]


def bases(dependent: list, size: int, rank: int) -> list:
    return [each for each in itertools.combinations(range(size), rank) if each not in dependent]


def polynomial(dependent: list, size: int, rank: int) -> hj.Polynomial:
    x = sympy.symbols(f"x:{size}")
    terms = (sympy.prod(x[k] for k in basis) for basis in bases(dependent, size, rank))
    return hj.Polynomial.from_sympy(sum(terms), x)


fano, vamos = polynomial(fano_lines, 7, 3), polynomial(vamos_planes, 8, 4)
refuted, passed = hj.check_hyperbolic(fano, np.ones(7)), hj.check_hyperbolic(vamos, np.ones(8))
print("Fano:", refuted)
print("Vámos:", passed)

# Minimise c·x on the Vámos cone, with Σx = 1.
cone, c = hj.Hyperbolic(vamos), np.array([1.0, 2, 3, 1, 2, 3, 1, 2])
solution = hj.solve(hj.Problem(c, cone, A=np.ones((1, 8)), b=[1.0]))
print(solution)

# The same number is the largest t for which c − t·(1, …, 1) lies in the dual cone.
print(hj.solve(hj.Problem([-1.0], hj.Dual(cone), G=np.ones((8, 1)), h=c, sign=-1)))
