"""`Layer(gp=True)`, against closed forms and CVXPY's own solves with Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from barriers import quickly
from cvxpy.error import DCPError, DGPError, DPPError

import hyperjax as hj
from hyperjax.cvxpy import Layer


@pytest.fixture(scope="module")
def plot():
    """The most xᵃ·y with a·x + price·y ≤ budget. `a` is both an exponent and a factor."""
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    a, price, budget = (cp.Parameter(pos=True, name=name) for name in ("a", "price", "budget"))
    problem = cp.Problem(cp.Maximize(x**a * y), [a * x + price * y <= budget])
    return Layer(problem, [a, price, budget], [x, y], gp=True)


def exactly(a, price, budget):
    x, y = budget / (a + 1), budget / (a + 1) / price
    return jnp.stack([x, y, x**a * y])


def test_values_and_the_models_own_objective(plot):
    (x, y), solution = plot.solve(2.0, 0.5, 6.0)
    np.testing.assert_allclose([x, y, solution.objective, solution.bound], [2, 4, 16, 16], 1e-4)
    assert solution.history.objective[-1] == pytest.approx(16, rel=1e-4)


@pytest.mark.slow
def test_gradients_of_a_batch_in_float32(plot):
    def found(a, prices, budget):
        (x, y), solution = plot.solve(a, prices, budget)
        return jnp.nansum(jnp.stack([x, y, solution.objective]), axis=1), solution.status

    prices = jnp.array([0.5, 3, 0, -1])
    slopes, status = quickly(jax.jacrev(found, (0, 1, 2), has_aux=True))(2.0, prices, 6.0)
    assert status.tolist() == [hj.Status.OPTIMAL] * 2 + [hj.Status.INVALID_DATA] * 2
    expected = jax.jacfwd(lambda a, p, b: exactly(a, p[0], b) + exactly(a, p[1], b), (0, 1, 2))
    for own, exact in zip(slopes, expected(2.0, prices, 6.0), strict=True):
        np.testing.assert_allclose(own, exact, rtol=1e-3, atol=1e-3)


def test_matrices_bounds_and_a_negative_exponent():
    X = cp.Variable((2, 2), pos=True, symmetric=True)
    v = cp.Variable((2, 3), pos=True, bounds=[0.5, 2])
    W, C, power = cp.Parameter((2, 2), pos=True), cp.Parameter((2, 3), pos=True), cp.Parameter()
    terms = cp.multiply(W, X), X**power, cp.multiply(C, v), 1 / v
    problem = cp.Problem(cp.Minimize(cp.sum([cp.sum(term) for term in terms])))
    values = np.array([[1.0, 2], [3, 4]]), np.array([[0.1, 1, 2], [3, 0.5, 9]]), -1.5
    found = Layer(problem, [W, C, power], [X, v], gp=True)(*values)
    W.value, C.value, power.value = values
    problem.solve("CLARABEL", gp=True)
    for own, variable in zip(found, (X, v), strict=True):
        np.testing.assert_allclose(own, variable.value, rtol=2e-3)


def test_a_factor_must_be_positive(plot):
    with pytest.raises(ValueError, match="parameter price is 0.0, but must be positive"):
        plot(2.0, 0.0, 6.0)


def test_each_refusal_names_its_cure():
    x, a, b = cp.Variable(pos=True), cp.Parameter(pos=True), cp.Parameter(pos=True)
    with pytest.raises(DCPError, match="pass gp=True"):
        Layer(cp.Problem(cp.Maximize(x * x), [x <= a]), [a], [x])
    with pytest.raises(DGPError, match="the objective .* leave gp=True out"):
        Layer(cp.Problem(cp.Minimize(cp.abs(x - a))), [a], [x], gp=True)
    with pytest.raises(DPPError, match="the constraint .* a parameter of its own"):
        Layer(cp.Problem(cp.Maximize(x), [(a * x) ** b <= 1]), [a, b], [x], gp=True)
    with pytest.raises(TypeError, match="gp must be True or False"):
        Layer(cp.Problem(cp.Maximize(x), [x <= a]), [a], [x], "primal-dual")
