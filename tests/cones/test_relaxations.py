"""A matrix variable in a derivative cone of the PSD cone, or in its dual; and chosen directions."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from oracles import elementary_all

import hyperjax as hj


def paley(q):
    """Its eigenvalues are (q − 1)/2 once, and (−1 ± √q)/2 each (q − 1)/2 times."""
    is_square = np.isin(np.arange(q), np.arange(1, q) ** 2 % q)
    return is_square[np.subtract.outer(np.arange(q), np.arange(q)) % q] * 1.0


def theta_of_paley(q, k):
    """By symmetry the best X is (I + a·non-edges)/q, and e_k of its eigenvalues limits a."""
    half = (q - 1) // 2
    slopes = [half] + [(-1 + q**0.5) / 2] * half + [(-1 - q**0.5) / 2] * half
    sums = elementary_all(slopes, k)
    terms = [float(sums[j]) * scipy.special.comb(q - j, k - j) for j in range(k + 1)]
    return 1 + half * first_root(lambda a: np.polynomial.polynomial.polyval(a, terms))


def first_root(function):
    high = next(a for a in np.arange(1e-3, 10, 1e-3) if function(a) <= 0)
    return scipy.optimize.brentq(function, high - 1e-3, high, xtol=1e-14)


def theta(W, cone, pack=hj.svec):
    n, places = len(W), np.flatnonzero(pack(W + 0j if pack is hj.hvec else W))
    rows = [pack(np.eye(n))[None], scipy.sparse.eye_array(cone.dim, format="csr")[places]]
    A = scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in rows])
    return hj.Problem(-pack(np.ones((n, n))), cone, A, np.eye(A.shape[0])[0], sign=-1)


@pytest.mark.parametrize(("q", "level"), [(13, 5), (13, 7), (13, 10), (29, 3), (29, 16), (29, 25)])
def test_the_theta_of_a_paley_graph(q, level):
    """Up to the multiplicity of its least eigenvalue, the relaxation is exact, and gives √q."""
    problem = theta(paley(q), hj.Derivative(hj.PSD(q), level))
    solution = hj.solve(problem, method="primal-dual")
    assert solution.status == hj.Status.OPTIMAL and hj.verify(problem, solution)
    wanted = q**0.5 if level < (q - 1) // 2 else theta_of_paley(q, q - level)
    assert solution.objective == pytest.approx(wanted, rel=3e-6)


def test_the_hermitian_relaxation_of_a_real_problem_has_its_value():
    problem = theta(paley(13), hj.Derivative(hj.HermitianPSD(13), 8), hj.hvec)
    solution = hj.solve(problem, method="primal-dual")
    assert solution.status == hj.Status.OPTIMAL
    assert solution.objective == pytest.approx(theta_of_paley(13, 5), rel=3e-6)


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("level", [1, 12, 18])
def test_the_least_cost_on_the_dual_cone_is_the_least_eigenvalue(level, hermitian):
    """That is the least root of a derivative of the characteristic polynomial."""
    random, n = np.random.default_rng(level), 20
    C = random.normal(size=(n, n)) + 1j * hermitian * random.normal(size=(n, n))
    C, pack, whole = (
        C + C.conj().T,
        *((hj.hvec, hj.HermitianPSD) if hermitian else (hj.svec, hj.PSD)),
    )
    cone = hj.Dual(hj.Derivative(whole(n), level))
    solution = hj.solve(
        hj.Problem(pack(C if hermitian else C.real), cone, [pack(np.eye(n))], [1.0])
    )
    least = np.roots(np.polyder(np.poly(np.linalg.eigvalsh(C)), level)).real.min()
    assert solution.status == hj.Status.OPTIMAL
    assert solution.objective == pytest.approx(least, rel=3e-6)


def cut(W, cone):
    n = len(W)
    A = scipy.sparse.eye_array(cone.dim, format="csr")[np.flatnonzero(hj.svec(np.eye(n)))]
    return hj.Problem(-hj.svec(np.diag(W.sum(1)) - W) / 4, cone, A, np.ones(n), sign=-1)


def test_a_low_level_takes_about_the_steps_of_the_sdp():
    """A scaling at a rough Nesterov–Todd point takes twice as many."""
    W = np.triu(np.random.default_rng(0).random((40, 40)) < 0.3, 1) * 1.0
    sdp, relaxed = (hj.solve(cut(W + W.T, hj.Derivative(hj.PSD(40), k))) for k in (0, 3))
    assert relaxed.status == hj.Status.OPTIMAL and relaxed.stats.rounds <= 15
    assert relaxed.objective == pytest.approx(sdp.objective, rel=3e-6)


@pytest.mark.slow
def test_a_traced_relaxation_and_its_gradient(x64):
    problem = theta(paley(13), hj.Derivative(hj.PSD(13), 7))

    def value(b):
        return hj.solve(hj.Problem(problem.c, problem.cone, problem.A, b, sign=-1)).objective

    found, slope = jax.jit(jax.value_and_grad(value))(problem.b)
    np.testing.assert_allclose([found, slope[0]], theta_of_paley(13, 6), rtol=1e-5)


def positive(n, hermitian=False):
    random = np.random.default_rng(n)
    R = random.normal(size=(n, n)) + (1j * random.normal(size=(n, n)) if hermitian else 0)
    return R @ R.conj().T + np.eye(n)


ALONG = {
    "orthant": lambda: (hj.Nonnegative(4), np.array([1.0, 2, 3, 0.5])),
    "psd": lambda: (hj.PSD(3), hj.svec(positive(3))),
    "hermitian": lambda: (hj.HermitianPSD(3), hj.hvec(positive(3, hermitian=True))),
    "e_3": lambda: (hj.ElementarySymmetric(5, 3), np.array([1.0, 2, 3, 1, -0.2])),
}


@pytest.mark.parametrize("name", ALONG)
def test_a_derivative_along_a_chosen_direction(name):
    cone, direction = ALONG[name]()
    relaxed = hj.Derivative(cone, direction=direction)
    x = np.random.default_rng(0).normal(size=cone.dim)
    np.testing.assert_array_equal(relaxed.direction, direction)
    on_the_line = np.poly(cone.eigenvalues(x, direction))
    roots = np.sort(np.roots(np.polyder(on_the_line)).real)
    np.testing.assert_allclose(relaxed.eigenvalues(x), roots, atol=1e-9)
    np.testing.assert_allclose(
        relaxed.polynomial(x), cone.degree * cone.polynomial(direction) * roots.prod()
    )
    twice = np.roots(np.polyder(on_the_line, 2)).real.min()
    assert hj.min_eigenvalue(hj.Derivative(relaxed), x) == pytest.approx(twice)
    solution = hj.solve(hj.Problem([-1.0], relaxed, G=direction[:, None], h=x))
    assert solution.status == hj.Status.OPTIMAL
    assert solution.x[0] == pytest.approx(roots[0], abs=1e-5)


@pytest.mark.slow
def test_a_direction_may_be_traced(x64):
    """Along (1, d), the derivative of xy is d·x + y. So the least y at x = 1 is −d."""

    def least(d):
        cone = hj.Derivative(hj.Nonnegative(2), direction=jax.numpy.array([1.0, d]))
        return hj.solve(hj.Problem([0.0, 1], cone, [[1.0, 0]], [1.0])).objective

    both = jax.jit(jax.value_and_grad(least))
    np.testing.assert_allclose(both(3.0), [-3, -1], rtol=1e-5)
    assert np.isnan(both(-3.0)[0])


def test_a_direction_outside_the_cone_is_refused():
    with pytest.raises(ValueError, match="direction must lie strictly inside Nonnegative"):
        hj.Derivative(hj.Nonnegative(3), direction=[1.0, 1, -0.1])
