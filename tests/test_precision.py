import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import planted, vamos

import hyperjax as hj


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
def test_a_float32_trace_floors_the_tolerance_and_warns_once(monkeypatch):
    monkeypatch.setattr("hyperjax._model.options._warned_of_float32", False)
    solve = jax.jit(hj.solve)
    with pytest.warns(UserWarning, match="float32.*jax_enable_x64"):
        solve(planted(0).problem)
    for seed in range(10):
        problem, optimum, _ = planted(seed)
        solution = solve(problem)
        assert solution.status == hj.Status.OPTIMAL and solution.x.dtype == np.float32
        assert abs(solution.objective - optimum) <= 1e-3 * (1 + abs(optimum))

    cone, point = hj.Hyperbolic(vamos, np.ones(8)), np.array([1, -2, 0, 1, 3, -1, 0, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rough = jax.jit(lambda point: hj.project(cone, point))(point)
    assert rough.status == hj.Status.OPTIMAL
    assert rough.objective == pytest.approx(hj.project(cone, point).objective, abs=3e-3)
