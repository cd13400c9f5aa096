"""Three things that a newcomer runs first, each as a whole script."""

import math
from pathlib import Path

import numpy as np

import hyperjax as hj
from benchmarks.case import Case, Script
from benchmarks.general_cones import normal_vector

_PENTAGON = Path(__file__).parents[1] / "examples" / "data" / "pentagon.dat-s"
_POLYNOMIAL = """
def p(x):
    return (x.sum() ** 3 - 3 * x.sum() * (x**2).sum() + 2 * (x**3).sum()) / 6

cone = hj.Hyperbolic(p, direction=np.ones(5))
problem = hj.Problem(c=[1, 0, 0, 0, 0], cone=cone, A=np.ones((1, 5)), b=[1])
"""
_PROJECTION = """
cone = hj.ElementarySymmetric(200, 10)
point = np.random.default_rng(0).standard_normal(200)
"""


def script(task: str) -> Case:
    """`task` is "polynomial" (the README's), "projection" or "file"."""
    solve = "hj.solve(problem, tol=tol)"
    if task == "polynomial":
        problem = hj.Problem(np.eye(5)[0], hj.ElementarySymmetric(5, 3), np.ones((1, 5)), [1.0])
        return Case(-0.2, problems=[problem], script=Script(_POLYNOMIAL, solve))
    if task == "projection":
        case = normal_vector(200, 10)
        case.script = Script(_PROJECTION, "hj.project(cone, point, tol=tol)")
        return case
    if task == "file":
        reading = Script(f"problem = hj.read({str(_PENTAGON)!r})", solve, _PENTAGON)
        return Case(math.sqrt(5), problems=[hj.read(_PENTAGON)], script=reading)
    raise ValueError(f'task must be "polynomial", "projection" or "file", not {task!r}')
