"""`Radial`. Feasibility is checked in exact arithmetic, or in 60 digits where a cone has roots."""

import pickle
from fractions import Fraction

import jax
import mpmath
import numpy as np
import pytest
import scipy.sparse
import scipy.special

import hyperjax as hj


def exactly(array):
    return np.vectorize(lambda value: Fraction(float(value)), otypes=[object])(array)


def elementary(values):
    sums = np.array([1] + [0] * len(values), object)
    for value in values:
        sums[1:] = sums[1:] + value * sums[:-1]
    return sums


def in_digits(s):
    return [mpmath.mpf(value.numerator) / value.denominator for value in s]


def eigenvalues(packed, order):
    matrix, entries = mpmath.zeros(order), in_digits(packed)
    for i, j, entry in zip(*np.triu_indices(order), entries, strict=True):
        matrix[int(i), int(j)] = matrix[int(j), int(i)] = entry / mpmath.sqrt(1 if i == j else 2)
    return list(mpmath.eigsy(matrix, eigvals_only=True))


def e_3(x):
    return (x.sum() ** 3 - 3 * x.sum() * (x**2).sum() + 2 * (x**3).sum()) / 6


def in_exponential(s):
    x, y, z = in_digits(s)
    return y > 0 and y * mpmath.exp(x / y) <= z


# Each cone, with a test of an exact slack. The dual of e_2's cone in n entries is a round cone too.
CONES = {
    "orthant": (lambda: hj.Nonnegative(6), lambda s: min(s) >= 0),
    "second-order": (lambda: hj.SecondOrder(5), lambda s: s[0] >= 0 and s[0] ** 2 >= s[1:] @ s[1:]),
    "psd": (lambda: hj.PSD(3), lambda s: min(eigenvalues(s, 3)) >= 0),
    "e_4": (lambda: hj.ElementarySymmetric(12, 4), lambda s: min(elementary(s)[:5]) >= 0),
    "function": (lambda: hj.Hyperbolic(e_3, np.ones(7)), lambda s: min(elementary(s)[:4]) >= 0),
    "relaxation": (
        lambda: hj.Derivative(hj.PSD(4), 1),
        lambda s: min(elementary(eigenvalues(s, 4))[:4]) >= 0,
    ),
    "exponential": (hj.Exponential, in_exponential),
    "power": (lambda: hj.Power(0.25), lambda s: min(s[:2]) >= 0 and s[0] * s[1] ** 3 >= s[2] ** 4),
    "root": (
        lambda: hj.Root(hj.Nonnegative(3)),
        lambda s: min(s[1:]) >= 0 and s[0] ** 3 <= s[1:].prod(),
    ),
    "dual": (
        lambda: hj.Dual(hj.ElementarySymmetric(5, 2)),
        lambda s: s.sum() >= 0 and s.sum() ** 2 >= 4 * s @ s,
    ),
}


def section(cone):
    """A bounded slice of the cone."""
    c = np.random.default_rng(0).normal(size=cone.dim)
    return hj.Problem(c, cone, [cone.direction], [1.0])


def in_own_units(cone, random):
    """Variables of very different sizes, far from the origin, under a dense G."""
    n = cone.dim
    units = 10 ** random.uniform(-3, 3, n)
    G, inside = random.normal(size=(n, n)) / units, 1e3 * random.normal(size=n) * units
    A = (cone.direction @ G)[None]
    return hj.Problem(np.zeros(n), cone, A, A @ inside, G, G @ inside + cone.direction), units


@pytest.mark.parametrize("name", CONES)
@pytest.mark.parametrize("how", ["plain", pytest.param("jit", marks=pytest.mark.slow)])
def test_every_output_is_exactly_feasible(name, how, x64):
    random, (make, contains) = np.random.default_rng(1), CONES[name]
    problem, units = in_own_units(make(), random)
    radial = hj.Radial(problem)
    points = (
        radial.e + random.normal(size=(12, units.size)) * np.logspace(-1, 9, 12)[:, None] * units
    )
    if how == "jit":
        found = np.asarray(jax.jit(jax.vmap(radial.feasible))(points))
    else:
        found = np.array([radial.feasible(u) for u in points])
    with mpmath.workdps(60):
        assert all(contains(exactly(problem.h) - exactly(problem.G) @ exactly(x)) for x in found)
    np.testing.assert_allclose(found @ problem.A.T, problem.b[0], rtol=1e-9)
    assert radial.min_eigenvalue(found[-1]) < 1e-6


@pytest.mark.parametrize("name", ["orthant", "psd", "e_4", "function", "exponential"])
def test_single_precision_is_exactly_feasible_too(name):
    make, contains = CONES[name]
    radial = hj.Radial(section(cone := make()))
    points = np.random.default_rng(2).normal(size=(40, cone.dim)).astype(np.float32)
    found = jax.jit(jax.vmap(hj.Radial.feasible, (None, 0)))(radial, points)
    assert found.dtype == np.float32
    with mpmath.workdps(60):
        assert all(contains(exactly(x)) for x in np.asarray(found))


def test_a_repeated_root_that_rounding_hides_is_not_overstepped():
    radial = hj.Radial(hj.Problem(np.zeros(7), hj.Hyperbolic(e_3, np.ones(7))), e=np.ones(7))
    for least in np.linspace(-3, -0.1, 30):
        x = radial.feasible(np.r_[[least] * 6, 5.1])
        assert min(elementary(exactly(x))[:4]) >= 0 and x[0] < 1e-4


def test_the_simplex_in_closed_form(run):
    c = np.array([1.0, 2, 4, 8])
    radial = hj.Radial(hj.Problem(c, hj.Nonnegative(4), [np.ones(4)], [1.0]))
    np.testing.assert_allclose(radial.e, 0.25, atol=1e-9)
    inside, outside = np.array([0.125, 0.125, 0.25, 0.5]), np.array([-0.25, 0.25, 0.25, 0.75])
    np.testing.assert_array_equal(run(radial.feasible, inside), inside)
    np.testing.assert_allclose(run(radial.feasible, inside + 7), inside, atol=1e-14)
    for x in (run(radial.feasible, outside + 7), run(radial.to_boundary, outside)):
        np.testing.assert_allclose(x, [0, 0.25, 0.25, 0.5], atol=1e-9)
    np.testing.assert_allclose(run(radial.to_boundary, inside), [0, 0, 0.25, 0.75], atol=1e-8)
    assert np.isnan(run(radial.to_boundary, radial.e)).all()
    assert run(radial.min_eigenvalue, outside) == pytest.approx(-1)
    smooth = -0.3 * scipy.special.logsumexp(-4 * outside / 0.3)
    assert run(radial.smooth_min, outside, 0.3) == pytest.approx(smooth)
    rows = np.array([np.ones(4), c])
    wanted = outside - np.linalg.pinv(rows) @ (rows @ outside)
    np.testing.assert_allclose(run(radial.along_level, outside), wanted, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("name", CONES)
def test_derivatives_agree_with_differences(name, x64):
    cone = CONES[name][0]()
    radial = hj.Radial(section(cone))
    u, weights, move = 3 * np.random.default_rng(3).normal(size=(3, cone.dim))

    def f(t):
        return radial.feasible(u + t * move) @ weights

    slope = jax.jit(jax.grad(f))
    np.testing.assert_allclose(slope(0.0), (f(1e-4) - f(-1e-4)) / 2e-4, rtol=1e-4)
    curvature = jax.jit(jax.grad(slope))(0.0)
    np.testing.assert_allclose(curvature, (slope(1e-3) - slope(-1e-3)) / 2e-3, rtol=1e-3)


def test_derivatives_at_repeated_eigenvalues(x64):
    """On the ray through diag(1, −1, −1), the eigenvalue −1 stays double."""
    radial = hj.Radial(hj.Problem(np.zeros(6), hj.PSD(3)), e=hj.svec(np.eye(3)))
    u = hj.svec(np.diag([1.0, -1, -1]))
    half = hj.svec(np.diag([0, 0.5, 0.5]))
    np.testing.assert_allclose(jax.grad(radial.min_eigenvalue)(u), half, atol=1e-6)
    np.testing.assert_allclose(jax.grad(radial.smooth_min)(u, 0.01), half, atol=1e-9)
    away = u - radial.e
    jacobian = np.eye(6) / 2 + np.outer(away, half) / 4
    np.testing.assert_allclose(jax.jacobian(radial.feasible)(u), jacobian, atol=1e-6)
    np.testing.assert_allclose(jax.jacobian(radial.feasible)(radial.e), np.eye(6))


def test_e_is_the_analytic_centre_of_a_bounded_set():
    """A bound that is stated twice pushes twice as hard."""
    G, h = [[1.0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]], [3e4, 3e4, 0, 1e-3, 0]
    radial = hj.Radial(hj.Problem([1.0, 1], hj.Nonnegative(5), G=G, h=h, P=np.eye(2)))
    np.testing.assert_allclose(radial.e, [1e4, 5e-4], rtol=1e-4)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_e_of_an_unbounded_set_has_the_size_of_the_data(size):
    problem = hj.Problem(np.ones(3), hj.Nonnegative(3), [[1.0, -1, 0]], [size])
    assert 0.1 * size < hj.Radial(problem).e[1] < 10 * size


def test_rows_that_cannot_bind_have_no_eigenvalue(run):
    G, h = [[1.0], [-1], [1]], [1.0, 1, np.inf]
    radial = hj.Radial(hj.Problem([1.0], hj.Nonnegative(3), G=G, h=h))
    assert run(radial.smooth_min, np.zeros(1), 1.0) == pytest.approx(1 - np.log(2))
    assert run(radial.feasible, np.array([5.0])) == pytest.approx(1)


def test_dependent_equalities_and_a_constant_objective():
    A = [[1.0, 1, 1], [1e6, 1e6, 1e6]]
    radial = hj.Radial(hj.Problem(np.ones(3), hj.Nonnegative(3), A, [3.0, 3e6]))
    np.testing.assert_allclose(radial.feasible([2.0, 2, 2.3]), [0.9, 0.9, 1.2])
    np.testing.assert_allclose(radial.along_level([3.0, 0, 0]), [2, -1, -1])


@pytest.mark.slow
def test_many_sparse_equalities(x64):
    """3,000 simplices. A dense inverse of A would have 27 million entries."""
    count = 3000
    A = scipy.sparse.kron(scipy.sparse.eye_array(count), np.ones((1, 3)), format="csr")
    radial = hj.Radial(
        hj.Problem(np.zeros(3 * count), hj.Nonnegative(3 * count), A, np.ones(count))
    )
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(radial)) < 1e6
    u = np.random.default_rng(4).normal(size=(count, 3))

    def exact(u):
        move = u - u.mean(axis=1, keepdims=True)
        return (1 - move / move.min()).ravel() / 3

    np.testing.assert_allclose(radial.feasible(u.ravel()), exact(u), atol=1e-8)
    ours = jax.jit(jax.grad(lambda u: radial.feasible(u.ravel())[0]))(u)
    np.testing.assert_allclose(ours, jax.grad(lambda u: exact(u)[0])(u), atol=1e-6)


def test_it_pickles():
    radial = pickle.loads(pickle.dumps(hj.Radial(section(hj.PSD(2)))))
    np.testing.assert_allclose(radial.feasible([5.0, 0, -4]), [1, 0, 0], atol=1e-9)


@pytest.mark.slow
def test_a_batch_with_its_gradient_compiles_few_kernels(x64):
    radial = hj.Radial(section(hj.ElementarySymmetric(12, 4)))
    both = jax.value_and_grad(lambda points: (jax.vmap(radial.feasible)(points) ** 2).sum())
    assert jax.jit(both).lower(np.ones((64, 12))).compile().as_text().count(" fusion(") <= 150


def test_mistakes_are_named():
    simplex = section(hj.Nonnegative(2))
    with pytest.raises(ValueError, match="the problem is infeasible"):
        hj.Radial(hj.Problem([0.0, 0], hj.Nonnegative(2), [[1.0, 1]], [-1.0]))
    with pytest.raises(ValueError, match="found no strictly feasible point"):
        hj.Radial(hj.Problem([0.0, 0], hj.Nonnegative(2), [[1.0, 1]], [0.0]))
    with pytest.raises(ValueError, match="found no strictly feasible point"):
        hj.Radial(hj.Problem(np.zeros(3), hj.PSD(2), [[1.0, 0, 0]], [0.0]))
    with pytest.raises(ValueError, match="e is not strictly feasible"):
        hj.Radial(simplex, e=[1.0, 0])
    with pytest.raises(ValueError, match="Radial is made in a plain call"):
        jax.jit(lambda problem: hj.Radial(problem).e)(simplex)
    with pytest.raises(ValueError, match="u must be a vector.*jax.vmap"):
        hj.Radial(simplex).feasible(np.ones((3, 2)))
    with pytest.raises(ValueError, match="smooth_min needs a hyperbolic polynomial"):
        hj.Radial(section(hj.Exponential())).smooth_min(np.ones(3), 0.1)
    with pytest.raises(ValueError, match="mu must be positive"):
        hj.Radial(simplex).smooth_min(np.ones(2), 0.0)
