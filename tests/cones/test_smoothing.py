import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import vamos

import hyperjax as hj
from hyperjax._cones.psd.sturm import enclosing_span

ROUTES = ["analytic", "autodiff", "contour"]


def black_box(order):
    return hj.Hyperbolic(lambda x: jnp.linalg.det(hj.smat(x)), hj.svec(np.eye(order)))


def with_spectrum(values, mu):
    """A matrix with these eigenvalues, and f̂_μ's gradient there in closed form."""
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((len(values),) * 2))[0]
    weights = np.exp((min(values) - np.array(values)) / mu)
    return hj.svec(basis * values @ basis.T), hj.svec(basis * weights @ basis.T) / weights.sum()


@pytest.fixture(scope="module")
def determinant():
    return black_box(4)


@pytest.mark.parametrize("via", ROUTES)
@pytest.mark.parametrize(
    "values", [[-1, 0, 0.5, 2], [-1, -1, 0.5, 2], [-1, -1, -1, 2], [0, 0, 1, 1], [1, 1, 1, 1]]
)
def test_routes_match_the_closed_form(determinant, via, values):
    x, expected = with_spectrum(values, 0.4)
    np.testing.assert_allclose(
        hj.smooth_min_grad(determinant, x, 0.4, via=via), expected, atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("x", [[3, 1, 4, 1.5, 5, 9, 2, 6], [1, 1, 1, 1, 1, 1, 1, -2]])
def test_routes_match_finite_differences(x):
    """The second point has a triple eigenvalue, since p is linear in each variable."""
    cone, x = hj.Hyperbolic(vamos, np.ones(8)), np.array(x, float)
    ups, downs = ([hj.smooth_min(cone, x + d * u, 0.5) for u in np.eye(8)] for d in (1e-4, -1e-4))
    for via in ROUTES:
        gradient = hj.smooth_min_grad(cone, x, 0.5, via=via)
        np.testing.assert_allclose(gradient, np.subtract(ups, downs) / 2e-4, atol=1e-6)


@pytest.mark.slow
def test_contour_at_a_triple_eigenvalue_of_order_40():
    x, expected = with_spectrum([-1, -1, -1, *np.linspace(-0.8, 2, 37)], 1e-6)
    gradient = hj.smooth_min_grad(black_box(40), x, 1e-6, via="contour")
    assert np.abs(gradient - expected).max() < 1e-9
    assert np.abs(gradient - hj.smooth_min_grad(hj.PSD(40), x, 1e-6)).max() < 1e-9


@pytest.mark.parametrize("values", [[1, 1, 1, 1], [-1, -1, 2, 2]])
def test_jax_grad_is_right_at_repeated_eigenvalues(determinant, values, x64):
    x, expected = with_spectrum(values, 0.4)
    for cone in (hj.PSD(4), determinant):
        np.testing.assert_allclose(jax.grad(hj.smooth_min, 1)(cone, x, 0.4), expected, atol=1e-9)
        np.testing.assert_allclose(jax.grad(hj.smooth_max, 1)(cone, -x, 0.4), expected, atol=1e-9)


def test_f_mu_lies_between_its_bounds(determinant):
    random = np.random.default_rng(0)
    for x, mu in zip(random.standard_normal((20, 10)), np.logspace(-5, 1, 20), strict=True):
        largest = np.linalg.eigvalsh(hj.smat(x))[-1]
        value = hj.smooth_max(determinant, x, mu)
        assert largest - 1e-10 <= value <= largest + mu * np.log(4) + 1e-10


def test_proposition_3_1_the_gradient_is_lipschitz(determinant):
    """In the norm max|λᵢ| with constant 1/μ. Its dual is the nuclear norm."""
    random = np.random.default_rng(1)
    for x, move in random.standard_normal((20, 2, 10)):
        mu = 10 ** random.uniform(-2, 0.5)
        ends = [hj.smooth_min_grad(determinant, at, mu) for at in (mu * x, mu * (x + 0.1 * move))]
        change = np.linalg.norm(hj.smat(ends[1] - ends[0]), "nuc")
        assert change <= np.linalg.norm(hj.smat(0.1 * mu * move), 2) / mu


@pytest.mark.parametrize("order", [1, 2, 9])
def test_bisection_encloses_the_spectrum(order, x64):
    random = np.random.default_rng(order)
    matrices = random.standard_normal((60, order, order)) * np.logspace(-3, 4, 60)[:, None, None]
    matrices += matrices.swapaxes(1, 2)
    matrices[::3] *= np.eye(order)
    matrices[1] = 0
    ends = np.linalg.eigvalsh(matrices)[:, [0, -1]] * [-1, 1]
    found = jax.jit(jax.vmap(enclosing_span))(matrices) * np.array([-1, 1])
    assert (found >= ends - 1e-14 * (1 + np.abs(ends))).all()
    slack = 2e-3 * (1 + np.abs(ends).max(axis=1, keepdims=True))
    assert (found <= np.maximum(ends, 0) + slack).all()
