"""No false status in any units, and a ray that is exact entry by entry."""

import numpy as np
import pytest
import scipy.linalg
from oracles import MIXED, changed, depth, explicit, planted

import hyperjax as hj
from hyperjax._certify import rays

S = hj.Status
CONES = {
    "lp": hj.Nonnegative(14),
    "socp": hj.Product(hj.SecondOrder(5), hj.SecondOrder(5), hj.Nonnegative(4)),
    "sdp": MIXED,
}
each_cone = pytest.mark.parametrize("cone", CONES.values(), ids=CONES)


def assert_no_false_claim(solution, optimum):
    assert solution.likely_status not in (S.INFEASIBLE, S.UNBOUNDED)
    if solution.status == S.OPTIMAL:
        assert abs(solution.objective - optimum) <= 1e-5 * (1 + abs(optimum))


def assert_refuted(problem, solution):
    assert solution.status == S.INFEASIBLE
    (A, b, G, h), y, z = explicit(problem), solution.y, solution.z
    assert (abs(A.T @ y + G.T @ z) <= 1.5e-14 * (abs(A).T @ abs(y) + abs(G).T @ abs(z))).all()
    assert b @ y + h @ z == pytest.approx(-1)
    assert depth(problem.cone, z) >= -1e-13 * abs(z).max()


def assert_endless(problem, solution):
    assert solution.status == S.UNBOUNDED
    (A, _, G, h), ray = explicit(problem), solution.ray
    assert (abs(A @ ray) <= 1.5e-14 * (abs(A) @ abs(ray))).all()
    assert problem.c @ ray == pytest.approx(-1)
    assert depth(problem.cone, -G @ ray) >= -1e-13 * (abs(G) @ abs(ray)).max()
    assert depth(problem.cone, h - G @ solution.x) >= -1e-6


@pytest.mark.slow
@each_cone
def test_no_size_and_no_units_bring_a_false_status(cone, method, solve):
    solved = 0
    for seed in range(40):
        random = np.random.default_rng(seed)
        size, price = 10 ** random.uniform(-9, 15), 10 ** random.uniform(-9, 9)
        problem, optimum, _ = planted(seed, cone, decades=[0, 4, 8, 12][seed % 4])
        problem = changed(problem, c=price * problem.c, b=size * problem.b, h=size * problem.h)
        solution = solve(problem, method=method)
        assert_no_false_claim(solution, size * price * optimum)
        if solution.status == S.OPTIMAL:  # small data must not hide behind the 1 in 1 + |objective|
            assert solution.objective / size / price == pytest.approx(optimum, rel=1e-4, abs=1e-4)
            solved += 1
    assert solved >= 30


@pytest.mark.slow
def test_a_solution_that_no_scaling_makes_small(method, solve):
    """x₀ ≥ 1 and xᵢ₊₁ ≥ factor·xᵢ, and the dual of that. One row of ones defeats equilibration."""
    for factor in (3.0, 5.0, 10.0, 12.0, 100.0):
        G = np.vstack([factor * np.eye(14, k=-1) - np.eye(14), -np.ones(14)])
        h, c = -np.eye(15)[0], np.eye(14)[-1]
        growth = hj.Problem(c, hj.Nonnegative(15), G=G, h=h)
        assert_no_false_claim(solve(growth, method=method), factor**13)
        dual = hj.Problem(h, hj.Nonnegative(15), A=G.T, b=-c)
        assert_no_false_claim(solve(dual, method=method), -(factor**13))


@pytest.mark.parametrize("exponent", [2, 6, 8, 10, 14])
def test_a_square_hides_nothing_in_its_rounding(exponent, method, solve):
    """(t + 1, t − 1, 2y) in a second-order cone says that t ≥ y²."""
    cone, big = hj.Product(hj.SecondOrder(3), hj.Nonnegative(1)), 10.0**exponent
    G = -np.array([[1.0, 0], [1, 0], [0, 2], [0, 1]])
    parabola = hj.Problem([1 / big, -1], cone, G=G, h=[1.0, -1, 0, 0])
    assert_no_false_claim(solve(parabola, method=method), -big / 4)
    square = hj.Problem([1.0, 0], cone, G=G, h=[1.0, -1, 0, -big])
    assert_no_false_claim(solve(square, method=method), big**2)
    endless = hj.Problem([-1.0, 0], cone, G=G, h=[1.0, -1, 0, -exponent])
    assert_endless(endless, solve(endless, method=method))


@pytest.mark.slow
def test_a_stable_system_has_a_lyapunov_function(method, solve):
    units = hj.smat(np.eye(10))
    for coupling in (5.0, 50.0, 200.0, 500.0):
        A = -np.eye(4) + np.diag([coupling] * 3, 1)
        G = np.vstack([-np.eye(10), hj.svec(A.T @ units + units @ A).T])
        h = np.concatenate([np.zeros(10), -hj.svec(np.eye(4))])
        problem = hj.Problem(hj.svec(np.eye(4)), hj.Product(hj.PSD(4), hj.PSD(4)), G=G, h=h)
        least = np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(4)))
        solution = solve(problem, method=method)
        # At 500 the solution is 2e15 times the right side, whose rows rounding may then miss.
        assert solution.status == S.OPTIMAL or (coupling == 500 and solution.status == S.STALLED)
        assert solution.likely_status == solution.status
        assert solution.objective == pytest.approx(least, rel=1e-5)


@pytest.mark.slow
@each_cone
def test_planted_rays_are_found_and_exact(cone, method, solve):
    for seed in range(12):
        (problem, _, x), random = planted(seed, cone), np.random.default_rng(seed)
        A, G, slack = problem.A, problem.G, problem.h - problem.G @ x
        slack = np.where(abs(slack) > 1e-12, slack, 0)
        # Every other ray lies on the boundary of the cone.
        y, z = random.standard_normal(3), slack + seed % 2 * cone.direction
        blind = G - np.outer(z, A.T @ y + G.T @ z) / (z @ z)
        h = problem.h - z * (problem.b @ y + problem.h @ z + 1) / (z @ z)
        infeasible = changed(problem, G=blind, h=h)
        assert_refuted(infeasible, solve(infeasible, method=method))

        ray = scipy.linalg.null_space(A)[:, 0]
        open_ = G - np.outer(G @ ray + z, ray)
        c = problem.c - (problem.c @ ray + 1) * ray
        unbounded = changed(problem, c=c, G=open_, h=open_ @ x + cone.direction)
        assert_endless(unbounded, solve(unbounded, method=method))


def test_a_ray_of_rank_one_in_no_coordinate_direction(method, solve):
    """The entries of a PSD matrix cannot sum to −1."""
    A = np.stack([hj.svec(np.ones((4, 4))), hj.svec(np.diag([1.0, -1, 0, 0]))])
    problem = hj.Problem(hj.svec(np.eye(4)), hj.PSD(4), A, [-1.0, 0.5])
    assert_refuted(problem, solve(problem, method=method))


@pytest.mark.slow
def test_rays_of_a_general_cone(solve):
    cone, c = hj.ElementarySymmetric(5, 3), np.eye(5)[0]
    for row in ([1.0, 1, 1, 1, 1], [1.0, 2, 1, 1.5, 1], [1.0, 1, 1, 1, 0]):
        solution = solve(hj.Problem(c, cone, [row], [-1.0]))
        assert solution.status == S.INFEASIBLE
        np.testing.assert_allclose(solution.z, row, rtol=1e-13)
    solution = solve(hj.Problem(c, cone, [[0.0, 1, -1, 0, 0]], [1.0]))
    assert solution.status == S.UNBOUNDED and (np.poly(-solution.ray)[:4] >= 0).all()
    assert solution.ray[1] == pytest.approx(solution.ray[2], rel=1e-13)


@pytest.mark.parametrize(("equations", "cost", "persists"), [(50, 5e5, True), (5000, 1e8, False)])
def test_a_trace_cleans_for_longer_only_where_steps_are_cheap(equations, cost, persists):
    traced, plain = (rays._most_steps(equations, cost, is_traced) for is_traced in (True, False))
    assert traced > plain if persists else traced == plain
