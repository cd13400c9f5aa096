"""General cones at sizes where no Hessian could be formed. The checks use exact fractions."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from oracles import in_garding_cone, in_long_cone, long_elementary, long_normal

import hyperjax as hj


def on_the_boundary(n, k, random):
    """A point of Γ_k's boundary, by Newton's steps on e_k from inside, and the normal there."""
    x = random.standard_normal(n) + 4 * (k / n) ** 0.5
    found = np.array(long_elementary(x, k), float)
    along = [found[j] * scipy.special.comb(n - j, k - j) for j in range(k + 1)]
    x += np.roots(along).real.max()
    normal = long_normal(x, k)
    return x, normal / normal.mean()


def plant(x, z, cone, random, rows=10):
    """The equalities leave an interior point, and a bounded set."""
    A = np.vstack([np.ones(x.size), random.standard_normal((rows - 1, x.size))])
    inward = x.mean() - x
    A -= np.outer(A @ inward, inward) / (inward @ inward)
    c = z + A.T @ random.standard_normal(rows)
    return hj.Problem(c, cone, A, A @ x), c @ x


@pytest.mark.slow
def test_a_projection_in_100000_variables():
    n, k = 100_000, 10
    point = np.sort(np.random.default_rng(0).standard_normal(n))
    solution = hj.project(hj.ElementarySymmetric(n, k), point)
    assert solution.status == hj.Status.OPTIMAL and solution.stats.gradients < 10
    assert in_long_cone(solution.x, k)
    normal = long_normal(solution.x, k)
    bound, distance = -normal @ point / np.linalg.norm(normal), np.linalg.norm(solution.x - point)
    assert 1 < bound <= distance <= bound + 1e-6 and solution.objective == pytest.approx(distance)


@pytest.mark.slow
def test_a_planted_program_in_100000_variables():
    n, k, random = 100_000, 6, np.random.default_rng(0)
    problem, optimum = plant(*on_the_boundary(n, k, random), hj.ElementarySymmetric(n, k), random)
    solution = hj.solve(problem)
    assert solution.status == hj.Status.OPTIMAL and solution.method == "recentered"
    assert in_long_cone(solution.x, k) and solution.violation == 0
    np.testing.assert_allclose(problem.A @ solution.x, problem.b, atol=1e-7)
    assert problem.c @ solution.x == pytest.approx(optimum, rel=1e-6)
    for budget in (2, 3):
        early = hj.solve(problem, max_gradients=budget)
        assert early.status == hj.Status.ITERATION_LIMIT and in_long_cone(early.x, k)


def cubic(x):
    return (x.sum() ** 3 - 3 * x.sum() * jnp.sum(x * x) + 2 * jnp.sum(x * x * x)) / 6


@pytest.mark.slow
def test_two_black_boxes_that_both_bind():
    n, random = 5000, np.random.default_rng(1)
    x, z = map(np.concatenate, zip(*(on_the_boundary(n, 3, random) for _ in "ab"), strict=True))
    problem, optimum = plant(x, z, hj.Product(*[hj.Hyperbolic(cubic, np.ones(n))] * 2), random)
    solution = hj.solve(problem)
    assert solution.status == hj.Status.OPTIMAL and solution.method == "recentered"
    assert all(in_long_cone(half, 3) for half in np.split(solution.x, 2))
    assert solution.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("black_box", "n"), [(False, 3000), (True, 3000)])
def test_many_binding_bounds_need_no_dense_matrix(black_box, n):
    random = np.random.default_rng(2)
    (x, z), bounds = on_the_boundary(n, 3, random), random.standard_normal(n)
    general = hj.Hyperbolic(cubic, np.ones(n)) if black_box else hj.ElementarySymmetric(n, 3)
    x, z = np.append(x, np.maximum(bounds, 0)), np.append(z, np.maximum(-bounds, 0))
    problem, optimum = plant(x, z, hj.Product(general, hj.Nonnegative(n)), random)
    solution = hj.solve(problem)
    assert solution.status == hj.Status.OPTIMAL and solution.method == "primal-dual"
    assert in_long_cone(solution.x[:n], 3) and solution.x[n:].min() > 0
    assert solution.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.slow
def test_a_sparse_pullback_under_thousands_of_sparse_equalities():
    n, rows, random = 12_000, 4000, np.random.default_rng(3)
    T = scipy.sparse.eye_array(n) + 0.3 * scipy.sparse.eye_array(n, k=1)
    s, z = on_the_boundary(n, 3, random)
    x, inward = (scipy.sparse.linalg.spsolve(T.tocsc(), v) for v in (s, s.mean() - s))
    first, second = np.arange(rows), rows + np.arange(rows)
    places = (np.tile(first, 2), np.append(first, second))
    A = scipy.sparse.csr_array((np.append(inward[second], -inward[first]), places), (rows, n))
    c = T.T @ z + A.T @ random.standard_normal(rows)
    cone = hj.Pullback(hj.Hyperbolic(cubic, np.ones(n)), T)
    solution = hj.solve(hj.Problem(c, cone, A, A @ x))
    assert solution.status == hj.Status.OPTIMAL and in_long_cone(T @ solution.x, 3)
    assert solution.objective == pytest.approx(c @ x, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("order", [36, 2])
def test_a_derivative_of_the_psd_cone(order):
    matrix = np.random.default_rng(0).standard_normal((40, 40))
    point, degree = hj.svec(matrix + matrix.T), 40 - order
    solution = hj.project(hj.Derivative(hj.PSD(40), order), point)
    values, vectors = np.linalg.eigh(hj.smat(solution.x))
    assert solution.status == hj.Status.OPTIMAL and in_garding_cone(values, degree)
    # The normal at any point inside is in the dual cone, and so bounds the distance.
    slopes = [float(long_elementary(np.delete(values, i), degree - 1)[-1]) for i in range(40)]
    normal = hj.svec(vectors * (slopes / np.max(slopes)) @ vectors.T)
    bound = -normal @ point / np.linalg.norm(normal)
    assert (
        bound <= np.linalg.norm(solution.x - point) <= bound * (1 + (1e-6 if order > 2 else 1e-4))
    )


def test_a_polynomial_that_loses_its_digits_is_never_wrongly_optimal():
    """The same cubic, beside terms that cancel and are 1e13 times as large."""

    def noisy(x):
        huge = 1e13 * jnp.sum(x * x) * x.sum()
        return (cubic(x) + huge) - 1e13 * jnp.sum(x[::-1] * x[::-1]) * x.sum()

    with pytest.raises(ValueError, match="digits"):
        hj.Hyperbolic(noisy, np.ones(1000))
    with pytest.raises(ValueError, match="overflows.*log_polynomial"):
        hj.Hyperbolic(lambda x: x[0] ** 40 * x[1] ** 40, [1e10, 1e-10])
