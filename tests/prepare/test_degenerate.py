"""Models with no interior, or with rows that repeat."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from oracles import assert_certified

import hyperjax as hj
from hyperjax._prepare.exposing import exposing_rows
from hyperjax.cvxpy import HyperJAX


def on_a_face(seed, order, rank, size=1.0):
    """The least C·X with trace X = size and X V = 0, stated as one row. Also its optimum."""
    random = np.random.default_rng(seed)
    V, C = random.standard_normal((order, rank)), random.standard_normal((order, order))
    U, C = np.linalg.svd(V)[0][:, rank:], C + C.T
    A = hj.svec(np.array([np.eye(order), V @ V.T]))
    problem = hj.Problem(hj.svec(C), hj.PSD(order), A, [size, 0])
    return problem, size * np.linalg.eigvalsh(U.T @ C @ U)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("order", "rank"), [(3, 1), (12, 4)])
def test_a_row_that_confines_a_block_to_a_face(order, rank):
    for seed, size in enumerate([1, 1, 1, 1e-3, 1e4]):
        problem, optimum = on_a_face(seed, order, rank, size)
        solution = hj.solve(problem)
        assert_certified(problem, solution)
        assert solution.objective == pytest.approx(optimum, rel=2e-6, abs=2e-6)


@pytest.mark.slow
def test_a_face_with_no_feasible_point_is_never_optimal(solve):
    A = hj.svec(np.array([[[1.0, 1], [1, 1]], [[1, 0], [0, -1]]]))
    solution = solve(hj.Problem(hj.svec(np.eye(2)), hj.PSD(2), A, [0, 1]))
    assert solution.status in (hj.Status.STALLED, hj.Status.INFEASIBLE)  # it is only weakly so


@pytest.mark.slow
@pytest.mark.parametrize("form", ["equalities", "inequalities", "one row", "complex"])
def test_telling_two_states_apart(form):
    """Without error, the best chance is 1 − |a·b|."""
    random, kind = np.random.default_rng(0), {"hermitian" if form == "complex" else "symmetric": 1}
    states = random.standard_normal((2, 3, 2)) @ [1, 1j if form == "complex" else 0.0]
    a, b = (state / np.linalg.norm(state) for state in states)
    E, F = (cp.Variable((3, 3), **kind) for _ in range(2))

    def chance(state, M):
        value = state.conj() @ M @ state
        return cp.real(value) if form == "complex" else value

    errors = {
        "inequalities": [chance(b, E) <= 0, chance(a, F) <= 0],
        "one row": [chance(b, E) + chance(a, F) == 0],
    }.get(form, [chance(b, E) == 0, chance(a, F) == 0])
    rules = [E >> 0, F >> 0, E + F << np.eye(3), *errors]
    model = cp.Problem(cp.Maximize((chance(a, E) + chance(b, F)) / 2), rules)
    model.solve(solver=HyperJAX())
    assert model.status == "optimal"
    assert model.value == pytest.approx(1 - abs(a.conj() @ b), abs=2e-6)


@pytest.mark.parametrize("digits", [6, 7, 8, 10])
def test_an_inequality_that_repeats_an_equality_but_for_rounding(digits, solve):
    """Any value between the plane's alone and the exact one is right within the tolerance."""
    for seed in range(10):
        random = np.random.default_rng(seed)
        a, point = random.uniform(1, 9, 3), 4 * random.standard_normal(3)
        G = np.round(a / 7, digits)[None]
        problem = hj.Problem(-point, hj.Nonnegative(1), a[None], [7.0], G, [1.0], P=np.eye(3))
        solution = solve(problem)
        if solve is not hj.solve and digits < 10 and solution.status == hj.Status.STALLED:
            continue  # a trace cannot subtract the repeated row, and makes no claim
        assert_certified(problem, solution)
        assert solution.objective >= ((a @ point - 7) ** 2 / (a @ a) - point @ point) / 2 - 1e-4


def free_variables_beside_repeated_equalities():
    random, count = np.random.default_rng(0), 100
    blocks = random.choice([-2.0, -1, 1, 2], (count, 3, 6))[:, [0, 1, 2, 0, 1]]
    A, G = (scipy.sparse.block_diag(part, "csr") for part in (blocks, [-np.eye(4, 6)] * count))
    x, z, y = (random.integers(1, 3, size) for size in (6 * count, 4 * count, 5 * count))
    c, b, h = -G.T @ z - A.T @ y, A @ x, G @ x + 1
    peer = scipy.optimize.linprog(c, G, h, A, b, (None, None))
    return hj.Problem(c, hj.Nonnegative(h.size), A, b, G, h), peer.fun


@pytest.mark.slow
def test_free_variables_beside_repeated_equalities_in_the_sparse_projector(method, solve):
    problem, optimum = free_variables_beside_repeated_equalities()
    solution = solve(problem, method=method, projector="sparse")
    assert_certified(problem, solution)
    assert solution.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.slow
def test_a_zero_pivot_leaves_nothing_of_the_solve_before():
    problem, _ = free_variables_beside_repeated_equalities()
    first, *later = (hj.solve(problem, method="recentered", projector="sparse") for _ in range(3))
    for solution in later:
        np.testing.assert_array_equal(solution.x, first.x)


@pytest.mark.slow
def test_a_trace_restates_no_face_and_makes_no_false_claim_on_one(x64):
    problems, optima = zip(*(on_a_face(seed, 4, 1) for seed in range(20)), strict=True)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    found = jax.jit(jax.vmap(hj.solve))(batch)
    assert np.isin(found.status, [hj.Status.OPTIMAL, hj.Status.STALLED]).all()
    np.testing.assert_allclose(found.objective, optima, atol=1e-2)
    claimed = found.status == hj.Status.OPTIMAL
    np.testing.assert_allclose(found.objective[claimed], np.array(optima)[claimed], atol=1e-5)


def test_an_equality_that_exposes_a_face_with_each_sign_keeps_both_weights():
    """x = 0, where x is on the diagonal of one block and −2x on that of another."""
    rows, blocks = scipy.sparse.csr_array([[1.0]]), [hj.PSD(2), hj.PSD(2)]
    G, h = scipy.sparse.csr_array(np.c_[[-1.0, 0, 0, 2, 0, 0]]), np.tile([0.0, 0, 1], 2)
    weights, z = exposing_rows(rows, np.zeros(1), 1, blocks, np.ones(2, bool), G, h)
    assert z[0] > 0 and z[3] > 0
    assert rows.T @ weights + G.T @ z == pytest.approx([0])
