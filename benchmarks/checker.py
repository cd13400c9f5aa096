"""The one judge of every solver's answer. It uses none of hyperjax's numerics."""

import decimal
import math
from typing import Any

import numpy as np

import hyperjax as hj
from benchmarks.case import Answer, Case, blocks, sparse_data


def _smallest_eigenvalue(cone: hj.Cone, s: np.ndarray) -> float:
    if isinstance(cone, hj.RotatedSecondOrder):
        s = np.concatenate([np.array([s[0] + s[1], s[0] - s[1]]) / math.sqrt(2), s[2:]])
    if isinstance(cone, hj.SecondOrder | hj.RotatedSecondOrder):
        return float(s[0] - np.linalg.norm(s[1:]))
    if isinstance(cone, hj.PSD):
        matrix = np.zeros((cone.degree, cone.degree))
        matrix[np.triu_indices(cone.degree)] = s / math.sqrt(2)
        np.fill_diagonal(matrix, matrix.diagonal() * math.sqrt(2))
        s = np.linalg.eigvalsh(matrix, "U")
    return float(s.min())


def _conic(problem: hj.Problem, x: np.ndarray) -> tuple[float, float]:
    """The objective, and the largest violation relative to the right-hand sides."""
    A, b, G, h = sparse_data(problem)
    s = h - G @ x
    outside = max(-_smallest_eigenvalue(cone, s[rows]) for cone, rows in blocks(problem))
    violation = max(outside, np.abs(A @ x - b).max(initial=0))
    size = 1 + np.abs(np.concatenate([b, h])).max()
    value = problem.c @ x + (0 if problem.P is None else x @ (problem.P @ x) / 2)
    return float(problem.sign * value + problem.offset), float(violation / size)


def _inside(cone: hj.Cone, x: np.ndarray) -> bool:
    """Whether t ↦ p(x + t·1) has no negative coefficient, in 200 digits."""
    n, k = x.size, cone.degree
    with decimal.localcontext(prec=200):
        values, sums = [decimal.Decimal(value) for value in x], np.array([1] + [0] * k, object)
        for value in values:
            sums[1:] = sums[1:] + value * sums[:-1]
        terms = sums * np.array([math.comb(n - j, k - j) for j in range(k + 1)], object)
        if not isinstance(cone, hj.ElementarySymmetric):  # the Vámos-like polynomial
            pairs = zip(values[::2], values[1::2], strict=True)
            y = [np.array([1, a + b, a * b], object) for a, b in pairs]
            for first, second in [
                *((y[0], other) for other in y[1:]),
                *zip(y[1:], y[2:], strict=False),
            ]:
                terms = terms - np.convolve(first, second)
        return all(term >= 0 for term in terms)


def _projection(cone: hj.Cone, point: np.ndarray, x: np.ndarray) -> tuple[float, float]:
    """The distance, and to within a factor of 10 the shift that brings x inside."""
    size = 1 + np.abs(point).max()
    shifts = (0.0, *(10.0**exponent for exponent in range(-12, 1)))
    violation = next((t for t in shifts if _inside(cone, x + t * size)), math.inf)
    return float(np.linalg.norm(x - point)), violation


def judge(case: Case, answer: Answer, accuracy: float) -> dict[str, Any]:
    """`correct` ignores what a solver says of a point. `misreported` is a claim that is false."""
    claims = answer.status in ("optimal", "infeasible", "unbounded")
    if isinstance(case.optimum, str) or answer.status in ("infeasible", "unbounded"):
        correct = answer.status == case.optimum
        return {"correct": correct, "misreported": claims and not correct}
    points = np.atleast_2d(np.asarray(answer.x, float))
    if not np.isfinite(points).all():
        return {"correct": False, "misreported": claims}
    if case.cone is not None and case.point is not None:
        measured = [_projection(case.cone, case.point, points[0, : case.point.size])]
    else:
        measured = [_conic(problem, x) for problem, x in zip(case.problems, points, strict=True)]
    objectives, violations = np.array(measured).T
    errors, sizes = np.abs(objectives - case.optimum), 1 + np.abs(case.optimum)
    near = np.all(errors <= np.maximum(accuracy * sizes, case.last_digit))
    correct = bool(near and violations.max() <= accuracy)
    return {
        "correct": correct,
        "misreported": claims and not correct,
        "objective": float(objectives[0]),
        "error": float(np.max(errors / sizes)),
        "violation": min(float(violations.max()), 1e300),
    }
