"""The runner's judgement and its files. No test here looks at a time."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import hyperjax as hj
from benchmarks import generators, report, results, solvers
from benchmarks.__main__ import main
from benchmarks.case import Answer, Case, Unsupported
from benchmarks.checker import judge
from benchmarks.config import read_config
from benchmarks.plots import draw
from benchmarks.sources import list_sources, load

ROOT = Path(__file__).parents[1]
CONFIG = """version = 1
solvers = ["clarabel"]
problems = [{ name = "lp", generator = "planted", cone = "lp", size = 8, equalities = 3 }]
"""


@pytest.mark.parametrize("solver", ["hyperjax", "scs", "clarabel"])
@pytest.mark.parametrize("cone", ["lp", "socp", "sdp"])
def test_solvers_find_the_planted_optimum(solver, cone):
    case = generators.planted(cone, 4, equalities=3, blocks=2)
    assert judge(case, solvers.prepare(solver, case, 1e-7, 60)(), 1e-5)["correct"]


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


def test_a_failure_counts_as_the_limit():
    records = [{"seconds": 0.3, "correct": True}, {"seconds": 0.01, "correct": False}]
    assert report.shifted_mean(records, limit=9.9) == pytest.approx(1.9)
    assert report.shifted_mean(records, limit=30, shift=0) == pytest.approx(3)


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
