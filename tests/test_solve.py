import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.sparse
from oracles import MIXED, assert_certified, changed, depth, in_garding_cone, planted

import hyperjax as hj
from hyperjax._projectors import gram


def test_certifies_a_planted_optimum_at_any_tolerance(method):
    problem, optimum, x = planted(0)
    for tol in (1e-2, 1e-6, 1e-9):
        solution = hj.solve(problem, method=method, tol=tol)
        assert_certified(problem, solution, tol)
        assert solution.bound <= optimum <= solution.objective and solution.violation == 0
    np.testing.assert_allclose(solution.x, x, atol=1e-6)


def test_every_stop_is_feasible_when_e_is_given(method):
    problem, optimum, _ = planted(1)
    e = hj.solve(problem, margin=0.1).x
    for budget in (0, 1, 7, 13) if method == "recentered" else range(5):
        solution = hj.solve(problem, e, method, max_gradients=budget)
        assert solution.status == hj.Status.ITERATION_LIMIT and solution.stats.gradients == budget
        assert depth(MIXED, problem.h - problem.G @ solution.x) > 0 == solution.violation
        np.testing.assert_allclose(problem.A @ solution.x, problem.b, atol=1e-12)
        assert solution.bound <= optimum < solution.objective


def test_margin_keeps_the_answer_inside():
    problem = planted(2).problem
    assert depth(MIXED, hj.solve(problem, margin=0.01).s) == pytest.approx(0.01, rel=1e-3)


def test_sign_and_offset():
    problem, optimum, _ = planted(3)
    solution = hj.solve(flipped := changed(problem, sign=-1, offset=7.0))
    assert_certified(flipped, solution)
    assert solution.objective <= 7 - optimum <= solution.bound


@pytest.mark.slow
@pytest.mark.parametrize("projector", ["dense", "low-rank", "sparse", "matrix-free"])
def test_every_projector_copes_with_dependent_and_inconsistent_rows(projector, method):
    cone = hj.Product(hj.Nonnegative(4), hj.SecondOrder(16), hj.PSD(2), hj.PSD(2))
    problem, optimum, _ = planted(4, cone, unknowns=14, equalities=4, duplicate=True)
    sparse = changed(
        problem, A=scipy.sparse.coo_matrix(problem.A), G=scipy.sparse.csc_array(problem.G)
    )
    solution = hj.solve(sparse, method=method, projector=projector)
    assert_certified(problem, solution)
    assert solution.objective == pytest.approx(optimum, rel=1e-5)
    b = problem.b + np.eye(4)[0]
    solution = hj.solve(changed(sparse, b=b), method=method, projector=projector)
    assert solution.status == hj.Status.INFEASIBLE
    assert b @ solution.y + problem.h @ solution.z == pytest.approx(-1)
    np.testing.assert_allclose(problem.A.T @ solution.y + problem.G.T @ solution.z, 0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"via": "analytic"},
        {"via": "autodiff"},
        {"inner": optax.adam(0.1)},
        {"inner": optax.lbfgs()},
    ],
    ids=["analytic", "autodiff", "adam", "lbfgs"],
)
def test_other_routes_and_inner_methods(options):
    cone = hj.Hyperbolic(lambda x: x[0] * x[1] * x[2], np.ones(3))
    solution = hj.solve(hj.Problem([2.0, 1, 3], cone, A=np.ones((1, 3)), b=[1.0]), **options)
    assert solution.status == hj.Status.OPTIMAL and solution.stats.gradients > 0
    assert solution.bound <= 1 <= solution.objective and solution.x.min() > 0


def test_projection_onto_an_intersection_with_a_pullback():
    """{x ≥ 0} ∩ {x₀ ≥ ‖(x₁, x₂)‖}: clip x₂, and then project in the plane."""
    cone = hj.Intersection(hj.Pullback(hj.Nonnegative(3), np.diag([1.0, 2, 3])), hj.SecondOrder(3))
    solution = hj.project(cone, point := np.array([1.0, 3, -2]))
    assert solution.status == hj.Status.OPTIMAL
    np.testing.assert_allclose(solution.x, [2, 2, 0], atol=1e-5)
    assert solution.bound == pytest.approx(-solution.z @ point)
    assert solution.bound <= 6**0.5 <= solution.objective
    for inside in ([3.0, 1, 1], [0.0, 0, 0]):
        solution = hj.project(cone, inside)
        assert solution.status == hj.Status.OPTIMAL and solution.objective < 1e-6


@pytest.mark.slow
def test_the_cone_of_e_99_agrees_with_its_lmi():
    import cvxpy as cp

    point, V = (
        np.random.default_rng(0).standard_normal(100),
        scipy.linalg.null_space(np.ones((1, 100))),
    )
    solution = hj.project(hj.ElementarySymmetric(100, 99), point)
    assert solution.status == hj.Status.OPTIMAL and in_garding_cone(solution.x, 99)
    assert 0 <= np.linalg.eigvalsh(V.T * solution.x @ V)[0] < 1e-6
    x = cp.Variable(100)
    columns = np.einsum("ki,kj->ijk", V, V).reshape(-1, 100)
    lmi = cp.reshape(columns @ x, (99, 99), order="C") >> 0
    distance = cp.Problem(cp.Minimize(cp.norm(x - point)), [lmi]).solve("SCS", eps=1e-6)
    assert solution.objective == pytest.approx(distance, abs=1e-4)


def test_auto_chooses_the_method_and_says_which():
    problem = planted(0).problem
    e = hj.solve(problem, margin=0.1).x
    assert hj.solve(problem).method == hj.solve(problem, e).method == "primal-dual"
    assert hj.solve(problem, e, "recentered").method == "recentered"
    from_e = hj.solve(problem, e, max_gradients=1)
    assert from_e.method == "primal-dual" and from_e.violation == 0
    assert hj.project(hj.ElementarySymmetric(4, 2), [1.0, -3, 0, 1]).method == "recentered"


def test_renegars_methods_leave_a_problem_with_no_interior_to_the_primal_dual_one():
    problem, optimum, _ = planted(0)
    assert hj.solve(problem, method="recentered").method == "recentered"
    G, h = problem.G.copy(), problem.h.copy()
    G[1], h[1] = -G[0], -h[0]  # row 0 is active at the optimum
    solution = hj.solve(flat := changed(problem, G=G, h=h), method="recentered")
    assert_certified(flat, solution)
    assert solution.method == "primal-dual" and solution.history.round[-1] == solution.stats.rounds
    assert solution.objective == pytest.approx(optimum, rel=1e-5)


def test_a_matrix_is_projected_by_its_eigenvalues():
    matrix = np.random.default_rng(0).standard_normal((60, 60))
    values, vectors = np.linalg.eigh(matrix := matrix + matrix.T)
    solution = hj.project(hj.PSD(60), hj.svec(matrix))
    assert solution.status == hj.Status.OPTIMAL and np.linalg.eigvalsh(hj.smat(solution.x))[0] > 0
    nearest = vectors * np.maximum(values, 0) @ vectors.T
    np.testing.assert_allclose(hj.smat(solution.x), nearest, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [1, 2])
def test_finite_elements_are_assembled_as_submatrices(blocks, monkeypatch):
    """The lightest sum of elements that is above I. One of them is dense."""
    random, n, count, planned = np.random.default_rng(0), 40, 30, []
    plan = gram.plan_minors
    monkeypatch.setattr(gram, "plan_minors", lambda *given: planned.append(1) or plan(*given))
    roots = np.zeros((blocks, count, n, n))
    for root in roots.reshape(-1, n, n):
        rows = random.choice(n, random.integers(3, 7), replace=False)
        root[rows] = random.standard_normal((len(rows), n))
    roots[:, 0] = np.eye(n) + random.standard_normal((n, n)) / 20
    G = -np.hstack(list(hj.svec(roots @ roots.swapaxes(2, 3)))).T
    cone = hj.Product(*[hj.PSD(n)] * blocks)
    c = -G.T @ cone.direction
    dense = hj.Problem(c, cone, G=G, h=-cone.direction)
    solution = hj.solve(
        hj.Problem(c, cone, G=scipy.sparse.csr_array(G), h=dense.h), projector="dense"
    )
    assert_certified(dense, solution)
    assert planned and solution.method == "primal-dual" and solution.stats.rounds < 25
