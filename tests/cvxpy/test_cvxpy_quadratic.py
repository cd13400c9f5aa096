"""Quadratic objectives and squares in CVXPY models."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize

import hyperjax as hj
from hyperjax.cvxpy import HyperJAX, InCone


def simplex_qp(matrix):
    x = cp.Variable(3)
    objective = cp.quad_form(x, matrix) - np.array([1.0, -2, 0.5]) @ x + 7
    return cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1, x >= 0])


def assert_agrees_with_clarabel(problem, atol=1e-5, **options):
    def answer():
        duals = [constraint.dual_value for constraint in problem.constraints]
        return np.hstack([problem.value, problem.variables()[0].value, *duals])

    problem.solve(solver="CLARABEL")
    expected = answer()
    problem.solve(solver=HyperJAX(), **options)
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(answer(), expected, atol=atol)
    assert problem.solver_stats.extra_stats.objective == pytest.approx(expected[0], abs=atol)


CURVATURE = np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 1]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "unknowns"),
    [({}, 3), ({"use_quad_obj": False}, 4), ({"projector": "low-rank"}, 4)],
    ids=str,
)
def test_a_quadratic_objective_is_native_unless_it_cannot_be(options, unknowns):
    problem = simplex_qp(CURVATURE)
    assert_agrees_with_clarabel(problem, 2e-4, **options)
    assert problem.solver_stats.extra_stats.x.size == unknowns


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("method", ["main", "agm"])
def test_the_papers_methods_take_a_quadratic_objective(method):
    problem = simplex_qp(CURVATURE)
    expected = problem.solve(solver="CLARABEL")
    found = problem.solve(solver=HyperJAX(method=method), tol=1e-2, max_gradients=20_000)
    assert found == pytest.approx(expected, abs=2e-2)
    assert problem.solver_stats.extra_stats.method == method


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [cp.Constant, cp.psd_wrap])
def test_a_matrix_that_is_semidefinite_only_to_cvxpys_tolerance(wrap):
    matrix = np.array([[2.0, 0, 0], [0, 0, 1e-7], [0, 1e-7, 1]])
    assert_agrees_with_clarabel(simplex_qp(wrap(matrix)))
    assert_agrees_with_clarabel(simplex_qp(wrap(np.diag([2.0, -1e-12, 1]))))


def test_a_false_promise_of_convexity_is_refused():
    with pytest.raises(ValueError, match="not convex.*psd_wrap"):
        simplex_qp(cp.psd_wrap(np.diag([2.0, -1, 1]))).solve(solver=HyperJAX())


@pytest.mark.parametrize("use_quad_obj", [True, False])
def test_a_parameter_in_a_quadratic_form_is_read_at_each_solve(use_quad_obj):
    matrix = cp.Parameter((3, 3), PSD=True)
    problem = simplex_qp(matrix)
    for matrix.value in (CURVATURE, 3 * CURVATURE):
        problem.solve(solver=HyperJAX(), use_quad_obj=use_quad_obj)
        assert problem.value == pytest.approx(simplex_qp(matrix.value).solve("CLARABEL"), abs=1e-5)


@pytest.mark.slow
def test_a_quadratic_objective_over_a_hyperbolic_cone():
    """The cone of e_2 in three variables is ‖x‖ ≤ Σx."""
    x, point = cp.Variable(3), np.array([1.0, -2, 0.5])
    objective = cp.Maximize(-cp.sum_squares(x - point))
    expected = cp.Problem(objective, [cp.norm(x) <= cp.sum(x)]).solve("CLARABEL")
    inside = InCone(x, hj.ElementarySymmetric(3, 2))
    found = cp.Problem(objective, [inside]).solve(solver=HyperJAX())
    assert found == pytest.approx(expected, abs=1e-5)
    np.testing.assert_allclose(inside.dual_value, 2 * (x.value - point), atol=1e-3)


def test_a_flat_parabola():
    y = cp.Variable()
    problem = cp.Problem(cp.Maximize(y - 1e-6 * y**2))
    assert problem.solve(solver=HyperJAX()) == pytest.approx(250_000, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e6, 1e8])
def test_least_squares_in_large_units(scale):
    rng = np.random.default_rng(3)
    A, b, x = rng.normal(size=(12, 5)), scale * rng.normal(size=12), cp.Variable(5)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0])
    expected = scipy.optimize.nnls(A, b)[1] ** 2
    assert problem.solve(solver=HyperJAX()) == pytest.approx(expected, rel=1e-6)


def test_a_portfolio_of_a_million():
    w = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, CURVATURE)), [cp.sum(w) == 1e6, w >= 0])
    expected = 1e12 / np.linalg.inv(CURVATURE).sum()
    assert problem.solve(solver=HyperJAX()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_large_square_keeps_its_digits_and_its_duals():
    y = cp.Variable()
    floor = y >= 1000
    assert cp.Problem(cp.Minimize(y**4), [floor]).solve(HyperJAX()) == pytest.approx(1e12, rel=1e-6)
    assert floor.dual_value == pytest.approx(4e9, rel=1e-3)  # duals keep √tol
    t, u = cp.Variable(), cp.Variable()
    square = cp.SOC(t + 1, cp.hstack([t - 1, 2 * u]))
    assert cp.Problem(cp.Minimize(t - 4 * u), [square]).solve(HyperJAX()) == pytest.approx(-4)
    np.testing.assert_allclose(np.concatenate(square.dual_value, None), [2.5, -1.5, -2], atol=1e-4)
