"""Problems as people bring them. Most share one shape, and so one compiled program."""

import functools

import numpy as np
import pytest
import scipy.optimize
from oracles import MIXED, assert_certified, changed, depth, planted

import hyperjax as hj


@pytest.mark.parametrize("decades", [0, 2, 4])
def test_a_planted_optimum_lies_between_bound_and_objective(decades, method):
    solve = functools.partial(hj.solve, method=method)
    for seed in range(40):
        problem, optimum, _ = planted(seed, decades=decades, duplicate=seed % 2)
        solution = solve(problem)
        assert_certified(problem, solution)
        rounding = 1e-10 * (1 + abs(optimum))
        assert solution.bound - rounding <= optimum <= solution.objective + rounding, seed


@pytest.mark.parametrize("decades", [0, 3])
def test_infeasible_comes_with_a_ray(decades, method):
    solve = functools.partial(hj.solve, method=method)
    for seed in range(10):
        problem = planted(seed, decades=decades).problem
        G, h = problem.G.copy(), problem.h.copy()
        G[1], h[1] = -G[0], -h[0] - 0.1 * abs(h[0])
        solution = solve(changed(problem, G=G, h=h))
        assert solution.status == hj.Status.INFEASIBLE and solution.objective == np.inf
        assert problem.b @ solution.y + h @ solution.z == pytest.approx(-1)
        assert depth(MIXED, solution.z) >= -1e-14 * np.abs(solution.z[4:]).max()  # it is on a face
        image = problem.A.T @ solution.y + G.T @ solution.z
        assert np.abs(image * planted(seed, decades=decades).x).max() < 1e-6


def test_unbounded_comes_with_a_ray_and_a_point(method):
    solve = functools.partial(hj.solve, method=method)
    for seed in range(10):
        problem = planted(seed).problem
        solution = solve(changed(problem, c=-problem.c))
        assert solution.status == hj.Status.UNBOUNDED and solution.objective == -np.inf
        assert problem.c @ solution.ray == pytest.approx(1)
        np.testing.assert_allclose(problem.A @ solution.ray, 0, atol=1e-7)
        assert depth(MIXED, -problem.G @ solution.ray) > -1e-7
        assert depth(MIXED, problem.h - problem.G @ solution.x) > -1e-6


def test_no_interior_is_not_infeasible(method):
    solve = functools.partial(hj.solve, method=method)
    for seed in range(10):
        problem, optimum, x = planted(seed)
        G, h = problem.G.copy(), problem.h.copy()
        G[1], h[1] = -G[0], -h[0]  # row 0 is active at the optimum
        solution = solve(flat := changed(problem, G=G, h=h))
        assert_certified(flat, solution)
        assert solution.objective == pytest.approx(optimum, abs=1e-5 * (1 + abs(optimum)))


def small_lp(seed):
    """Small integers, which make for fixed and free variables, empty rows and every status."""
    random = np.random.default_rng(seed)

    def integers(*shape):
        return random.integers(-2, 3, shape) * (random.random(shape) < 0.55)

    x, A, G = integers(4), integers(2, 4), integers(7, 4)
    h = G @ x + random.choice([0, 0, 1, 2, np.inf, -1], 7, p=[0.2, 0.2, 0.2, 0.2, 0.1, 0.1])
    return hj.Problem(integers(4), hj.Nonnegative(7), A, A @ x, G, h)


@pytest.mark.slow
def test_degenerate_lps_agree_with_highs(method):
    solve = functools.partial(hj.solve, method=method)
    seen = set()
    for seed in range(300):
        problem = small_lp(seed)
        rows = np.isfinite(problem.h)
        data = (problem.G[rows], problem.h[rows], problem.A, problem.b, (None, None))
        peer, solution = scipy.optimize.linprog(problem.c, *data), solve(problem)
        if peer.status == 0:
            assert solution.objective == pytest.approx(peer.fun, rel=1e-5, abs=1e-5), seed
            assert_certified(problem, solution)
        else:
            feasible = scipy.optimize.linprog(0 * problem.c, *data).status == 0
            assert solution.status.name == ("UNBOUNDED" if feasible else "INFEASIBLE"), seed
        seen.add(solution.status)
    assert len(seen) == 3


def test_a_duality_gap_is_never_called_optimal(method):
    """min x₀ over [[0, x₀, 0], [x₀, x₁, 0], [0, 0, x₀ + 1]] ⪰ 0 is 0; its dual's value is −1."""
    solve = functools.partial(hj.solve, method=method)
    first, second = [[0, 1, 0], [1, 0, 0], [0, 0, 1]], np.diag([0, 1, 0])
    G, h = -hj.svec(np.array([first, second])).T, hj.svec(np.diag([0, 0, 1]))
    solution = solve(hj.Problem([1.0, 0], hj.PSD(3), G=G, h=h))
    assert solution.status == hj.Status.STALLED


@pytest.mark.slow
def test_a_warm_start_saves_rounds(method):
    solve = functools.partial(hj.solve, method=method)
    cold, warm = 0, 0
    for seed in range(6):
        problem, random = planted(seed).problem, np.random.default_rng(seed)
        earlier = solve(problem)
        for name in "cbh":
            value = getattr(problem, name)
            nearby = changed(problem, **{name: value + 1e-3 * random.standard_normal(value.size)})
            solution = solve(nearby, warm_start=earlier)
            assert_certified(nearby, solution)
            warm, cold = warm + solution.stats.rounds, cold + solve(nearby).stats.rounds
    assert warm < 0.8 * cold


def test_a_useless_warm_start_does_no_harm(method):
    solve = functools.partial(hj.solve, method=method)
    problem = planted(0).problem
    for other in (
        planted(1).problem,
        planted(2, decades=3).problem,
        changed(problem, c=-problem.c),
    ):
        assert_certified(problem, solve(problem, warm_start=solve(other)))


def test_what_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"would need about [\d,.]+ GiB"):
        hj.solve(hj.Problem(np.ones(10**6), hj.ElementarySymmetric(10**6, 3)), projector="dense")
    with pytest.raises(MemoryError, match="this cone would need about"):
        hj.project(hj.ElementarySymmetric(10**6, 10**5), np.ones(10**6))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_forcing_row_leaves_its_variables_within_their_bounds(sign):
    """x₀ + x₁ = 0 with x ≥ 0, or x₀ + x₁ = 2 with x ≤ 1, so there is no interior."""
    A, b = [[1.0, 1, 0, 0], [1, 0, 1, 1]], [1.0 - sign, 1.5]
    G, h = np.vstack([-np.eye(4), np.eye(4)]), np.repeat([0.0, 1], 4)
    solution = hj.solve(problem := hj.Problem([-1.0, 1, 2, 3], hj.Nonnegative(8), A, b, G, h))
    assert_certified(problem, solution)
    assert solution.violation == 0 and ((solution.x >= 0) & (solution.x <= 1)).all()
    np.testing.assert_allclose(
        solution.x, [0, 0, 1, 0.5] if sign > 0 else [1, 1, 0.5, 0], atol=1e-5
    )
