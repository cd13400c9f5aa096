"""`Determinantal`, as a matrix inequality and in closed form."""

import tracemalloc

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from fresh import compilations
from kinds import infeasible, unbounded

import hyperjax as hj
from benchmarks.polynomials import grid, most_trees, tree_projection
from hyperjax.cvxpy import HyperJAX, log_polynomial

S = hj.Status
V = np.random.default_rng(0).normal(size=(14, 8))


@pytest.fixture(params=["matrix inequality", "closed form"])
def form(request, monkeypatch):
    """The closed forms are for large cones, unless they are forced."""
    if request.param == "closed form":
        monkeypatch.setattr("hyperjax._cones.determinantal.cone._FEW_ENTRIES", 0)


def test_it_counts_spanning_trees():
    assert hj.Determinantal(grid(4)).polynomial(np.ones(24)) == pytest.approx(100352)


@pytest.mark.parametrize(
    "rows", [V, np.vstack([V, V[:2], 0 * V[:1]])], ids=["pointed", "with lines"]
)
def test_a_projection_is_clarabels(form, rows):
    point, x = np.random.default_rng(1).normal(size=len(rows)), cp.Variable(len(rows))
    model = cp.Problem(cp.Minimize(cp.norm(x - point)), [rows.T @ cp.diag(x) @ rows >> 0])
    with compilations() as seen:
        solution = hj.project(hj.Determinantal(rows), point)
    assert solution.status == S.OPTIMAL and not seen
    assert solution.objective == pytest.approx(model.solve(solver="CLARABEL"), abs=1e-5)
    assert np.linalg.eigvalsh(rows.T * solution.x @ rows)[0] > 0


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tol"), [("recentered", 1e-6), ("main", 1e-2)])
def test_renegars_methods_take_either_form(form, method, tol):
    cost, trace, x = (V * np.arange(8.0) * V).sum(axis=1), (V**2).sum(axis=1), cp.Variable(14)
    model = cp.Problem(cp.Minimize(cost @ x), [V.T @ cp.diag(x) @ V >> 0, trace @ x == 1])
    problem = hj.Problem(cost, hj.Determinantal(V), A=[trace], b=[1.0])
    solution = hj.solve(problem, e=np.ones(14) / trace.sum(), method=method, tol=tol)
    assert solution.status == S.OPTIMAL
    assert solution.objective == pytest.approx(model.solve(solver="SCS", eps=1e-8), abs=5 * tol)


def test_a_stack_and_its_rays(form):
    """Each block's least shift is a generalised eigenvalue."""
    h, both = np.random.default_rng(2).normal(size=(2, 14)), (V, V**3)
    cone, G = hj.Product(*map(hj.Determinantal, both)), -np.kron(np.eye(2), np.ones((14, 1)))
    solution = hj.solve(problem := hj.Problem([1.0, 1], cone, G=G, h=h.ravel()))
    least = [scipy.linalg.eigvalsh(W.T * x @ W, W.T @ W)[0] for W, x in zip(both, h, strict=True)]
    assert hj.verify(problem, solution) and np.allclose(-solution.x, least, atol=1e-5)
    for problem, status in ((infeasible(cone), S.INFEASIBLE), (unbounded(cone), S.UNBOUNDED)):
        assert (solution := hj.solve(problem)).status == status and hj.verify(problem, solution)


def test_a_design_meets_kiefer_and_wolfowitzs_condition(form):
    w = cp.Variable(14, nonneg=True)
    model = cp.Problem(cp.Maximize(log_polynomial(w, hj.Determinantal(V))), [cp.sum(w) == 1])
    value, information = model.solve(solver=HyperJAX()), V.T * w.value @ V
    assert value == pytest.approx(np.linalg.slogdet(information)[1], abs=1e-5)
    assert np.sum(V * np.linalg.solve(information, V.T).T, axis=1).max() < 8 + 1e-3


@pytest.mark.parametrize("make", [lambda: most_trees(12, 30), lambda: tree_projection(5)])
def test_planted_graphs(make):
    solution = hj.solve((case := make()).general)
    assert solution.status == S.OPTIMAL and solution.objective == pytest.approx(case.optimum, 1e-5)


def test_a_derivative_is_that_of_the_eigenvalues():
    x = np.random.default_rng(3).normal(size=14)
    line = np.polyder(np.poly(scipy.linalg.eigvalsh(V.T * x @ V, V.T @ V)), 2)
    cone = hj.Derivative(hj.Determinantal(scipy.sparse.csr_array(V)), 2)
    solution = hj.solve(hj.Problem([1.0], cone, G=-np.ones((14, 1)), h=x))
    assert solution.status == S.OPTIMAL
    assert -solution.objective == pytest.approx(np.roots(line).min(), abs=1e-5)
    assert cone.polynomial(x) == pytest.approx(np.linalg.det(V.T @ V) * line[-1])


def test_errors():
    with pytest.raises(ValueError, match="rank 2 but 3 columns.*one vertex"):
        hj.Determinantal(np.eye(3) - np.roll(np.eye(3), 1, 0))
    with pytest.raises(ValueError, match="transposed"):
        hj.Determinantal(V.T)


@pytest.mark.slow
def test_derivatives_of_a_batch_by_v(form, x64):
    h, batch = np.random.default_rng(4).normal(size=14), np.stack([V, V + V**2])

    def shift(V):
        return hj.solve(hj.Problem([1.0], hj.Determinantal(V), G=-np.ones((14, 1)), h=h)).x[0]

    def closed_form(V):
        Q = jnp.linalg.qr(V)[0]
        return -jnp.linalg.eigvalsh(Q.T * h @ Q)[0]

    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f)))(batch) for f in (shift, closed_form)
    )
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-4)


@pytest.mark.parametrize("offset", [0, 1e2, 3e3, 1e4, 1e6, 1.7e9])
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_an_offset_of_a_column_changes_nothing(kind, offset):
    """Of four points on a line, the third may have the weight −6/29 if the others have 1."""
    cone = hj.Determinantal(kind(np.c_[np.ones(4), offset + np.array([0.0, 1, 3, -1])]))
    solution = hj.solve(hj.Problem([1.0], cone, G=-np.eye(4)[:, [2]], h=[1.0, 1, 0, 1]))
    assert solution.status == S.OPTIMAL and solution.objective == pytest.approx(-6 / 29, abs=2e-6)
    assert cone.polynomial(np.ones(4)) == pytest.approx(35, rel=1e-6)


def test_a_sparse_matrix_is_not_made_dense_for_its_rank():
    path = scipy.sparse.eye_array(2000) - scipy.sparse.eye_array(2000, k=1)
    tracemalloc.start()
    hj.Determinantal(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000**2 / 10
    with pytest.raises(ValueError, match="rank 2 but 3 columns"):
        hj.Determinantal(scipy.sparse.csr_array(np.eye(3) - np.roll(np.eye(3), 1, axis=0)))
