"""Seeded CVXPY models, and the judge of their answers. `python -m benchmarks.models` runs more."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.models.__main__ import findings, main
from benchmarks.models.comparison import Answer, compare
from benchmarks.models.degenerate import FAMILIES
from benchmarks.models.evaluation import read
from benchmarks.models.generator import Model, generate
from benchmarks.models.terms import TERMS
from hyperjax.cvxpy import HyperJAX


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 8, 9, 10, 16, 18, 19, 1158, 1363, 2252])
def test_hyperjax_is_right(seed):
    (found,) = findings(seed, "hyperjax", gradient=False)
    assert found.kind in ("all agree", "right, unlike a peer"), found


@pytest.mark.slow
def test_a_layers_gradient_is_right():
    assert list(findings(24, "clarabel", gradient=True))[-1].kind == "right gradient"


def test_a_seed_gives_one_model_that_holds_at_its_planted_point():
    models = [generate(seed) for seed in range(40)]
    assert {family for model in models for family in model.families} > set(TERMS)
    degenerate = [generate(seed) for seed in range(6, 300, 10)]
    assert {family for model in degenerate for family in model.families} == {*FAMILIES, "complex"}
    models += degenerate
    assert {model.status for model in models} == {"optimal", "infeasible", "unbounded"}
    for model in models:
        assert model.problem.is_dpp()
        allowed = 1e-8 if "redundant" in model.families else 1e-12  # its data are cut to 9 digits
        assert (read(model, model.planted).strict < allowed) == (model.status != "infeasible")
    again = generate(0)
    assert read(again, again.planted) == read(models[0], models[0].planted)


def test_the_judge_tells_a_false_claim_from_a_stall():
    x, y = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Maximize(x), [cp.hstack([cp.exp(x), y]) <= [np.e, 1e12], y == 1e6])
    planted = {x: np.array(0.0), y: np.array(1e6)}
    model = Model(problem, "optimal", planted, {x: 1.0, y: 1e6}, [], set())

    def claim(status, at=None, stated=None):
        point = at and planted | {x: np.array(at)}
        return Answer(status, stated or at, point, point and read(model, point))

    def kind(*ours):
        return compare(model, {"ours": claim(*ours), "peer": claim("optimal", 1.0)})["ours"].kind

    assert kind("optimal", 1.0) == "right"
    assert kind("solver_error") == kind("optimal_inaccurate", 0.999) == "stall"
    for ours in [("optimal", 0.999), ("optimal", 1.001), ("optimal", 1.0, np.inf), ("infeasible",)]:
        assert kind(*ours) == "false claim"


def test_the_runner_fails_only_on_what_is_unexplained(capsys, monkeypatch):
    line = ["0", "2", "--solver", "clarabel"]
    assert main(line) == 0 and "0 unexplained in 2 models" in capsys.readouterr().out
    monkeypatch.setattr("benchmarks.models.__main__.answer", lambda *_: Answer("infeasible"))
    assert main(line) == 1 and "1: FALSE CLAIM: infeasible" in capsys.readouterr().out


def test_a_point_beside_a_pole_keeps_the_certified_value():
    """The optimum has 0/0 in a quad_over_lin, and the splitting ends just outside the cone."""
    problem = generate(545).problem
    optimum = problem.solve(solver="CLARABEL")
    with pytest.warns(UserWarning, match="certified optimum"):
        assert problem.solve(solver=HyperJAX(method="splitting")) == pytest.approx(
            optimum, abs=1e-5
        )
