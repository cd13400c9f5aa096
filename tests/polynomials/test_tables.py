"""`Polynomial`, its cone and its test of hyperbolicity, against SymPy and closed forms."""

import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from fresh import compilations
from kinds import infeasible, unbounded

import hyperjax as hj
from benchmarks.polynomials import MATROIDS, bases, determinant, expanded_determinant
from hyperjax._polynomials.sturm import is_real_rooted

S, slow = hj.Status, pytest.mark.slow
X = x, y, z = sympy.symbols("x y z")
ELLIPSE = [[2, 0, 0], [0, 2, 0], [0, 0, 2]]


def of(expression):
    return hj.Polynomial.from_sympy(expression, X)


def expression_of(p, point):
    rows = zip(p.exponents.tolist(), p.coefficients.tolist(), strict=True)
    return sum(sympy.Rational(c) * sympy.prod(map(pow, point, row)) for row, c in rows)


def exactly(vector):
    return [sympy.Rational(v) for v in np.asarray(vector, float).tolist()]


@pytest.mark.parametrize(("dim", "degree"), [(1, 9), (3, 1), (3, 11), (7, 4), (33, 3)])
def test_values_and_derivatives_are_sympys(dim, degree, x64):
    random = np.random.default_rng(dim)
    exponents = random.multinomial(degree, np.ones(dim) / dim, 12)
    p = hj.Polynomial(exponents, random.integers(1, 9, 12))
    point, symbols = random.integers(-2, 3, dim).astype(float), sympy.symbols(f"x:{dim}")
    expression, at = expression_of(p, symbols), dict(zip(symbols, exactly(point), strict=True))
    slopes = [expression.diff(v) for v in symbols]
    gradient, bend = ([float(s.diff(symbols[0], k).subs(at)) for s in slopes] for k in (0, 1))
    assert p(point) == float(expression.subs(at)) and p(1j * point) == 1j**degree * p(point)
    np.testing.assert_array_equal(jax.jit(jax.grad(p))(point), gradient)
    found = p._factors[0].table().derivatives(point, np.eye(1, dim))
    np.testing.assert_array_equal([found[1], found[2][0]], [gradient, bend])
    by_coefficients = jax.jit(jax.grad(lambda p: p(point)))(p).coefficients
    np.testing.assert_array_equal(by_coefficients, np.prod(point**exponents, axis=1))


def test_it_prints_and_keeps_its_factors():
    p = of(-2 * z * (x - y / 3) ** 2 * (x * y - z**2))
    assert repr(p) == "Polynomial(-2*z*(x - 1/3*y)**2*(x*y - z**2))" and (p.dim, p.degree) == (3, 5)
    assert p([1, 6, 2]) == pickle.loads(pickle.dumps(p))([1, 6, 2]) == pytest.approx(-8)
    assert str(hj.Polynomial.from_sympy(sympy.Poly(x * y - z**2 / 2, z, y, x))) == "-1/2*z**2 + y*x"
    assert str(bases(9, 2)).endswith("x0*x8 + … (36 terms)")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: hj.Polynomial([[2, 0], [1, 1], [0, 1]]), r"not homogeneous: term 2, x1, has"),
        (lambda: hj.Polynomial([[2, 0], [3, -1]]), r"term 1, x0\*\*3\*x1\*\*-1, has a negative"),
        (lambda: hj.Polynomial([[0.5, 0.5]]), r"term 0, x0\*\*0.5\*x1\*\*0.5, has a fractional"),
        (lambda: hj.Polynomial([[1, 1]], [1, 2]), "coefficients has 2 entries but needs 1"),
        (lambda: hj.Polynomial([[1, 1]], [0]), "every coefficient is zero"),
        (lambda: hj.Polynomial([[0, 0]]), "is a constant"),
        (lambda: hj.Polynomial([1, 1]), "a row for each monomial"),
        (lambda: hj.Polynomial(x * y), "from_sympy"),
        (lambda: hj.Hyperbolic(x * y, [1, 1]), "from_sympy"),
        (lambda: of(x * y + sympy.Symbol("a") * z**2), r"term a\*z\*\*2 has the symbol a"),
        (lambda: of(x * y + x * z + z), "term 2, z, has degree 1"),
        (lambda: of(x + y**2 / z), r"y\*\*2\*z\*\*-1, has a negative"),
        (lambda: of(x + sympy.sqrt(y) * sympy.sqrt(z)), "fractional"),
        (lambda: of(x + sympy.sin(y)), r"term sin\(y\) is no real monomial"),
        (lambda: of(x + sympy.I * y), "no real monomial"),
        (lambda: hj.Polynomial.from_sympy(x * y, {x, y}), "no order"),
        (lambda: hj.Hyperbolic(of(x * y), [1, 1]), "direction has 2 entries but needs 3"),
        (lambda: hj.Hyperbolic(of(x * y - z**2), [1, 1, 1]), "must be non-zero"),
        (lambda: hj.Hyperbolic(jnp.prod), "pass a direction, or dim="),
        (lambda: hj.Hyperbolic(of(x**2 + y**2)), r"found no direction.*x = \["),
    ],
)
def test_an_error_names_the_cause(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


def test_sturms_test_agrees_with_sympy():
    random = np.random.default_rng(0)
    for _ in range(100):
        parts = [sympy.Poly([1, *random.integers(-2, 3, random.integers(1, 4))], x) for _ in "ab"]
        line = -parts[0] * parts[1] ** 2
        expected = len(line.real_roots()) == line.degree()
        assert is_real_rooted(list(map(int, line.all_coeffs()))) == expected


def assert_refutes(p, verdict):
    pairs = zip(exactly(verdict.witness), exactly(verdict.direction), strict=True)
    line = sympy.Poly(expression_of(p, [a - x * b for a, b in pairs]), x)
    assert not verdict and verdict.exact and len(line.real_roots()) < p.degree
    assert min(abs(complex(root) - verdict.root) for root in line.nroots(30)) < 1e-7


@pytest.mark.parametrize("name", [name for name in MATROIDS if name != "Vámos"])
def test_a_matroid_is_refuted_exactly(name):
    p = bases(*MATROIDS[name])
    assert_refutes(p, hj.check_hyperbolic(p, np.ones(p.dim)))
    with pytest.raises(ValueError, match=r"for x = \[-?\d+, .*proven in exact arithmetic"):
        hj.Hyperbolic(p, np.ones(p.dim))


def test_the_vamos_matroid_passes_and_says_how_far():
    verdict = hj.check_hyperbolic(bases(*MATROIDS["Vámos"]), np.ones(8))
    assert (
        verdict and verdict.witness is None and verdict.lines > 1e5 and "no proof" in str(verdict)
    )


def test_a_function_is_refuted_too():
    p = bases(*MATROIDS["non-Pappus"])
    verdict = hj.check_hyperbolic(lambda v: p(v), 2 * np.ones(9))
    assert not verdict.exact
    assert_refutes(p, verdict._replace(exact=True))


def test_exact_coefficients_are_held_to_more_than_rounded_ones():
    nearly = sympy.expand((x - y / 3) ** 4 * (x + y))
    assert hj.Hyperbolic(of(nearly), [1, 0, 0]).degree == 5
    assert hj.Hyperbolic(of(nearly.evalf()), [1, 0, 0]).degree == 5
    narrow = hj.Polynomial(of(nearly).exponents, of(nearly).coefficients.astype(np.float32))
    assert hj.Hyperbolic(narrow, [1, 0, 0]).degree == 5
    assert hj.check_hyperbolic(of(nearly + y**5 / 10**14), [1, 0, 0]).exact
    assert hj.check_hyperbolic(of((x - y) * (x * x + z * z) ** 2), [1, 0, 0]).exact


def in_other_variables(expression, seed):
    T = np.random.default_rng(seed).integers(-5, 6, (3, 3))
    return sympy.expand(
        expression.subs(dict(zip(X, T @ np.array(X), strict=True)), simultaneous=True)
    ), T


def test_the_first_direction_that_passes_is_taken():
    assert hj.Hyperbolic(of(x * y * z)).direction.tolist() == [1, 1, 1]
    assert hj.Hyperbolic(of(y**2 - x**2 - z**2)).direction.tolist() == [0, 1, 0]
    assert hj.Hyperbolic(determinant(4)).direction.tolist() == hj.PSD(4).direction.tolist()
    cone = hj.Hyperbolic(lambda v: v[2] ** 2 - v[0] * v[1], dim=3)
    assert cone.direction.tolist() == [1, 1, 0] and cone.eigenvalues([1, 3, 0]) == pytest.approx(
        [1, 3]
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_direction_is_found_in_other_variables(seed):
    expression, T = in_other_variables((x**2 - 30 * y**2 - 50 * z**2) * (x + y), seed)
    a, b, c = T @ hj.Hyperbolic(of(expression)).direction
    assert a**2 > 30 * b**2 + 50 * c**2


@pytest.mark.parametrize("tol", [1e-6, 1e-9])
@pytest.mark.parametrize("order", [4, 5, 6])
def test_an_expanded_determinant_is_certified_at_rank_one(order, tol):
    with compilations() as seen:
        case = expanded_determinant(order)
        solution = hj.solve(case.general, tol=tol)
        assert solution.status == S.OPTIMAL and hj.verify(case.general, solution, tol) and not seen
    assert solution.bound <= case.optimum <= solution.objective
    assert np.linalg.eigvalsh(hj.smat(solution.x))[0] > 0


def test_only_rounded_coefficients_leave_cancellation_to_blame():
    """In the variables of `svec`, the determinant's coefficients hold √2."""
    (twin,), symbols = (case := expanded_determinant(5)).problems, sympy.symbols("x:15")
    scales = [1 if unit else sympy.sqrt(2) for unit in twin.cone.direction]
    expression = expression_of(
        determinant(5), [v / s for v, s in zip(symbols, scales, strict=True)]
    )
    exact, rounded = (
        hj.solve(hj.Problem(twin.c, hj.Hyperbolic(p, twin.cone.direction), twin.A, twin.b))
        for p in (hj.Polynomial.from_sympy(e, symbols) for e in (expression, expression.evalf()))
    )
    assert exact.status == S.OPTIMAL and exact.bound <= case.optimum <= exact.objective
    assert rounded.status == S.STALLED and "cancellation" in rounded.status.advice
    assert rounded.objective >= case.optimum and not rounded.bound > case.optimum


def test_fractions_are_not_rounded():
    """The least x in the cone of (x − y/3)⁶(x + y) at y = 1."""
    values = [Fraction(c.p, c.q) for c in sympy.Poly((x - sympy.S(1) / 3) ** 6 * (x + 1)).coeffs()]
    cone = hj.Hyperbolic(hj.Polynomial([[7 - k, k] for k in range(8)], values), [1, 0])
    solution = hj.solve(hj.Problem([1, 0], cone, [[0, 1]], [1]))
    assert solution.status == S.OPTIMAL and 0 < solution.objective - 1 / 3 < 2e-6


def test_a_product_of_factors_in_a_root_compiles_nothing():
    """2x²(x² − y²)² at x = 2 and y = 1 is 72. The last variable is in no factor."""
    with compilations() as seen:
        cone = hj.Root(hj.Hyperbolic(of(-2 * x**2 * (y**2 - x**2) ** 2), [1, 0, 0]))
        solution = hj.solve(hj.Problem([-1, 0, 0, 0], cone, np.eye(4)[1:], [2, 1, 5]))
    assert (
        solution.status == S.OPTIMAL and solution.x[0] ** 6 == pytest.approx(72, 1e-4) and not seen
    )


def test_rays():
    cone = hj.Hyperbolic(determinant(3), hj.PSD(3).direction)
    for problem, status in ((infeasible(cone), S.INFEASIBLE), (unbounded(cone), S.UNBOUNDED)):
        assert (solution := hj.solve(problem)).status == status and hj.verify(problem, solution)


def ellipses(first, second):
    """The sum of two least x with a·x² ≥ b·y² + c·z² at y = z = 1: of √((b + c)/a)."""
    cones = (hj.Hyperbolic(hj.Polynomial(ELLIPSE, own), [1.0, 0, 0]) for own in (first, second))
    rows = np.eye(6)[[1, 2, 4, 5]]
    problem = hj.Problem([1.0, 0, 0] * 2, hj.Product(*cones), rows, np.ones(4))
    solution = hj.solve(problem, method="primal-dual")
    return solution.x[0] + solution.x[3]


def closed_form(*both):
    return sum(jnp.sqrt(-(c[1] + c[2]) / c[0]) for c in both)


def test_a_stack_of_tables():
    both = np.array([[1.0, -2, -3], [-0.7, 1, 5]])
    assert ellipses(*both) == pytest.approx(float(closed_form(*both)), 1e-4)


@slow
def test_coefficients_are_batched_and_differentiated(x64):
    both = np.array([[[1.0, -2, -3], [2, -1, -0.3]], [[-0.7, 1, 5], [1, -1, -1]]])
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1))))(*both) for f in (ellipses, closed_form)
    )
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, 1e-3)


@slow
def test_a_trace_gets_the_digits_too(x64):
    """The least eigenvalue, and its derivative, which is the eigenvector's square."""
    problem = expanded_determinant(5).general

    def least(c):
        solution = hj.solve(hj.Problem(c, problem.cone, problem.A, problem.b, problem.G, problem.h))
        return c @ solution.x, solution.status

    costs = np.random.default_rng(1).normal(size=(2, 15))
    (values, statuses), slopes = jax.jit(jax.vmap(jax.value_and_grad(least, has_aux=True)))(costs)
    expected, vectors = np.linalg.eigh(hj.smat(costs))
    assert not statuses.any() and np.allclose(values, expected[:, 0], atol=1e-5)
    np.testing.assert_allclose(
        slopes, hj.svec(vectors[..., :1] * vectors[:, None, :, 0]), atol=1e-4
    )


@pytest.mark.parametrize("k", [257, 300, 1001, 0.3])
@pytest.mark.parametrize("kind", [np.float32, jnp.array, lambda v: list(np.float32(v))])
def test_coefficients_in_float32_are_not_taken_for_exact(k, kind):
    """Above 2²⁴ every float32 is whole, whether it was rounded or not."""
    cube = hj.Polynomial([[3, 0], [2, 1], [1, 2], [0, 3]], kind([1.0, 3 * k, 3 * k**2, k**3]))
    assert hj.check_hyperbolic(cube, [1, 0])
    solution = hj.solve(hj.Problem([1.0], hj.Hyperbolic(cube, [1, 0]), G=[[-1.0], [0]], h=[0, 1]))
    assert solution.status != S.OPTIMAL or solution.objective == pytest.approx(-k, rel=1e-5)


def test_a_surd_is_no_variable_of_a_poly():
    p = hj.Polynomial.from_sympy(sympy.Poly(x * y - sympy.sqrt(2) * z**2 + sympy.pi * x * z))
    assert p([2.0, 3, 1]) == pytest.approx(6 - 2**0.5 + 2 * np.pi)
