"""Finds a direction in which a polynomial p is hyperbolic, when the user has given none.

Inside a cone of p, the Hessian H of −log |p| is positive semidefinite. Each sheet of the surface
p = 0 that lies between a point and that cone tends to give H more negative eigenvalues. So the
search looks along lines through its point, between the roots of p, and moves to where H has the
fewest. It is only a heuristic: `examine` judges whatever it finds, and it may miss a cone.

p comes as a list of `Subject`s, one for each factor.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from hyperjax._arrays.trees import Matrix, Vector
from hyperjax._cones.hyperbolic.audit import TOLERANCE
from hyperjax._cones.hyperbolic.hyperbolicity import (
    MOST_DENSE_DIM,
    Effort,
    Hyperbolicity,
    Subject,
    examine,
    roots_on,
)

# The next five trade the chance of finding a cone against the time until the search gives up.
_STARTS = 8  # random points to search from
_MOVES = 40  # from each of them, at most
_MOST_EXAMINED = 4  # of the points that the search finds
_ROOT_STEPS = 3  # of `roots_on` for each line; the roots need only be told apart
_POINTS_PER_LINE = 6  # that are compared for the next move
# The damped Newton steps towards a cone's centre. All are taken: there is no test of convergence.
_NEWTON_STEPS = 50
# An eigenvalue of H counts as 0 below this share of the largest.
_NEGLIGIBLE = TOLERANCE**2


def find_direction(subjects: Sequence[Subject], dim: int, effort: Effort) -> Hyperbolicity:
    """Return the verdict on the first direction that passes, or raise `ValueError`.

    The candidates are (1, …, 1), then the coordinate vectors, and then what the search finds.
    """
    coordinate_vectors = (np.eye(1, dim, k)[0] for k in range(dim))
    most_searched = _MOST_EXAMINED if dim <= MOST_DENSE_DIM else 0  # the search forms all of H
    searched = itertools.islice(_search(subjects, dim), most_searched)
    refuted = []
    for e in itertools.chain([np.ones(dim)], coordinate_vectors, searched):
        with contextlib.suppress(ValueError):  # `examine` raises that if p is zero at e
            verdict = examine(subjects, e, effort)
            if verdict:
                return verdict
            refuted.append(verdict)
    example = f" For {refuted[0].direction.tolist()}, {refuted[0]}" if refuted else ""
    raise ValueError(
        "found no direction in which p is hyperbolic, among (1, …, 1), the coordinate vectors and "
        f"a search of up to {MOST_DENSE_DIM} variables; check the formula, or pass a "
        f"direction.{example}"
    )


def _search(subjects: Sequence[Subject], dim: int) -> Iterator[Vector]:
    """Yield a point at which H is semidefinite, for each random start that leads to one."""
    random = np.random.default_rng(0)
    for x in random.standard_normal((_STARTS, dim)):
        for _ in range(_MOVES):
            gradient, hessian = _gradient_and_hessian(subjects, x)
            if not np.isfinite(hessian).all():
                break
            if not _negative_eigenvalue_count(subjects, x):
                yield _centre(subjects, x)
                break
            candidates = [
                point
                for u in _search_directions(gradient, hessian, random)
                if u.any()
                for point in _points_between_roots(subjects, x, u)
            ]
            shuffled = random.permutation(candidates)  # so that ties are broken at random
            x = min(shuffled, key=lambda point: _negative_eigenvalue_count(subjects, point))


def _gradient_and_hessian(subjects: Sequence[Subject], x: Vector) -> tuple[Vector, Matrix]:
    """Return ∇log p and H at x, with each factor of p counted once whatever its power."""
    by_factor = [subject.derivatives(x, np.eye(x.size)) for subject in subjects]
    gradients, hessians = zip(*by_factor, strict=True)
    return np.asarray(sum(gradients)), np.asarray(sum(hessians))


def _negative_eigenvalue_count(subjects: Sequence[Subject], x: Vector) -> int:
    """Count the negative eigenvalues of all factors' Hessians. All count if one is not finite."""
    count = 0
    for subject in subjects:
        _, hessian = subject.derivatives(x, np.eye(x.size))
        if not np.isfinite(hessian).all():
            return len(subjects) * x.size
        values = np.linalg.eigvalsh(hessian)
        count += int(np.sum(values < -_NEGLIGIBLE * abs(values).max()))
    return count


def _search_directions(
    gradient: Vector, hessian: Matrix, random: np.random.Generator
) -> list[Vector]:
    """Return six vectors along which to look for a better point.

    Four are random: one in the span of H's negative eigenvectors, two in that of its positive ones,
    and one in the whole space. They are measured by H, so that they ignore the variables' units.

    The others are the first and last eigenvectors of ∇²p. For a quadratic, one is its cone's axis.
    """
    values, vectors = np.linalg.eigh(hessian)
    scales = np.maximum(abs(values), _NEGLIGIBLE * abs(values).max()) ** -0.5
    spans = [values < 0, values > 0, values > 0, scales > 0]
    random_directions = (random.standard_normal((4, gradient.size)) * scales * spans) @ vectors.T
    _, axes = np.linalg.eigh(np.outer(gradient, gradient) - hessian)  # that matrix is ∇²p/p
    return [*random_directions, *axes.T[[0, -1]]]


def _points_between_roots(subjects: Sequence[Subject], x: Vector, u: Vector) -> list[Vector]:
    """Return points of the line through x along u that lie between two roots of p, nearest first.

    p is homogeneous, so the line is taken as the half circle cos(a)·u + sin(a)·x, and the points
    are given length 1. A pair of roots that is not real marks where the line passes close to a
    sheet. Their real parts are equal, so that place is among the points too.
    """
    u = u / np.linalg.norm(u)
    roots = [  # of t ↦ p(u + tx), so that t = tan(a)
        roots_on(subject.values, u[None], x, subject.degree, _ROOT_STEPS)[0] for subject in subjects
    ]
    angles = np.sort(np.arctan(np.concatenate(roots).real))
    middles = (angles + np.append(angles[1:], angles[0] + np.pi)) / 2
    nearest = middles[np.argsort(-abs(np.sin(middles)))][:_POINTS_PER_LINE]
    points = (np.cos(angle) * u + np.sin(angle) * x for angle in nearest)
    return [point / np.linalg.norm(point) for point in points]


def _centre(subjects: Sequence[Subject], x: Vector) -> Vector:
    """Return the direction in x's cone at which |p| is largest on a sphere, tidied for the user.

    That is the maximum of log |p| − ½‖x‖². It is scaled to a largest entry of 1, and rounded to
    three decimals if that moves it little in the norm of H. The negative of a cone is a cone too,
    so the sign is free: it makes the sum positive, or else the first entry that is not zero.
    """
    for _ in range(_NEWTON_STEPS):
        gradient, hessian = _gradient_and_hessian(subjects, x)
        if not np.isfinite(hessian).all():
            return x
        step = np.linalg.lstsq(hessian + np.eye(x.size), gradient - x)[0]
        decrement = np.sqrt(abs(step @ (gradient - x)))
        x = x + step / (1 + decrement)  # so damped, the step stays inside the cone
    size = abs(x).max()
    rounded = np.round(x / size, 3)
    change = rounded * size - x
    x = rounded if change @ hessian @ change < 0.1 else x / size
    sign = np.sign(x.sum().round(6) or x[np.flatnonzero(x)[0]])
    return x * sign + 0.0  # adding 0 turns −0.0 into 0.0
