"""Derivatives beside degenerate constraints and large eigenvalues, and second derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.sparse

import hyperjax as hj

slow = pytest.mark.slow
POINT = np.array([0.6, 0.5, 0.2, -0.8])
MODES = {"forward": jax.jacfwd, "reverse": jax.jacrev}


def on_the_simplex(point):
    problem = hj.Problem(-point, hj.Nonnegative(4), np.ones((1, 4)), [1.0], P=np.eye(4))
    return hj.solve(problem, tol=1e-9)


def centring(free):
    """The projector on the vectors that sum to 0, and vanish but on `free`."""
    return np.diag(free) - np.outer(free, free) / sum(free)


@slow
@pytest.mark.parametrize("projector", ["dense", "sparse"])
@pytest.mark.parametrize("mode", MODES)
def test_beside_inequalities_that_are_always_tight(mode, projector, x64):
    """Σx ≤ 1 beside Σx = 1; then 0.3 ≤ x₀ ≤ 0.3; then both. Rows with h = ∞ are off."""
    rows = [np.ones(4), np.eye(4)[0], -np.eye(4)[0]]

    def nearest(point, sides):
        G = scipy.sparse.csr_array(np.vstack([-np.eye(4), *rows]))
        A, h = scipy.sparse.csr_array(np.ones((1, 4))), jnp.append(jnp.zeros(4), sides)
        problem = hj.Problem(-point, hj.Nonnegative(7), A, [1.0], G, h, P=scipy.sparse.eye_array(4))
        solution = hj.solve(problem, tol=1e-8, projector=projector)
        return solution.x, solution.status

    slope = jax.jit(MODES[mode](nearest, has_aux=True))
    for sides, free in (
        ([1, np.inf, np.inf], [1.0, 1, 1, 0]),
        ([np.inf, 0.3, -0.3], [0.0, 1, 1, 0]),
        ([1, 0.3, -0.3], [0.0, 1, 1, 0]),
    ):
        found, status = slope(POINT, np.array(sides))
        assert status == hj.Status.OPTIMAL
        np.testing.assert_allclose(found, centring(free), atol=1e-4)


def test_a_change_that_no_point_can_follow_gives_nan(x64):
    """Two copies of an equality, whose sides move together, and then apart."""

    def answer(b):
        problem = hj.Problem(-POINT[:2], hj.Nonnegative(2), np.ones((2, 2)), b, P=np.eye(2))
        return hj.solve(problem, tol=1e-9).x

    slope = jax.jit(lambda way: jax.jvp(answer, (np.ones(2),), (way,))[1])
    np.testing.assert_allclose(slope(np.ones(2)), 0.5, atol=1e-5)
    assert np.isnan(slope(np.array([1.0, 0]))).all()


def clipped(v):
    values, vectors = np.linalg.eigh(hj.smat(v))
    return hj.svec(vectors * np.maximum(values, 0) @ vectors.T)


def on_the_round_cone(v):
    """Derivative(PSD(3)) is tr X ≥ ‖X‖, whose half-angle has the tangent √2."""
    axis = hj.svec(np.eye(3)) / 3**0.5
    rest = v - (v @ axis) * axis
    edge = (axis + 2**0.5 * rest / np.linalg.norm(rest)) / 3**0.5
    return (v @ edge) * edge


def turned(values, seed=0):
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.standard_normal((len(values), len(values))))[0]
    return hj.svec(basis * values @ basis.T), random.standard_normal(
        len(values) * (len(values) + 1) // 2
    )


@slow
@pytest.mark.parametrize(
    ("cone", "exactly", "rest"),
    [(hj.PSD(4), clipped, [1, -1, 2]), (hj.Derivative(hj.PSD(3)), on_the_round_cone, [1, -3])],
    ids=["psd", "derivative"],
)
def test_a_spectral_projection_beside_a_large_eigenvalue(cone, exactly, rest, x64):
    @jax.jit
    def slope(v, way):
        return jax.jvp(lambda v: hj.project(cone, v, tol=1e-9).x, (v,), (way,))[1]

    for large in (10.0, 1e3, 1e6):
        v, way = turned([large, *rest])
        expected = (exactly(v + 1e-3 * way) - exactly(v - 1e-3 * way)) / 2e-3
        np.testing.assert_allclose(slope(v, way), expected, atol=2e-3, err_msg=f"beside {large}")


def test_a_spectral_projection_in_float32():
    cone, errors = hj.PSD(100), []
    slope = jax.jit(jax.grad(lambda v, way: hj.project(cone, v).x @ way))
    for seed in range(20):
        v, way = np.random.default_rng(seed).standard_normal((2, cone.dim)).astype(np.float32)
        found, v = slope(v, way), v.astype(float)
        expected = (
            clipped(v + 1e-6 * way.astype(float)) - clipped(v - 1e-6 * way.astype(float))
        ) / 2e-6
        errors.append(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    assert found.dtype == np.float32 and max(errors) < 1e-2, np.round(errors, 4)


def distance_to_lorentz(v):
    return (jnp.linalg.norm(v[1:]) - v[0]) / 2**0.5


def distance_to_psd(v):
    return jnp.linalg.norm(jnp.linalg.eigvalsh(hj.smat(v))[:2])


VALUES = {
    "solve": (
        lambda v: on_the_simplex(v).objective,
        lambda v: -v @ centring([1.0, 1, 1, 0]) @ v / 2,
        POINT,
    ),
    "project": (
        lambda v: hj.project(hj.SecondOrder(4), v, 1e-9).objective,
        distance_to_lorentz,
        POINT,
    ),
    "spectral": (
        lambda v: hj.project(hj.PSD(3), v, 1e-9).objective,
        distance_to_psd,
        turned([2.0, -1, -3])[0],
    ),
}


@slow
@pytest.mark.parametrize("outer", MODES)
@pytest.mark.parametrize("inner", MODES)
@pytest.mark.parametrize("name", VALUES)
def test_the_hessian_of_the_objective(name, inner, outer, x64):
    value, exactly, point = VALUES[name]
    found = jax.jit(MODES[outer](MODES[inner](value)))(point)
    np.testing.assert_allclose(found, jax.jit(jax.hessian(exactly))(point), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("projector", ["low-rank", "dense", "sparse"])
def test_a_matrix_variable_at_a_tight_tolerance(projector, x64):
    """The least ⟨C, X⟩ at trace 1 is at vvᵀ, for the lowest eigenvector v."""
    cost, weights = np.random.default_rng(0).standard_normal((2, 10))

    def solved(c):
        problem = hj.Problem(c, hj.PSD(4), hj.svec(np.eye(4))[None], [1.0])
        return weights @ hj.solve(problem, tol=1e-9, projector=projector).x

    def exact(c):
        lowest = jax.numpy.linalg.eigh(hj.smat(c))[1][:, :1]
        return weights @ hj.svec(lowest @ lowest.T)

    np.testing.assert_allclose(jax.jit(jax.grad(solved))(cost), jax.grad(exact)(cost), atol=1e-3)


@slow
@pytest.mark.parametrize("kind", ["entropy", "geometric mean"])
def test_no_member_of_a_batch_has_a_wrong_gradient_where_centring_jams(kind, x64):
    """It jams in about one solve of thirty, so a few points would not show it."""
    cp = pytest.importorskip("cvxpy")
    from hyperjax.cvxpy import Layer, root

    x, v, weights = cp.Variable(4), cp.Parameter(4), np.array([1.0, -1, 0.5, 0])
    points = 2 * np.random.default_rng(0).standard_normal((400, 4))
    if kind == "entropy":
        model = cp.Problem(cp.Maximize(v @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
        exact = jax.nn.softmax
    else:
        model = cp.Problem(cp.Maximize(root(x, hj.Nonnegative(4))), [v @ x == 4])
        exact, points = jnp.reciprocal, np.exp(points / 3)
    layer = Layer(model, [v], [x])
    found = jax.jit(jax.vmap(jax.grad(lambda point: layer(point)[0] @ weights)))(points)
    expected = jax.vmap(jax.grad(lambda point: exact(point) @ weights))(points)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@slow
@pytest.mark.parametrize(
    ("cone", "options"),
    [
        (hj.SecondOrder(3), {}),
        (hj.SecondOrder(3), {"method": "splitting"}),
        (hj.SecondOrder(3), {"method": "recentered"}),
        (hj.PSD(2), {}),
        (hj.ElementarySymmetric(3, 2), {}),
        (hj.Derivative(hj.PSD(3)), {}),
        (hj.Exponential(), {}),
    ],
    ids=str,
)
def test_inside_the_cone_the_distance_is_flat(cone, options, x64):
    def both(point):
        solution = hj.project(cone, point, **options)
        return solution.objective + solution.bound, solution

    point = 3 * cone.direction + 0.1 * np.arange(cone.dim)
    slope, solution = jax.jit(jax.grad(both, has_aux=True))(point)
    assert solution.status == hj.Status.OPTIMAL and solution.bound == 0 and not solution.z.any()
    np.testing.assert_allclose(slope, 0, atol=1e-9)


@pytest.mark.parametrize("cone", [hj.SecondOrder(3), hj.PSD(2), hj.ElementarySymmetric(3, 2)])
def test_and_its_bound_is_zero(cone):
    solution = hj.project(cone, 2 * cone.direction + [0.0, 0.3, 0.1])
    assert solution.bound == 0 and solution.objective < 1e-6 and not solution.z.any()


@slow
def test_a_gradient_after_the_splitting_is_right_or_nan(x64):
    """The optimal basis B has the singular values 1 to `least`."""
    m = 100
    waves = scipy.fft.dct(np.eye(m), norm="ortho", axis=0)
    weights = np.random.default_rng(0).standard_normal(m)

    @jax.jit
    @jax.grad
    def slope(b, B):
        A, c = jnp.hstack([B, np.eye(m)]), np.repeat([0.0, 1], m)
        solution = hj.solve(hj.Problem(c, hj.Nonnegative(2 * m), A, b), method="splitting")
        return weights @ solution.x[:m]

    for least in (1e-1, 1e-3, 1e-5, 1e-7):
        B = waves.T * np.geomspace(1, least, m) @ waves
        found, expected = slope(B.sum(axis=1), B), np.linalg.solve(B.T, weights)
        if least == 0.1 or not np.isnan(found).all():
            np.testing.assert_allclose(found, expected, atol=1e-2 * abs(expected).max())


@slow
def test_near_a_kink_a_tighter_tolerance_restores_the_derivative(x64):
    """With the two equalities, x₁ = (b₁ − b₀)/1e-3."""

    def second(b, tol):
        A = [[1.0, 1, 1], [1, 1 + 1e-3, 1]]
        return hj.solve(hj.Problem([1.0, 0, 2], hj.Nonnegative(3), A, b), tol=tol).x[1]

    slope = jax.jit(jax.grad(second))(np.array([1, 1 + 1e-9]), 1e-10)
    np.testing.assert_allclose(slope, [-1000, 1000], rtol=1e-6)


@pytest.mark.slow
def test_refinement_waits_for_an_eigenvalue_that_the_factors_hide(x64):
    """The same problem, rounded in 400 ways. A patience of 2 leaves a fifth off by 1%."""

    def second(b, unit):
        A = unit * jnp.array([[1.0, 1, 1], [1, 1 + 1e-3, 1]])
        return hj.solve(hj.Problem([1.0, 0, 2], hj.Nonnegative(3), A, unit * b), tol=1e-9).x[1]

    random = np.random.default_rng(0)
    sides = np.array([1, 1 + 1e-9]) * (1 + 1e-3 * random.normal(size=(400, 1)))
    slopes = jax.jit(jax.vmap(jax.grad(second)))(sides, 1 + 1e-6 * random.normal(size=400))
    assert np.mean(abs(slopes[:, 1] - 1000) < 10) > 0.93
