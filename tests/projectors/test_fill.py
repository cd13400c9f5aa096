"""Heavy fill: its estimate, and the splitting's conjugate gradients."""

import numpy as np
import pytest
import qdldl
import scipy.sparse
from oracles import assert_certified

import hyperjax as hj
from hyperjax._linalg.sparse import Pattern, as_sparse
from hyperjax._model.options import Options
from hyperjax._prepare.lowering import lower
from hyperjax._projectors import conjugate
from hyperjax._projectors.euclidean import plan_euclidean
from hyperjax._projectors.fill import estimate_fill


def gradient(*sides):
    """The differences along the edges of a grid."""
    places = np.arange(np.prod(sides)).reshape(sides)
    ends = [
        np.concatenate([np.delete(places, last, axis).ravel() for axis in range(len(sides))])
        for last in (0, -1)
    ]
    unit = scipy.sparse.eye_array(places.size, format="csr")
    return unit[ends[0]] - unit[ends[1]]


def random_rows(height, width, length):
    return scipy.sparse.random_array((height, width), density=length / width, rng=0, format="csr")


@pytest.mark.parametrize(
    ("rows", "heavy"),
    [
        (lambda: gradient(22, 22, 22), True),
        (lambda: random_rows(5000, 1200, 6), True),
        (lambda: gradient(100, 100), False),
        (lambda: scipy.sparse.hstack([gradient(4000), random_rows(3999, 200, 8)]), False),
    ],
)
def test_the_estimate_is_near_the_true_fill(rows, heavy):
    G = as_sparse(rows())
    none = Pattern([], [], (0, G.shape[1]))
    estimate = estimate_fill(none, G.pattern, none).multiplications
    half = scipy.sparse.block_array([[None, G.to_scipy().T], [G.to_scipy(), None]])
    whole = scipy.sparse.csc_matrix(half + 1e3 * scipy.sparse.eye_array(half.shape[0]))
    true = np.sum(np.diff(qdldl.Solver(whole).factors()[0].indptr).astype(float) ** 2)
    assert true / 2 < estimate < 20 * true if heavy else estimate < 2e8 > true


def obstacle(side, budget):
    """A membrane above a bump, with t = D u as CVXPY states it, and a row that fixes its mean."""
    D, n = gradient(side, side, side), side**3
    (m, _), unit = D.shape, scipy.sparse.eye_array
    bump = 0.5 - np.sum((2 * np.indices((side,) * 3) / side - 1) ** 2, axis=0).ravel()
    A = scipy.sparse.block_array([[D, -3 * unit(m)], [np.ones((1, n)), None]])
    P = scipy.sparse.diags_array(np.repeat([0.0, 1], [n, m]))
    b = np.append(np.zeros(m), budget * n)
    return hj.Problem(np.zeros(n + m), hj.Nonnegative(n), A, b, -unit(n, n + m), -bump, P=P)


@pytest.mark.parametrize("goal", [None, pytest.param(0.0, marks=pytest.mark.slow)])
def test_a_mesh_takes_conjugate_gradients_and_the_factor_if_those_fail(goal, monkeypatch):
    problem, factors, real = obstacle(20, 0.1), [], qdldl.Solver
    assert plan_euclidean(lower(problem, None, Options(), True)[1])[1].name == "matrix-free"
    monkeypatch.setattr(qdldl, "Solver", lambda *a, **k: factors.append(1) or real(*a, **k))
    if goal is not None:
        monkeypatch.setattr(conjugate, "_GOAL", goal)
    solution = hj.solve(problem, tol=1e-5, method="auto" if goal is None else "splitting")
    assert solution.method == "splitting" and bool(factors) == (goal is not None)
    assert_certified(problem, solution, 1e-5)


def test_an_infeasible_mesh():
    assert hj.solve(obstacle(20, -1)).status == hj.Status.INFEASIBLE
