"""Semidefinite relaxations on graphs: maximise C·X, with identity blocks along X's diagonal."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.spatial

import hyperjax as hj
from benchmarks.case import Case
from benchmarks.stated import conic_form

Edges = tuple[np.ndarray, np.ndarray]


def _random(random: np.random.Generator, order: int, degree: float = 5) -> Edges:
    first = random.integers(order, size=round(order * degree / 2))
    return first, (first + random.integers(1, order, first.size)) % order


def _torus(random: np.random.Generator, order: int, width: int) -> Edges:
    grid = np.arange(order).reshape(-1, width)
    return np.tile(grid.ravel(), 2), np.append(np.roll(grid, 1, 0), np.roll(grid, 1, 1))


def _planar(random: np.random.Generator, order: int) -> Edges:
    """The Delaunay triangulation of random points."""
    corners = scipy.spatial.Delaunay(random.random((order, 2))).simplices
    sides = np.sort([corners.ravel(), np.roll(corners, 1, 1).ravel()], axis=0)
    first, second = np.unique(sides, axis=1)
    return first, second


def _complete(random: np.random.Generator, order: int) -> Edges:
    first, second = np.triu_indices(order, 1)
    return first, second


_GRAPHS: dict[str, Callable[..., Edges]] = {
    "random": _random,
    "torus": _torus,
    "planar": _planar,
    "complete": _complete,
}
_WEIGHTS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "one": lambda random, count: np.ones(count),
    "uniform": lambda random, count: random.random(count),
    "signs": lambda random, count: random.choice([-1.0, 1.0], count),
    "normal": lambda random, count: random.standard_normal(count),
}


def cut_matrix(graph: str, order: int, weights: str = "one", seed: int = 0, **sizes: Any) -> Any:
    """A quarter of the Laplacian, so that xᵀCx is the weight of the cut with the signs x."""
    random = np.random.default_rng(seed)
    edges = _GRAPHS[graph](random, order, **sizes)
    W = scipy.sparse.coo_array((_WEIGHTS[weights](random, edges[0].size), edges), (order, order))
    return (scipy.sparse.diags_array((W + W.T).sum(axis=1)) - W - W.T) / 4


def rotation_matrix(count: int, degree: float, noise: float, seed: int = 0) -> Any:
    """Noisy relative orientations in space, between the ends of random edges."""
    random = np.random.default_rng(seed)
    true, (i, j) = (
        np.linalg.qr(random.normal(size=(count, 3, 3)))[0],
        _random(random, count, degree),
    )
    seen = true[i] @ true[j].mT + noise * random.normal(size=(i.size, 3, 3))
    rows, columns = 3 * np.array([i, j])[:, :, None, None] + np.indices((3, 3))[:, None]
    C = scipy.sparse.coo_array((seen.ravel(), (rows.ravel(), columns.ravel())), (3 * count,) * 2)
    return (C + C.T) / 2


def relaxation(C: Any, block: int = 1, lmi: bool = False) -> hj.Problem:
    """X is the variable, or with `lmi` the dual. Either way the objective is the largest C·X."""
    upper, n = scipy.sparse.triu(scipy.sparse.coo_array(C)), C.shape[0]

    def place(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return i.astype(np.int64) * (2 * n - i - 1) // 2 + j

    entries = upper.data * np.where(upper.row == upper.col, 1, 2**0.5)
    c = np.bincount(place(upper.row, upper.col), entries, n * (n + 1) // 2)
    i, j = ((np.arange(0, n, block)[:, None] + k).ravel() for k in np.triu_indices(block))
    A = scipy.sparse.csr_array(
        (np.ones(i.size), (np.arange(i.size), place(i, j))), (i.size, c.size)
    )
    if lmi:
        return hj.Problem(1.0 * (i == j), hj.PSD(n), G=-A.T, h=-c)
    return hj.Problem(-c, hj.PSD(n), A, 1.0 * (i == j), sign=-1)


def max_cut(graph: str, order: int, optimum: float, form: str = "lmi", **options: Any) -> Case:
    """`form` is "lmi", "variable" or "cvxpy". The last minimises, so its optimum is negative."""
    C = cut_matrix(graph, order, **options)
    if form != "cvxpy":
        return Case(optimum, problems=[relaxation(C, lmi=form == "lmi")])
    import cvxpy as cp  # an extra

    X = cp.Variable((order, order), symmetric=True)
    loss = -cp.sum(cp.multiply(C.toarray(), X))
    model = cp.Problem(cp.Minimize(loss), [X >> 0, cp.diag(X) == 1])
    return Case(optimum, problems=[conic_form(model, X)])


def rotations(count: int, degree: float, noise: float, optimum: float) -> Case:
    return Case(optimum, problems=[relaxation(rotation_matrix(count, degree, noise), 3, lmi=True)])
