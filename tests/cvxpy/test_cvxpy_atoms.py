"""`min_eigenvalue` and `quotient`; many points in one constraint; and Hermitian arguments."""

import math

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import elementary_all, in_garding_cone

import hyperjax as hj
from hyperjax.cvxpy import HyperJAX, InCone, Layer, log_polynomial, min_eigenvalue, quotient, root

ATOMS = [root, log_polynomial, min_eigenvalue, quotient]
RANDOM = np.random.default_rng(0)
SQUARE = RANDOM.normal(size=(4, 4)) + 1j * RANDOM.normal(size=(4, 4))
HERMITIAN = SQUARE @ SQUARE.conj().T + np.eye(4)


def solved(objective, constraints):
    problem = cp.Problem(objective, constraints)
    problem.solve(solver=HyperJAX())
    assert problem.status == cp.OPTIMAL
    return problem.solution.opt_val


@pytest.mark.parametrize(
    ("atom", "weights", "value"),
    [
        (lambda M: quotient(M, hj.PSD(3)), [1 / 4, 1 / 2, 1 / 4], 1 / 8),
        (lambda M: quotient(M, hj.PSD(3), 3), [1 / 3, 1 / 3, 1 / 3], (4 / 27 / 6) ** (1 / 3)),
        (lambda M: min_eigenvalue(M, hj.PSD(3)), [1 / 5, 3 / 5, 1 / 5], 1 / 5),
    ],
    ids=["A", "D", "E"],
)
def test_the_optimal_designs_of_quadratic_regression(atom, weights, value):
    """On [−1, 1] each has its weight at −1, 0 and 1 (Pukelsheim, Optimal Design of Experiments)."""
    V, w = np.vander(np.linspace(-1, 1, 9), 3), cp.Variable(9, nonneg=True)
    objective = atom(V.T @ cp.diag(w) @ V)
    assert solved(cp.Maximize(objective), [cp.sum(w) == 1]) == pytest.approx(value, abs=3e-6)
    np.testing.assert_allclose(w.value[::4], weights, atol=2e-3)
    assert objective.value == pytest.approx(value, abs=3e-6)


def exact_quotient(values, k, order):
    """For e_k of the values. Each derivative of e_j is (n − j + 1)·e_{j−1}."""
    sums = elementary_all(values, k)
    return float(sums[k] / sums[k - order] / math.perm(len(values) - k + order, order)) ** (
        1 / order
    )


VALUES = np.linalg.eigvalsh(HERMITIAN)
POINTS = {
    "orthant": (lambda: hj.Nonnegative(4), VALUES, 4),
    "e_3": (lambda: hj.ElementarySymmetric(4, 3), VALUES, 3),
    "derivative": (lambda: hj.Derivative(hj.Nonnegative(4)), VALUES, 3),
    "psd": (lambda: hj.PSD(4), np.diag(VALUES), 4),
    "hermitian": (lambda: hj.HermitianPSD(4), HERMITIAN, 4),
    "relaxation": (lambda: hj.Derivative(hj.HermitianPSD(4)), HERMITIAN, 3),
    "function": (lambda: hj.Hyperbolic(jnp.prod, np.ones(4)), VALUES, 4),
}


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    "name", [*list(POINTS)[:-1], pytest.param("function", marks=pytest.mark.slow)]
)
def test_the_conic_form_of_a_quotient_has_its_value(name, order):
    make, point, k = POINTS[name]
    scale, wanted = cp.Variable(), exact_quotient(VALUES, k, order)
    atom = quotient(scale * point, make(), order)
    assert solved(cp.Maximize(atom), [scale <= 1]) == pytest.approx(wanted, rel=1e-5)
    scale.value = 1.0
    assert atom.value == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_quotient_implies_its_cone_and_min_eigenvalue_does_not(order):
    x, cone = cp.Variable(3), hj.Nonnegative(3)
    rules = [x[1:] == 1, x >= -5]
    assert solved(cp.Minimize(x[0]), [quotient(x, cone, order) >= -1, *rules]) == pytest.approx(
        0, abs=1e-5
    )
    assert solved(cp.Minimize(x[0]), [min_eigenvalue(x, cone) >= -1, *rules]) == pytest.approx(
        -1, abs=1e-5
    )
    x.value = np.array([-1.0, 1, 1])
    assert np.isnan(quotient(x, cone, order).value)
    x.value = np.array([0.0, 1, 1])
    assert quotient(x, cone, order).value == 0


@pytest.mark.parametrize("axis", [0, 1])
def test_a_point_in_each_line(axis):
    cone, points = hj.ElementarySymmetric(4, 3), np.random.default_rng(1).normal(size=(5, 4))
    X = cp.Variable(points.shape if axis else points.T.shape)
    rows, inside = X if axis else X.T, InCone(X, cone, axis=axis)
    X.value = points if axis else points.T
    least = np.array([np.roots(np.polyder(np.poly(x))).real.min() for x in points])
    np.testing.assert_allclose(inside.residual, np.maximum(-least, 0), atol=1e-9)
    solved(cp.Minimize(cp.sum_squares(rows - points) / 2), [inside])
    nearest = np.array([hj.project(cone, point).x for point in points])
    np.testing.assert_allclose(rows.value, nearest, atol=1e-3)
    assert all(in_garding_cone(x, 3) for x in rows.value)
    assert inside.dual_value.shape == X.shape
    np.testing.assert_allclose(
        inside.dual_value if axis else inside.dual_value.T, nearest - points, atol=1e-3
    )


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("atom", [*ATOMS, lambda *given, **named: quotient(*given, 2, **named)])
def test_an_atom_with_an_axis_is_that_of_each_line(atom, axis):
    cone, points = hj.ElementarySymmetric(4, 3), np.random.default_rng(2).uniform(1, 3, (3, 4))
    X, t = cp.Variable(points.shape if axis else points.T.shape), cp.Variable(3)
    rows, whole = X if axis else X.T, atom(X, cone, axis=axis)
    solved(cp.Maximize(cp.sum(t)), [t <= whole, rows == points])
    each = [atom(rows[i], cone) for i in range(3)]
    np.testing.assert_allclose(t.value, [one.value for one in each], atol=2e-5)
    np.testing.assert_allclose(whole.value, t.value, atol=2e-5)
    move, before, slopes = RANDOM.normal(size=X.shape), whole.value, whole.grad[X]
    X.value = X.value + 1e-7 * move
    np.testing.assert_allclose(move.ravel("F") @ slopes, (whole.value - before) / 1e-7, atol=1e-5)


@pytest.mark.parametrize("level", [0, 1])
def test_a_hermitian_variable(level):
    """The least cost on the dual of a cone is its least eigenvalue there."""
    X, cone = cp.Variable((4, 4), hermitian=True), hj.Derivative(hj.HermitianPSD(4), level)
    t, least = cp.Variable(), np.roots(np.polyder(np.poly(VALUES), level)).real.min()
    inside = InCone(X, cone)
    assert solved(cp.Maximize(t), [inside, X + t * np.eye(4) == HERMITIAN]) == pytest.approx(
        least, 1e-5
    )
    Z = hj.hmat(inside.dual_value)
    assert np.trace(Z @ HERMITIAN).real == pytest.approx(least, 1e-5)
    assert solved(cp.Maximize(min_eigenvalue(X, cone)), [X == HERMITIAN]) == pytest.approx(
        least, 1e-5
    )


def test_a_real_matrix_in_a_hermitian_cone():
    t = cp.Variable()
    inside = InCone(HERMITIAN.real - t * np.eye(4), hj.HermitianPSD(4))
    assert solved(cp.Maximize(t), [inside]) == pytest.approx(
        np.linalg.eigvalsh(HERMITIAN.real)[0], 1e-5
    )


@pytest.mark.slow
def test_a_layer_over_the_rows_of_a_matrix(x64):
    """The gradient of half a projection's square is the projection."""
    X, points = cp.Variable((3, 4)), cp.Parameter((3, 4))
    inside = [min_eigenvalue(X, hj.ElementarySymmetric(4, 3), axis=1) >= 0]
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - points)), inside), [points], [X])
    given = np.random.default_rng(3).normal(size=(3, 4)) + 0.5
    slope = jax.grad(lambda points: (layer(points)[0] ** 2).sum() / 2)(given)
    np.testing.assert_allclose(slope, layer(given)[0], atol=2e-3)


@pytest.mark.parametrize("atom", [*ATOMS, InCone])
def test_each_error_names_what_the_user_wrote(atom):
    x, cone, name = cp.Variable(3), hj.Nonnegative(3), atom.__name__
    mistakes = [
        lambda: atom(cone, x),
        lambda: atom(cp.square(x), cone),
        lambda: atom(1j * x, cone),
        lambda: atom(x[:2], cone),
        lambda: atom(cp.Variable((3, 2)), cone, axis=1),
        lambda: atom(cp.Variable((3, 2)), cone, axis=2),
        lambda: atom(cp.Variable((6, 6), hermitian=True), hj.PSD(8)),
    ]
    mistakes += [lambda: atom(x, hj.Exponential())] * (atom is not InCone)
    mistakes += [lambda: atom(x, cone, 4), lambda: atom(x, cone, 0)] * (atom is quotient)
    for mistake in mistakes:
        with pytest.raises((TypeError, ValueError), match=name):
            mistake()


@pytest.mark.parametrize("atom", [min_eigenvalue, quotient])
def test_another_solver_is_refused(atom):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(atom(x, hj.ElementarySymmetric(3, 2))), [x <= 1])
    with pytest.raises(cp.SolverError, match="only hyperjax can solve"):
        problem.solve(solver=cp.CLARABEL)
