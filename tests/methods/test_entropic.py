"""Models with many exponential or power cones, whose duals are hard to settle."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import logsumexp, rel_entr, softmax

from hyperjax.cvxpy import HyperJAX

each_seed = pytest.mark.parametrize("seed", range(3))


def solved(model):
    value = model.solve(solver=HyperJAX())
    assert model.status == cp.OPTIMAL
    return value


@each_seed
@pytest.mark.parametrize(("count", "assets"), [(200, 10), (1000, 20)])
def test_the_entropic_value_at_risk(seed, count, assets):
    """It is the least t·log(E exp(loss/t)/α), and the worst mean loss in a ball of divergence."""
    random, alpha = np.random.default_rng(seed), 0.05
    returns = (
        0.001
        + 0.01 * random.standard_t(5, (count, assets))
        + 0.005 * random.normal(size=(count, 1))
    )
    w, u, t, level = (
        cp.Variable(assets, nonneg=True),
        cp.Variable(count),
        cp.Variable(),
        cp.Variable(),
    )
    rules = [
        cp.ExpCone(-returns @ w - level, t * np.ones(count), u),
        cp.sum(u) <= t,
        cp.sum(w) == 1,
    ]
    value = solved(cp.Problem(cp.Minimize(level - t * np.log(alpha * count)), rules))

    def risk(t):
        return t * (logsumexp(-returns @ w.value / t) - np.log(alpha * count))

    best = minimize_scalar(risk, bounds=(1e-6, 1), options={"xatol": 1e-12})
    assert value == pytest.approx(best.fun, abs=3e-6)
    worst = softmax(-returns @ w.value / best.x)
    assert (-worst @ returns).min() == pytest.approx(value, abs=2e-4)


@each_seed
@pytest.mark.parametrize("p", [1.1, 1.5, 3.7])
def test_a_norm_by_many_power_cones(seed, p):
    random, (rows, n) = np.random.default_rng(seed), (400, 15)
    M, v = random.standard_normal((rows, n)), random.standard_t(3, rows)
    x, r, t = cp.Variable(n), cp.Variable(rows), cp.Variable()
    rules = [cp.PowCone3D(r, t * np.ones(rows), M @ x - v, 1 / p), cp.sum(r) == t]

    def norm(x):
        size = np.linalg.norm(rest := M @ x - v, p)
        return size, M.T @ (np.sign(rest) * (np.abs(rest) / size) ** (p - 1))

    expected = minimize(norm, np.zeros(n), jac=True, tol=1e-12).fun
    assert solved(cp.Problem(cp.Minimize(t), rules)) == pytest.approx(expected, rel=3e-6)
    assert norm(x.value)[0] == pytest.approx(expected, rel=3e-6)


@each_seed
@pytest.mark.parametrize("decades", [1, 8])
def test_the_worst_mean_in_a_ball_of_divergence(seed, decades):
    """The answer is the prior, tilted exponentially."""
    random, n, radius = np.random.default_rng(seed), 500, 0.1
    logs, loss = np.log(10) * random.uniform(-decades, 0, n), random.standard_normal(n)
    prior, q = softmax(logs), cp.Variable(n)
    tilt = brentq(lambda t: rel_entr(softmax(logs + t * loss), prior).sum() - radius, 0, 10)
    model = cp.Problem(
        cp.Maximize(loss @ q), [cp.sum(cp.rel_entr(q, prior)) <= radius, cp.sum(q) == 1]
    )
    assert solved(model) == pytest.approx(loss @ softmax(logs + tilt * loss), abs=1e-5)


@each_seed
def test_the_least_divergence_under_moments(seed):
    random, n = np.random.default_rng(seed), 1000
    logs, features = 3 * random.standard_normal(n), random.standard_normal((10, n))
    answer, q = softmax(logs + 0.5 * random.standard_normal(10) @ features), cp.Variable(n)
    rules = [features @ q == features @ answer, cp.sum(q) == 1]
    value = solved(cp.Problem(cp.Minimize(cp.sum(cp.kl_div(q, softmax(logs)))), rules))
    assert value == pytest.approx(rel_entr(answer, softmax(logs)).sum(), abs=1e-5)
