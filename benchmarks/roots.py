"""Seeded problems with log p in the objective, and a planted optimum. All minimise."""

import numpy as np
import scipy.sparse

import hyperjax as hj
from benchmarks.case import Case
from benchmarks.stated import conic_form


def with_log(
    cone: hj.Cone,
    T: object,
    c: np.ndarray,
    A: np.ndarray,
    b: np.ndarray,
    box: tuple[np.ndarray, ...],
) -> hj.Problem:
    """c·x − log p(T x) in (x, t, u), with t ≤ log u and u below the root."""
    unit, tail = scipy.sparse.eye_array(c.size), np.array([[1.0, 0], [0, 0], [0, 1], [0, 1]])
    bounds = scipy.sparse.vstack([unit, -unit][: len(box)])
    G = -scipy.sparse.block_array(
        [[bounds, None], [None, scipy.sparse.csr_array(tail)], [scipy.sparse.csr_array(T), None]]
    )
    h = np.concatenate([-box[0], *box[1:], [0, 1, 0], np.zeros(1 + cone.dim)])
    whole = hj.Product(hj.Nonnegative(bounds.shape[0]), hj.Exponential(), hj.Root(cone))
    return hj.Problem(np.append(c, [-cone.degree, 0]), whole, np.pad(A, ((0, 0), (0, 2))), b, G, h)


def d_optimal(candidates: int, order: int, seed: int = 0, determinantal: bool = False) -> Case:
    """A design is optimal if no candidate's variance is above the order (Kiefer and Wolfowitz)."""
    import cvxpy as cp  # an extra

    random, used = np.random.default_rng(seed), candidates // 6
    V = random.standard_normal((candidates, order)) @ random.standard_normal((order, order))
    best = random.uniform(1, 3, candidates) * (np.arange(candidates) < used)
    best, room = best / best.sum(), np.where(best > 0, 1, random.uniform(0.5, 0.99, candidates))
    for _ in range(300):
        variances = np.sum(V * np.linalg.solve(V.T * best @ V, V.T).T, axis=1)
        V *= np.sqrt(order * room / variances)[:, None]

    def measure(x: np.ndarray) -> tuple[float, float]:
        w = x[:candidates]
        return -np.linalg.slogdet(V.T * w @ V)[1], max(abs(w.sum() - 1), -w.min())

    outer, w = V[:, :, None] * V[:, None], cp.Variable(candidates)
    M = cp.reshape(outer.reshape(candidates, -1).T @ w, (order, order), order="C")
    model = cp.Problem(cp.Minimize(-cp.log_det(M)), [w >= 0, cp.sum(w) == 1])
    zeros, ones = np.zeros(candidates), np.ones((1, candidates))
    cone: hj.Cone
    cone, T = hj.PSD(order), hj.svec(outer).T
    if determinantal:
        cone, T = hj.Determinantal(V), scipy.sparse.eye_array(candidates)
    ours = with_log(cone, T, zeros, ones, np.ones(1), (zeros,))
    return Case(measure(best)[0], problems=[conic_form(model, w)], general=ours, measure=measure)


def _sums(x: np.ndarray, degree: int) -> np.ndarray:
    """e_0, …, e_degree."""
    sums = np.eye(1, degree + 1, dtype=np.longdouble)[0]
    for value in x:
        sums[1:] += value * sums[:-1]
    return sums


def log_elementary(size: int, degree: int, equalities: int, seed: int = 0) -> Case:
    """c·x − log e_degree(x) in a box, at whose sides a third of the entries end."""
    random, low, high = np.random.default_rng(seed), -0.5, 2.5
    free, A = 1 + 1.55 * random.standard_normal(size), random.standard_normal((equalities, size))
    sums = _sums(best := np.clip(free, low, high), degree)
    slope = np.polyval(sums[:degree] / sums[degree], -best).astype(float)
    c = slope + slope.mean() * (best - free + A.T @ random.standard_normal(equalities) / 10)

    def measure(x: np.ndarray) -> tuple[float, float]:
        sums, missed = _sums(x := x[:size], degree), np.abs(A @ (x[:size] - best)) / size**0.5
        outside = max(missed.max(), low - x.min(), x.max() - high, float(sums.min() <= 0))
        return float(c @ x - np.log(sums[degree])), outside

    cone, box = hj.ElementarySymmetric(size, degree), (np.full(size, low), np.full(size, high))
    ours = with_log(cone, scipy.sparse.eye_array(size), c, A, A @ best, box)
    return Case(measure(best)[0], problems=[ours], general=ours, measure=measure)
