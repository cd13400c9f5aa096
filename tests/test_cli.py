import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import hyperjax as hj
from hyperjax._cli import main

FILES = Path(__file__).parent / "files"
PROBLEM = FILES / "blocks.dat-s"


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.mark.slow
def test_a_real_process_prints_json_and_stores_nothing(tmp_path):
    line = [sys.executable, "-m", "hyperjax", "solve", PROBLEM, "--json"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "HYPERJAX_NO_CACHE": ""}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    done = subprocess.run(line, env=environment, capture_output=True, text=True, check=True)
    answer = json.loads(done.stdout)
    assert answer["status"] == "optimal" and answer["violation"] == 0 and not done.stderr
    assert answer["bound"] <= 4 <= answer["objective"] < 4.00001
    assert answer["method"] == "primal-dual" and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_progress_shows_on_a_terminal_only(command, monkeypatch):
    assert command("solve", PROBLEM)[2] == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, out, err = command("solve", PROBLEM, "--json")
    assert "round" in err and json.loads(out)["status"] == "optimal"


def test_a_limit_exits_with_one_and_strict_json(command):
    code, out, _ = command("solve", PROBLEM, "--time-limit", 0, "--json", "--output", "s.json")
    assert code == 1 and json.loads(out)["status"] == "time_limit" and '"bound": null' in out
    assert command("verify", PROBLEM, "s.json")[0] == 1


@pytest.mark.parametrize(
    ("edit", "status", "field"),
    [
        (("", ""), "optimal", "x"),
        (("", ""), "optimal", "z"),
        (("2 2 -3.0", "2 2 3.0"), "infeasible", "z"),
        (("1.0 4.0", "-1.0 4.0"), "unbounded", "ray"),
    ],
)
def test_verify_accepts_a_certificate_and_refuses_a_forgery(command, edit, status, field):
    Path("p.dat-s").write_text(PROBLEM.read_text().replace(*edit))
    assert command("solve", "p.dat-s", "--output", "s.json")[0] == 0
    code, out, _ = command("verify", "p.dat-s", "s.json", "--json")
    assert code == 0 and json.loads(out)["status"] == status
    stored = json.loads(Path("s.json").read_text())
    stored[field][0] *= -0.9
    stored[field][1] += 0.1
    Path("s.json").write_text(json.dumps(stored))
    code, out, _ = command("verify", "p.dat-s", "s.json")
    assert code == 1 and "ABOVE" in out


def test_verify_refuses_a_ray_that_only_rules_out_small_points(command):
    """x₀ ≥ 1 and xᵢ₊₁ ≥ 10 xᵢ is feasible, though z = (1, 0.1, …) leaves only 1e-11."""
    n = 12
    entries = [f"{i} 1 {i} {i} 1\n{i} 1 {n + 1} {n + 1} 1\n" for i in range(1, n + 1)]
    entries += [f"{i} 1 {i + 1} {i + 1} -10\n" for i in range(1, n)]
    Path("p.dat-s").write_text(f"{n}\n1\n{-n - 1}\n{'0 ' * n}\n0 1 1 1 1\n{''.join(entries)}")
    stored = json.loads((FILES / "solution-v1.json").read_text())
    ray = {"x": None, "y": [], "z": [10.0**-i for i in range(n)] + [0], "ray": None}
    Path("s.json").write_text(json.dumps(stored | ray | {"status": "infeasible"}))
    code, out, _ = command("verify", "p.dat-s", "s.json", "--json")
    assert code == 1 and json.loads(out)["failed"] == ["ray_inexact"]


def test_a_quadratic_program_is_solved_and_verified(command):
    """The least x² + y² − 2x over x + y ≥ 3 is at (2, 1)."""
    columns = "COLUMNS\n X COST -2 NEED 1\n Y NEED 1\nRHS\n RHS NEED 3\n"
    Path("p.qps").write_text(f"ROWS\n N COST\n G NEED\n{columns}QUADOBJ\n X X 2\n Y Y 2\nENDATA")
    code, out, _ = command("solve", "p.qps", "--output", "s.json", "--json")
    assert code == 0 and json.loads(out)["objective"] == pytest.approx(1, abs=2e-6)
    assert command("verify", "p.qps", "s.json")[0] == 0


def test_a_terminal_is_told_of_compiling(command, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    Path("p.dat-s").write_text("1\n1\n-7\n1\n1 1 1 1 1\n")
    assert "compiling" not in command("solve", "p.dat-s")[2]
    assert command("solve", "p.dat-s", "--method", "recentered")[2].count("compiling") == 1
    assert "compiling" not in command("solve", "p.dat-s", "--method", "recentered")[2]


def test_a_version_1_solution_opens(command):
    assert command("verify", PROBLEM, FILES / "solution-v1.json")[0] == 0


@pytest.mark.parametrize("method", ["recentered", "main"])
@pytest.mark.parametrize("tol", [1e9, 1, 0, -1e-6, float("nan"), float("inf")])
def test_verify_refuses_a_tol_that_solve_would_refuse(command, tol, method):
    stored = json.loads((FILES / "solution-v1.json").read_text())
    Path("s.json").write_text(json.dumps(stored | {"tol": tol, "method": method}))
    code, out, err = command("verify", PROBLEM, "s.json")
    assert code == 2 and not out and "tol must be between 0 and 1" in err


def test_the_papers_methods_may_have_proven_a_gap_above_one(command):
    """The least x with x ≥ −50 and x ≥ 0 is 0, and the first row alone proves −50."""
    Path("p.dat-s").write_text("1\n1\n-2\n1\n0 1 1 1 -50\n1 1 1 1 1\n1 1 2 2 1\n")
    stored = json.loads((FILES / "solution-v1.json").read_text())
    stored |= {"x": [1.0], "y": [], "z": [1.0, 0], "objective": 1, "bound": -50, "tol": 1.01 * 25.5}
    for method, code in (("main", 0), ("agm", 0), ("primal-dual", 2)):
        Path("s.json").write_text(json.dumps(stored | {"method": method}))
        assert command("verify", "p.dat-s", "s.json")[0] == code


def test_a_failed_write_keeps_the_old_file_and_the_answer(command, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    Path("s.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    code, out, err = command("solve", PROBLEM, "--output", "s.json")
    assert code == 2 and "optimal" in out and "No space" in err
    assert os.listdir() == ["s.json"] and Path("s.json").read_text() == "old"


def test_info_names_the_method_of_low_rank_where_solve_takes_it(command):
    order = 400
    ring = [f"0 1 {i} {i + 1} -1" for i in range(1, order)] + [f"0 1 1 {order} -1"]
    diagonal = [f"{i} 1 {i} {i} 1" for i in range(1, order + 1)]
    Path("cut.dat-s").write_text(
        "\n".join([f"{order}\n1\n{order}", "1 " * order, *ring, *diagonal])
    )
    method = json.loads(command("info", "cut.dat-s", "--json")[1])["method"]
    assert method == hj.solve(hj.read("cut.dat-s")).method == "burer-monteiro"


def test_info_help_version_and_plot(command):
    facts = json.loads(command("info", PROBLEM, "--json")[1])
    assert (facts["variables"], facts["cones"]) == (2, "PSD(2), Nonnegative(2)")
    assert hj.__version__ in command("--version")[1] and "verify" in command("--help")[1]
    assert command("solve", PROBLEM, "--plot", "p.png", "--device", "cpu")[0] == 0
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "absent.mps"], "does not exist; check the path"),
        (["solve", "empty.mps"], "is empty; check"),
        (["solve", "binary.mps"], "binary file; pass"),
        (["solve", "."], "is a folder; name"),
        (["solve", PROBLEM, "--tol", "-1"], "tol must be between 0 and 1"),
        (["solve", PROBLEM, "--method", "simplex"], "choose from"),
        (["solve", PROBLEM, "--device", "gpu:7"], "no device 'gpu:7'"),
        (["solve", PROBLEM, "--output", "no/s.json"], "does not exist; create it"),
        (["solve", "empty.mps", "--output", "empty.mps"], "own file; choose"),
        (["solve", PROBLEM, "--plot", "p.txt"], "must end in"),
        (["verify", PROBLEM, PROBLEM], "not JSON"),
        (["verify", PROBLEM, "future.json"], "version 2.*upgrade"),
        (["verify", FILES / "bounds.mps", FILES / "solution-v1.json"], "pass the problem that"),
    ],
)
def test_a_mistake_names_its_cause_and_cure(command, arguments, message):
    Path("empty.mps").touch()
    Path("binary.mps").write_bytes(bytes(range(256)))
    Path("future.json").write_text('{"format": "hyperjax-solution", "version": 2}')
    code, out, err = command(*arguments)
    assert code == 2 and not out and all(part in err for part in message.split(".*"))
