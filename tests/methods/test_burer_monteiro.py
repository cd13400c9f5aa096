"""Burer and Monteiro's method, against closed forms and the primal–dual method."""

import dataclasses
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from fresh import compilations
from low_rank import (
    METHOD,
    S,
    assert_brackets,
    assert_solved,
    both_ways,
    cycle,
    diagonal,
    entry,
    models,
    odd_cycle_bound,
    solve,
    stated,
    symmetric,
)
from oracles import assert_certified, changed

import hyperjax as hj
from benchmarks.graphs import cut_matrix, relaxation, rotation_matrix
from hyperjax._certify.definite import is_definite_sum
from hyperjax._linalg.hermitian import Scattered
from hyperjax._methods.burer_monteiro import rank


@both_ways
def test_an_odd_cycle_has_its_closed_form_and_rank_two(lmi):
    problem = relaxation(cycle(21), lmi=lmi)
    with compilations() as seen:
        solution = solve(problem)
    assert not seen and solution.factor.shape == (21, 2) and solution.violation == 0
    assert_solved(problem, solution, odd_cycle_bound(21), lmi)
    assert_certified(problem, solution)


@both_ways
def test_a_disconnected_graph_is_the_sum_of_its_parts(lmi):
    """One part is heavy, one is bipartite, and three nodes have no edge."""
    parts = [1e3 * cycle(5), cycle(9), np.zeros((3, 3)), cycle(8)]
    C = scipy.sparse.block_diag(list(map(scipy.sparse.coo_array, parts)))
    problem, optimum = relaxation(C, lmi=lmi), 1e3 * odd_cycle_bound(5) + odd_cycle_bound(9) + 8
    assert_solved(problem, solve(problem, tol=1e-8), optimum, lmi, 1e-8)


@both_ways
@pytest.mark.parametrize("hermitian", [False, True])
def test_a_fixed_trace_gives_the_largest_eigenvalue(lmi, hermitian):
    C = symmetric(20, hermitian=hermitian)
    problem = stated(C, [np.eye(20)], [3], lmi)
    assert_solved(problem, solve(problem), 3 * np.linalg.eigvalsh(C)[-1], lmi)


@both_ways
def test_a_bounded_trace_that_does_not_bind_leaves_zero(lmi):
    problem = stated(-np.eye(8) - cycle(8), [np.eye(8)], [3], lmi, inequalities=1)
    assert_solved(problem, solve(problem), 0, lmi)


@both_ways
def test_a_factor_that_first_falls_to_zero_comes_back(lmi):
    """The cost outweighs the first penalty on X₀₀ + X₀₁ ≥ 0.01."""
    demand, C = entry(10, 0, 0) + entry(10, 0, 1), -np.eye(10)
    problem = stated(C, [np.eye(10), -demand], [10, -0.01], lmi, inequalities=2)
    assert_solved(problem, solve(problem), -0.01 / np.linalg.eigvalsh(demand)[-1], lmi)


@both_ways
@pytest.mark.parametrize("identity", [True, False])
def test_a_solution_of_full_rank(lmi, identity):
    """Every entry is fixed, and the rank is above that of the start."""
    n, C = 14, symmetric(14)
    X = np.eye(n) if identity else np.cov(np.random.default_rng(1).standard_normal((n, 40)))
    i, j = np.triu_indices(n)
    problem = stated(C, [entry(n, *own) for own in zip(i, j, strict=True)], X[i, j], lmi)
    assert_solved(problem, solution := solve(problem), np.sum(C * X), lmi)
    assert solution.factor.shape == (n, n)


@both_ways
@pytest.mark.parametrize("name", models())
def test_it_agrees_with_the_primal_dual_method(name, lmi):
    C, matrices, b, *inequalities = models()[name]
    problem = stated(C, matrices, b, lmi, *inequalities)
    expected = hj.solve(problem, method="primal-dual", tol=1e-8)
    assert expected.status == S.OPTIMAL and expected.factor is None
    assert_solved(problem, solve(problem), expected.objective, lmi)


@pytest.mark.parametrize(
    "C",
    [
        cut_matrix("torus", 64, "signs", width=8),
        cut_matrix("planar", 60, "normal"),
        cut_matrix("complete", 40, "uniform"),
        1e-9 * cut_matrix("random", 60),
        1e9 * cut_matrix("random", 60),
    ],
    ids=["torus", "planar", "complete", "tiny", "huge"],
)
def test_cuts_of_graphs(C):
    problem = relaxation(C)
    expected = hj.solve(problem, method="primal-dual", tol=1e-8).objective
    assert_certified(problem, solution := solve(problem))
    assert solution.objective == pytest.approx(expected, rel=2e-6, abs=0)


@both_ways
def test_rotations_without_noise_are_recovered(lmi):
    problem = relaxation(rotation_matrix(30, 8, noise=0), block=3, lmi=lmi)
    assert_solved(problem, solution := solve(problem), 3 * 120, lmi)
    assert np.linalg.matrix_rank(solution.factor, tol=1e-2) == 3


@both_ways
def test_fixed_blocks_with_nodes_that_have_no_cost(lmi):
    own = relaxation(rotation_matrix(30, 2, noise=1), block=3, lmi=lmi)
    sides = np.where((own.c if lmi else own.b) == 1, 1, 0.4)
    problem = changed(own, **{"c" if lmi else "b": sides})
    assert_certified(problem, solution := solve(problem))
    assert solution.stats.gradients < 3000


@both_ways
def test_a_start_whose_rank_is_too_small_grows(lmi):
    """A cut is a stationary point of rank 1."""
    problem = relaxation(cut_matrix("complete", 60, "signs"), lmi=lmi)
    cold = solve(problem)
    start = dataclasses.replace(cold, factor=np.sign(cold.factor[:, :1]))
    assert_solved(problem, solution := solve(problem, warm_start=start), cold.objective, lmi)
    assert solution.factor.shape[1] >= np.linalg.matrix_rank(cold.factor, tol=0.1) > 2


def test_a_cold_start_of_rank_one_grows(monkeypatch):
    monkeypatch.setattr("hyperjax._methods.burer_monteiro.model.first_rank", lambda *_: 1)
    problem = relaxation(cut_matrix("complete", 60, "signs"))
    assert_certified(problem, solution := solve(problem))
    assert solution.factor.shape[1] > 2


@both_ways
@pytest.mark.parametrize("earlier", [METHOD, "primal-dual"])
def test_a_warm_start_saves_work(lmi, earlier):
    C = cut_matrix("random", 80)
    start = hj.solve(relaxation(C, lmi=lmi), method=earlier)
    problem = relaxation(C + 1e-3 * cut_matrix("random", 80, seed=1), lmi=lmi)
    cold, warm = solve(problem, tol=1e-4), solve(problem, tol=1e-4, warm_start=start)
    assert_solved(problem, warm, cold.objective, lmi, 1e-4)
    assert warm.stats.gradients < cold.stats.gradients / 2
    assert_certified(problem, hj.solve(problem, method="primal-dual", warm_start=warm))


def impossible():
    n = 8
    return {
        "a negative entry": (diagonal(n), [1] * (n - 1) + [-1]),
        "a negative trace": ([np.eye(n)], [-1]),
        "an indefinite block": ([*diagonal(n), entry(n, 0, 1)], [1] * n + [1.5]),
        "a contradiction": ([*diagonal(n), np.eye(n)], [1] * n + [n + 1]),
        "a triangle": (
            [*diagonal(n), *(entry(n, i, (i + 1) % 3) for i in range(3))],
            [1] * n + [-0.6] * 3,
            3,
        ),
    }


@both_ways
@pytest.mark.parametrize("name", impossible())
def test_without_a_matrix_a_variable_is_infeasible_and_an_lmi_unbounded(name, lmi):
    matrices, b, *inequalities = impossible()[name]
    problem = stated(symmetric(8), matrices, b, lmi, *inequalities)
    solution = solve(problem)
    assert solution.status == (S.UNBOUNDED if lmi else S.INFEASIBLE)
    assert solution.objective == -np.inf and hj.verify(problem, solution)
    if lmi:
        assert problem.c @ solution.ray == pytest.approx(-1)
        assert np.linalg.eigvalsh(hj.smat(-(problem.G @ solution.ray)[-36:]))[0] >= 0
    else:
        y, z = solution.y, solution.z
        assert problem.b @ y + problem.h @ z == pytest.approx(-1)
        assert problem.A.T @ y + problem.G.T @ z == pytest.approx(0, abs=1e-12)
        assert np.linalg.eigvalsh(hj.smat(z[-36:]))[0] >= 0


@both_ways
@pytest.mark.parametrize("block", [1, 3])
def test_at_a_limit_both_sides_are_valid(lmi, block):
    problem = relaxation(rotation_matrix(15, 4, noise=2), block, lmi)
    optimum, gaps = hj.solve(problem, method="primal-dual", tol=1e-9).objective, []
    for limit in (0, 1, 12, 30):
        solution = solve(problem, max_gradients=limit)
        assert solution.status == S.ITERATION_LIMIT and solution.stats.gradients == limit
        gaps.append(assert_brackets(problem, solution, optimum, lmi))
    assert gaps[-1] < gaps[0] / 10


@both_ways
def test_the_clock_leaves_a_bound_as_good_as_the_point(lmi, second_a_round):
    problem = relaxation(cycle(101), lmi=lmi)
    solution = solve(problem, tol=1e-9, time_limit=8, verbose=True)
    assert solution.status == S.TIME_LIMIT
    assert assert_brackets(problem, solution, odd_cycle_bound(101), lmi) < 1


def test_an_estimate_that_lies_proves_nothing(monkeypatch):
    monkeypatch.setattr(rank, "lowest_within", lambda *_: np.float64(0))
    problem = relaxation(cut_matrix("torus", 100, "signs", width=10))
    assert_certified(problem, solve(problem))


@pytest.mark.parametrize("hermitian", [False, True])
def test_the_sparse_factorisation_finds_the_edge_of_the_cone(hermitian):
    upper = scipy.sparse.triu(cut_matrix("planar", 600, "normal"), 1) * (1 + 1j if hermitian else 1)
    M = upper + upper.conj().T
    least = np.linalg.eigvalsh(M.toarray())[0]
    for room in (-1e-9, 1e-9):
        own = scipy.sparse.csr_array(M + (room - least) * scipy.sparse.eye_array(600))
        matrix = Scattered(own.data, own.tocoo().row, own.indices, own.indptr)
        assert is_definite_sum(matrix) == (room > 0)


def test_a_tolerance_below_rounding_stalls_with_a_valid_bound():
    problem = relaxation(cycle(15))
    solution = solve(problem, tol=1e-16)
    assert solution.status == S.STALLED and solution.stats.gradients < 3000
    assert odd_cycle_bound(15) <= solution.bound < odd_cycle_bound(15) + 1e-9


@both_ways
def test_margin_iterates_and_pickles(lmi):
    problem = relaxation(cycle(7), lmi=lmi)
    expected = hj.solve(problem, method="primal-dual", margin=0.1)
    solution = solve(problem, margin=0.1, keep_iterates=True)
    assert solution.objective == pytest.approx(expected.objective, abs=2e-5)
    assert np.linalg.eigvalsh(hj.smat(solution.s))[0] == pytest.approx(0.1, abs=1e-5)
    assert solution.history.x[-1] == pytest.approx(solution.x)
    assert (pickle.loads(pickle.dumps(solution)).factor == solution.factor).all()


def test_inequalities_on_both_sides_of_the_block_and_one_that_is_off():
    C, cone = symmetric(6), hj.Product(hj.Nonnegative(1), hj.PSD(6), hj.Nonnegative(2))
    rows = hj.svec(np.array([np.eye(6), entry(6, 0, 0), entry(6, 1, 2)]))
    G, h = np.vstack([rows[:1], -np.eye(21), rows[1:]]), np.r_[4, np.zeros(21), np.inf, -1]
    problem = hj.Problem(hj.svec(C), cone, G=G, h=h)
    assert hj.verify(problem, solution := solve(problem)) and solution.z[-2] == 0
    expected = hj.solve(problem, method="primal-dual", warm_start=solution)
    assert solution.objective == pytest.approx(expected.objective, rel=3e-6)


@both_ways
def test_little_beside_the_answer_has_the_size_of_the_matrix(lmi):
    problem = relaxation(cut_matrix("random", 2500, degree=2), lmi=lmi)
    tracemalloc.start()
    solution = hj.solve(problem, tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.status == S.OPTIMAL and peak < 4 * 8 * problem.cone.dim


@pytest.mark.parametrize(
    ("name", "optimum", "method"),
    [
        ("maxG11", 629.1648, "auto"),
        ("qpG51", 11818.0, "auto"),
        ("thetaG11", 400.0, "auto"),
        ("theta2", 32.87917, METHOD),
    ],
)
def test_published_optima(name, optimum, method, data):
    solution = hj.solve(hj.read(data / "sdplib" / f"{name}.dat-s"), method=method, tol=1e-5)
    assert solution.status == S.OPTIMAL and solution.method == METHOD
    assert solution.objective == pytest.approx(optimum, rel=1.1e-5)


@pytest.mark.parametrize(
    ("cost", "side", "row"), [(1e80, 1e80, 1), (1e-170, 1, 1), (1e200, 1e-90, 1), (1, 1, 1e170)]
)
def test_units_whose_squares_leave_the_range_of_floats(cost, side, row):
    n = 12
    path = hj.svec(np.eye(n, k=1) + np.eye(n, k=-1))
    A = row * np.array([hj.svec(np.diag(unit)) for unit in np.eye(n)])
    solution = solve(hj.Problem(cost * path, hj.PSD(n), A, row * side * np.ones(n)))
    assert solution.status == S.OPTIMAL
    assert solution.objective / cost / side == pytest.approx(-2 * (n - 1), rel=1e-5)


def test_equalities_that_nearly_agree_end_with_a_status_and_no_error():
    """The trace repeats the diagonal but for 5e-7, and X₀₁ is just beyond its largest value."""
    matrices = [*diagonal(6), np.eye(6), entry(6, 0, 1)]
    problem = stated(symmetric(6), matrices, [1] * 6 + [6 + 5e-7, 1 + 1e-6])
    solution = solve(problem)
    assert solution.status == S.STALLED or hj.verify(problem, solution)
