"""A problem that is solved on the cliques of its sparse blocks agrees with the whole one."""

import signal

import numpy as np
import pytest
import scipy.sparse
from oracles import assert_certified, changed

import hyperjax as hj
from hyperjax._driver import reduced
from hyperjax._prepare.cliques import clique_tree, completed
from tests.certify.test_rays import assert_endless, assert_refuted

S = hj.Status


def pattern(name, order=30, seed=0):
    i, j = np.indices((order, order))
    chance = np.random.default_rng(seed).random((order, order)) < 1.2 / order
    edges = {
        "band": abs(i - j) <= 2,
        "arrow": (i // 3 == j // 3) | (i >= order - 2),
        "cycle": (i - j) % order == 1,
        "grid": ((i - j == 1) & (i % 5 > 0)) | (i - j == 5),
        "parts": (i % 4 == j % 4) & (abs(i - j) <= 8) & (i > 2) & (j > 2),
        "random": chance,
    }[name]
    return edges | edges.T | (i == j)


PATTERNS = ("band", "arrow", "cycle", "grid", "parts", "random")


def rows_of(cone, edges):
    """Which of the block's rows are in the pattern."""
    if isinstance(cone, hj.PSD):
        return hj.svec(1.0 * edges) != 0
    return hj.hvec(edges + 1j * (np.triu(edges, 1) - 1.0 * np.tril(edges, -1))) != 0


def sparse_problem(name, kind=hj.PSD, seed=0, free=False, curved=False):
    """Two sparse blocks, a small dense one, bounds and equalities. Both sides have an interior.

    If `free`, each entry of the first block outside its pattern is a variable of its own.
    """
    random, n = np.random.default_rng(seed), 40
    cones = [kind(30), hj.Nonnegative(5), hj.PSD(3), hj.PSD(25), hj.SecondOrder(3)]
    masks = [np.ones(cone.dim, bool) for cone in cones]
    masks[0], masks[3] = rows_of(cones[0], pattern(name)), rows_of(cones[3], pattern("band", 25))
    used, cone = np.concatenate(masks), hj.Product(*cones)
    G = (
        random.standard_normal((used.size, n))
        * (random.random((used.size, n)) < 0.1)
        * used[:, None]
    )
    A, (x, y) = random.standard_normal((3, n)), (random.standard_normal(k) for k in (n, 3))
    h = G @ x + cone.direction + 0.05 * random.standard_normal(used.size) * used
    c, b = -A.T @ y - G.T @ cone.direction, A @ x
    own = scipy.sparse.eye_array(used.size, format="csc")[:, np.flatnonzero(~masks[0] & free)]
    G, more = scipy.sparse.hstack([G, 3 * own], "csr"), (0, own.shape[1])
    P = scipy.sparse.diags_array(np.pad(random.random(n), more)) if curved else None
    return hj.Problem(np.pad(c, more), cone, np.pad(A, ((0, 0), more)), b, G, h, P=P, offset=2.0)


@pytest.fixture
def solve(monkeypatch):
    """On cliques whatever they cost, with no second try on the whole; or else on the whole."""
    real = reduced._on_cliques

    def call(problem, decomposed=True, **options):
        def on_cliques(*arguments):
            found = real(*arguments) if decomposed else None
            assert (found is not None) == decomposed
            return found

        monkeypatch.setattr(reduced, "cliques_are_cheaper", lambda *_: True)
        monkeypatch.setattr(reduced, "_on_cliques", on_cliques)
        return hj.solve(problem, **options)

    return call


@pytest.mark.parametrize("name", PATTERNS)
def test_a_tree_covers_the_pattern_and_completes_it(name):
    edges, factor = pattern(name, 60), np.random.default_rng(0).standard_normal((60, 2))
    factor *= 10.0 ** np.linspace(-6, 6, 60)[:, None] * (np.arange(60) != 7)[:, None]
    for cost, stack in ((lambda k: k**4, 0), (lambda k: 99 + k**3, 1e3)):
        tree, covered, seen = (
            clique_tree(*np.nonzero(np.triu(edges, 1)), 60, cost, stack),
            0 * edges,
            set(),
        )
        for nodes, parent in tree:
            assert seen & {*nodes} <= ({*tree[parent].nodes} if parent >= 0 else set())
            covered[np.ix_(nodes, nodes)], seen = 1, seen | {*nodes}
        assert (covered >= edges).all() and covered.mean() < 0.6
        known, sizes = factor @ factor.T, np.linalg.norm(factor, axis=1) + 1e-99
        whole = completed(known * covered, tree)
        np.testing.assert_allclose(whole * covered, known * covered, rtol=1e-9)
        assert np.linalg.eigvalsh(whole / np.outer(sizes, sizes))[0] > -1e-14


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(PATTERNS)))
def test_values_and_duals_agree(name, seed, free, solve):
    kind = hj.HermitianPSD if seed in (2, 3) else hj.PSD
    problem = sparse_problem(name, kind, seed, free, curved=seed % 2)
    parts, whole = solve(problem, tol=1e-8), solve(problem, False, tol=1e-8, projector="dense")
    assert whole.status == S.OPTIMAL
    assert_certified(problem, parts, 1e-7)
    assert hj.verify(problem, parts, 1e-8) and parts.violation == 0
    assert parts.objective == pytest.approx(whole.objective, rel=1e-7)
    np.testing.assert_allclose(parts.y, whole.y, atol=1e-3)
    np.testing.assert_allclose(parts.x[:40], whole.x[:40], atol=1e-3)
    used = abs(problem.G).sum(axis=1) + abs(problem.h) > 0  # elsewhere z is not unique
    np.testing.assert_allclose(parts.z[used], whole.z[used], atol=0.02)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize(
    ("seed", "name"), [*enumerate(PATTERNS[:3]), pytest.param(3, "grid", marks=pytest.mark.slow)]
)
def test_rays_agree(name, seed, free, solve):
    problem = sparse_problem(name, hj.HermitianPSD if seed == 2 else hj.PSD, seed, free, seed % 2)
    G, A, e = problem.G.toarray(), problem.A.copy(), problem.cone.direction
    A[0], b = -e @ G, np.append(-e @ problem.h - 1, problem.b[1:])  # the slack's trace is −1
    for method in ("auto", "splitting"):
        assert_refuted(wrong := changed(problem, A=A, b=b), solve(wrong, method=method))
    G[:, 0], A[:], c = -e, problem.A, np.append(-1, problem.c[1:])
    A[:, 0], P = 0, None if problem.P is None else problem.P * (np.arange(c.size) > 0)
    assert_endless(endless := changed(problem, c=c, A=A, G=G, P=P), solve(endless))


@pytest.mark.parametrize("free", [False, True])
def test_units_change_nothing(free, solve):
    problem, random = sparse_problem("grid", free=free), np.random.default_rng(0)
    optimum = solve(problem, False).objective - problem.offset
    for size, price in ((1e9, 1e-6), (1e-9, 1e3)):
        nodes, columns = (10 ** random.uniform(-k, k, n) for k, n in ((1, 30), (6, problem.c.size)))
        rows = size * np.append(np.outer(nodes, nodes)[np.triu_indices(30)], np.ones(339))
        G, A = problem.G * rows[:, None] * columns, problem.A * columns
        scaled = changed(problem, c=price * problem.c * columns, A=A, G=G, h=rows * problem.h)
        assert hj.verify(scaled, found := solve(scaled))
        assert found.objective == pytest.approx(price * optimum, rel=1e-5, abs=1e-6)


def test_a_limit_gives_whole_vectors(solve):
    found = solve(problem := sparse_problem("band", free=True), max_gradients=4)
    assert found.status == S.ITERATION_LIMIT
    np.testing.assert_allclose(found.s, problem.h - problem.G @ found.x)


@pytest.mark.slow
def test_cost_decides(monkeypatch):
    """The least eigenvalue of a path's Laplacian with fixed ends, and of a random graph's."""
    found, real = [], reduced.decompose
    monkeypatch.setattr(reduced, "decompose", lambda *a: found.append(real(*a)) or found[-1])
    chance = np.triu(np.random.default_rng(0).random((150, 150)) < 0.05, 1)
    for edges in (np.eye(400, k=1), 1.0 * chance):
        M, n = -edges - edges.T, len(edges)
        G = scipy.sparse.csr_array(hj.svec(np.eye(n))[:, None])
        solution = hj.solve(hj.Problem([-1.0], hj.PSD(n), G=G, h=hj.svec(M)), method="primal-dual")
        assert solution.status == S.OPTIMAL
        assert solution.x[0] == pytest.approx(np.linalg.eigvalsh(M)[0], abs=1e-5)
    assert found[0] is not None and found[1] is None


def beside_a_path(cone, h):
    """The least t with t·I − T ⪰ 0 is near 2. The other cone holds h − t·(1, 0, 0)."""
    identity, T = hj.svec(np.eye(300)), hj.svec(np.eye(300, k=1) + np.eye(300, k=-1))
    G = scipy.sparse.csr_array(np.r_[1, 0, 0, -identity][:, None])
    return hj.Problem([1.0], hj.Product(cone, hj.PSD(300)), G=G, h=np.r_[h, -T])


@pytest.mark.parametrize(
    ("cone", "h"),
    [
        (hj.ElementarySymmetric(3, 2), [0.5, 1, 1]),
        (hj.Root(hj.Nonnegative(2)), [0.0, -1, 1]),
        (hj.Power(0.5), [1.0, 1, 0]),
    ],
    ids=["general", "root", "power"],
)
def test_a_ray_of_the_cliques_holds_beside_any_cone(cone, h, monkeypatch):
    monkeypatch.setattr(reduced, "_with_rows_restated", lambda whole: None)
    found, on_cliques = [], reduced._on_cliques
    monkeypatch.setattr(
        reduced, "_on_cliques", lambda *given: found.append(on_cliques(*given)) or found[0]
    )
    hj.solve(beside_a_path(cone, h))
    assert found[0] is not None and found[0].status == S.INFEASIBLE


def test_ctrl_c_during_the_completion_keeps_the_finished_solve(monkeypatch):
    presses = [signal.SIGINT]

    def interrupted(*arguments):
        while presses:
            signal.raise_signal(presses.pop())
        return completed(*arguments)

    monkeypatch.setattr("hyperjax._prepare.chordal.completed", interrupted)
    problem = beside_a_path(hj.Nonnegative(3), [9.0, 1, 1])
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        solution = hj.solve(problem)
        assert not presses and solution.status == S.OPTIMAL
        assert solution.objective == pytest.approx(2 * np.cos(np.pi / 301), abs=1e-5)
        presses += [signal.SIGINT] * 2
        with pytest.raises(KeyboardInterrupt):
            hj.solve(problem)
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
