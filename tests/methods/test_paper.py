"""The paper's results, on problems whose optimum has a closed form."""

import math

import jax
import numpy as np
import pytest
import scipy.special
from oracles import depth, in_garding_cone

import hyperjax as hj
from hyperjax._methods.agm import advance, start_agm

COST = np.array([3.0, 1.0, 2.0, 5.0, 1.5])
MATRIX = np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 1]])


def over_a_base(c, cone):
    """Minimise c·x over direction·x = 1. Also the centre of that base."""
    d = cone.direction
    return hj.Problem(c, cone, A=d[None], b=[1.0]), d / (d @ d)


KNOWN = {
    "lp": (*over_a_base(COST, hj.Nonnegative(5)), 1.0),
    "socp": (*over_a_base([1.0, 3, 4], hj.SecondOrder(3)), -4.0),
    "sdp": (*over_a_base(hj.svec(MATRIX), hj.PSD(3)), np.linalg.eigvalsh(MATRIX)[0]),
    "derivative": (*over_a_base(np.eye(5)[0], hj.Derivative(hj.Nonnegative(5), 2)), -0.2),
}


def level_points(z, count):
    """Points of the LP with A x = b and c·x = z, and the best of all such points."""
    problem, e, optimum = KNOWN["lp"]
    best = e + (z - COST @ e) / (optimum - COST @ e) * (np.eye(5)[1] - e)
    along = np.linalg.svd(np.stack([COST, np.ones(5)]))[2][2:]
    return best, best + np.random.default_rng(0).standard_normal((count, 3)) @ along


@pytest.mark.parametrize("z", [2.0, 1.0, -3.0])
def test_theorem_2_3_lemma_2_4_and_proposition_2_5(z):
    (problem, e, optimum), (best, others) = KNOWN["lp"], level_points(z, 30)
    cone, span = problem.cone, COST @ e - optimum
    highest = cone.eigenvalues(best, e)[0]
    assert highest == pytest.approx((z - optimum) / span, abs=1e-12)
    np.testing.assert_allclose(hj.radial_projection(cone, best, e), np.eye(5)[1], atol=1e-12)
    for x in others:
        smallest, projected = cone.eigenvalues(x, e)[0], hj.radial_projection(cone, x, e)
        assert smallest < highest
        assert projected.min() == pytest.approx(0, abs=1e-12)
        epsilon = (COST @ projected - optimum) / span
        assert highest - smallest == pytest.approx(epsilon / (1 - epsilon) * (COST @ e - z) / span)


@pytest.mark.parametrize("guess", [1e-3, 1.0, 1e3])
def test_theorem_4_1(guess, x64):
    """f̂_μ(x) = −μ log Σ exp(−xᵢ/μ) over Σx = 0 has its maximum at 0, and L₁ = 1."""
    mu, first = 0.05, np.array([2.0, -1.0, 0.5, -1.5])
    state, step = start_agm(jax.numpy.asarray(first), guess / mu), jax.jit(advance)
    delay, k = max(0, math.ceil(math.log2(guess))), 0
    for gradients in range(1, 300):
        gradient = scipy.special.softmax(-np.array(state.query) / mu)
        state = step(state, gradient, gradient - gradient.mean())
        k += bool(state.gain > 0)
        error = mu * (scipy.special.logsumexp(-np.array(state.x) / mu) - np.log(4))
        if state.gain > 0 and k > delay and error > 1e-13:
            assert error <= 2 / mu * (np.linalg.norm(first) / (k - delay)) ** 2
            assert gradients <= 4 * (k - delay) + 2 * abs(math.log2(guess)) + 6
    assert k > 40 and error < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_main_algo_reaches_epsilon_within_its_outer_iterations(name):
    problem, e, optimum = KNOWN[name]
    solution = hj.solve(problem, e, method="main", tol=1e-3)
    span = problem.c @ e - optimum
    assert solution.status == hj.Status.OPTIMAL
    assert solution.bound - 1e-9 <= optimum <= solution.objective <= optimum + 1e-3 * span
    inside = in_garding_cone(solution.x, 3) if name == "derivative" else None
    assert inside or depth(problem.cone, solution.x) >= 0
    # The first outer iterate lies 3/4 of the way to the first boundary point.
    history = solution.history
    first = history.objective[(history.round == 1) & (history.objective < problem.c @ e - 1e-9)][0]
    assert solution.stats.rounds < 1 + math.log(span / (0.75 * (problem.c @ e - first)), 1.5)


def test_main_algo_restarts_from_a_poor_e():
    problem, _, optimum = KNOWN["lp"]
    e = np.array([0.6, 0.1, 0.1, 0.03, 0.17])
    solution = hj.solve(problem, e, method="main", tol=1e-2, metric="euclidean")
    assert solution.stats.rounds > 1
    assert solution.objective - optimum <= 1e-2 * (COST @ e - optimum)


@pytest.mark.slow
def test_agm_keeps_a_feasible_point_at_its_limit():
    problem, e, optimum = KNOWN["lp"]
    metric = np.diag([1.0, 2, 3, 4, 5])
    solution = hj.solve(problem, e, method="agm", tol=1e-9, max_gradients=20, metric=metric)
    assert solution.status == hj.Status.ITERATION_LIMIT and solution.stats.gradients == 20
    assert solution.x.min() >= 0 and solution.x.sum() == pytest.approx(1)
    assert optimum < solution.objective < COST @ e
    assert hj.solve(problem, e, "agm", 1e-2, metric=metric).status == hj.Status.OPTIMAL


def test_what_the_paper_assumes_away():
    problem, e, _ = KNOWN["lp"]
    constant = hj.solve(hj.Problem(np.ones(5), problem.cone, problem.A, problem.b), e, "main")
    assert constant.status == hj.Status.OPTIMAL and constant.objective == pytest.approx(1)
    endless = hj.Problem(-COST, problem.cone, [[1.0, -1, 0, 0, 0]], [0.0])
    solution = hj.solve(endless, e, "main")
    assert solution.status == hj.Status.UNBOUNDED and solution.ray.min() >= -1e-9


@pytest.mark.slow
def test_degree_one_and_no_e():
    problem = hj.Problem([1.0], hj.Nonnegative(1), G=[[-1.0]], h=[-2.0])
    solution = hj.solve(problem, method="main", tol=1e-4)
    assert solution.status == hj.Status.OPTIMAL and 2 <= solution.objective < 2.01
