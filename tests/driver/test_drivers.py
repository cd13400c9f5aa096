"""The Python loop of a plain call and the `while_loop` of a trace take the same steps."""

import itertools

import jax
import numpy as np
import pytest
from kinds import KINDS, METHODS, beside_a_round_cone
from oracles import changed, curved

import hyperjax as hj
from hyperjax._arrays import xp

S, slow = hj.Status, pytest.mark.slow


def assert_agree(plain, traced):
    assert plain.status == traced.status == S.OPTIMAL and plain.method == traced.method
    assert abs(int(plain.stats.rounds) - int(traced.stats.rounds)) <= 2 + plain.stats.rounds // 5
    for name in ("x", "y", "z", "objective", "bound"):
        np.testing.assert_allclose(
            getattr(traced, name), getattr(plain, name), 1e-4, 1e-4, err_msg=name
        )


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(*case, marks=slow) if case[0] in ("root", "symmetric") else case
        for case in METHODS
    ],
)
def test_on_each_kind_of_cone(name, method, x64):
    def solve(problem):
        return hj.solve(problem, method=method, tol=1e-8, max_gradients=8000)

    (problem, optimum), jitted = KINDS[name], jax.jit(solve)
    assert_agree(solve(problem), traced := jitted(problem))
    assert traced.objective == pytest.approx(optimum, rel=1e-7, abs=1e-7)
    # The power cone's slice has no point nearest to the cone, so the splitting only nears its ray.
    if name in ("orthant", "rotated", "psd", "exponential") or (name, method) == (
        "power",
        "primal-dual",
    ):
        contrary = changed(problem, b=-problem.b)
        assert solve(contrary).status == (refuted := jitted(contrary)).status == S.INFEASIBLE
        assert hj.verify(contrary, refuted)


@slow
def test_on_a_product_with_a_quadratic_objective(x64):
    problem = curved(0, rank=8, unknowns=12).problem
    assert_agree(hj.solve(problem, tol=1e-9), jax.jit(lambda it: hj.solve(it, tol=1e-9))(problem))


@slow
def test_on_the_first_order_path(x64):
    cone, point, distance = beside_a_round_cone(60)
    traced = jax.jit(lambda point: hj.project(cone, point))(point)
    assert_agree(hj.project(cone, point), traced)
    assert traced.method == "recentered"
    assert traced.objective == pytest.approx(distance, abs=1e-5)


@slow
def test_a_small_trace_compiles_only_the_primal_dual_method(x64):
    cone, point, distance = beside_a_round_cone(30)
    traced = jax.jit(lambda point: hj.project(cone, point))(point)
    assert traced.method == "primal-dual"
    assert traced.objective == pytest.approx(distance, abs=1e-5)


def test_choices_between_single_numbers_are_numpys():
    numbers = [0, 2, -1.5, np.float64(2), np.float64(np.nan), -np.inf, np.float32(3), np.int32(1)]
    for a, b in itertools.product(numbers, repeat=2):
        calls = [("maximum", a, b), ("minimum", a, b)]
        for name, *arguments in calls + [("where", flag, a, b) for flag in (np.True_, np.False_)]:
            found, expected = (getattr(space, name)(*arguments) for space in (xp, np))
            np.testing.assert_array_equal(found, expected, strict=True)
