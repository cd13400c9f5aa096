"""The splitting, against closed forms and the primal–dual method."""

import itertools
import signal

import jax
import numpy as np
import pytest
import scipy.sparse
from oracles import MIXED, assert_certified, changed, curved, depth, planted, unpack

import hyperjax as hj
from hyperjax._cones.psd import nearest
from hyperjax._methods.choice import choose
from hyperjax._model.options import Options
from hyperjax._prepare.lowering import lower
from tests.certify.test_rays import assert_endless, assert_no_false_claim, assert_refuted
from tests.platform.test_gpu import assert_stays_on_the_device
from tests.test_metamorphic import assert_value, infeasible, variations

S, slow = hj.Status, pytest.mark.slow


def split(problem, e=None, **options):
    return hj.solve(problem, e, "splitting", **options)


def theta(edges, order):
    """Lovász's number of the graph."""
    place = np.zeros((order, order), int)
    place[np.triu_indices(order)] = np.arange(size := order * (order + 1) // 2)
    chosen = scipy.sparse.eye_array(size).tocsr()[place[tuple(np.sort(edges).T)]]
    A = scipy.sparse.vstack([scipy.sparse.csr_array(hj.svec(np.eye(order))[None]), chosen])
    b = np.arange(len(edges) + 1) == 0
    return hj.Problem(-hj.svec(np.ones((order, order))), hj.PSD(order), A, b, sign=-1)


def paley(order):
    """Its number is √order, as the graph is its own complement and vertex-transitive."""
    squares = {k * k % order for k in range(1, order)}
    pairs = itertools.combinations(range(order), 2)
    return theta(np.array([(i, j) for i, j in pairs if j - i in squares]), order)


def stages(problem, **options):
    options = Options(**options)
    return [stage.name for stage in choose(*lower(problem, None, options, True), options)]


@pytest.mark.parametrize("make", [planted, pytest.param(curved, marks=slow)])
def test_it_certifies_a_planted_optimum(make):
    for seed, tol in itertools.product(range(6), (1e-4, 1e-9)):
        problem, optimum, _ = make(seed, decades=seed % 3, duplicate=seed > 3)
        solution = split(problem, tol=tol)
        assert solution.method == "splitting" and hj.verify(problem, solution, tol)
        assert_certified(problem, solution, tol)
        assert solution.objective == pytest.approx(optimum, rel=2 * tol, abs=2 * tol)


@slow
def test_the_default_takes_it_for_a_large_graph_and_ends_inside():
    solution = hj.solve(problem := paley(149))
    assert solution.method == "splitting" and solution.violation == 0
    assert np.linalg.eigvalsh(unpack(solution.x))[0] > 0
    assert solution.objective == pytest.approx(149**0.5, rel=2e-6)
    assert_certified(problem, solution)


def test_the_choice_rests_on_cost_and_tolerance():
    assert stages(paley(29)) == ["primal-dual"]
    assert stages(paley(101), tol=1e-4) == ["splitting", "primal-dual"]
    assert stages(paley(401)) == ["splitting"]
    assert stages(paley(401), projector="matrix-free") == ["primal-dual"]
    cycle = theta(np.array([(k, (k + 1) % 401) for k in range(401)]), 401)
    assert stages(cycle) == ["primal-dual"]


@slow
def test_it_hands_over_once_it_has_cost_as_much(monkeypatch, x64):
    monkeypatch.setattr("hyperjax._methods.choice._splitting_is_worth_trying", lambda *_: True)
    monkeypatch.setattr("hyperjax._driver.run.iterations_worth", lambda *_: 40)
    problem, optimum, x = curved(0)
    solution = hj.solve(problem)
    assert solution.method == "primal-dual" and solution.stats.gradients > solution.stats.rounds
    assert_certified(problem, solution)
    slope = jax.grad(lambda c: hj.solve(changed(problem, c=c)).x[0])(problem.c)
    moved = (hj.solve(changed(problem, c=problem.c + t * x), tol=1e-10) for t in (1e-4, -1e-4))
    assert slope @ x == pytest.approx(np.subtract(*(s.x[0] for s in moved)) / 2e-4, abs=2e-3)


def test_an_e_makes_every_answer_exactly_feasible(second_a_round):
    problem, optimum, _ = planted(0)
    e = hj.solve(problem, margin=0.5).x
    solutions = [split(problem, e, max_gradients=count) for count in (0, 3, 30, None)]
    solutions.append(split(problem, e, time_limit=5.5, verbose=True))
    assert solutions[-1].stats.rounds in (5, 6)
    assert [s.status for s in solutions] == [S.ITERATION_LIMIT] * 3 + [S.OPTIMAL, S.TIME_LIMIT]
    for solution in solutions:
        assert solution.violation == 0 and depth(MIXED, problem.h - problem.G @ solution.x) > 0
        np.testing.assert_allclose(problem.A @ solution.x, problem.b, atol=1e-7)
    assert solutions[2].stats.gradients == 30 and solutions[2].objective < solutions[0].objective
    assert solutions[3].objective == pytest.approx(optimum, abs=1e-5)


def test_without_an_interior_the_violation_is_reported():
    problem = planted(0).problem
    G, h = problem.G.copy(), problem.h.copy()
    G[2], h[2] = -G[0], -h[0]
    flat = changed(problem, G=G, h=h)
    early, solution = split(flat, max_gradients=5), split(flat)
    assert early.status == S.ITERATION_LIMIT
    assert early.violation == pytest.approx(-depth(MIXED, h - G @ early.x)) and early.violation > 0
    assert_certified(flat, solution)


def test_ctrl_c_ends_it_and_a_warm_start_goes_on(monkeypatch):
    problem = planted(0).problem
    cold = split(problem)
    with monkeypatch.context() as patch:
        patch.setattr(
            "hyperjax._driver.table.VerboseTable.__call__",
            lambda _, row: row.round == 4 and signal.raise_signal(signal.SIGINT),
        )
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        stopped = split(problem, verbose=True)
        signal.signal(signal.SIGINT, before)
    assert stopped.status == S.INTERRUPTED and stopped.stats.rounds <= 5
    assert_certified(problem, split(problem, warm_start=stopped))
    nearby = changed(problem, c=problem.c * (1 + 1e-5 * np.arange(8)))
    warm = split(nearby, warm_start=cold)
    assert_certified(nearby, warm)
    assert warm.stats.gradients < 0.7 * split(nearby).stats.gradients


def test_rays_are_exact():
    for seed in range(3):
        assert_refuted(problem := infeasible(seed), split(problem))
    problem = planted(0).problem
    assert_endless(endless := changed(problem, c=-problem.c), split(endless))
    A, b = problem.A.copy(), problem.b.copy()
    A[2], b[2] = A[0], b[0] + 1
    assert_refuted(contrary := changed(problem, A=A, b=b), split(contrary))


@slow
def test_no_change_of_form_or_units_brings_a_false_status():
    problem, optimum, _ = planted(1)
    for varied, added in variations(problem, 1):
        assert_value(solution := split(varied), optimum, added)
        assert_certified(varied, solution)
    for seed in range(20):
        size, price = 10 ** np.random.default_rng(seed).uniform(-9, 9, 2)
        problem, optimum, _ = planted(seed, decades=4 * (seed % 3))
        problem = changed(problem, c=price * problem.c, b=size * problem.b, h=size * problem.h)
        assert_no_false_claim(split(problem, max_gradients=20_000), size * price * optimum)


@slow
@pytest.mark.parametrize("projector", ["auto", "dense", "low-rank", "sparse", "matrix-free"])
def test_each_projector_finds_the_nearest_monotone_vector_of_a_given_sum(projector):
    """It is the isotonic regression, shifted."""
    from scipy.optimize import isotonic_regression

    n = 400 if projector == "auto" else 40
    point = np.linspace(0, 3, n) + np.random.default_rng(0).standard_normal(n)
    G = scipy.sparse.eye_array(n - 1, n) - scipy.sparse.eye_array(n - 1, n, k=1)
    data = (np.ones((1, n)), [0.0], G, np.zeros(n - 1))
    problem = hj.Problem(-point, hj.Nonnegative(n - 1), *data, P=scipy.sparse.eye_array(n))
    solution = split(problem, projector=projector, tol=1e-8)
    np.testing.assert_allclose(solution.x, isotonic_regression(point).x - point.mean(), atol=1e-5)


@pytest.mark.parametrize("positive", [3, 40, 60, 99])
def test_the_projection_and_its_slope_on_either_side(positive, run):
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.standard_normal((100, 100)))[0]
    values = np.where(np.arange(100) < positive, 1, -1) * random.choice([1.0, 2, 3], 100)
    change = random.standard_normal(5050)

    def exactly(v):
        values, vectors = np.linalg.eigh(unpack(v))
        return hj.svec(vectors * np.maximum(values, 0) @ vectors.T)

    v = hj.svec(basis * values @ basis.T)
    for stack in (v[None], np.stack([v, -v, hj.svec(basis * (values - 2.5) @ basis.T)])):
        found = run(_parts_and_slope, stack, change + 0 * stack)
        for own, s, rest, moved in zip(stack, *found, strict=True):
            np.testing.assert_allclose([s, rest], [exactly(own), exactly(-own)], atol=1e-12)
            ends = (exactly(s - 3 * rest + t * change) for t in (1e-6, -1e-6))
            np.testing.assert_allclose(moved, np.subtract(*ends) / 2e-6, atol=1e-6)


def _parts_and_slope(v, change):
    s, rest, spectrum = nearest.parts(hj.smat(v))
    return s, rest, nearest.slope_of(spectrum, 3.0, v.dtype).along(change)


@slow
def test_a_projection_on_a_product_has_the_closed_form():
    cone = hj.Product(hj.SecondOrder(3), hj.RotatedSecondOrder(3), hj.PSD(2), hj.PSD(2))
    point = [0.0, 3, 4, -1, 2, 0, 1, 0, -2, 0, 2**0.5, 0]
    solution = hj.project(cone, point, method="splitting")
    assert solution.status == S.OPTIMAL and solution.method == "splitting"
    np.testing.assert_allclose(
        solution.x, [2.5, 1.5, 2, 0, 2, 0, 1, 0, 0, 0.5, 0.5**0.5, 0.5], atol=1e-5
    )


@slow
def test_a_batch_and_its_derivatives_agree_with_differences(x64):
    """With so many unknowns, the duals are unique."""
    batch = [curved(seed, rank=8, unknowns=12).problem for seed in range(3)]
    G, h, weights = batch[2].G.copy(), batch[2].h.copy(), np.cos(np.arange(12))
    G[1], h[1] = -G[0], -h[0] - 1
    batch[2] = changed(batch[2], G=G, h=h)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *batch)

    def loss(problem):
        solution = split(problem, tol=1e-10)
        return weights @ solution.x + solution.y[0] + solution.z[4], solution.status

    slopes, statuses = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(stacked)
    assert statuses.tolist() == [S.OPTIMAL, S.OPTIMAL, S.INFEASIBLE]
    assert not slopes.c[2].any() and not slopes.G[2].any()
    for k, name in itertools.product(range(2), ("c", "A", "b", "G", "h")):
        data = getattr(batch[k], name)
        way = np.random.default_rng(k).standard_normal(data.shape)
        ends = (changed(batch[k], **{name: data + t * way}) for t in (1e-5, -1e-5))
        difference = np.subtract(*(loss(end)[0] for end in ends)) / 2e-5
        assert np.sum(getattr(slopes, name)[k] * way) == pytest.approx(difference, 1e-3, 1e-3)


@slow
def test_float32_certifies_three_digits():
    problem = paley(29)
    solution = jax.jit(lambda c: split(changed(problem, c=c), tol=1e-3))(problem.c)
    assert solution.status == S.OPTIMAL and solution.x.dtype == np.float32
    assert float(solution.objective) == pytest.approx(-(29**0.5), rel=2e-3)


@slow
def test_it_lowers_for_cuda_with_its_derivative_and_nothing_square(x64):
    problem = paley(401)
    text = assert_stays_on_the_device(
        jax.grad(lambda c: hj.solve(changed(problem, c=c)).x[1]), problem.c
    )
    assert f"{problem.b.size}x{problem.b.size}" not in text
    assert_stays_on_the_device(lambda problem: split(problem).x, curved(0).problem)


def test_other_cones_and_options_are_refused():
    with pytest.raises(ValueError, match=r'ElementarySymmetric.*"primal-dual" or "recentered"'):
        split(hj.Problem(np.ones(5), hj.ElementarySymmetric(5, 3)))
    with pytest.raises(ValueError, match="belong to Renegar's methods"):
        split(planted(0).problem, via="contour")
