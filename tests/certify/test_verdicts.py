"""Ordinary SDPs get a verdict: rays of low rank, second attempts, and redundant equalities."""

import dataclasses
import itertools
import json

import jax
import numpy as np
import pytest
from barriers import quickly
from oracles import assert_certified, changed, depth, explicit, planted

import hyperjax as hj
from hyperjax._certify import cleaning, low_rank, rays
from hyperjax._cli import main, solution_file
from hyperjax._driver import attempts

S = hj.Status
each_kind = pytest.mark.parametrize("hermitian", [False, True], ids=["real", "hermitian"])


def packing(order, hermitian):
    """The cone, the function that packs, and the matrices of the packed basis."""
    cone = (hj.HermitianPSD if hermitian else hj.PSD)(order)
    pack, unpack = (hj.hvec, hj.hmat) if hermitian else (hj.svec, hj.smat)
    return cone, pack, unpack(np.eye(cone.dim))


def unstable(order, seed, hermitian):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, order, order))
    A = real + 1j * imaginary if hermitian else real
    return A + max(0.2 - np.linalg.eigvals(A).real.max(), 0) * np.eye(order)


def lyapunov(A):
    """The least trace of a P ⪰ I with AᴴP + PA ⪯ 0."""
    cone, pack, units = packing(len(A), np.iscomplexobj(A))
    G = np.vstack([-np.eye(cone.dim), pack(A.conj().T @ units + units @ A).T])
    h = np.concatenate([-cone.direction, np.zeros(cone.dim)])
    return hj.Problem(cone.direction, hj.Product(cone, cone), G=G, h=h)


def assert_dual_ray(problem, solution, error=1.5e-14):
    """An entry of a matrix counts with the size √(ZᵢᵢZⱼⱼ). All blocks are matrices."""
    (A, b, G, h), y, z, sizes = explicit(problem), solution.y, solution.z, []
    cones = getattr(problem.cone, "cones", [problem.cone])
    for cone, part in zip(cones, np.split(z, len(cones)), strict=True):
        units = packing(cone.degree, isinstance(cone, hj.HermitianPSD))[2]
        roots = np.sqrt(np.einsum("k,kii->i", part, units).real)
        sizes += list(np.einsum("kij,i,j->k", abs(units), roots, roots))
    assert (abs(A.T @ y + G.T @ z) <= error * (abs(A).T @ abs(y) + abs(G).T @ sizes)).all()
    assert b @ y + h @ z == pytest.approx(-1)
    assert depth(problem.cone, z) >= -1e-13 * abs(z).max()


@each_kind
@pytest.mark.parametrize(("order", "seed"), [*itertools.product([3, 6, 10], range(3))])
def test_an_unstable_system_has_no_lyapunov_function(order, seed, hermitian):
    solution = hj.solve(problem := lyapunov(unstable(order, seed, hermitian)))
    assert solution.status == solution.likely_status == S.INFEASIBLE
    assert_dual_ray(problem, solution)
    assert hj.verify(problem, solution)


def endless(A):
    """The largest trace of an X ⪰ 0 with AX + XAᴴ ⪰ −I."""
    problem = lyapunov(-A.conj().T)
    return changed(problem, c=-problem.c, h=np.r_[0 * problem.c, problem.c])


@each_kind
@pytest.mark.parametrize(("order", "seed"), [*itertools.product([3, 6], range(3))])
def test_and_its_state_grows_without_end(order, seed, hermitian):
    solution = hj.solve(problem := endless(unstable(order, seed, hermitian)))
    assert solution.status == S.UNBOUNDED and problem.c @ solution.ray == pytest.approx(-1)
    noise = 1e-13 * (abs(problem.G) @ abs(solution.ray)).max()
    assert depth(problem.cone, -problem.G @ solution.ray) >= -noise
    assert hj.verify(problem, solution)


def test_a_ray_of_low_rank_beside_other_cones():
    """The trace of P bounds a norm and a logarithm, which take no part in the ray."""
    inner = lyapunov(unstable(5, 0, False))
    rows = np.outer([-1, 0, 0, 0, -1, -1], inner.c)
    cone = hj.Product(*inner.cone.cones, hj.SecondOrder(2), hj.Exponential(), hj.Nonnegative(1))
    problem = changed(
        inner, cone=cone, G=np.vstack([inner.G, rows]), h=[*inner.h, 0, 1, 1, 1, 0, 0]
    )
    solution = hj.solve(problem)
    assert solution.status == S.INFEASIBLE and hj.verify(problem, solution)


def test_the_splittings_ray_is_raised_into_the_cone(monkeypatch):
    """No matrix with a unit diagonal has the sum of its entries below 0, or above n²."""
    monkeypatch.setattr(low_rank, "candidates", lambda *_: ())
    project = rays._project
    monkeypatch.setattr(
        rays, "_project", lambda *a, **k: project(*a, **k) if k else project(*a[:2], False, a[3])
    )
    n = 12
    A = hj.svec(np.array([*map(np.diag, np.eye(n)), np.ones((n, n))]))
    problem = hj.Problem(np.zeros(A.shape[1]), hj.PSD(n), A, [*np.ones(n), 1.2 * n**2])
    solution = hj.solve(problem, method="splitting", max_gradients=5000)
    assert solution.status == S.INFEASIBLE
    assert_dual_ray(problem, solution)


@pytest.fixture
def no_proofs(monkeypatch):
    """No ray is exact enough."""
    monkeypatch.setattr(rays, "_is_exact", lambda error: np.False_)
    monkeypatch.setattr(cleaning, "_SHARE_OF_THE_STEPS", 0)
    monkeypatch.setattr(cleaning.Cleaning, "affords", lambda self, cost: self.balance > 3.9e10)


def test_cleaning_spends_no_more_than_its_budget_and_sees_the_clock(monkeypatch):
    candidate_rays = []
    monkeypatch.setattr(rays, "_is_exact", lambda error: np.False_)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            rays, "prove_infeasible", lambda *given: candidate_rays.append(given[:3]) or 1 / 0
        )
        hj.solve(lyapunov(unstable(4, 0, False)))
    solves, least_squares = [], np.linalg.lstsq
    monkeypatch.setattr(np.linalg, "lstsq", lambda *a: solves.append(0) or least_squares(*a))
    with np.errstate(all="ignore"):
        rays.prove_infeasible(
            *candidate_rays[0], late := cleaning.Cleaning(lambda: True, balance=1e12)
        )
        assert late.balance == 1e12 and not solves
        rays.prove_infeasible(*candidate_rays[0], poor := cleaning.Cleaning(balance=3e8))
    assert 0 <= poor.balance < 3e7 and 0 < len(solves) <= 15


def test_a_ray_that_is_nearly_exact_is_likely_and_proves_nothing(no_proofs, tmp_path):
    A = unstable(4, 0, False)
    solution = hj.solve(problem := lyapunov(A))
    assert (solution.status, solution.likely_status) == (S.STALLED, S.INFEASIBLE)
    assert solution.bound == -np.inf
    assert_dual_ray(problem, solution, error=1e-6)
    assert "likely_ray_proves_nothing" in hj.verify(problem, solution).failed
    solution_file.write(path := tmp_path / "solution.json", solution, 1e-6)
    assert solution_file.read(path).likely_status == S.INFEASIBLE

    solution = hj.solve(problem := endless(A))
    assert (solution.status, solution.likely_status) == (S.STALLED, S.UNBOUNDED)
    assert problem.c @ solution.ray == pytest.approx(-1)
    assert depth(problem.cone, -problem.G @ solution.ray) >= -1e-6 * abs(solution.ray).max()
    assert not hj.verify(problem, solution)


def test_so_it_is_at_a_limit(no_proofs):
    problem = lyapunov(unstable(4, 0, False))
    statuses = [hj.solve(problem, max_gradients=most).likely_status for most in (2, 16)]
    assert statuses == [S.ITERATION_LIMIT, S.INFEASIBLE]


def test_in_a_trace_and_in_an_old_solution_the_likely_status_is_the_status():
    solution = hj.solve(planted(0).problem, max_gradients=1)
    assert dataclasses.replace(solution, _likely=-1).likely_status is S.ITERATION_LIMIT
    assert jax.jit(lambda it: it.likely_status)(solution) == S.ITERATION_LIMIT


@pytest.mark.parametrize("coupling", [200.0, 500, 2000, 1e4])
def test_a_stable_system_with_a_huge_lyapunov_function_is_not_likely_infeasible(coupling):
    A = -np.eye(4) + np.diag([coupling] * 3, 1)
    inner = lyapunov(A)
    solution = hj.solve(changed(inner, h=np.r_[0 * inner.c, -inner.c]))
    assert solution.likely_status not in (S.INFEASIBLE, S.UNBOUNDED)


def stalling(monkeypatch, count):
    """The first `count` runs stall, after 9, 2 and 3 steps. Also what each ran."""
    seen, run = [], attempts.run_stages

    def run_stages(lowered, shapes, stages, call):
        seen.append((bool(lowered.hints.large_start), shapes.name))
        if len(seen) > count:
            return run(lowered, shapes, stages, call)
        found = run(
            lowered, shapes, stages, call.with_options(max_gradients=[9, 2, 3][len(seen) - 1])
        )
        return dataclasses.replace(found, _code=np.int32(S.STALLED))

    monkeypatch.setattr(attempts, "run_stages", run_stages)
    return seen


LMI = planted(0, hj.PSD(5), 6, 1).problem
LMI = changed(LMI, c=-LMI.G.T @ LMI.cone.direction + 0.1, A=None, b=None)


def test_a_stall_leads_to_a_large_start_and_then_to_another_projector(monkeypatch, capsys):
    seen = stalling(monkeypatch, 2)
    assert_certified(LMI, solution := hj.solve(LMI, verbose=True))
    assert seen == [(False, "auto"), (True, "auto"), (False, "sparse")]
    remarks = [line for line in capsys.readouterr().out.splitlines() if "stalled" in line]
    assert remarks == ["stalled; trying a large start", "stalled; trying the sparse projector"]
    assert solution.history.round[-1] == solution.stats.rounds > 9 + 2


def test_if_all_stall_the_best_is_kept(monkeypatch):
    first = hj.solve(LMI, tol=1e-12, max_gradients=9)
    stalling(monkeypatch, 3)
    solution = hj.solve(LMI, tol=1e-12)
    assert solution.status == S.STALLED and solution.stats.gradients == 9 + 2 + 3
    assert solution.objective == first.objective


@pytest.mark.parametrize(
    ("objective", "bound", "violation", "status"),
    [
        (-1.0, -np.inf, 0.0, S.STALLED),
        (2.0, 1.0, 0.0, S.STALLED),
        (-1.0, -np.inf, 0.1, S.OPTIMAL),
        (-1e-5, 1e-5, 0.0, S.OPTIMAL),
    ],
)
def test_an_optimum_that_an_earlier_attempt_contradicts_is_not_claimed(
    monkeypatch, objective, bound, violation, status
):
    """The first attempt is made to stall at these distances from the optimum."""
    run_stages, right = attempts.run_stages, hj.solve(LMI)
    values = {"objective": right.objective + objective, "bound": right.objective + bound}
    stalled = dataclasses.replace(right, _code=np.int32(S.STALLED), violation=violation, **values)
    runs = iter([lambda *_: stalled, run_stages])
    monkeypatch.setattr(attempts, "run_stages", lambda *given: next(runs)(*given))
    assert hj.solve(LMI).status == status


@pytest.mark.parametrize(
    ("options", "runs"), [({"time_limit": 0}, 1), ({"projector": "dense"}, 2)], ids=str
)
def test_no_attempt_outlasts_the_limit_or_overrides_the_user(monkeypatch, options, runs):
    seen = stalling(monkeypatch, 3)
    hj.solve(LMI, **options)
    assert len(seen) == runs


@pytest.mark.slow
@pytest.mark.parametrize(("name", "optimum"), [("gpp100", -44.9435), ("qap5", -436.0)])
def test_an_lmi_whose_dual_has_no_interior_is_solved_in_a_trace_too(data, x64, name, optimum):
    solution = quickly(hj.solve)(hj.read(data / "sdplib" / f"{name}.dat-s"))
    assert solution.status == S.OPTIMAL and solution.objective == pytest.approx(optimum, rel=1e-5)


def marginals(disagreement, cost=(1.0, 2, 3, 1)):
    """A plan of transport whose two marginals differ in their sums. With none, it costs 1.2."""
    A = np.vstack([np.kron(np.eye(2), np.ones(2)), np.kron(np.ones(2), np.eye(2))])
    return hj.Problem(cost, hj.Nonnegative(4), A, [0.6, 0.4, 0.4, 0.6 + disagreement])


@pytest.mark.parametrize("disagreement", [1e-12, 1e-10, 1e-8, 1e-7])
def test_redundant_equalities_within_their_allowance_are_solved(disagreement, method):
    solution = hj.solve(problem := marginals(disagreement), method=method)
    assert_certified(problem, solution)
    assert solution.objective == pytest.approx(1.2, abs=3e-6)


@pytest.mark.parametrize(("disagreement", "tol"), [(1e-5, 1e-6), (1e-3, 1e-2), (1e-8, 1e-10)])
def test_beyond_it_they_are_refuted(disagreement, tol):
    assert hj.solve(marginals(disagreement), tol=tol).status == S.INFEASIBLE


def test_they_do_not_hide_an_unbounded_objective():
    inner = marginals(1e-9)
    problem = hj.Problem([*inner.c, -1], hj.Nonnegative(5), np.c_[inner.A, np.zeros(4)], inner.b)
    assert hj.solve(problem).status == S.UNBOUNDED


@pytest.mark.slow
def test_a_trace_reconciles_them_where_it_knows_the_matrix(x64):
    solve = quickly(lambda b: hj.solve(changed(marginals(0), b=b)))
    assert solve(marginals(1e-8).b).objective == pytest.approx(1.2, abs=3e-6)
    assert solve(marginals(1e-5).b).status == S.INFEASIBLE


@pytest.mark.slow
def test_a_large_test_of_entanglement(data, capsys):
    main(["solve", str(data / "qics" / "real_dps_nsep_2_4.dat-s.gz"), "--json"])
    assert json.loads(capsys.readouterr().out)["status"] == "unbounded"
