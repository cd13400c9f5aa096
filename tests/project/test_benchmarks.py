"""The runner's judgement and its files. No test here looks at a time."""

import dataclasses
import itertools
import json
from pathlib import Path

import numpy as np
import pytest

import hyperjax as hj
from benchmarks import fresh, generators, layers, report, results, solvers
from benchmarks.__main__ import main
from benchmarks.allowance import violation
from benchmarks.case import Answer, Case, Script, Unsupported
from benchmarks.checker import judge
from benchmarks.config import Config, read_config
from benchmarks.distance import bracket
from benchmarks.exact import Line, near_boundary
from benchmarks.plots import draw
from benchmarks.sources import list_sources, load

ROOT = Path(__file__).parents[2]
CONFIG = """version = 1
solvers = ["clarabel"]
problems = [{ name = "lp", generator = "planted", cone = "lp", size = 8, equalities = 3 }]
"""


@pytest.mark.parametrize("solver", ["hyperjax", "scs", "clarabel"])
@pytest.mark.parametrize("cone", ["lp", "socp", "sdp"])
def test_solvers_find_the_planted_optimum(solver, cone):
    case = generators.planted(cone, 4, equalities=3, blocks=2)
    assert judge(case, solvers.prepare(solver, case, 1e-7, 60)(), 1e-5)["correct"]


@pytest.mark.slow
@pytest.mark.usefixtures("cpu_only")
def test_a_batch_is_sharded_over_as_many_devices_as_divide_it(as_a_script):
    case = generators.planted("lp", 4, equalities=2, batch=6)
    assert judge(case, solvers.prepare("hyperjax-sharded", case, 1e-7, 60)(), 1e-5)["correct"]
    with pytest.raises(Unsupported):
        solvers.prepare("hyperjax-sharded", generators.planted("lp", 4, equalities=2), 1e-7, 60)


def test_the_checker_believes_no_status():
    case = generators.first_derivative_of_orthant(12)
    nearest = np.maximum(case.point, 0)
    assert judge(case, Answer("stalled", nearest), 1e-5)["correct"]
    assert judge(case, solvers.prepare("clarabel", case, 1e-7, 60)(), 1e-5)["correct"]
    as_far_but_outside = 2 * case.point - nearest
    for answer in (
        Answer("optimal", as_far_but_outside),
        Answer("optimal", nearest + 0.01),
        Answer("infeasible", nearest),
    ):
        verdict = judge(case, answer, 1e-5)
        assert verdict["misreported"] and not verdict["correct"]


@pytest.mark.parametrize(
    ("cone", "edge", "row"),
    [
        (hj.Exponential(), [np.log(1e10), 1, 1e10], 0),
        (hj.Power(0.5), [1e10, 0, 0], 1),
        (hj.RotatedSecondOrder(3), [1e10, 0, 0], 1),
        (hj.PSD(2), [1e10, 0, 0], 2),
        (hj.ElementarySymmetric(3, 2), [1e10, 0, 0], 1),
    ],
    ids=repr,
)
def test_a_large_row_of_a_block_excuses_no_other(cone, edge, row):
    """x moves one small entry of a boundary point outwards."""
    G = np.eye(3)[:, [row]] * (-1 if isinstance(cone, hj.Exponential) else 1)
    case = Case(0.0, problems=[hj.Problem([0.0], cone, G=G, h=edge)])
    assert judge(case, Answer("optimal", [1e-6]), 1e-5)["correct"]
    assert judge(case, Answer("optimal", [1e-2]), 1e-5)["misreported"]


@pytest.mark.parametrize(
    ("cone", "s", "row"),
    [
        (hj.Exponential(), [1, 1, np.e - 1], 2),
        (hj.Exponential(), [-1, -1, 1], 1),
        (hj.Power(0.25), [16, 1, -3], 2),
        (hj.SecondOrder(3), [5, 3, 5], 2),
        (hj.RotatedSecondOrder(3), [1, 1, 2], 0),
        (hj.PSD(2), [1, np.sqrt(2) + 1, 1], 1),
    ],
    ids=repr,
)
def test_a_violation_is_the_move_that_a_row_needs(cone, s, row):
    sizes = np.where(np.arange(3) == row, 100, 1e-6)
    assert violation(cone, np.array(s, float), sizes) == pytest.approx(0.01, rel=5e-3)


def test_a_failure_counts_as_the_limit():
    records = [{"seconds": 0.3, "correct": True}, {"seconds": 0.01, "correct": False}]
    assert report.shifted_mean(records, limit=9.9) == pytest.approx(1.9)
    assert report.shifted_mean(records, limit=30, shift=0) == pytest.approx(3)


@pytest.mark.slow
def test_a_run_is_written_and_resumed(tmp_path, capsys, monkeypatch):
    config, output = tmp_path / "config.toml", tmp_path / "results.json"
    config.write_text(CONFIG)
    arguments = [str(config), "--output", str(output)]
    assert main(arguments) == 0 and "1 of 1" in capsys.readouterr().out
    written = output.read_text()
    monkeypatch.setattr("benchmarks.process.measure", None)
    assert main(arguments) == 0 and "1 of 1" in capsys.readouterr().out
    config.write_text(CONFIG + "tol = 1e-3")
    assert main(arguments) == 2 and "another config" in capsys.readouterr().err
    assert output.read_text() == written


def test_a_worker_is_stopped_at_the_memory_limit(tmp_path):
    config, output = tmp_path / "config.toml", tmp_path / "results.json"
    config.write_text(CONFIG + "memory_limit_gb = 0.01")
    assert main([str(config), "--output", str(output)]) == 0
    assert json.loads(output.read_text())["records"][0]["status"] == "memory_limit"


def test_results_of_version_1_open(tmp_path):
    found = results.read(ROOT / "tests" / "files" / "benchmark-v1.json")
    assert "0.0171 (first 23.3)" in report.table(found)
    draw(found, tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"profile.png", "convergence-socp.png"}


def test_configs_are_read_or_refused_by_name(tmp_path):
    assert all(read_config(path).problems for path in (ROOT / "configs").glob("*.toml"))
    (tmp_path / "typo.toml").write_text(CONFIG + "timelimit = 3")
    with pytest.raises(ValueError, match="unknown key 'timelimit'.*time_limit"):
        read_config(tmp_path / "typo.toml")


def test_a_config_of_version_1_opens_whole_and_its_results_resume():
    config = read_config(ROOT / "tests" / "files" / "config-v1.toml")
    path = ROOT / "tests" / "files" / "benchmark-v1.json"
    stored = results.read(path)
    assert dataclasses.asdict(config) == stored["config"]
    cases = {name: load(source) for name, source in list_sources(config.problems, None).items()}
    assert list(cases) == ["lp", "socp", "sdp", "e_19"]
    for record in stored["records"]:
        if "optimum" in record:
            assert np.ravel(cases[record["problem"]].optimum) == pytest.approx([record["optimum"]])
    assert results.resume(path, stored | {"config": dataclasses.asdict(config)}) == stored


def test_a_quadratic_objective_is_solved_or_declined():
    P = np.array([[2.0, 1.0], [1.0, 2.0]])
    case = Case(4.0, problems=[hj.Problem([-3.0, -3.0], hj.Nonnegative(2), P=P, offset=7.0)])
    for solver in ("clarabel", "scs"):
        assert judge(case, solvers.prepare(solver, case, 1e-7, 60)(), 1e-5)["correct"]
    with pytest.raises(Unsupported):
        solvers.prepare("highs", case, 1e-7, 60)


@pytest.mark.parametrize("vamos", [False, True])
def test_the_exact_polynomials_are_their_definitions(vamos):
    def p(x):
        y = x[::2] * x[1::2]
        e4 = sum(np.prod(four) for four in itertools.combinations(x, 4))
        return e4 - vamos * (y[0] * y[1:].sum() + y[1:-1] @ y[2:])

    x = np.random.default_rng(0).uniform(0.2, 2, 10)
    line = Line(x, 4, vamos)
    assert line.log_value() == pytest.approx(np.log(p(x)))
    assert line.log_gradient() == pytest.approx([(p(x + e) - p(x)) / p(x) for e in np.eye(10)])
    shifts = np.arange(-2.0, 3)
    roots = np.roots(np.polyfit(shifts, [p(x + t) for t in shifts], 4))
    assert line.shift_to_boundary() == pytest.approx(roots.real.max())
    assert line.contains() and not line.contains(-5)  # where p is positive again


def test_a_long_sorted_vector_loses_no_digit():
    x = near_boundary(np.random.default_rng(0).standard_normal(50_000), 10)
    line = Line(np.sort(x), 10)
    assert line.contains() and not line.contains(-1e-13)


def test_the_curved_projection_is_not_the_positive_part():
    case = generators.curved_first_derivative(12)
    assert not judge(case, Answer("optimal", np.maximum(case.point, 0)), 1e-4)["correct"]
    assert judge(case, solvers.prepare("clarabel", case, 1e-8, 60)(), 1e-5)["correct"]
    assert bracket(case.point, 11, np.ones(12), 1e-7) == pytest.approx((1, 1), abs=1e-6)


def test_a_projection_is_judged_without_a_known_optimum():
    case = generators.normal_matrix(6, order=4)  # e₂ ≥ 0 is the round cone ‖X‖ ≤ trace X
    axis = hj.svec(np.eye(6)) / np.sqrt(6)
    across = case.point - axis * (axis @ case.point)
    edge = (axis + np.sqrt(5) * across / np.linalg.norm(across)) / np.sqrt(6)
    nearest = edge * (edge @ case.point)
    assert judge(case, Answer("optimal", nearest), 1e-6)["correct"]
    for wrong in (1.05 * nearest, 2 * case.point - nearest, 0 * nearest):
        assert judge(case, Answer("optimal", wrong), 1e-5)["misreported"]


@pytest.mark.parametrize("bounded", [True, False])
def test_a_planted_hyperbolic_optimum_is_found(bounded):
    case = generators.planted_hyperbolic("elementary", 40, 4, bounded=bounded)
    answer = solvers.prepare("hyperjax", case, 1e-7, 60)()
    assert judge(case, answer, 1e-5)["correct"] and answer.details["own_violation"] == 0
    (problem,) = case.problems
    rows = np.vstack([problem.A, problem.c])
    outside = np.linalg.lstsq(rows, np.append(problem.b, case.optimum))[0]
    assert not judge(case, Answer("optimal", outside), 1e-5)["correct"]
    with pytest.raises(Unsupported):
        solvers.prepare("clarabel", case, 1e-7, 60)


@pytest.mark.parametrize("solver", ["hyperjax", "hyperjax-warm", "clarabel"])
def test_each_step_of_a_closed_loop_is_solved_and_has_a_binding_bound(solver):
    case = generators.closed_loop(4, 2, 6, steps=3)
    answer = solvers.prepare(solver, case, 1e-7, 60)()
    assert judge(case, answer, 1e-5)["correct"]
    assert not judge(case, answer._replace(x=answer.x[::-1]), 1e-5)["correct"]
    assert np.abs(np.array(answer.x)[:, 24:]).max(axis=1) == pytest.approx(0.5, abs=1e-5)


def test_the_conic_form_of_a_layer_has_its_solutions():
    case = layers.layer("quad_form", 6, batch=3)
    assert judge(case, solvers.prepare("clarabel", case, 1e-9, 60)(), 1e-5)["correct"]


def test_a_layer_is_judged_by_its_points_and_gradients():
    cp = pytest.importorskip("cvxpy")
    x, v, random = cp.Variable(3), cp.Parameter(3), np.random.default_rng(0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v)), [x >= 0])
    values, weights = random.standard_normal((2, 2, 3))
    case = Case(None, layer=layers.Layer(problem, [v], x, [values], weights))
    right = Answer("optimal", np.maximum(values, 0), gradients=[weights * (values > 0)])
    assert judge(case, right, 1e-4)["correct"]
    for wrong in (right._replace(x=values), right._replace(gradients=[weights])):
        assert judge(case, wrong, 1e-4)["misreported"]


def test_a_script_runs_on_the_given_checkout_with_an_empty_cache_and_then_a_full_one(tmp_path):
    (tmp_path / "hyperjax").mkdir()
    (tmp_path / "hyperjax" / "__init__.py").write_text(
        f"""
import os, pathlib, types, numpy
mark = pathlib.Path(os.environ["JAX_COMPILATION_CACHE_DIR"], "mark")
with open({str(tmp_path / "seen")!r}, "a") as seen:
    print(mark.exists(), file=seen)
mark.touch()
status = types.SimpleNamespace(name="OPTIMAL")
solution = types.SimpleNamespace(status=status, x=numpy.array([-0.2, 0.3, 0.3, 0.3, 0.3]))
"""
    )
    case, script = generators.script("polynomial"), Script("", "hj.solution")
    record = fresh.measure(case, script, tmp_path, Config(["hyperjax"], [{}]), lambda: None)
    assert record["correct"] and {"first", "second", "seconds"} <= record.keys()
    assert (tmp_path / "seen").read_text().split() == ["False", "False", "True"]


def test_a_baseline_is_asked_for_by_name(tmp_path, capsys):
    line = [str(ROOT / "configs" / "first-answer.toml"), "--solvers", "hyperjax-baseline"]
    assert main(line) == 2 and "--baseline DIR" in capsys.readouterr().err
    assert main([*line, "--baseline", str(tmp_path)]) == 2
    assert "root of a checkout" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("cone", "size"), [("lp", 12), ("sdp", 4), ("derivative", 18)])
def test_a_sweep_reaches_each_epsilon_within_the_theorems_bound(cone, size, as_a_script):
    case = generators.GENERATORS["centred"](cone, size, equalities=4)
    (problem,), optimum = case.problems, case.optimum[0]
    assert hj.solve(problem).objective == pytest.approx(optimum, abs=1e-4)
    for solver in ("subgradient-sweep", "hyperjax-main-sweep"):
        answer = solvers.prepare(solver, case, 0.03, 60)()
        verdict, rows = judge(case, answer, 1), answer.details["sweep"]
        assert [row["epsilon"] for row in rows] == pytest.approx([0.1, 0.1**1.5])
        assert 0 <= verdict["objective"] - optimum <= 0.032 * (problem.c @ case.start - optimum)
        assert verdict["violation"] < 1e-8
    assert all(row["gradients"] <= row["proved"] <= row["theorem"] for row in rows)
