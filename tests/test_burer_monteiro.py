"""Burer and Monteiro's method, against closed forms and the primal–dual method."""

import dataclasses
import pickle
import tracemalloc

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from fresh import compilations
from oracles import assert_certified, changed
from test_gpu import assert_stays_on_the_device

import hyperjax as hj
from benchmarks.graphs import cut_matrix, relaxation, rotation_matrix
from hyperjax._backend.hermitian import Scattered
from hyperjax._certify.definite import is_definite_sum
from hyperjax._methods.burer_monteiro import choice, rank
from hyperjax.cvxpy import HyperJAX

S, METHOD = hj.Status, "burer-monteiro"
both_ways = pytest.mark.parametrize("lmi", [False, True], ids=["variable", "lmi"])


def solve(problem, **options):
    return hj.solve(problem, method=METHOD, **options)


def symmetric(n, seed=0, hermitian=False):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, n, n))
    M = real + 1j * imaginary if hermitian else real
    return M + M.conj().T


def entry(n, i, j):
    M = np.zeros((n, n))
    M[i, j] = M[j, i] = 1 if i == j else 0.5
    return M


def stated(C, matrices, b, lmi=False, inequalities=0):
    """Maximise C·X with Aᵢ·X = bᵢ, of which the last few are ≤; or the dual of that."""
    hermitian, n, p = np.iscomplexobj(C), len(C), len(b) - inequalities
    pack, cone = (hj.hvec, hj.HermitianPSD(n)) if hermitian else (hj.svec, hj.PSD(n))
    A, b, c = np.array([pack(M + 0 * C) for M in matrices]), np.array(b, float), pack(C)
    whole = hj.Product(hj.Nonnegative(inequalities), cone) if inequalities else cone
    if lmi:
        G, h = -np.vstack([np.eye(len(b))[p:], A.T]), np.append(np.zeros(inequalities), -c)
        return hj.Problem(b, whole, G=G, h=h)
    G, h = np.vstack([A[p:], -np.eye(c.size)]), np.append(b[p:], 0 * c)
    return hj.Problem(-c, whole, A[:p], b[:p], G, h, sign=-1)


def diagonal(n):
    return [entry(n, i, i) for i in range(n)]


def cycle(n):
    ring = np.roll(np.eye(n), 1, axis=0)
    return (2 * np.eye(n) - ring - ring.T) / 4


def odd_cycle_bound(n):
    return n * (1 + np.cos(np.pi / n)) / 2


def matrix_of(problem, solution, lmi):
    """The one of low rank."""
    block = getattr(problem.cone, "cones", [problem.cone])[-1]
    unpack = hj.hmat if isinstance(block, hj.HermitianPSD) else hj.smat
    return unpack((solution.z if lmi else solution.s)[-block.dim :])


def assert_solved(problem, solution, optimum, lmi, tol=1e-6):
    assert solution.status == S.OPTIMAL and solution.method == METHOD
    assert solution.objective == pytest.approx(optimum, rel=2 * tol, abs=2 * tol)
    assert hj.verify(problem, solution, tol)
    R, X = np.asarray(solution.factor), matrix_of(problem, solution, lmi)
    assert abs(R @ R.conj().T - X).max() <= 1e-12 * abs(X).max()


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
    C = scipy.sparse.block_diag([1e3 * cycle(5), cycle(9), np.zeros((3, 3)), cycle(8)])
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


def models():
    n, random = 12, np.random.default_rng(0)
    C, H, ones = symmetric(n), symmetric(n, hermitian=True), [1] * n
    pairs = [entry(n, i, i + 1) for i in range(0, n, 2)]
    turned = [1j * (np.triu(M) - np.tril(M)) for M in pairs]
    others, X = [symmetric(n, seed) for seed in range(1, 6)], np.cov(random.normal(size=(n, 30)))
    sums = [np.sum(M * X) for M in others]
    sizes = 10.0 ** random.uniform(-2, 2, n)
    boolean = [entry(n, i, i) - entry(n, 0, i) for i in range(1, n)]
    ring = [entry(n, i, (i + 1) % n) for i in range(n)]
    return {
        "own units": (
            C / np.outer(sizes, sizes),
            [*map(np.multiply, diagonal(n), sizes)],
            sizes**3,
        ),
        "phases": (H, diagonal(n), ones),
        "unitary blocks": (H, diagonal(n) + pairs + turned, ones + [0] * n),
        "some blocks": (C, diagonal(n) + pairs[:3] + pairs[:1], ones + [0] * 4),
        "blocks that are not I": (C, diagonal(n) + pairs, ones + [0.5] * 6),
        "pairs of the diagonal": (C, [np.diag(np.tile(v, 2)) for v in np.eye(6)], ones[:6]),
        "a bounded diagonal": (C - 5 * np.eye(n), diagonal(n), ones, n),
        "inequalities": (C, diagonal(n) + ring, ones + [0.1] * n, n),
        "a trace beside fixed entries": (
            C / np.outer(sizes, sizes),
            [*diagonal(n)[:6], np.diag(sizes**-2)],
            [*sizes[:6] ** 2, n],
            1,
        ),
        "general equalities": (C, [np.eye(n), *others], [np.trace(X), *sums]),
        "an ellipsoid": (C, [X], [2]),
        "zeros and ones": (C, [entry(n, 0, 0), *boolean], [1] + [0] * (n - 1)),
        "theta": (np.ones((n, n)), [np.eye(n), *ring], [1] + [0] * n),
        "no cost": (0 * C, diagonal(n) + ring, ones + [0.3] * n),
    }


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


def assert_brackets(problem, solution, optimum, lmi):
    low, high = (solution.bound, solution.objective)[:: 1 if lmi else -1]
    assert -np.inf < low <= optimum <= high < np.inf and hj.verify(problem, solution).failed == []
    assert min(np.linalg.eigvalsh(hj.smat(v))[0] for v in (solution.s, solution.z)) > -1e-12
    return high - low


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


def refused():
    c, cone, A = hj.svec(symmetric(3)), hj.PSD(3), hj.svec(np.array(diagonal(3)))
    return {
        "the cone is Nonnegative": hj.Problem([1.0], hj.Nonnegative(1)),
        "the cone is Product": hj.Problem(np.ones(12), hj.Product(cone, cone)),
        "the cone is Derivative": hj.Problem(c, hj.Derivative(cone, 1), A, np.ones(3)),
        "has a P": hj.Problem(c, cone, A, np.ones(3), P=np.eye(6)),
        "nothing bounds": hj.Problem(c, cone),
        "no combination": hj.Problem(c, cone, A[:2], np.ones(2)),
        "there are equalities": hj.Problem([1.0, 1], cone, [[1.0, 1]], [1.0], np.ones((6, 2)), c),
    }


@pytest.mark.parametrize("reason", refused())
def test_any_other_problem_is_told_what_the_method_takes(reason):
    with pytest.raises(ValueError, match=f"one PSD or HermitianPSD block whose trace.*{reason}"):
        solve(refused()[reason])


def test_options_of_other_methods_and_a_foreign_start_are_refused():
    problem = relaxation(cycle(5))
    for name, value in {"e": hj.svec(np.eye(5)), "projector": "dense", "smoothing": 0.1}.items():
        with pytest.raises(ValueError, match=f"no use for {name}"):
            solve(problem, **{name: value})
    with pytest.raises(ValueError, match="the objective is a distance"):
        hj.project(hj.ElementarySymmetric(4, 2), -np.arange(4.0), method=METHOD)
    with pytest.raises(ValueError, match="another shape"):
        solve(problem, warm_start=solve(relaxation(cycle(7))))


def test_auto_takes_it_for_fixed_blocks_that_are_large_enough():
    def method(problem, **options):
        return hj.solve(problem, max_gradients=1, **options).method

    large = relaxation(cycle(150))
    assert method(large) == method(relaxation(cycle(150), block=3, lmi=True)) == METHOD
    assert method(relaxation(cycle(12))) == method(large, projector="low-rank") == "primal-dual"
    A = scipy.sparse.vstack([large.A, hj.svec(np.ones((150, 150)))])
    assert method(hj.Problem(large.c, large.cone, A, np.append(large.b, 150))) != METHOD


def test_auto_hands_over_once_its_share_is_spent(monkeypatch):
    monkeypatch.setattr(choice, "_FOR_A_DIGIT", 0)
    monkeypatch.setattr(choice, "_budget", lambda *_: 10)
    problem = relaxation(cycle(41))
    solution, alone = hj.solve(problem), hj.solve(problem, method="primal-dual")
    assert solution.method == "primal-dual" and solution.factor is None
    assert 10 < solution.stats.gradients - alone.stats.gradients <= 12
    assert solution.history.gradients[-1] == solution.stats.gradients
    assert_certified(problem, solution)
    assert hj.solve(problem, max_gradients=14).stats.gradients == 14


@both_ways
def test_little_beside_the_answer_has_the_size_of_the_matrix(lmi):
    problem = relaxation(cut_matrix("random", 2500, degree=2), lmi=lmi)
    tracemalloc.start()
    solution = hj.solve(problem, tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.status == S.OPTIMAL and peak < 4 * 8 * problem.cone.dim


def in_cvxpy(kind):
    n, C = 9, symmetric(9)
    if kind == "lmi":
        y = cp.Variable(n)
        return cp.Problem(cp.Minimize(cp.sum(y)), [cp.diag(y) - C >> 0, y >= 6])
    if kind == "hermitian":
        X, C = cp.Variable((n, n), hermitian=True), symmetric(n, hermitian=True)
        return cp.Problem(cp.Maximize(cp.real(cp.trace(C @ X))), [cp.diag(X) == 1, X >> 0])
    X = cp.Variable((n, n), symmetric=kind != "square")
    objective, rules = cp.trace(C @ X) + 2, [cp.diag(X) == 1, X >> 0]
    if kind == "blocks":
        rules[:1] = [X[k : k + 3, k : k + 3] == np.eye(3) for k in (0, 3, 6)]
    if kind == "shifted":
        rules[1] = 2 * X >> -np.ones((n, n))
    if kind == "bordered":
        x = cp.Variable((n, 1))
        objective, rules[1] = objective + C[0] @ x, cp.bmat([[np.ones((1, 1)), x.T], [x, X]]) >> 0
    return cp.Problem(cp.Maximize(objective), rules)


@pytest.mark.parametrize(
    "kind", ["symmetric", "square", "hermitian", "blocks", "shifted", "bordered", "lmi"]
)
def test_models_as_cvxpy_states_them(kind):
    model = in_cvxpy(kind)
    value, duals = model.solve(solver="SCS", eps=1e-9), model.constraints[0].dual_value
    assert model.solve(solver=HyperJAX(method=METHOD)) == pytest.approx(value, rel=1e-6)
    assert model.status == "optimal" and model.solver_stats.extra_stats.factor is not None
    assert max(np.max(rule.violation()) for rule in model.constraints) < 1e-7
    assert model.constraints[0].dual_value == pytest.approx(duals, abs=5e-3)


def test_a_square_variable_with_a_skew_cost_is_refused():
    X = cp.Variable((3, 3))
    model = cp.Problem(cp.Maximize(X[0, 1]), [cp.diag(X) == 1, X >> 0])
    with pytest.raises(ValueError, match="should be symmetric"):
        model.solve(solver=HyperJAX(method=METHOD))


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lmi"), [("unitary blocks", False), ("inequalities", True), ("own units", False)]
)
def test_a_trace_of_all_the_data_agrees_with_a_plain_call(name, lmi, x64):
    C, matrices, b, *inequalities = models()[name]
    own = stated(C, matrices, b, lmi, *inequalities)
    A, G = (None if M is None else scipy.sparse.csr_array(M) for M in (own.A, own.G))
    problem = hj.Problem(own.c, own.cone, A, own.b, G, own.h, sign=own.sign)
    solution = jax.tree.map(np.asarray, jax.jit(solve)(problem))
    assert_solved(problem, solution, solve(problem).objective, lmi)


@pytest.mark.slow
def test_a_batch_has_its_own_statuses_and_gradients(x64):
    base = relaxation(symmetric(7))

    def value(c, b):
        solution = solve(hj.Problem(c, base.cone, base.A, b, sign=-1), tol=1e-9)
        return solution.objective, solution

    sides = np.array([np.arange(1.0, 8), np.arange(-1.0, 6), np.full(7, np.nan)])
    slopes = jax.vmap(jax.grad(value, (0, 1), has_aux=True), (None, 0))
    (of_c, of_b), solutions = jax.jit(slopes)(base.c, sides)
    assert list(solutions.status) == [S.OPTIMAL, S.INFEASIBLE, S.INVALID_DATA]
    assert not of_c[1:].any() and not of_b[1:].any()

    def exact(t):
        own = hj.Problem(base.c + t * dc, base.cone, base.A, sides[0] + t * db, sign=-1)
        return hj.solve(own, method="primal-dual", tol=1e-10).objective

    dc, db = hj.svec(symmetric(7, 1)), np.cos(np.arange(7))
    assert of_c[0] @ dc + of_b[0] @ db == pytest.approx((exact(1e-4) - exact(-1e-4)) / 2e-4, 1e-3)


@pytest.mark.slow
def test_only_the_objective_has_a_derivative():
    """In float32. The largest eigenvalue of C has the derivative v vᵀ."""
    C = symmetric(6)
    G, top = -hj.svec(np.eye(6))[:, None], np.linalg.eigh(C)[1][:, -1]

    def solved(C):
        return solve(hj.Problem([1.0], hj.PSD(6), G=G, h=-hj.svec(C)), tol=1e-3)

    slope = jax.grad(lambda C: solved(C).objective)
    assert np.asarray(slope(C)) == pytest.approx(np.outer(top, top), abs=2e-2)
    for loss in (
        lambda C: solved(C).x[0],
        lambda C: solved(C).factor.sum(),
        lambda C: slope(C).sum(),
    ):
        with pytest.raises(NotImplementedError, match="objective and bound only"):
            jax.make_jaxpr(jax.grad(loss))(C)
    tangents = jax.jvp(solved, (jnp.asarray(C),), (jnp.eye(6),))[1]
    assert tangents.objective == pytest.approx(1, abs=1e-4) and np.isnan(tangents.z).all()


@pytest.mark.slow
def test_it_lowers_for_cuda(x64):
    base = relaxation(rotation_matrix(40, 3, noise=1), block=3)
    assert_stays_on_the_device(
        jax.grad(lambda c: solve(hj.Problem(c, base.cone, base.A, base.b)).objective), base.c
    )


@pytest.mark.slow
def test_a_plain_call_on_a_device_compiles_the_same_step(monkeypatch, second_a_round):
    monkeypatch.setattr("hyperjax._driver.run.on_a_cpu", lambda: False)
    problem = relaxation(cycle(101))
    with compilations() as seen:
        assert_solved(problem, solve(problem), odd_cycle_bound(101), False)
    assert seen
    solution = solve(problem, tol=1e-9, time_limit=8, verbose=True)
    assert solution.status == S.TIME_LIMIT
    assert assert_brackets(problem, solution, odd_cycle_bound(101), False) < 1
