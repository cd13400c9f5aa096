"""The one judge of every solver's answer. It uses none of hyperjax's numerics."""

import math
from typing import Any

import numpy as np

import hyperjax as hj
from benchmarks import layers
from benchmarks.case import STANDARD, Answer, Case, Layer, blocks, sparse_data
from benchmarks.distance import bracket
from benchmarks.exact import Line

# A layer's gradient is a derivative of its point, and is held to this multiple of the accuracy.
_GRADIENT_SLACK = 10


def _spectrum(s: np.ndarray) -> np.ndarray:
    order = math.isqrt(2 * s.size)
    matrix = np.zeros((order, order))
    matrix[np.triu_indices(order)] = s / math.sqrt(2)
    np.fill_diagonal(matrix, matrix.diagonal() * math.sqrt(2))
    return np.linalg.eigvalsh(matrix, "U")


def _entries(cone: hj.Cone, s: np.ndarray) -> np.ndarray:
    """What a general cone's polynomial is taken of. The only `Derivative` here is of PSD."""
    return _spectrum(s) if isinstance(cone, hj.Derivative) else s


def _line(cone: hj.Cone, s: np.ndarray) -> Line:
    """The only `Hyperbolic` here is the Vámos-like polynomial."""
    return Line(_entries(cone, s), cone.degree, vamos=isinstance(cone, hj.Hyperbolic))


@np.errstate(all="ignore")
def _is_inside(cone: hj.Exponential | hj.Power, s: np.ndarray) -> bool:
    if isinstance(cone, hj.Exponential):
        x, y, z = s.reshape(-1, 3).T
        return bool(np.all((y > 0) & (x <= y * np.log(z / y))))
    x, z = np.split(s, [cone.weights.size])
    return bool(x.min() >= 0 and np.prod(x**cone.weights) >= np.linalg.norm(z))


def _smallest_eigenvalue(cone: hj.Cone, s: np.ndarray) -> float:
    if isinstance(cone, hj.Exponential | hj.Power):  # minus the shift to the inside, within 2×
        shifts = (0.0, *2.0 ** np.arange(-40, 60))
        return -next((t for t in shifts if _is_inside(cone, s + t * cone.direction)), math.inf)
    if not isinstance(cone, STANDARD):
        return -_line(cone, s).shift_to_boundary()
    if isinstance(cone, hj.RotatedSecondOrder):
        s = np.concatenate([np.array([s[0] + s[1], s[0] - s[1]]) / math.sqrt(2), s[2:]])
    if isinstance(cone, hj.SecondOrder | hj.RotatedSecondOrder):
        return float(s[0] - np.linalg.norm(s[1:]))
    return float((_spectrum(s) if isinstance(cone, hj.PSD) else s).min())


def _conic(problem: hj.Problem, x: np.ndarray) -> tuple[float, float]:
    """The objective, and the largest violation of a row or a block, relative to its own terms."""
    A, b, G, h = sparse_data(problem)
    # Huge entries that cancel would excuse any error, so they count for little but their rounding.
    s, counted = h - G @ x, np.minimum(np.abs(x), 100) + 1e-8 * np.abs(x)
    of_A, of_G = (1 + np.abs(side) + abs(M) @ counted for M, side in ((A, b), (G, h)))
    errors = [np.abs(A @ x - b) / of_A]
    for cone, rows in blocks(problem):
        if isinstance(cone, hj.Nonnegative):
            errors.append(np.maximum(-s[rows], 0) / of_G[rows])
        else:
            errors.append([-_smallest_eigenvalue(cone, s[rows]) / of_G[rows].max()])
    violation = np.concatenate(errors).max(initial=0)
    value = problem.c @ x + (0 if problem.P is None else x @ (problem.P @ x) / 2)
    return float(problem.sign * value + problem.offset), float(violation)


def _projection(cone: hj.Cone, point: np.ndarray, x: np.ndarray) -> tuple[float, float]:
    """The distance, and to within a factor of 10 the shift that brings x inside."""
    size = 1 + np.abs(point).max()
    if isinstance(cone, hj.ElementarySymmetric) and x.min() >= -1e-8 * size:  # near the orthant
        return float(np.linalg.norm(x - point)), max(-x.min() / size, 0.0)
    line = _line(cone, x)
    shifts = (0.0, *(10.0**exponent for exponent in range(-12, 1)))
    violation = next((t for t in shifts if line.contains(t * size)), math.inf)
    return float(np.linalg.norm(x - point)), violation


def _least_distance(cone: hj.Cone, point: np.ndarray, x: np.ndarray, accuracy: float) -> float:
    """A proven lower bound, sought to within a tenth of the accuracy."""
    return bracket(_entries(cone, point), cone.degree, _entries(cone, x), accuracy / 10)[0]


def _layer(model: Layer, answer: Answer, accuracy: float) -> dict[str, Any]:
    found = layers.errors(model, answer.x, answer.gradients or [])
    error, of_gradient = np.nan_to_num(found, nan=1e300).tolist()
    correct = error <= accuracy and of_gradient <= _GRADIENT_SLACK * accuracy
    verdict = {"correct": correct, "misreported": answer.status == "optimal" and not correct}
    return verdict | {"error": error, "gradient_error": of_gradient}


def judge(case: Case, answer: Answer, accuracy: float) -> dict[str, Any]:
    """`correct` ignores what a solver says of a point. `misreported` is a claim that is false."""
    claims = answer.status in ("optimal", "infeasible", "unbounded")
    if isinstance(case.optimum, str) or answer.status in ("infeasible", "unbounded"):
        correct = answer.status == case.optimum
        return {"correct": correct, "misreported": claims and not correct}
    points = np.atleast_2d(np.asarray(answer.x, float))
    if not np.isfinite(points).all():
        return {"correct": False, "misreported": claims}
    if case.layer is not None:
        return _layer(case.layer, answer, accuracy)
    optimum = case.optimum
    if case.cone is not None and case.point is not None:
        x = points[0, : case.point.size]
        measured = [_projection(case.cone, case.point, x)]
        if optimum is None:
            optimum = _least_distance(case.cone, case.point, x, accuracy)
    elif case.measure is not None:
        measured = [case.measure(points[0])]
    else:
        measured = [_conic(problem, x) for problem, x in zip(case.problems, points, strict=True)]
    objectives, violations = np.array(measured).T
    errors, sizes = np.abs(objectives - optimum), 1 + np.abs(optimum)
    near = np.all(errors <= np.maximum(accuracy * sizes, case.last_digit))
    correct = bool(near and violations.max() <= accuracy)
    return {
        "correct": correct,
        "misreported": claims and not correct,
        "objective": float(objectives[0]),
        "optimum": float(np.ravel(optimum)[0]),
        "error": float(np.max(errors / sizes)),
        "violation": min(float(violations.max()), 1e300),
    }
