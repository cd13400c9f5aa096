"""The root, exponential and power cones: closed forms and peers."""

import functools
import itertools
import json
import math

import cvxpy as cp
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from kinds import on_a_slice
from oracles import changed

import hyperjax as hj
from hyperjax._cli import main
from hyperjax._driver.run import run_stages
from hyperjax.cvxpy import HyperJAX, InCone, Layer, log_polynomial, root
from tests.cones.test_cones import derivative, determinant, hermitian_determinant, lorentz
from tests.platform.test_gpu import assert_stays_on_the_device
from tests.projectors.test_elimination import assert_eliminates
from tests.test_metamorphic import assert_value, variations

S, slow = hj.Status, pytest.mark.slow


def below_root(p, degree):
    return lambda s: (
        degree * mpmath.log(mpmath.root(p(s[1:]), degree) - s[0]) + mpmath.log(p(s[1:]))
    )


def power(alpha):
    def log_barrier(s):
        x, z = s[: len(alpha)], s[len(alpha) :]
        square = mpmath.fprod(v ** (2 * a) for v, a in zip(x, alpha, strict=True))
        rest = sum((1 - a) * mpmath.log(v) for v, a in zip(x, alpha, strict=True))
        return mpmath.log(square - sum(v**2 for v in z)) + rest

    return log_barrier


def cubic(x):
    return 5 * x[0] * (x[1] * x[2] - x[3] ** 2)


CASES = {
    "exponential": (
        hj.Exponential,
        lambda s: mpmath.log((s[1] * mpmath.log(s[2] / s[1]) - s[0]) * s[1] * s[2]),
    ),
    "power": (lambda: hj.Power([0.125, 0.25, 0.625], 2), power([0.125, 0.25, 0.625])),
    "root of psd": (lambda: hj.Root(hj.PSD(3)), below_root(determinant, 3)),
    "root of a product": (
        lambda: hj.Root(hj.Product(hj.SecondOrder(3), hj.Nonnegative(2))),
        below_root(lambda x: lorentz(x[:3]) * x[3] * x[4], 4),
    ),
    "root of e_k": (
        lambda: hj.Root(hj.ElementarySymmetric(5, 3)),
        below_root(lambda x: sum(map(mpmath.fprod, itertools.combinations(x, 3))), 3),
    ),
    "root of a derivative": (
        lambda: hj.Root(hj.Derivative(hj.PSD(3))),
        below_root(derivative(determinant, [1, 0, 0, 1, 0, 1]), 2),
    ),
    "root of hermitian": (
        lambda: hj.Root(hj.HermitianPSD(2)),
        below_root(hermitian_determinant, 2),
    ),
    "root of a table": (
        lambda: hj.Root(
            hj.Hyperbolic(hj.Polynomial([[1, 1, 1, 0], [1, 0, 0, 2]], [5, -5]), [1, 2, 1, 0])
        ),
        below_root(cubic, 3),
    ),
    "root of a determinantal cone": (
        lambda: hj.Root(hj.Determinantal([[1, 0], [0, 1], [1, -1]])),
        below_root(lambda x: x[0] * x[1] + x[0] * x[2] + x[1] * x[2], 2),
    ),
    # e₂ ≥ 0 is Σx ≥ ‖x‖, and its dual is Σz ≥ √2 ‖z‖.
    "dual": (
        lambda: hj.Dual(hj.ElementarySymmetric(3, 2)),
        lambda z: mpmath.log(sum(z) ** 2 - 2 * sum(v**2 for v in z)),
    ),
    "root of a black box": (
        lambda: hj.Root(hj.Hyperbolic(cubic, [1.0, 2, 1, 0])),
        below_root(cubic, 3),
    ),
}


@functools.cache
def cone_named(name):
    return CASES[name][0]()


def marked(names, quick):
    return [name if name in quick else pytest.param(name, marks=slow) for name in names]


@pytest.mark.parametrize("name", marked(CASES, ("exponential",)))
def test_a_projection_meets_moreaus_conditions(name):
    """x is inside, and the way from the point is the normal there, by the barrier's gradient."""
    cone, log_barrier = cone_named(name), CASES[name][1]
    point = cone.direction + 5 * np.eye(cone.dim)[-(name == "power")]
    solution = hj.project(cone, point, tol=1e-8)
    assert solution.status == S.OPTIMAL and solution.violation == 0
    with mpmath.workdps(60):
        x = list(map(mpmath.mpf, solution.x))
        orders = np.eye(cone.dim, dtype=int).tolist()
        assert not mpmath.im(log_barrier(x))
        normal = np.array([mpmath.diff(lambda *v: log_barrier(v), x, o) for o in orders], float)
    away = (solution.x - point) / solution.objective
    np.testing.assert_allclose(away, normal / np.linalg.norm(normal), atol=1e-3)


@pytest.mark.parametrize("t", [-30, -10, 0, 10, 30])
def test_exp_and_log_at_extreme_scales(t):
    exp, log = (
        on_a_slice(hj.Exponential(), c, fixed)
        for c, fixed in (([0, 0, 1.0], [t, 1, None]), ([-1.0, 0, 0], [None, 1, math.exp(t)]))
    )
    for problem, optimum in ((exp, math.exp(t)), (log, -t)):
        assert_value(solution := hj.solve(problem), optimum, 0)
        assert hj.verify(problem, solution)


def test_the_log_of_a_tiny_number_does_not_depend_on_luck():
    """Its dual is 1e13. With too large a regularisation, rounding decided whether it stalled."""
    for t in np.linspace(-32, -28, 9):
        problem = on_a_slice(hj.Exponential(), [-1.0, 0, 0], [None, 1, math.exp(t)])
        assert_value(hj.solve(problem), -t, 0)


@pytest.mark.parametrize("y", [1e-3, 1e-9, 1e-15])
def test_entropy_near_zero(y):
    solution = hj.solve(on_a_slice(hj.Exponential(), [-1.0, 0, 0], [None, y, 1]))
    assert_value(solution, y * math.log(y), 0, tol=1e-6)


@pytest.mark.parametrize("name", marked(CASES, ("exponential",)))
def test_rays_and_their_verification(name):
    cone = cone_named(name)
    outside = cone.direction + 50 * np.eye(cone.dim)[-(name == "power")]
    infeasible = on_a_slice(cone, np.ones(cone.dim), outside)
    assert (solution := hj.solve(infeasible)).status == S.INFEASIBLE
    assert hj.verify(infeasible, solution)
    if name in ("exponential", "power", "root of psd"):
        endless = hj.Problem(-np.array(cone.direction), cone)
        assert (solution := hj.solve(endless)).status == S.UNBOUNDED and hj.verify(
            endless, solution
        )


def mixed(seed):
    """Its optimum is known, as the duals are the normals of a chosen slack."""
    random, a = np.random.default_rng(seed), 0.3
    cone = hj.Product(hj.Nonnegative(2), hj.Exponential(), hj.Power(a), hj.Root(hj.PSD(2)))
    s = np.array([0, 1, 1, 1, math.e, 2, 2, 2, 2, 1, 0, 4])
    z = np.array([1, 0, -math.e, 0, 1, a, 1 - a, -1, -1, 1, 0, 0.25])
    A, G, x = random.normal(size=(2, 8)), random.normal(size=(12, 8)), random.normal(size=8)
    inward = np.linalg.svd(A)[2][-1]
    G -= np.outer(G @ inward + cone.direction, inward)
    c = -G.T @ z - A.T @ random.normal(size=2)
    return hj.Problem(c, cone, A, A @ x, G, s + G @ x), c @ x


@slow
def test_no_change_of_form_changes_the_optimum():
    for seed in range(2):
        problem, optimum = mixed(seed)
        for varied, added in variations(problem, seed):
            assert_value(solution := hj.solve(varied), optimum, added)
    assert hj.verify(varied, solution)


@slow
@pytest.mark.parametrize("projector", ["sparse", "low-rank", "matrix-free"])
def test_each_projector_and_a_warm_start(projector):
    problem, optimum = mixed(0)
    assert_value(solution := hj.solve(problem, projector=projector), optimum, 0)
    if projector == "sparse":
        assert_value(hj.solve(problem, projector=projector, warm_start=solution), optimum, 0)


@slow
def test_a_batch_is_differentiated_in_its_exponents_and_lowers_for_cuda(x64):
    """The most of x^α y^(1 − α) under x + y = 1 is at x = α."""

    def best(alpha):
        problem = hj.Problem(np.array([0, 0, -1.0]), hj.Power(alpha), [[1.0, 1, 0]], [1.0])
        solution = hj.solve(problem, tol=1e-8)
        return jnp.stack([solution.x[0], -solution.objective])

    alphas = np.array([0.2, 0.5, 0.9])
    values = alphas**alphas * (1 - alphas) ** (1 - alphas)
    expected = [np.ones(3), values * np.log(alphas / (1 - alphas))]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacfwd(best)))(alphas).T, expected, atol=1e-3)
    problem = mixed(0)[0]
    assert_stays_on_the_device(jax.grad(lambda c: hj.solve(changed(problem, c=c)).x[0]), problem.c)


@slow
def test_layers_for_a_softmax_and_for_nash_welfare(x64):
    x, scores = cp.Variable(4), cp.Parameter(4)
    points = np.array([[0.0, 1, 2, 3], [-20, 0, 0, 5]])
    model = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    layer = Layer(model, [scores], [x])
    slopes = jax.jit(jax.vmap(jax.jacrev(lambda v: layer(v)[0])))(points)
    np.testing.assert_allclose(slopes, jax.vmap(jax.jacrev(jax.nn.softmax))(points), atol=1e-3)
    model = cp.Problem(cp.Maximize(root(x, hj.Nonnegative(4))), [scores @ x == 4])
    layer, prices = Layer(model, [scores], [x]), np.array([1.0, 2, 3, 4])
    slopes = jax.jacrev(lambda v: layer(v)[0])(prices)
    np.testing.assert_allclose(slopes, np.diag(-(prices**-2)), atol=1e-3)


@slow
def test_many_cones_with_dense_rows_and_their_own_exponents_agree_with_clarabel():
    random, w, t = np.random.default_rng(0), cp.Variable(20), cp.Variable(20)
    margins = random.standard_normal((400, 20)) + 0.2
    rules = [cp.PowCone3D(t, np.ones(20), w, random.uniform(0.3, 0.9, 20))]
    model = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-margins @ w)) + cp.sum(t)), rules)
    expected = model.solve(solver=cp.CLARABEL)
    assert model.solve(solver=HyperJAX(), projector="sparse") == pytest.approx(expected, rel=1e-6)


@slow
def test_the_graphical_lasso_keeps_its_order_and_sheds_its_l1_variables(monkeypatch):
    random, X = np.random.default_rng(0), cp.Variable((40, 40), symmetric=True)
    covariance = np.cov(random.standard_normal((40, 80)))
    fit = cp.sum(cp.multiply(covariance, X)) - cp.log_det(X)
    model = cp.Problem(cp.Minimize(fit + 0.1 * cp.sum(cp.abs(X))))
    planned = []
    monkeypatch.setattr(
        "hyperjax._driver.attempts.run_stages",
        lambda *given: planned.append(given) or run_stages(*given),
    )
    model.solve(solver=HyperJAX())
    ordering = assert_eliminates(*planned[0][:2])
    assert ordering.dense.shape[1] <= 820 + 3 and ordering.order.size >= 820 + 1600
    assert model.solver_stats.extra_stats.z.size == 2 * 1600 + 821 + 3
    pull = np.linalg.inv(X.value) - covariance
    assert np.abs(pull).max() <= 0.1 + 1e-4
    assert np.sum(pull * X.value) == pytest.approx(0.1 * np.abs(X.value).sum(), rel=1e-4)
    assert model.get_problem_data(cp.SCS)[0]["dims"].psd == [80]


@slow
def test_the_atoms_have_values_and_take_parameters():
    x, total, cone = cp.Variable(6), cp.Parameter(), hj.ElementarySymmetric(6, 3)
    atom = log_polynomial(x, cone)
    model = cp.Problem(cp.Maximize(atom), [cp.sum(x) == total])
    assert model.is_dpp() and atom.is_concave() and root(x, cone).is_nonneg()
    for total.value in (6.0, 12.0):
        optimum = math.log(20 * (total.value / 6) ** 3)
        assert model.solve(solver=HyperJAX()) == pytest.approx(optimum, abs=1e-6)
    assert root(x, cone).value == pytest.approx(160 ** (1 / 3))
    np.testing.assert_allclose(atom.grad[x].toarray(), 0.25, atol=1e-4)
    x.value = -np.ones(6)
    assert np.isnan(atom.value) and InCone(cp.hstack([1, x]), hj.Root(cone)).violation() > 1
    with pytest.raises(cp.SolverError, match="only hyperjax"):
        model.solve(solver=cp.SCS)


@slow
def test_a_geometric_program():
    """The box of largest volume with a given surface is a cube."""
    sides = cp.Variable(3, pos=True)
    surface = sides[0] * sides[1] + sides[1] * sides[2] + sides[2] * sides[0]
    model = cp.Problem(cp.Maximize(cp.prod(sides)), [surface <= 12])
    assert model.solve(solver=HyperJAX(), gp=True) == pytest.approx(8, rel=1e-6)


CBF = """VER\n3\nPOWCONES\n1 2\n2\n1\n2\nPOW*CONES\n1 2\n2\n1\n3\nOBJSENSE\nMIN
VAR\n4 1\nF 4\nCON\n12 4\nEXP 3\nEXP* 3\n@0:POW 3\n@0:POW* 3
OBJACOORD\n4\n0 1\n1 1\n2 -1\n3 -1\nACOORD\n4\n0 0 1\n3 1 1\n8 2 1\n11 3 1
BCOORD\n8\n1 2\n2 1\n4 3\n5 -2\n6 8\n7 1\n9 4\n10 0.75
"""


def test_cbf_has_both_cones_and_their_duals(tmp_path, capsys):
    (path := tmp_path / "cones.cbf").write_text(CBF)
    stored = tmp_path / "solution.json"
    assert main(["solve", str(path), "--output", str(stored)]) == 0
    expected = [2 * math.exp(0.5), 2 * math.exp(-2.5), 2, 2]
    np.testing.assert_allclose(json.loads(stored.read_text())["x"], expected, atol=1e-4)
    assert main(["verify", str(path), str(stored)]) == main(["info", str(path)]) == 0
    assert "2 x Exponential(1), 2 x Power" in capsys.readouterr().out
    fields = json.loads(stored.read_text())
    fields["z"][1] -= 1
    stored.write_text(json.dumps(fields))
    assert main(["verify", str(path), str(stored), "--json"]) == 1
    assert "z_outside_cone" in json.loads(capsys.readouterr().out)["failed"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("@0:POW 3", "@1:POW 3", "line 22.*POWCONES has not given"),
        ("1\n3\nOBJ", "1\n-3\nOBJ", "line 12.*positive"),
        ("POWCONES\n1 2", "POWCONES\n1 3", "announces 3 weights"),
        ("EXP 3\nEXP* 3", "EXP 4\nEXP* 2", "line 20.*size of EXP"),
    ],
)
def test_a_bad_cone_in_a_file_is_named(tmp_path, old, new, message):
    (path := tmp_path / "cones.cbf").write_text(CBF.replace(old, new))
    with pytest.raises(ValueError, match=message):
        hj.read(path)


def test_what_needs_a_polynomial_says_so():
    cone, x = hj.Product(hj.Nonnegative(1), hj.Exponential()), np.ones(4)
    problem = hj.Problem(x, cone)
    for use in (
        *(functools.partial(hj.solve, problem, method=m) for m in ("recentered", "main", "agm")),
        *(
            functools.partial(f, x)
            for f in (cone.eigenvalues, cone.polynomial, cone.log_polynomial)
        ),
        *(functools.partial(f, cone) for f in (hj.Derivative, hj.Root, hj.Intersection)),
        lambda: hj.Pullback(cone, np.eye(4)),
        lambda: hj.smooth_min(cone, x, 0.1),
        lambda: hj.radial_projection(cone, x),
    ):
        with pytest.raises(ValueError, match='has none.*"primal-dual"'):
            use()
    with pytest.raises(ValueError, match='Root.*"auto" or "primal-dual"'):
        hj.solve(hj.Problem(x, hj.Root(hj.SecondOrder(3))), method="splitting")
    for alpha in (0, 1, -0.5, np.nan):
        with pytest.raises(ValueError, match="strictly between 0 and 1"):
            hj.Power(alpha)
    with pytest.raises(ValueError, match="sum to 1.*divide"):
        hj.Power([0.5, 0.6])
