import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import changed, curved, planted

import hyperjax as hj

pytestmark = pytest.mark.usefixtures("x64")


def outputs(solution):
    return jnp.concatenate([solution.x, solution.y, solution.z, solution.objective[None]])


def assert_matches_differences(function, data):
    """Forward mode against central differences, and reverse mode against forward mode."""
    random = np.random.default_rng(0)

    @jax.jit
    def both(data, move):
        value, linear = jax.linearize(function, *data)
        weights = jnp.cos(jnp.arange(value.size))
        return value, linear(*move), jax.linear_transpose(linear, *data)(weights), weights

    for k in range(len(data)):
        move = [(j == k) * random.standard_normal(np.shape(v)) for j, v in enumerate(data)]
        _, forward, reverse, weights = both(data, move)
        up, down = (
            both([v + step * m for v, m in zip(data, move, strict=True)], move)[0]
            for step in (1e-4, -1e-4)
        )
        assert np.abs(forward).max() > 1e-2
        np.testing.assert_allclose(forward, (up - down) / 2e-4, rtol=1e-4, atol=1e-4)
        assert sum(map(np.vdot, reverse, move)) == pytest.approx(float(weights @ forward), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cone", "unknowns"),
    [(hj.Nonnegative(8), 5), (hj.Product(hj.SecondOrder(3), hj.SecondOrder(3)), 4), (hj.PSD(4), 6)],
    ids=["lp", "socp", "sdp with a double zero"],
)
def test_derivatives_in_all_the_data(cone, unknowns, method):
    problem = planted(0, cone, unknowns, equalities=1).problem

    def solve(c, A, b, G, h):
        return outputs(hj.solve(hj.Problem(c, cone, A, b, G, h), method=method, tol=1e-9))

    assert_matches_differences(solve, [getattr(problem, name) for name in "cAbGh"])


@pytest.mark.slow
def test_projection_in_the_point_and_a_polynomials_parameters():
    def project(point, weights):
        def p(x):
            y = weights * x
            return y[0] * y[1] * (y[2] + y[3]) + (y[0] + y[1]) * y[2] * y[3]

        return outputs(hj.project(hj.Hyperbolic(p, np.ones(4)), point, tol=1e-9))

    assert_matches_differences(project, [np.array([1.0, -2, 0.5, 2]), np.array([1.0, 2, 0.7, 1.3])])


@pytest.mark.slow
def test_derivatives_in_a_quadratic_objective(method):
    problem = curved(
        0, cone=hj.Product(hj.Nonnegative(4), hj.SecondOrder(3)), equalities=1, rank=8
    ).problem

    def solve(c, P):
        return outputs(hj.solve(changed(problem, c=c, P=(P + P.T) / 2), method=method, tol=1e-9))

    assert_matches_differences(solve, [problem.c, problem.P + np.eye(8)])


@pytest.mark.slow
@pytest.mark.parametrize("cone", [hj.PSD(3), hj.Derivative(hj.PSD(3))], ids=repr)
def test_a_matrixs_projection_at_a_repeated_eigenvalue(cone):
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    point = hj.svec(basis * [1.0, 1.0, -2.0] @ basis.T)
    assert_matches_differences(lambda at: outputs(hj.project(cone, at, tol=1e-9)), [point])


@pytest.mark.slow
def test_a_long_projection_is_differentiated_with_no_matrix():
    """Γ₂ is a circular cone, whose projection has a closed form."""
    n, random = 3000, np.random.default_rng(0)
    point, move = random.standard_normal((2, n))

    def exact(v):
        height, rest, slope = v.sum() / n**0.5, v - v.mean(), (n - 1) ** 0.5
        edge = 1 / n**0.5 + slope * rest / jnp.linalg.norm(rest)
        return (height + slope * jnp.linalg.norm(rest)) / n * edge

    cone = hj.ElementarySymmetric(n, 2)
    found = jax.jvp(lambda v: hj.project(cone, v).x, (point,), (move,))
    np.testing.assert_allclose(found, jax.jvp(exact, (point,), (move,)), atol=1e-5)


BARE = {
    "grad": lambda f, at: jax.grad(lambda v: f(v)[0])(at)[None],
    "jvp": lambda f, at: jax.jvp(f, (at,), (np.eye(at.size)[0],))[1][:, None],
    "jacfwd": lambda f, at: jax.jacfwd(f)(at),
    "jacrev": lambda f, at: jax.jacrev(f)(at),
}


def weighted_ball(weights):
    return hj.Hyperbolic(lambda x: x[0] ** 2 - jnp.sum((weights * x[1:]) ** 2), [1.0, 0, 0])


def on_the_disc(c):
    return hj.solve(hj.Problem(jnp.append(0, c), hj.SecondOrder(3), np.eye(3)[:1], [1.0])).x[1:]


def to_the_ellipse(weights):
    problem = hj.Problem([0.0, 3, 4], weighted_ball(weights), np.eye(3)[:1], [1.0])
    return hj.solve(problem).x[1:]


# Each function, its closed form, and where to differentiate.
CLOSED = {
    "solve": (on_the_disc, lambda c: -c / jnp.linalg.norm(c), [3.0, 4]),
    "project": (lambda v: hj.project(hj.Nonnegative(2), v).x, jax.nn.relu, [3.0, -4]),
    "small data": (lambda v: hj.project(hj.Nonnegative(2), v).x, jax.nn.relu, [3e-5, -4e-5]),
    "polynomial": (
        to_the_ellipse,
        lambda w: -np.array([3, 4]) / w**2 / jnp.linalg.norm(np.array([3, 4]) / w),
        [1.0, 2],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("transformation", BARE)
@pytest.mark.parametrize("name", CLOSED)
def test_a_derivative_needs_no_jit(name, transformation):
    (function, closed, at), differentiate = CLOSED[name], BARE[transformation]
    expected = differentiate(closed, at := np.array(at))
    np.testing.assert_allclose(differentiate(function, at), expected, atol=1e-4)
    if name == "solve":
        jitted = jax.jit(lambda at: differentiate(function, at))(at)
        np.testing.assert_allclose(jitted, expected, atol=1e-4)


@pytest.mark.slow
def test_small_data_have_the_jacobian_of_any_other(method):
    """Soft thresholding: the least ½‖x − v‖² + size·‖x‖₁, by an epigraph."""
    size, unit, zero = 1e-3, np.eye(2), np.zeros((2, 2))
    G = -np.block(
        [[-unit, unit, zero[:, :1]], [unit, unit, zero[:, :1]], [np.eye(2, 5, 4)], [np.eye(2, 5)]]
    )
    cone = hj.Product(hj.Nonnegative(4), hj.RotatedSecondOrder(4))

    def shrink(v):
        h = jnp.concatenate([np.eye(6)[5], -v])
        return hj.solve(hj.Problem([0, 0, size, size, 1], cone, G=G, h=h), method=method).x[:2]

    jacobian = jax.jacfwd(shrink)(size * np.array([3, 0.3]))
    np.testing.assert_allclose(jacobian, np.diag([1, 0]), atol=5e-3)


@pytest.mark.slow
def test_a_failed_problem_adds_nothing_to_a_batchs_gradient():
    def loss(c, sides):
        def one(b):
            return hj.solve(hj.Problem(c, hj.Nonnegative(3), A=np.ones((1, 3)), b=b)).objective

        return jnp.sum(jax.vmap(one)(sides))

    sides = np.array([[2.0], [-1.0], [np.nan], [3.0]])
    by_cost, by_side = jax.jit(jax.grad(loss, (0, 1)))(np.array([3.0, 1.5, 2]), sides)
    np.testing.assert_allclose(by_cost, [0, 5, 0], atol=1e-4)
    np.testing.assert_allclose(by_side[:, 0], [1.5, 0, 0, 1.5], atol=1e-4)


@pytest.mark.slow
def test_a_failed_problem_adds_nothing_through_its_units_or_its_slack():
    """The least t·x₀ + 2x₁ with a·x₀ + x₁ = b and x ≥ −h has x₀ = (b + h₁)/a."""

    def loss(h, a, rows):
        def one(row):
            c, A = jnp.array([row[0], 2]), jnp.array([[a * row[1], 1]])
            return hj.solve(hj.Problem(c, hj.Nonnegative(2), A, row[2:], -np.eye(2), h)).s[0]

        return jnp.sum(jax.vmap(one)(rows))

    rows = np.array([[1, 1, 2.0], [1, 1, -9], [np.nan, 1, 2], [1, 1, np.inf], [np.inf, 1, 2]])
    by_h, by_a = jax.jit(jax.grad(loss, (0, 1)))(np.ones(2), 2.0, rows)
    np.testing.assert_allclose([*by_h, by_a], [1, 0.5, -0.75], atol=1e-4)


def test_reverse_mode_keeps_nothing_from_the_rounds():
    def kept(budget):
        def solve(point):
            return hj.project(hj.SecondOrder(3), point, max_gradients=budget).x

        pull_back = jax.eval_shape(lambda point: jax.vjp(solve, point)[1], np.ones(3))
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert kept(10) == kept(10**6) < 2000


def test_the_papers_methods_say_that_they_have_no_derivative():
    with pytest.raises(TypeError, match='cannot be differentiated; use "recentered"'):
        objective = jax.grad(lambda p: hj.project(hj.Nonnegative(2), p, method="agm").objective)
        jax.eval_shape(objective, np.ones(2))
