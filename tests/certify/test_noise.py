"""No claim rests on a z outside the dual cone, or on derivatives that are only rounding."""

import math

import numpy as np
import pytest

import hyperjax as hj
from hyperjax._certify import optimum
from hyperjax._driver.run import Call, prepare
from hyperjax._methods import best
from hyperjax._model.options import Options
from hyperjax._prepare.lowering import lower


def expanded_power(m):
    """(x + y)ᵐ as a sum, whose cone is x + y ≥ 0."""
    weights = [math.comb(m, k) for k in range(m + 1)]
    return hj.Hyperbolic(
        lambda u: sum(w * u[0] ** (m - k) * u[1] ** k for k, w in enumerate(weights)), [1, 0]
    )


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("m", "method"),
    [
        *((m, method) for m in (2, 3, 6) for method in ("auto", "primal-dual")),
        slow(3, "recentered"),
        slow(6, "recentered"),
        slow(3, "main"),
        slow(6, "main"),
        slow(6, "agm"),
    ],
)
def test_a_repeated_root_of_a_sum_gives_no_bound_above_the_optimum(m, method):
    cone = expanded_power(m)
    for b in np.arange(1, 31, 3) / 10:
        problem = hj.Problem([1.0], cone, G=[[-1.0], [0]], h=[0, b])
        solution = hj.solve(problem, method=method, max_gradients=2000)
        assert solution.bound + b <= 2e-6 * (1 + b)
        assert solution.status != hj.Status.OPTIMAL or abs(solution.objective + b) < 3e-6 * (1 + b)


@pytest.mark.parametrize("m", [2, 3, 6])
def test_nor_in_a_projection(m):
    cone = expanded_power(m)
    for point in np.random.default_rng(0).uniform(-3, 1, (8, 2)):
        solution, distance = hj.project(cone, point), max(-point.sum(), 0) / 2**0.5
        assert solution.bound <= distance + 2e-6 * (1 + distance)
        assert solution.status != hj.Status.OPTIMAL or abs(solution.objective - distance) < 1e-5


def test_the_same_root_in_factors_is_certified():
    cone = hj.Hyperbolic(lambda u: (u[0] + u[1]) ** 6, [1, 0])
    solution = hj.solve(hj.Problem([1.0], cone, G=[[-1.0], [0]], h=[0, 0.3]))
    assert solution.status == hj.Status.OPTIMAL
    assert solution.objective == pytest.approx(-0.3, abs=2e-6)


@pytest.mark.parametrize(
    ("cone", "inside", "outside"),
    [
        (hj.Nonnegative(2), [1.0, 0], [1.0, -1e-9]),
        (hj.SecondOrder(2), [1.0, 1], [1.0, 1 + 1e-9]),
        (hj.PSD(2), [1.0, 2**0.5, 1], [1.0, 2**0.5, 1 - 1e-9]),
        (hj.Exponential(), [-1.0, -1, 1], [-1.0, -1, 1 - 1e-9]),
    ],
    ids=repr,
)
def test_a_z_that_meets_its_equation_but_not_its_cone_proves_nothing(cone, inside, outside):
    """With x in the cone and no equality, z is c, and x = 0 closes the gap."""
    for c, proves in (inside, True), (outside, False):
        lowered = lower(hj.Problem(c, cone), None, Options(), host=True)[0]
        task = prepare(lowered, Call(Options(), False, 0.0))
        x, y, z = task.units.scaled(np.zeros(cone.dim), np.zeros(0), np.array(c))
        assert (optimum.assess(task, x, 0 * z, y, z).merit(task) <= 1) == proves
        assert best.check(task, x, 0 * z, y, z).certified == proves
