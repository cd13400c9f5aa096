"""λ_min alone: its digits at a repeated root, and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hyperjax as hj

LEAST = 0.37
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
FOURFOLD = hj.svec(TURN @ np.diag([LEAST] * 4 + [1, 2]) @ TURN.T)


def e_4(x):
    """By Newton's identities, whose terms cancel."""
    p = [(x**k).sum() for k in range(5)]
    return (p[1] ** 4 - 6 * p[1] ** 2 * p[2] + 3 * p[2] ** 2 + 8 * p[1] * p[3] - 6 * p[4]) / 24


REPEATED = {
    "orthant": lambda: (hj.Nonnegative(3), [LEAST, 2.0, LEAST]),
    "second-order": lambda: (hj.SecondOrder(3), [LEAST, 0.0, 0.0]),
    "psd": lambda: (hj.PSD(6), FOURFOLD),
    "relaxation": lambda: (hj.Derivative(hj.PSD(6), 1), FOURFOLD),
    "e_30": lambda: (hj.ElementarySymmetric(60, 30), np.r_[[LEAST] * 55, 1:6]),
    "determinant": lambda: (
        hj.Hyperbolic(lambda x: jnp.linalg.det(hj.smat(x)), hj.svec(np.eye(6))),
        FOURFOLD,
    ),
    "cancelling": lambda: (hj.Hyperbolic(e_4, np.ones(7)), np.r_[[LEAST] * 6, 5.1]),
    "product": lambda: (hj.Product(hj.PSD(6), hj.Nonnegative(2)), np.r_[FOURFOLD, 1, LEAST]),
}


@pytest.mark.parametrize("name", REPEATED)
def test_a_repeated_root_has_all_its_digits(name, run):
    cone, x = REPEATED[name]()
    found = run(lambda x: hj.min_eigenvalue(cone, x), np.array(x))
    assert found == pytest.approx(LEAST, abs=2e-13)


def test_roots_that_are_only_close_are_not_merged():
    cone = hj.Hyperbolic(jnp.prod, np.ones(4))
    assert hj.min_eigenvalue(cone, [1.0, 1 + 1e-9, 1 + 2e-9, 3.0]) == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("name", ["psd", "relaxation", "determinant"])
def test_the_gradient_at_a_repeated_root_is_the_mean(name, x64):
    cone, x = REPEATED[name]()
    gradient = jax.grad(lambda x: hj.min_eigenvalue(cone, x))(x)
    np.testing.assert_allclose(hj.smat(gradient), TURN[:, :4] @ TURN[:, :4].T / 4, atol=1e-5)


def test_the_gradient_at_a_root_that_rounding_hides(x64):
    cone, x = REPEATED["cancelling"]()
    gradient = jax.grad(lambda x: hj.min_eigenvalue(cone, x))(x)
    np.testing.assert_allclose(gradient, np.r_[[1 / 6] * 6, 0], atol=1e-3)


def test_the_gradient_at_the_direction(x64):
    gradient = jax.grad(lambda x: hj.min_eigenvalue(hj.ElementarySymmetric(5, 3), x))
    for multiple in (0.0, 3.0):
        np.testing.assert_allclose(gradient(multiple * np.ones(5)), 0.2, atol=1e-3)


@pytest.mark.slow
def test_two_derivatives_in_x_in_e_and_in_the_cones_numbers(x64):
    random = np.random.default_rng(1)
    V, x, e = random.normal(size=(5, 3)), random.normal(size=5), random.uniform(1, 2, 5)
    moves = [random.normal(size=v.shape) for v in (V, x, e)]

    def along(function):
        return lambda t: function(*(v + t * move for v, move in zip((V, x, e), moves, strict=True)))

    def exact(V, x, e):
        whiten = jnp.linalg.inv(jnp.linalg.cholesky(V.T @ (e[:, None] * V)))
        return jnp.linalg.eigvalsh(whiten @ V.T @ (x[:, None] * V) @ whiten.T)[0]

    ours = along(lambda V, x, e: hj.min_eigenvalue(hj.Determinantal(V), x, e))
    for derivative in (jax.grad, lambda f: jax.grad(jax.grad(f))):
        wanted = derivative(along(exact))(0.0)
        np.testing.assert_allclose(jax.jit(derivative(ours))(0.0), wanted, rtol=1e-5)


def test_a_batch_in_single_precision():
    points = np.random.default_rng(2).normal(size=(8, 6)).astype(np.float32)
    found = jax.vmap(lambda x: hj.min_eigenvalue(hj.PSD(3), x))(points)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, np.linalg.eigvalsh(hj.smat(points))[:, 0], atol=1e-5)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="min_eigenvalue needs a hyperbolic polynomial"):
        hj.min_eigenvalue(hj.Exponential(), np.ones(3))
    with pytest.raises(TypeError, match=r"the order is min_eigenvalue\(cone, x\)"):
        hj.min_eigenvalue(np.ones(3), hj.Nonnegative(3))
    with pytest.raises(ValueError, match="e must lie strictly inside"):
        hj.min_eigenvalue(hj.Nonnegative(2), [1.0, 1.0], [1.0, 0.0])
