import signal

import jax
import numpy as np
import pytest
from oracles import MIXED, depth, planted

import hyperjax as hj


def assert_feasible_and_unfinished(problem, solution):
    assert solution.violation == 0 and depth(MIXED, problem.h - problem.G @ solution.x) > 0
    assert solution.objective - solution.bound > 1e-5


def start_for(problem, method):
    """Without one, the first rounds would be primal–dual steps."""
    return hj.solve(problem, margin=0.1).x if method == "recentered" else None


def test_no_time_allows_no_round():
    solution = hj.solve(planted(0).problem, time_limit=0)
    assert solution.status == hj.Status.TIME_LIMIT and solution.stats.rounds == 0


@pytest.mark.parametrize("limit", [3.25, 3.75, 4.5])
def test_a_time_limit_ends_within_a_step_and_feasible(second_a_round, method, limit):
    problem = planted(0).problem
    solution = hj.solve(problem, start_for(problem, method), method, time_limit=limit, verbose=True)
    assert solution.status == hj.Status.TIME_LIMIT and abs(solution.stats.rounds - limit) < 1
    assert_feasible_and_unfinished(problem, solution)


def test_ctrl_c_returns_the_best_point(monkeypatch, method):
    def press_in_round_four(table, row):
        if row.round == 4:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("hyperjax._driver.table.VerboseTable.__call__", press_in_round_four)
    monkeypatch.setattr("hyperjax._driver.eager._CHUNK_SECONDS", 0)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    problem = planted(0).problem
    solution = hj.solve(problem, start_for(problem, method), method, verbose=True)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert solution.status == hj.Status.INTERRUPTED
    assert 4 <= solution.stats.rounds <= (4 if method == "recentered" else 9)
    assert_feasible_and_unfinished(problem, solution)


def test_a_small_budget_goes_to_feasibility():
    for seed in range(8):
        problem = planted(seed).problem
        solution = hj.solve(problem, max_gradients=4)
        assert solution.status == hj.Status.ITERATION_LIMIT and solution.stats.gradients == 4
        assert_feasible_and_unfinished(problem, solution)
        np.testing.assert_allclose(problem.A @ solution.x, problem.b, atol=1e-9)


def test_verbose_prints_the_history(capsys):
    solution = hj.solve(planted(0).problem, verbose=True)
    header, *rows = capsys.readouterr().out.splitlines()
    assert {"round", "objective", "bound", "gap", "time"} <= set(header.split())
    history = solution.history
    np.testing.assert_allclose([float(row.split()[2]) for row in rows], history.objective, 1e-7)
    assert history.objective[-1] == pytest.approx(solution.objective)
    assert history.bound[-1] == solution.bound and (np.diff(history.time) > 0).all()


@pytest.mark.slow
def test_a_trace_prints_too_but_has_no_clock(capsys, x64):
    problem = hj.Problem([1.0], hj.Nonnegative(1))
    solution = jax.jit(lambda problem: hj.solve(problem, verbose=True))(problem)
    jax.effects_barrier()
    assert len(capsys.readouterr().out.splitlines()) == 1 + solution.stats.rounds
    with pytest.raises(ValueError, match="time_limit needs a plain call"):
        jax.jit(lambda problem: hj.solve(problem, time_limit=1))(problem)


def test_steps_that_gain_go_on_until_max_gradients(monkeypatch):
    """Each goes only a twentieth of the way to the boundary, so hundreds are needed."""
    for name in ("_SHORT_STEP_SHARE", "_FULL_STEP_SHARE"):
        monkeypatch.setattr(f"hyperjax._methods.primal_dual.line_search.{name}", 0.05)
    problem = planted(0, hj.Nonnegative(8), 5, 1).problem
    solution = hj.solve(problem)
    assert solution.status == hj.Status.OPTIMAL and solution.stats.rounds > 220
    assert hj.solve(problem, max_gradients=210).status == hj.Status.ITERATION_LIMIT
