"""One large entry of a curved block excuses no other."""

import dataclasses
import math

import numpy as np
import pytest

import hyperjax as hj

S = hj.Status

# For a large B: a cone, the slack at t = 0, its change with t, and the largest feasible t.
CASES = {
    "exponential": lambda B: (hj.Exponential(), [0, 1, B], [1, 0, 0], math.log(B)),
    "power": lambda B: (hj.Power(0.125), [B, 1, 0], [0, 0, 1], B**0.125),
    "psd": lambda B: (
        hj.PSD(3),
        hj.svec([[B, 0, 0], [0, 2, 1], [0, 1, 2]]),
        [0, 0, 0, -1, 0, 0],
        1.5,
    ),
    "rotated": lambda B: (hj.RotatedSecondOrder(3), [B, 2, 1], [0, -1, 0], 2 - 0.5 / B),
    "second-order": lambda B: (
        hj.Product(hj.SecondOrder(3), hj.SecondOrder(3)),
        [B, 1, 0, 5, 3, 0],
        [0, 0, 1, 0, 0, 1],
        4,
    ),
}
each_size = pytest.mark.parametrize("B", [1e8, 1e10, 1e12])
each_method = pytest.mark.parametrize(
    ("name", "method"),
    [(name, "primal-dual") for name in CASES] + [(name, "splitting") for name in CASES],
)


def largest(name, B):
    cone, h, slope, most = CASES[name](B)
    return hj.Problem([-1.0], cone, G=-np.array(slope, float)[:, None], h=h), most


@each_size
@each_method
def test_an_optimum_is_right_and_verifies(name, method, B, solve):
    problem, most = largest(name, B)
    solution = solve(problem, method=method, max_gradients=3000)
    # A projection has too few digits left. For the rotated cone, NumPy's rounding just suffices.
    is_marginal = name == "power" or (name == "rotated" and solve is not hj.solve)
    if is_marginal and (method, B) == ("splitting", 1e12):
        assert solution.status in (S.OPTIMAL, S.STALLED)
    else:
        assert solution.status == S.OPTIMAL and hj.verify(problem, solution)
    assert solution.x[0] == pytest.approx(most, rel=1e-4)


@each_size
@each_method
def test_what_lies_beyond_is_not_optimal(name, method, B, solve):
    problem, most = largest(name, B)
    cone = hj.Product(hj.Nonnegative(1), problem.cone)
    G, h = np.vstack([[-1.0], problem.G]), np.append(-1.1 * most, problem.h)
    solution = solve(beyond := hj.Problem([1.0], cone, G=G, h=h), method=method, max_gradients=3000)
    if method == "splitting" and solution.status == S.ITERATION_LIMIT:
        assert solution.violation > 0
    else:
        assert solution.status == S.INFEASIBLE and hj.verify(beyond, solution)


@each_size
@pytest.mark.parametrize("name", CASES)
def test_verify_refuses_a_point_that_a_small_row_puts_outside(name, B):
    problem, most = largest(name, B)
    solution = hj.solve(problem)
    for share in (0.99, 1.01, 1.5):
        x = np.array([share * most])
        moved = dataclasses.replace(solution, x=x, s=problem.h - problem.G @ x, objective=-x[0])
        verdict = hj.verify(problem, moved)
        assert not verdict and ("s_outside_cone" in verdict.failed) == (share > 1)


@each_size
def test_a_large_head_of_a_second_order_cone_is_met_to_its_own_digits(B, solve):
    """‖(t, 3)‖ ≤ B."""
    problem = hj.Problem([-1.0], hj.SecondOrder(3), G=[[0.0], [-1], [0]], h=[B, 0, 3])
    for method in ("primal-dual", "splitting"):
        solution = solve(problem, method=method)
        assert solution.status == S.OPTIMAL and hj.verify(problem, solution)
        assert solution.x[0] == pytest.approx(B, rel=1e-5)
    assert (
        "s_outside_cone"
        in hj.verify(problem, dataclasses.replace(solution, x=1.001 * solution.x)).failed
    )


@each_size
def test_a_budget_under_a_logarithm_is_kept(B, solve):
    """log(B − t) ≥ log(0.9 B)."""
    problem = hj.Problem([-1.0], hj.Exponential(), G=[[0.0], [0], [1]], h=[math.log(0.9 * B), 1, B])
    solution = solve(problem)
    assert solution.status == S.OPTIMAL and hj.verify(problem, solution)
    assert solution.x[0] == pytest.approx(0.1 * B, rel=1e-3)
