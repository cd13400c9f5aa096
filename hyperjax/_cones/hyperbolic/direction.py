"""A direction in which a polynomial is hyperbolic.

Inside a cone of p, the Hessian H of −log |p| is semidefinite. Each sheet of p = 0 that lies between
a point and that cone tends to give H more negative eigenvalues. So the search looks along lines
through its point, between the roots of p, and moves to where H has the fewest.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from hyperjax._arrays.trees import Array
from hyperjax._cones.hyperbolic.audit import TOLERANCE
from hyperjax._cones.hyperbolic.hyperbolicity import (
    DENSE,
    Effort,
    Hyperbolicity,
    Subject,
    examine,
    roots_on,
)

# The starts of the search, the moves from each, and the most points of it that are examined.
_STARTS, _MOVES, _EXAMINED = 8, 40, 4
# The steps that find the roots on a line, and the points of it that are compared.
_ROOT_STEPS, _CROSSINGS = 3, 6
_NEWTON_STEPS = 50


def find_direction(subjects: Sequence[Subject], dim: int, effort: Effort) -> Hyperbolicity:
    """The verdict on the first that passes: (1, …, 1), a coordinate vector, or what is found."""
    units, refuted = (np.eye(1, dim, k)[0] for k in range(dim)), []
    found = itertools.islice(_search(subjects, dim), _EXAMINED if dim <= DENSE else 0)
    for e in itertools.chain([np.ones(dim)], units, found):
        with contextlib.suppress(ValueError):  # p is zero there
            if verdict := examine(subjects, e, effort):
                return verdict
            refuted.append(verdict)
    example = f" For {refuted[0].direction.tolist()}, {refuted[0]}" if refuted else ""
    raise ValueError(
        "found no direction in which p is hyperbolic, among (1, …, 1), the coordinate vectors and "
        f"a search of up to {DENSE} variables; check the formula, or pass a direction.{example}"
    )


def _derivatives(subjects: Sequence[Subject], x: Array) -> tuple[Array, Array]:
    """∇log p and H, with each factor once."""
    gradient, matrix = map(
        sum, zip(*(own.slopes(x, np.eye(x.size)) for own in subjects), strict=True)
    )
    return np.asarray(gradient), np.asarray(matrix)


def _bends(subjects: Sequence[Subject], x: Array) -> int:
    """How many negative eigenvalues the factors' Hessians have."""
    count = 0
    for own in subjects:
        if not np.isfinite(matrix := own.slopes(x, np.eye(x.size))[1]).all():
            return len(subjects) * x.size
        values = np.linalg.eigvalsh(matrix)
        count += int(np.sum(values < -(TOLERANCE**2) * abs(values).max()))
    return count


def _crossings(subjects: Sequence[Subject], x: Array, u: Array) -> list[Array]:
    """On the line through x along u, the nearest points that lie between two roots of p.

    A pair that is not real marks where the line passes close to a sheet, so its middle counts too.
    """
    u = u / np.linalg.norm(u)
    roots = [roots_on(own.values, u[None], x, own.degree, _ROOT_STEPS)[0] for own in subjects]
    angles = np.sort(np.arctan(np.concatenate(roots).real))
    middles = (angles + np.append(angles[1:], angles[0] + np.pi)) / 2
    points = (np.cos(a) * u + np.sin(a) * x for a in middles[np.argsort(-abs(np.sin(middles)))])
    return [point / np.linalg.norm(point) for point in itertools.islice(points, _CROSSINGS)]


def _search(subjects: Sequence[Subject], dim: int) -> Iterator[Array]:
    random = np.random.default_rng(0)
    for x in random.standard_normal((_STARTS, dim)):
        for _ in range(_MOVES):
            g, matrix = _derivatives(subjects, x)
            if not np.isfinite(matrix).all():
                break
            if not _bends(subjects, x):
                yield _centre(subjects, x)
                break
            # For a quadric, the first or last eigenvector of ∇²p is the axis of its cone. The other
            # ways are random in the size of H, so that they ignore the units of the variables.
            values, vectors = np.linalg.eigh(matrix)
            sizes = np.maximum(abs(values), TOLERANCE**2 * abs(values).max()) ** -0.5
            ways = (
                random.standard_normal((4, dim))
                * sizes
                * [values < 0, *[values > 0] * 2, sizes > 0]
                @ vectors.T
            )
            ways = [*ways, *np.linalg.eigh(np.outer(g, g) - matrix)[1].T[[0, -1]]]
            found = [point for u in ways if u.any() for point in _crossings(subjects, x, u)]
            x = min(random.permutation(found), key=lambda point: _bends(subjects, point))


def _centre(subjects: Sequence[Subject], x: Array) -> Array:
    """Where |p| is largest on the sphere, in x's cone or its negative; in few digits if they do."""
    for _ in range(_NEWTON_STEPS):  # on log |p| − ½‖x‖²
        g, matrix = _derivatives(subjects, x)
        if not np.isfinite(matrix).all():
            return x
        step = np.linalg.lstsq(matrix + np.eye(x.size), g - x)[0]
        x = x + step / (1 + np.sqrt(abs(step @ (g - x))))
    size = abs(x).max()
    change = (short := np.round(x / size, 3)) * size - x
    x = short if change @ matrix @ change < 0.1 else x / size
    return x * np.sign(x.sum().round(6) or x[np.flatnonzero(x)[0]]) + 0.0
