"""Each example runs, and gives a value that is known without hyperjax."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from oracles import in_garding_cone, in_long_cone, long_normal

import hyperjax as hj

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(request, as_a_script):
    """The variables of the example that the test is named after."""
    name = request.node.name.removeprefix("test_")
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


def least(objective, start, nonnegative, zero=None):
    constraints = [{"type": "ineq", "fun": nonnegative}]
    constraints += [{"type": "eq", "fun": zero}] if zero else []
    options = {"ftol": 1e-12, "maxiter": 500}
    return scipy.optimize.minimize(objective, start, constraints=constraints, options=options).fun


def first_sums(k):
    return lambda x: np.poly(-x)[1 : k + 1]


def distance(point, on_line):
    """To the x for which the polynomial t ↦ p(x + t·1) has no positive root."""

    def smallest(x):
        return -np.roots(on_line(x)).real.max()

    return least(lambda x: np.sum((x - point) ** 2), point, smallest) ** 0.5


def test_every_example_has_its_test():
    assert not [path for path in EXAMPLES.glob("*.py") if f"test_{path.stem}" not in globals()]


@pytest.mark.slow
def test_max_cut(example):
    """By symmetry the best X is circulant, which leaves a problem in its eigenvalues."""
    gains = np.linalg.eigvalsh(example.laplacian) / 4
    for order in (3, 2):
        best = least(lambda x: -gains @ x, np.ones(5), first_sums(5 - order), lambda x: x.sum() - 5)
        assert example.bounds[order] == pytest.approx(-best, abs=2e-5)
    assert example.bounds[0] == pytest.approx((25 + 5 * 5**0.5) / 8, abs=1e-5)
    assert (np.diff(list(example.bounds.values())) < 0).all()


@pytest.mark.slow
def test_large_cut(example):
    """The factor shows that the bound is not too high, and Lanczos that it is not too low."""
    i, j, R, n, solution = example.i, example.j, example.R, example.n, example.solution
    W = scipy.sparse.coo_array((np.full(len(i), 0.25), (i, j)), (n, n))
    slack = W + W.T + scipy.sparse.diags_array(solution.y)
    least = scipy.sparse.linalg.eigsh(slack, 1, which="SA", v0=R[:, -1], tol=1e-3, ncv=60)[0]
    assert least > 0 and solution.bound == pytest.approx(len(i) / 2 + solution.y.sum())
    assert np.linalg.norm(R, axis=1) == pytest.approx(1)
    assert np.sum(1 - np.vecdot(R[i], R[j])) / 2 == pytest.approx(solution.bound, rel=1e-4)
    assert 0.878 * solution.bound < np.sum(example.best[i] != example.best[j]) < solution.bound


def test_nearest_admissible(example):
    values = np.linalg.eigvalsh(example.matrix)
    best = distance(values, lambda x: np.polyder(np.poly(-x)))
    assert example.solution.objective == pytest.approx(best, abs=1e-5)
    assert in_garding_cone(np.linalg.eigvalsh(example.nearest), 3)


def test_quantum_states(example):
    """For symmetric states the square-root measurement is best. The robustness is Steiner's."""
    gram = example.kets.conj() @ example.kets.T
    best = np.sum(np.sqrt(np.linalg.eigvalsh(gram)[1:])) ** 2 / 9
    assert example.guess.objective == pytest.approx(best, abs=2e-6)
    np.testing.assert_allclose(example.measurement.sum(axis=0), np.eye(2), atol=1e-7)
    assert example.robustness == pytest.approx(np.sum(abs(example.amplitudes)) ** 2 - 1, abs=1e-5)


def test_locally_psd(example):
    assert example.solution.objective == pytest.approx(-8 / 36, abs=2e-6)


@pytest.mark.slow
def test_experimental_design(example):
    assert example.solution.status == hj.Status.OPTIMAL
    assert example.solution.objective == pytest.approx(1 / 8, abs=2e-6)
    np.testing.assert_allclose(example.solution.x[:9:4], [0.25, 0.5, 0.25], atol=1e-3)


@pytest.mark.slow
def test_vamos(example):
    def along_the_line(x):
        return sum(np.poly(-x[basis]) for basis in example.bases)

    best = distance(example.point, along_the_line)
    assert example.solution.objective == pytest.approx(best, abs=1e-5)
    assert (along_the_line(example.solution.x) >= 0).all()


@pytest.mark.slow
def test_spanning_tree(example):
    w, B = cp.Variable(8), example.incidence[:, 1:]
    constraints = [B.T @ cp.diag(w) @ B >> 0, w[1:] >= 0, example.prices @ w == 10]
    best = cp.Problem(cp.Minimize(w[0]), constraints).solve("CLARABEL")
    assert example.solution.objective == pytest.approx(best, abs=1e-5)


@pytest.mark.slow
def test_second_order(example):
    x = cp.Variable(2)
    inside = cp.norm(example.A @ x + example.b) <= example.alpha @ x + example.beta
    best = cp.Problem(cp.Minimize(example.c @ x), [inside]).solve("CLARABEL")
    assert example.by_default.objective == pytest.approx(best, abs=1e-5)
    assert example.by_main_algo.objective == pytest.approx(best, rel=1e-3)


@pytest.mark.slow
def test_batch(example):
    smallest = np.linalg.eigvalsh(example.matrices)[:, 0]
    np.testing.assert_allclose(example.solutions.objective, smallest, atol=1e-5)


@pytest.mark.slow
def test_train_projection_layer(example):
    assert example.losses[-1] < 1e-2 * example.losses[0]
    np.testing.assert_allclose(example.scales, example.truth, atol=0.05)


@pytest.mark.slow
def test_train_through_lp(example):
    """The best routes come from a list of all of them."""
    chosen = example.routes(example.unseen @ example.weights)
    assert np.abs(chosen - chosen.round()).max() < 0.02
    best = example.best_routes(example.unseen)
    assert (chosen.round() == best).all(axis=1).mean() > 0.7 > 0.2 > example.before


@pytest.mark.slow
def test_large_admissible(example):
    """Any normal of the cone bounds the distance, and the check uses none of hyperjax."""
    x, spectrum, k = example.solution.x, example.spectrum, example.k
    assert example.solution.status == hj.Status.OPTIMAL and in_long_cone(x, k)
    normal = long_normal(x, k)
    bound = -normal @ spectrum / np.linalg.norm(normal)
    assert 0 < bound <= np.linalg.norm(x - spectrum) <= bound * (1 + 1e-5)


@pytest.mark.slow
def test_pictures(example):
    assert example.solution.status == hj.Status.OPTIMAL
    assert np.linalg.eigvalsh(hj.smat(example.slacks[-1]))[0] == pytest.approx(0, abs=1e-5)
    assert Path("slice.png").stat().st_size and Path("convergence.png").stat().st_size


@pytest.mark.slow
def test_train_cvxpy_layer(example):
    assert example.losses[-1] < 1e-3 * example.losses[0]
    np.testing.assert_allclose(example.learned, example.truth, atol=0.05)
    assert Path("layer.png").stat().st_size


@pytest.mark.slow
def test_d_optimal_design(example):
    """The weights are Kiefer's, for the corners, the sides and the centre."""
    weights = example.weights.value.reshape(15, 15)[::7, ::7]
    corner, side, centre = 0.1458, 0.0802, 0.0962
    expected = [[corner, side, corner], [side, centre, side], [corner, side, corner]]
    np.testing.assert_allclose(weights, expected, atol=2e-4)
    assert example.variance.max() == pytest.approx(6, abs=1e-3) and Path("design.png").exists()


@pytest.mark.slow
def test_k_hessian(example):
    assert example.solution.status == hj.Status.OPTIMAL
    assert np.abs(example.u - example.exact).max() < 0.01
    hessians = hj.smat((example.rows @ example.u).reshape(-1, 7)[:, 1:])
    sigma = [np.poly(-values)[2] for values in np.linalg.eigvalsh(hessians)]
    np.testing.assert_allclose(sigma, example.f[example.inner], rtol=1e-3)


def test_from_sympy(example):
    assert not example.refuted and example.refuted.exact and example.passed

    def smallest(x):
        lines = (np.poly(-x[list(basis)]) for basis in example.bases(example.vamos_planes, 8, 4))
        return -np.roots(sum(lines)).real.max()

    best = least(lambda x: example.c @ x, np.ones(8) / 8, smallest, lambda x: x.sum() - 1)
    assert example.solution.status == hj.Status.OPTIMAL and smallest(example.solution.x) > 0
    assert example.solution.objective == pytest.approx(best, abs=1e-5)


@pytest.mark.slow
def test_nonspectrahedral(example):
    """With X ≻ 0, the cone is Z ⪰ Φ(X⁻¹). So the least t with Z = tI is an eigenvalue."""
    image = np.asarray(example.phi(example.y, np.linalg.inv(example.X)))
    assert example.cone.degree == 16 and example.verdict
    assert example.solution.status == hj.Status.OPTIMAL
    assert example.solution.objective == pytest.approx(np.linalg.eigvalsh(image)[-1], 1e-5)


@pytest.mark.slow
def test_hierarchy(example):
    """At degree 2 the cone is ‖X‖ ≤ trace X, so I − X is a multiple of the adjacency matrix."""
    n, count = example.n, example.edges.sum()
    assert example.bounds[2] == pytest.approx(
        count / 2 + (2 * count * n * (n - 1)) ** 0.5 / 4, 1e-5
    )
    X = cp.Variable((n, n), PSD=True)
    sdp = cp.Problem(cp.Maximize(cp.trace(example.laplacian @ X) / 4), [cp.diag(X) == 1])
    assert example.bounds[n] == pytest.approx(sdp.solve("SCS", eps=1e-6), 1e-4)
    assert (np.diff(list(example.bounds.values())) < 2e-3).all() and Path("hierarchy.png").exists()


@pytest.mark.slow
def test_train_radial_layer(example):
    for losses, outputs in example.results.values():
        assert losses[-1] < 0.02 * losses[0]
        assert all(in_garding_cone(x, 4) for x in np.asarray(outputs))


@pytest.mark.slow
def test_radial_with_optax(example):
    c = example.problem.c

    def smallest(x):
        return -np.roots(np.polyder(np.poly(-x), 8)).real.max()

    best = least(lambda x: c @ x / 1200, np.ones(12), smallest, lambda x: x.sum() - 12)
    assert in_garding_cone(example.best, 4) and example.best.sum() == pytest.approx(1, abs=1e-12)
    assert c @ example.best == pytest.approx(100 * best, rel=1e-3)
