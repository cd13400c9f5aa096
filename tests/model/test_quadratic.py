"""Quadratic objectives, with every method."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from oracles import assert_certified, changed, curved, in_garding_cone

import hyperjax as hj


@pytest.mark.slow
def test_a_planted_optimum(method):
    for seed in range(12):
        problem, optimum, _ = curved(seed, decades=seed % 3 * 2)
        solution = hj.solve(problem, method=method)
        assert_certified(problem, solution)
        assert solution.objective == pytest.approx(optimum, rel=2e-6, abs=2e-6)
    again = hj.solve(problem, method=method, warm_start=solution)
    assert again.status == hj.Status.OPTIMAL and again.stats.rounds < solution.stats.rounds


@pytest.mark.slow
@pytest.mark.parametrize(
    ("projector", "method"),
    [("sparse", "primal-dual"), ("sparse", "recentered"), ("matrix-free", "primal-dual")],
)
def test_a_sparse_matrix(projector, method):
    problem, optimum, _ = curved(0)
    sparse = changed(problem, **{k: scipy.sparse.coo_array(getattr(problem, k)) for k in "AGP"})
    np.testing.assert_array_equal(sparse.P.toarray(), problem.P)
    solution = hj.solve(sparse, method=method, projector=projector)
    assert_certified(problem, solution)
    assert solution.objective == pytest.approx(optimum, rel=2e-6)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6, 1e10])
def test_least_squares_in_any_units(size):
    random = np.random.default_rng(0)
    M, v = random.standard_normal((20, 8)), size * random.standard_normal(20)
    solution = hj.solve(hj.Problem(-M.T @ v, hj.Nonnegative(8), P=M.T @ M, offset=v @ v / 2))
    x, distance = scipy.optimize.nnls(M, v)
    assert solution.status == hj.Status.OPTIMAL
    assert solution.objective == pytest.approx(distance**2 / 2, rel=2e-6, abs=0)
    np.testing.assert_allclose(solution.x / size, x / size, atol=1e-4)


@pytest.mark.slow
def test_a_ray_must_be_flat(method):
    def solve(c, h):
        problem = hj.Problem(c, hj.Nonnegative(2), G=[[0, -1.0], [0, 0]], h=h, P=np.diag([2e-9, 0]))
        return hj.solve(problem, method=method)

    assert solve([-1.0, 1], [0.0, 1]).objective == pytest.approx(-2.5e8, rel=1e-6)
    endless = solve([-1.0, -1], [0.0, 1])
    assert endless.status == hj.Status.UNBOUNDED and endless.ray.tolist() == [0, 1]
    assert solve([-1.0, 1], [0.0, -1]).status == hj.Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"projector": "dense"}, {"method": "main", "tol": 1e-3}])
def test_over_a_general_cone(options):
    weights, target = np.array([1.0, 2, 3, 4, 5]), np.array([1.0, -2, 0.5, 2, 1])
    problem = hj.Problem(-weights * target, hj.ElementarySymmetric(5, 3), P=np.diag(weights))
    inside = {"type": "ineq", "fun": lambda x: np.poly(-x)[1:4]}
    best = scipy.optimize.minimize(
        lambda x: weights @ (x * (x / 2 - target)), np.ones(5), constraints=inside, tol=1e-12
    )
    solution = hj.solve(problem, **options)
    assert solution.status == hj.Status.OPTIMAL and in_garding_cone(solution.x, 3)
    assert solution.objective == pytest.approx(best.fun, rel=10 * options.get("tol", 1e-6))


@pytest.mark.slow
def test_a_traced_matrix_that_is_not_convex_is_invalid(x64):
    matrices = np.array([[[2.0, 1], [1, 2]], [[1, 2], [2, 1]], [[2, 1], [0, 2]]])
    solutions = jax.vmap(lambda P: hj.solve(hj.Problem([-3.0, -3], hj.Nonnegative(2), P=P)))(
        matrices
    )
    assert solutions.status.tolist() == [hj.Status.OPTIMAL] + [hj.Status.INVALID_DATA] * 2
    np.testing.assert_allclose(solutions.x[0], 1, atol=1e-5)


def least_squares(rows, columns, seed=0):
    """min ½‖t‖² over M x − t = v and x ≥ 0, with the t first."""
    random = np.random.default_rng(seed)
    M, v = random.standard_normal((rows, columns)), 1e3 * random.standard_normal(rows)
    unit = scipy.sparse.eye_array(rows + columns, format="csr")
    A = scipy.sparse.hstack([-unit[:rows, :rows], scipy.sparse.csr_array(M)])
    data = (A, v, -unit[rows:], np.zeros(columns))
    P = unit[:rows].T @ unit[:rows]
    return hj.Problem(np.zeros(rows + columns), hj.Nonnegative(columns), *data, P=P), M, v


@pytest.mark.parametrize("rows", [12, pytest.param(20_000, marks=pytest.mark.slow)])
def test_a_sum_of_squares_is_factored_in_its_own_variables(rows):
    """With 20,000 rows, the whole matrix would take 50 GB to factor."""
    problem, M, v = least_squares(rows, 6)
    solution, (x, distance) = hj.solve(problem, projector="dense"), scipy.optimize.nnls(M, v)
    assert solution.status == hj.Status.OPTIMAL and solution.x[rows:].min() >= 0
    assert solution.objective == pytest.approx(distance**2 / 2, rel=2e-6)
    assert solution.x[rows:] == pytest.approx(x, abs=2e-2 * abs(x).max())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["recentered", "splitting"])
def test_a_sum_of_squares_with_the_other_methods(method):
    problem, M, v = least_squares(12, 6)
    solution = hj.solve(problem, method=method)
    assert_certified(problem, solution)
    assert solution.objective == pytest.approx(scipy.optimize.nnls(M, v)[1] ** 2 / 2, rel=2e-6)
