"""A few problems of the public libraries. The benchmark runner covers them whole."""

import csv
from decimal import Decimal

import jax
import numpy as np
import pytest
from oracles import assert_certified, changed, in_garding_cone, roots_on_line, vamos, vamos_exactly

import hyperjax as hj
from benchmarks import solvers
from benchmarks.case import Case


def published(path):
    with (path.parent / "optima.csv").open() as table:
        return next(row["optimum"] for row in csv.DictReader(table) if row["file"] == path.name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *(f"sdplib/{name}.dat-s" for name in ("mcp100", "control1", "truss4", "gpp100")),
        *(f"netlib/{name}.mps" for name in ("bore3d", "e226", "forplan")),
        *(f"maros-meszaros/{name}.qps.gz" for name in ("hs118", "qshare2b", "qpilotno")),
    ],
)
def test_a_published_optimum(data, name):
    problem, optimum = hj.read(data / name), published(data / name)
    solution = hj.solve(problem)
    assert_certified(problem, solution)
    last_digit = 10.0 ** Decimal(optimum).as_tuple().exponent
    assert solution.objective == pytest.approx(float(optimum), rel=1e-5, abs=last_digit)
    assert solution.stats.rounds <= 40 or "netlib" in name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("cblib-exp/HMCR-n20-m1200.cbf.gz", 1.4),  # its first steps are short, and multiply τ
        ("netlib/standata.mps", 1.259),  # its last θ is lost to the regularisation
    ],
)
def test_a_published_optimum_in_another_unit(data, name, factor):
    problem = hj.read(data / name)
    solution = hj.solve(changed(problem, c=factor * problem.c))
    assert solution.status == hj.Status.OPTIMAL and solution.stats.rounds <= 45
    assert solution.objective == pytest.approx(factor * float(published(data / name)), rel=1e-5)


@pytest.mark.slow
def test_refinement_does_not_run_along_a_ray_that_costs_nothing(data):
    problem = hj.read(data / "cblib-exp/varun.cbf.gz")
    units, optimum = np.linspace(1, 1.9, 10), float(published(data / "cblib-exp/varun.cbf.gz"))
    solutions = [hj.solve(changed(problem, c=unit * problem.c)) for unit in units]
    assert [solution.status for solution in solutions] == [hj.Status.OPTIMAL] * 10
    assert [solution.objective for solution in solutions] == pytest.approx(
        units * optimum, rel=1e-5
    )
    assert np.median([np.abs(solution.x).max() for solution in solutions]) < 1e7


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["sdplib/infp1.dat-s", "sdplib/infd1.dat-s", "netlib-infeasible/klein1.mps"]
)
def test_a_published_status(data, name):
    assert hj.solve(hj.read(data / name)).status.name.lower() == published(data / name)


@pytest.mark.slow
def test_a_trace_proves_a_ray_whose_entries_span_nine_decades(data, x64):
    problem = hj.read(data / "netlib-infeasible/klein1.mps")
    G, h = problem.G.toarray(), problem.h
    solve = jax.jit(lambda G, h: hj.solve(hj.Problem(problem.c, problem.cone, G=G, h=h)))
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(h.size)
        solution = solve(G[order], h[order])
        z = np.asarray(solution.z)
        assert solution.status == hj.Status.INFEASIBLE
        assert z.min() >= 0 > h[order] @ z
        assert (abs(G[order].T @ z) <= 1.5e-14 * (abs(G[order]).T @ z)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["esym_50_25", "vamos_20"])
def test_a_published_distance(data, name):
    path = data / "projection" / f"{name}.csv"
    point = np.loadtxt(path, delimiter=",", ndmin=2)[0]
    if name == "vamos_20":
        solution = hj.project(hj.Hyperbolic(vamos, np.ones(20)), point)
        assert roots_on_line(vamos_exactly, 4, solution.x, np.ones(20))[0] >= 0
    else:
        solution = hj.project(hj.ElementarySymmetric(50, 25), point)
        assert in_garding_cone(solution.x, 25)
    assert solution.status == hj.Status.OPTIMAL
    assert solution.objective == pytest.approx(float(published(path)), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["example1", "example3", "example4", "psd_var_only"])
def test_a_cbf_example_agrees_with_clarabel(data, name):
    problem = hj.read(data / "cbf-examples" / f"{name}.cbf")
    peer = solvers.prepare("clarabel", Case(None, problems=[problem]), 1e-8, 60)()
    solution = hj.solve(problem)
    assert solution.status.name.lower() == peer.status == "optimal"
    expected = problem.sign * (problem.c @ peer.x[0]) + problem.offset
    assert solution.objective == pytest.approx(expected, abs=1e-5)
