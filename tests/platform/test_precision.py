import functools
import subprocess
import sys
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from barriers import quickly
from oracles import planted, vamos

import hyperjax as hj
from hyperjax.cvxpy import Layer


def test_importing_changes_no_setting_and_starts_no_backend():
    script = (
        "import jax, sys; before = dict(jax.config.values); import hyperjax\n"
        "assert before.items() <= jax.config.values.items()\n"
        "assert not {'cvxpy', 'matplotlib'} & set(sys.modules)\n"
        "jax.config.update('jax_num_cpu_devices', 2)  # fails once a backend has started"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_plain_call_is_in_float64_with_x64_off():
    problem, optimum, _ = planted(0)
    solution = hj.solve(problem, tol=1e-10)
    assert not jax.config.jax_enable_x64 and solution.x.dtype == np.float64
    assert solution.objective == pytest.approx(optimum, rel=1e-9)


def test_mixed_and_integer_input():
    problem = hj.Problem(
        jnp.array([3, 1, 2]), hj.Nonnegative(3), np.ones((1, 3), bool), np.float32(2)
    )
    assert hj.solve(problem).objective == pytest.approx(2, abs=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_loose_tolerance_stays_in_float32():
    solve = jax.jit(functools.partial(hj.solve, tol=1e-3))
    assert "f64" not in solve.lower(planted(0).problem).as_text()
    for seed in range(10):
        problem, optimum, _ = planted(seed)
        solution = solve(problem)
        assert solution.status == hj.Status.OPTIMAL and solution.x.dtype == np.float32
        assert abs(solution.objective - optimum) <= 1e-3 * (1 + abs(optimum))

    cone, point = hj.Hyperbolic(vamos, np.ones(8)), np.array([1, -2, 0, 1, 3, -1, 0, 1])
    rough = jax.jit(lambda point: hj.project(cone, point, tol=1e-3))(point)
    assert rough.status == hj.Status.OPTIMAL
    assert rough.objective == pytest.approx(hj.project(cone, point).objective, abs=3e-3)


def clipped(point, **options):
    G = np.vstack([np.eye(2), -np.eye(2)])
    problem = hj.Problem(-point, hj.Nonnegative(4), G=G, h=np.ones(4), P=np.eye(2))
    return hj.solve(problem, **options).x


@pytest.mark.filterwarnings("error")
def test_a_tight_tolerance_is_met_with_x64_off_and_exact_bounds_hold():
    points = np.random.default_rng(0).standard_normal((200, 2), np.float32)
    found = quickly(jax.vmap(clipped))(points)
    assert found.dtype == np.float32 and abs(found).max() <= 1
    np.testing.assert_allclose(found, points.clip(-1, 1), atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", ["constants", "a traced tol", "project", "layer", "vmap alone"])
def test_every_trace_meets_it(way):
    point = np.float32([0.95, 3])
    x, target = cp.Variable(2), cp.Parameter(2)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x <= 1])
    found = {
        "constants": lambda: quickly(lambda: clipped(point))(),
        "a traced tol": lambda: quickly(lambda tol: clipped(point, tol=tol))(1e-6),
        "project": lambda: 1 - quickly(lambda v: hj.project(hj.Nonnegative(2), 1 - v).x)(point),
        "layer": lambda: quickly(Layer(model, [target], [x]))(point)[0],
        "vmap alone": lambda: jax.vmap(clipped)(point[None])[0],
    }[way]()
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, [0.95, 1], atol=5e-5)


def test_a_device_without_float64_floors_the_tolerance_and_warns_once(monkeypatch):
    monkeypatch.setattr("hyperjax._model.options._warned_of_float32", False)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.warns(UserWarning, match="no float64, so tol is at least 0.001") as caught:
        for _ in range(2):
            assert "f64" not in str(jax.make_jaxpr(lambda v: clipped(v))(np.ones(2, np.float32)))
    assert len(caught) == 1


@pytest.mark.slow
def test_a_portfolios_gradient_in_float32():
    """Against the equations of the assets that Clarabel's solution holds."""
    random = np.random.default_rng(0)
    root = 0.06 * random.standard_normal((10, 10)) + 0.1 * np.eye(10)
    returns, scores = 0.05 + 0.03 * random.standard_normal((20, 10)), random.standard_normal(10)
    w, mean = cp.Variable(10, nonneg=True), cp.Parameter(10)
    problem = cp.Problem(cp.Maximize(mean @ w - cp.sum_squares(root @ w)), [cp.sum(w) == 1])
    layer = Layer(problem, [mean], [w])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = jax.grad(lambda means: (layer(means)[0] @ scores).sum())(jnp.asarray(returns))
    assert found.dtype == np.float32
    for own, mean.value in zip(found, returns, strict=True):  # noqa: B020
        problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        held = np.eye(10)[w.value > 1e-6]
        matrix = np.pad(2 * held @ root.T @ root @ held.T, (0, 1), constant_values=1)
        matrix[-1, -1] = 0
        expected = np.linalg.solve(matrix, np.append(held @ scores, 0))[:-1] @ held
        assert np.linalg.norm(own - expected) < 5e-3 * np.linalg.norm(expected)


@pytest.mark.slow
def test_marginals_that_agree_only_to_float32_are_feasible():
    """The plan nearest to 0 is (aᵢ + bⱼ)/3 − 1/9, while that is positive."""
    rows, columns = np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))
    G = np.vstack([-np.eye(9), np.ones(9)])

    def corner(logits):
        sides, h = jax.nn.softmax(logits).ravel(), np.eye(10)[-1]
        A, cone = np.vstack([rows, columns]), hj.Nonnegative(10)
        solution = hj.solve(hj.Problem(np.zeros(9), cone, A, sides, G, h, P=np.eye(9)))
        return solution.x[0], solution.status

    logits = 0.1 * np.random.default_rng(0).standard_normal((30, 2, 3), np.float32)
    found, status = quickly(jax.vmap(jax.grad(corner, has_aux=True)))(logits)
    assert not status.any()
    expected = jax.vmap(jax.grad(lambda own: jax.nn.softmax(own)[:, 0].sum() / 3))(logits)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
def test_a_float32_hessian_through_a_scan():
    def total(nearest, v):
        return jax.lax.scan(lambda sum, k: (sum + nearest(k * v), None), 0.0, jnp.arange(1, 3))[0]

    def exactly(v):
        return (1 + v[0] / jnp.linalg.norm(v[1:])) * v[1] / 2

    found, expected = (
        quickly(jax.hessian(functools.partial(total, nearest)))(jnp.array([0.3, 1, -0.5]))
        for nearest in (lambda v: hj.project(hj.SecondOrder(3), v).x[1], exactly)
    )
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, atol=1e-3)
