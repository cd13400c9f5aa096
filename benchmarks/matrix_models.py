"""Textbook models of a large symmetric matrix, as CVXPY states them. All minimise."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.case import Case
from benchmarks.stated import conic_form

Statement = tuple[Any, list[Any]]


def _noise(random: np.random.Generator, order: int) -> np.ndarray:
    upper = np.triu(random.uniform(-1, 1, (order, order)), 1)
    return upper + upper.T + np.eye(order)


def _theta(cp: Any, X: Any, random: np.random.Generator, edges: int) -> Statement:
    pairs = np.stack(np.triu_indices(X.shape[0], 1))
    i, j = pairs[:, np.sort(random.choice(pairs.shape[1], edges, replace=False))]
    return -cp.sum(X), [cp.trace(X) == 1, X[i, j] == 0]


def _schrijver(cp: Any, X: Any, random: np.random.Generator, edges: int) -> Statement:
    objective, rules = _theta(cp, X, random, edges)
    return objective, [*rules, cp.upper_tri(X) >= 0]


def _correlation(
    cp: Any, X: Any, random: np.random.Generator, decades: float = 0, bound: float | None = None
) -> Statement:
    """The weights span so many `decades`, and `bound` limits the entries off the diagonal."""
    target, weights = _noise(random, X.shape[0]), 10 ** (decades / 2 * _noise(random, X.shape[0]))
    rules = [cp.diag(X) == 1]
    if bound is not None:
        rules += [cp.upper_tri(X) <= bound, cp.upper_tri(X) >= -bound]
    return cp.sum_squares(cp.multiply(weights, X - target)), rules


def _covariance(cp: Any, X: Any, random: np.random.Generator, penalty: float) -> Statement:
    """A sparse estimate from too few samples, with a floor under its eigenvalues."""
    order = X.shape[0]
    samples = random.standard_normal((order // 2, order)) * random.uniform(0.3, 3, order)
    misfit = X + 0.3 * np.eye(order) - np.cov(samples.T)
    return cp.sum_squares(misfit) / 2 + penalty * cp.sum(cp.abs(X)), []


def _clusters(cp: Any, X: Any, random: np.random.Generator, count: int) -> Statement:
    """Peng and Wei's relaxation of k-means."""
    centres = 2 * random.standard_normal((count, 6))
    points = centres[np.arange(X.shape[0]) % count] + random.standard_normal((X.shape[0], 6))
    distances = np.sum((points[:, None] - points) ** 2, axis=-1)
    rules = [cp.upper_tri(X) >= 0, cp.sum(X, axis=0) == 1, cp.trace(X) == count]
    return cp.sum(cp.multiply(distances, X)), rules


def _outliers(cp: Any, X: Any, random: np.random.Generator, rank: int) -> Statement:
    """A matrix of low rank, with a twentieth of its entries spoilt."""
    order = X.shape[0]
    root, noise = random.standard_normal((order, rank)), _noise(random, order)
    seen = root @ root.T + 20 * noise * (np.abs(noise) > 0.95)
    return cp.trace(X) + cp.sum(cp.abs(X - seen)) / order**0.5, []


_MODELS: dict[str, Callable[..., Statement]] = {
    "theta": _theta,
    "schrijver": _schrijver,
    "correlation": _correlation,
    "covariance": _covariance,
    "clusters": _clusters,
    "outliers": _outliers,
}


def matrix_model(model: str, order: int, optimum: float, seed: int = 0, **sizes: Any) -> Case:
    """No optimum is planted, so the config gives it."""
    import cvxpy as cp  # an extra

    X = cp.Variable((order, order), symmetric=True)
    objective, rules = _MODELS[model](cp, X, np.random.default_rng(seed), **sizes)
    stated = cp.Problem(cp.Minimize(objective), [X >> 0, *rules])
    return Case(optimum, problems=[conic_form(stated, X)])
