"""Changes to a problem that must change neither its status nor its value.

Every change adds the same number of rows and columns, so that few programs are compiled.
"""

import json

import jax
import numpy as np
import pytest
import scipy.sparse
from oracles import MIXED, assert_certified, changed, curved, planted

import hyperjax as hj
from hyperjax._cli import main

SIZES = (1e3, 1e6, 1e10, 1e20, 1e30)
ROWS, COLUMNS = 16, 2
slow = pytest.mark.slow


def extended(problem, G, h, c=(0.0, 0.0)):
    """With two more variables, which are at least 0 and at most 1 unless G says otherwise."""
    G, h = np.asarray(G, float), np.asarray(h, float)
    if not G[:, -COLUMNS:].any():
        G[:4], h[:4] = 0, [0, 0, 1, 1]
        G[:4, -COLUMNS:] = np.vstack([-np.eye(2), np.eye(2)])
    A, old = (np.pad(M, ((0, 0), (0, COLUMNS))) for M in (problem.A, problem.G))
    return hj.Problem(
        np.append(problem.c, c),
        hj.Product(hj.Nonnegative(ROWS), *problem.cone.cones),
        A,
        problem.b,
        np.vstack([G, old]),
        np.append(h, problem.h),
        P=None if problem.P is None else np.pad(problem.P, (0, COLUMNS)),
    )


def with_a_block(problem, h, c):
    """An unrelated block: −w ≤ (h₀, h₁) and w₀ + w₁ ≤ h₂."""
    G = np.zeros((ROWS, problem.c.size + COLUMNS))
    G[:3, -COLUMNS:] = [[-1, 0], [0, -1], [1, 1]]
    return extended(problem, G, np.pad(h, (0, ROWS - 3), constant_values=1), c)


def loosened(problem, size, random):
    n, far = problem.c.size, np.full(ROWS, size)
    signs = np.vstack([np.eye(n), -np.eye(n)])[random.permutation(2 * n)[:ROWS]]
    for rows in (signs, random.standard_normal((ROWS, n))):
        yield extended(problem, np.pad(rows, ((0, 0), (0, COLUMNS))), far.copy()), 0.0


def with_blocks(problem, size):
    """Each with what it adds to the optimum."""
    yield with_a_block(problem, [0, 0, 1], [size, 2 * size]), 0.0
    yield with_a_block(problem, [-size, -size, 3 * size], [0, 0]), 0.0
    yield with_a_block(problem, [-size, -size, 3 * size], [1, 2]), 3 * size
    yield with_a_block(problem, [0, 0, 1], [-size, size]), -size
    yield with_a_block(problem, [0, 0, size], [-1, 1]), -size


def rewritten(problem, random):
    """Rows repeated, permuted and rescaled, and columns rescaled."""
    n, first = problem.c.size, problem.cone.cones[0].dim
    picks = random.integers(first, size=ROWS)
    whole = extended(problem, np.pad(problem.G[picks], ((0, 0), (0, COLUMNS))), problem.h[picks])
    order = np.append(random.permutation(ROWS + first), np.arange(ROWS + first, whole.h.size))
    counts = [1] * (ROWS + first) + [cone.dim for cone in problem.cone.cones[1:]]
    rows = np.repeat(10 ** random.uniform(-6, 6, len(counts)), counts)
    sides, columns = (10 ** random.uniform(-6, 6, k) for k in (whole.b.size, n + COLUMNS))
    return changed(
        whole,
        c=whole.c * columns,
        A=(sides[:, None] * whole.A * columns)[::-1],
        b=(sides * whole.b)[::-1],
        G=rows[:, None] * whole.G[order] * columns,
        h=rows * whole.h[order],
        P=None if whole.P is None else columns[:, None] * whole.P * columns,
    )


def variations(problem, seed, sizes=SIZES):
    random = np.random.default_rng(seed)
    yield rewritten(problem, random), 0.0
    for size in sizes:
        yield from loosened(problem, size, random)
        yield from with_blocks(problem, size)


def infeasible(seed):
    problem = planted(seed).problem
    G, h = problem.G.copy(), problem.h.copy()
    G[1], h[1] = -G[0], -h[0] - 1e-3
    return changed(problem, G=G, h=h)


def as_black_boxes(problem):
    """The same problem, with its PSD block as a user's polynomial."""
    return changed(problem, cone=hj.Product(*problem.cone.cones[:-1], DETERMINANT))


def _determinant(x):
    a, b, c, d, e, f = x
    return a * d * f + b * c * e / 2**0.5 - (a * e**2 + d * c**2 + f * b**2) / 2


DETERMINANT = hj.Hyperbolic(_determinant, MIXED.cones[-1].direction)


def assert_value(solution, optimum, added, tol=1e-5):
    assert solution.status == hj.Status.OPTIMAL
    assert solution.objective == pytest.approx(optimum + added, rel=tol, abs=tol)


@pytest.mark.parametrize("make", [planted, pytest.param(curved, marks=slow)])
def test_an_optimum_stays(make, method):
    for seed in range(3):
        problem, optimum, _ = make(seed)
        for varied, added in variations(problem, seed):
            solution = hj.solve(varied, method=method)
            assert_value(solution, optimum, added)
            assert_certified(varied, solution)
            if abs(added) > 1e5:  # the small part is solved too, though the total hides it
                x = solution.x[:-COLUMNS]
                own = problem.c @ x + (0 if problem.P is None else x @ problem.P @ x / 2)
                assert own == pytest.approx(optimum, rel=1e-4, abs=1e-4)


@slow
def test_infeasible_and_unbounded_stay(method):
    for seed in range(2):
        for varied, _ in variations(infeasible(seed), seed):
            assert hj.solve(varied, method=method).status == hj.Status.INFEASIBLE
        endless = changed(problem := planted(seed).problem, c=-problem.c)
        for varied, _ in (pair for size in SIZES for pair in with_blocks(endless, size)):
            solution = hj.solve(varied, method=method)
            assert solution.status == hj.Status.UNBOUNDED
            assert varied.c @ solution.ray == pytest.approx(-1)


@slow
@pytest.mark.parametrize("name", ["main", "agm"])
def test_the_papers_methods_keep_their_answers(name):
    problem, optimum, _ = planted(0)
    for varied, added in variations(problem, 0, (1e6, 1e30)):
        solution = hj.solve(varied, method=name, tol=1e-2)
        assert solution.status == hj.Status.OPTIMAL and solution.violation == 0
        rounding = 1e-9 * (1 + abs(added))
        assert solution.bound - rounding <= optimum + added <= solution.objective + rounding
        assert solution.objective - solution.bound <= 1 + 0.05 * abs(added)


@slow
@pytest.mark.parametrize("seed", range(4))
def test_a_general_cone_keeps_its_answers(seed):
    problem, optimum, _ = planted(seed)
    for varied, added in variations(problem, seed):
        assert_value(hj.solve(as_black_boxes(varied)), optimum, added)
    for varied, _ in variations(infeasible(0), 0):
        assert hj.solve(as_black_boxes(varied)).status == hj.Status.INFEASIBLE


@slow
@pytest.mark.parametrize("projector", ["sparse", "low-rank", "matrix-free"])
def test_each_projector_takes_far_bounds(projector):
    """The least c·x on the simplex, with an upper bound on each variable."""
    c, unit = np.array([3.0, 1, 2, 4]), scipy.sparse.eye_array(4)
    for size in SIZES:
        G, h = scipy.sparse.vstack([-unit, unit]), np.repeat([0, size], 4)
        problem = hj.Problem(c, hj.Nonnegative(8), np.ones((1, 4)), [1.0], G, h)
        assert_value(hj.solve(problem, projector=projector), 1, 0)


@slow
@pytest.mark.parametrize(("wide", "tol"), [(True, 1e-5), (False, 1e-2)])
def test_a_trace_agrees_and_so_does_its_gradient(wide, tol):
    """The optimum's gradient in c is x."""
    problem, optimum, x = planted(0)
    pairs = [pair for size in SIZES for pair in loosened(problem, size, np.random.default_rng(0))]
    pairs += list(with_blocks(problem, 1e6))

    def value(varied):
        solution = hj.solve(varied)
        return solution.objective, solution.status

    with jax.enable_x64(wide):
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *(pair[0] for pair in pairs))
        (values, statuses), slopes = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))(
            batch
        )
    assert not np.any(statuses)
    np.testing.assert_allclose(values, [optimum + pair[1] for pair in pairs], tol, tol)
    np.testing.assert_allclose(slopes.c[:, :-COLUMNS], np.tile(x, (len(pairs), 1)), atol=tol**0.5)


@pytest.mark.parametrize("size", [1e3, 1e6, 1e9, 1e12])
def test_a_large_bound_that_binds(size, method):
    """It is tied to the small rows: w₀ ≤ size − g·x."""
    problem, optimum, x = planted(0)
    varied = with_a_block(problem, [0, 0, size], [-1, 1])
    G = varied.G.copy()
    G[2, :-COLUMNS] = problem.c
    solution = hj.solve(varied := changed(varied, G=G), method=method)
    assert_value(solution, 2 * optimum, -size)
    assert_certified(varied, solution)


@pytest.mark.parametrize(
    ("claim", "failed"),
    [
        ({}, []),
        ({"x": [0.0, 0, 0], "objective": None, "bound": None}, ["s_outside_cone", "gap"]),
        ({"x": [1000.0, 0, 1e-3], "objective": None}, ["equality_residual"]),
        ({"y": [0.5]}, ["dual_residual"]),
    ],
)
def test_verify_judges_each_row_and_column_alone(tmp_path, capsys, claim, failed):
    """Y has a huge bound and a huge cost, which must excuse nothing of X or Z."""
    model, stored = tmp_path / "model.mps", tmp_path / "solution.json"
    model.write_text(
        "NAME T\nROWS\n N COST\n G NEED\n E ZERO\nCOLUMNS\n X NEED 1 COST 1\n Y COST 1e12\n"
        " Z ZERO 1\nRHS\n R NEED 1000\nBOUNDS\n UP B Y 1e10\n FR B Z\nENDATA\n"
    )
    assert main(["solve", str(model), "--output", str(stored)]) == 0
    fields = json.loads(stored.read_text())
    stored.write_text(json.dumps(fields | claim))
    capsys.readouterr()
    assert main(["verify", str(model), str(stored), "--json"]) == bool(failed)
    assert json.loads(capsys.readouterr().out)["failed"] == failed


@pytest.mark.parametrize(
    ("need", "miss", "rowwise", "code"),
    [(1e3, 1e-5, False, 0), (1e3, 1e-5, True, 1), (1e12, 1e-2, False, 1), (1, 1e-5, False, 1)],
)
def test_verify_allows_for_the_test_that_a_file_was_certified_by(
    tmp_path, need, miss, rowwise, code
):
    """X ≥ need binds, Y ≤ 1e10 does not, and Z = 0 is missed."""
    model, stored = tmp_path / "model.mps", tmp_path / "solution.json"
    model.write_text(
        "NAME T\nROWS\n N COST\n G NEED\n E ZERO\nCOLUMNS\n X NEED 1\n Y COST 0\n"
        f" Z ZERO 1\nRHS\n R NEED {need}\nBOUNDS\n UP B Y 1e10\n FR B Z\nENDATA\n"
    )
    fields = {"format": "hyperjax-solution", "version": 1, "status": "optimal", "tol": 1e-6}
    fields |= {"objective": 0, "bound": 0, "x": [need, 0, miss], "y": [0], "ray": None}
    fields |= {"z": [0] * hj.read(model).cone.dim} | ({"rowwise": True} if rowwise else {})
    stored.write_text(json.dumps(fields))
    assert main(["verify", str(model), str(stored)]) == code
