"""The one judge of every solver's answer. It uses none of hyperjax's numerics."""

from typing import Any

import numpy as np

import hyperjax as hj
from benchmarks import layers
from benchmarks.allowance import unpacked, violation
from benchmarks.case import Answer, Case, Layer, blocks, sparse_data
from benchmarks.distance import bracket

# A layer's gradient is a derivative of its point, and is held to this multiple of the accuracy.
_GRADIENT_SLACK = 10


def _entries(cone: hj.Cone, s: np.ndarray) -> np.ndarray:
    """What a general cone's polynomial is taken of. The only `Derivative` here is of PSD."""
    return np.linalg.eigvalsh(unpacked(s)) if isinstance(cone, hj.Derivative) else s


def _conic(problem: hj.Problem, x: np.ndarray) -> tuple[float, float]:
    """The objective, and the largest violation of a row, relative to its own terms."""
    A, b, G, h = sparse_data(problem)
    # Huge entries that cancel would excuse any error, so they count for little but their rounding.
    s, counted = h - G @ x, np.minimum(np.abs(x), 100) + 1e-8 * np.abs(x)
    of_A, of_G = (1 + np.abs(side) + abs(M) @ counted for M, side in ((A, b), (G, h)))
    outside = [violation(cone, s[rows], of_G[rows]) for cone, rows in blocks(problem)]
    worst = np.append(np.abs(A @ x - b) / of_A, outside).max()
    value = problem.c @ x + (0 if problem.P is None else x @ (problem.P @ x) / 2)
    return float(problem.sign * value + problem.offset), float(worst)


def _projection(cone: hj.Cone, point: np.ndarray, x: np.ndarray) -> tuple[float, float]:
    """The distance, and the largest move that brings an entry of x inside, beside the point's."""
    sizes = 1 + np.abs(point)
    if isinstance(cone, hj.ElementarySymmetric) and (x >= -1e-8 * sizes).all():
        cone = hj.Nonnegative(x.size)  # which is inside it, and cheaper
    return float(np.linalg.norm(x - point)), violation(cone, x, sizes)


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
