"""`smoothing=mu`: values stay, and derivatives are those of the barrier's minimiser."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from barriers import GROUPS, log_e3, nearest_at, quickly

import hyperjax as hj
from hyperjax.cvxpy import Layer

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow


def first_share(difference, mu):
    """The minimiser of difference·t − μ log t − μ log(1 − t)."""
    return 0.5 - difference / (4 * mu + 2 * jnp.hypot(difference, 2 * mu))


@slow
@pytest.mark.parametrize("name", GROUPS)
def test_a_projection_on_every_kind_of_cone(name):
    cone, log_p = GROUPS[name]()
    point = 3 * np.random.default_rng(0).standard_normal(cone.dim)
    method = {} if name == "spectral" else {"method": "primal-dual"}

    @quickly
    def both(point, mu):
        nearest = lambda at: (hj.project(cone, at, smoothing=mu, **method).x,) * 2  # noqa: E731
        return jax.jacrev(nearest, has_aux=True)(point)

    for mu in (0.02, 5.0):
        jacobian, x = both(point, mu)
        expected = nearest_at(log_p, cone.direction, point, mu)[1]
        np.testing.assert_allclose(jacobian, expected, atol=2e-5)
        np.testing.assert_allclose(x, hj.project(cone, point).x, atol=5e-3)


@slow
def test_a_cone_and_its_dual_share_a_point():
    """Moreau's decomposition holds for a barrier and its conjugate too."""
    cone, point = hj.ElementarySymmetric(4, 3), np.array([1.0, -2, 0.5, 0.3])

    def both(points):
        return hj.project(hj.Product(cone, hj.Dual(cone)), points, smoothing=0.1).x

    jacobian = quickly(jax.jacfwd(both))(np.append(point, -point))
    expected = nearest_at(log_e3, np.ones(4), point, 0.1)[1]
    np.testing.assert_allclose(jacobian[:4, :4], expected, atol=2e-5)
    np.testing.assert_allclose(jacobian[4:, 4:], np.eye(4) - expected, atol=2e-5)


def test_every_field_of_a_psd_projection_with_a_margin():
    def fields(x, point):
        distance = jnp.linalg.norm(x - point)
        return jnp.concatenate([x, (x - point) / distance, distance[None]])

    def exactly(point, margin):
        values, basis = jnp.linalg.eigh(hj.smat(point))
        raised = (values + margin + jnp.hypot(values - margin, 2 * 0.3**0.5)) / 2
        return fields(hj.svec(basis * raised @ basis.T), point)

    def found(point, margin):
        solution = hj.project(hj.PSD(3), point, margin=margin, smoothing=0.3)
        return jnp.concatenate([solution.x, solution.z, solution.objective[None]])

    data = np.random.default_rng(0).standard_normal(6), 0.2
    slopes = (np.column_stack(quickly(jax.jacrev(f, (0, 1)))(*data)) for f in (found, exactly))
    np.testing.assert_allclose(*slopes, atol=1e-10)


@slow
def test_every_field_of_an_lp_in_its_own_units():
    """Two parts, whose costs are a million apart. One problem is infeasible, and one μ negative."""
    A = np.array([[1.0, 1, 0, 0], [0, 0, 1, 1]])

    def found(c, b, scale, mu):
        problem = hj.Problem(c, hj.Nonnegative(4), A, b, -scale * np.eye(4), sign=-1, offset=3.0)
        it = hj.solve(problem, smoothing=mu)
        return jnp.concatenate([it.x, it.s, it.y, it.z, it.objective[None]]), it

    def exactly(c, b, scale, mu):
        shares = first_share(b * (c[::2] - c[1::2]), mu)
        x = (b * jnp.stack([shares, 1 - shares])).T.ravel()
        y = (mu / x - c)[::2]
        return jnp.concatenate([x, scale * x, y, mu / (scale * x), 3 - (c @ x)[None]])

    slopes = quickly(jax.vmap(jax.jacrev(found, (0, 1, 2), has_aux=True), (None, 0, None, 0)))
    c, mus = np.array([1e3, 1e3 + 0.1, 2e-3, 1e-3]), np.array([0.05, 10, 0.05, -1])
    sides = np.array([[2.0, 30], [2, 30], [-2, 30], [2, 30]])
    jacobians, solutions = slopes(c, sides, 7.0, mus)
    assert [hj.Status(code).name for code in solutions.status[1:]] == [
        "OPTIMAL", "INFEASIBLE", "INVALID_DATA",
    ]  # fmt: skip
    np.testing.assert_allclose(solutions.x[0], [2, 0, 0, 30], atol=0.02)
    for k in range(2):
        expected = jax.jit(jax.jacfwd(exactly, (0, 1, 2)))(c, sides[k], 7.0, mus[k])
        for own, exact in zip(jacobians, expected, strict=True):
            np.testing.assert_allclose(own[k], exact, rtol=1e-3, atol=1e-5 * np.abs(exact).max())
    assert not any(own[2:].any() for own in jacobians)


@slow
def test_a_row_that_is_always_tight_and_a_minimiser_that_does_not_exist():
    """x₀ + x₁ = 1, with their sum also at most 1. At no cost the barrier pushes x₂ to infinity."""
    G, h = np.vstack([-np.eye(3), [1, 1, 0]]), [0, 0, 0, 1.0]

    def first(c):
        problem = hj.Problem(c, hj.Nonnegative(4), [[1.0, 1, 0]], [1.0], G, h)
        return hj.solve(problem, method="splitting", smoothing=0.2).x[0]

    slope, expected = quickly(jax.grad(first)), jax.grad(first_share)(-0.3, 0.2)
    np.testing.assert_allclose(slope(np.array([1, 1.3, 1])), [expected, -expected, 0], atol=1e-4)
    assert np.isnan(slope(np.array([1, 1.3, 0]))).all()


@slow
def test_the_hessian_of_a_layers_lp():
    x, gain = cp.Variable(), cp.Parameter()
    layer = Layer(cp.Problem(cp.Maximize(gain * x), [x >= 0, x <= 1]), [gain], [x], smoothing=0.2)
    assert layer(0.3)[0] == pytest.approx(1, abs=1e-6)
    found = quickly(jax.value_and_grad(jax.grad(lambda gain: layer(gain)[0])))(0.3)
    expected = jax.value_and_grad(jax.grad(lambda gain: first_share(-gain, 0.2)))(0.3)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_without_a_derivative_nothing_more_is_compiled():
    def size(**options):
        solve = jax.jit(lambda c: hj.solve(hj.Problem(c, hj.Nonnegative(2)), **options).x)
        return solve.lower(np.ones(2)).compile().as_text().count(" while(")

    assert size(smoothing=0.1) == size() > 0


@pytest.mark.parametrize("mu", [0, -0.1, np.inf, np.nan, "0.1", np.ones(2)], ids=str)
def test_a_bad_weight_is_named(mu):
    with pytest.raises((ValueError, TypeError), match="smoothing must be .*above 0"):
        hj.project(hj.Nonnegative(2), [1.0, -1], smoothing=mu)
