"""One conformance suite, run on every cone."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.sparse
import sympy
from oracles import elementary_all, in_garding_cone, roots_on_line, unpack, vamos, vamos_exactly

import hyperjax as hj
from hyperjax._arrays.xp import join
from hyperjax._cones.general.black_box import BlackBox
from hyperjax._cones.interface.stacked import stack_cone
from hyperjax._cones.psd.frame import matrix_frame

T = np.random.default_rng(1).standard_normal((4, 3)) * 0.3 + np.array([1.0, 0, 0])
B = np.diag([-1.0, 2.0, 3.0]) + 0.2
E, X = [1.0, 0.5, 0.1], sympy.symbols("x:4")


class Trilinear(hj.Cone):
    """A user's own class."""

    def __init__(self, weights):
        self.weights, self.dim, self.degree, self.direction = np.array(weights), 3, 3, np.ones(3)

    def log_polynomial(self, x):
        return jnp.sum(jnp.log(x + self.weights * jnp.sum(x)))


def determinant(x):
    order = int((2 * len(x)) ** 0.5)
    matrix = mpmath.zeros(order)
    for value, i, j in zip(x, *map(np.ndarray.tolist, np.triu_indices(order)), strict=True):
        matrix[i, j] = matrix[j, i] = value if i == j else value / mpmath.sqrt(2)
    return mpmath.det(matrix)


def hermitian_determinant(x):
    order = int(len(x) ** 0.5)
    real, imaginary = iter(x), iter(x[order * (order + 1) // 2 :])
    matrix, root = mpmath.zeros(order), mpmath.sqrt(2)
    for i, j in zip(*map(np.ndarray.tolist, np.triu_indices(order)), strict=True):
        a, b = (next(real), 0) if i == j else (next(real) / root, next(imaginary) / root)
        matrix[i, j], matrix[j, i] = a + 1j * b, a - 1j * b
    value = mpmath.det(matrix)
    return value if any(map(mpmath.im, x)) else value.real


def lorentz(x):
    return x[0] ** 2 - sum(v**2 for v in x[1:])


def derivative(p, direction, order=1):
    def along(x):
        return mpmath.diff(
            lambda t: p([a + t * b for a, b in zip(x, direction, strict=True)]), 0, order
        )

    return along


def factored(x):
    return -3 * x[1] * (x[3] - 2 * x[0]) * lorentz(x[:3])


def image(x):
    return list(mpmath.matrix(T) * mpmath.matrix(x))


class Case(NamedTuple):
    make: Any
    p: Any  # the same polynomial for mpmath


CASES = {
    "orthant": Case(lambda: hj.Nonnegative(4), mpmath.fprod),
    "second_order": Case(lambda: hj.SecondOrder(4), lorentz),
    "rotated": Case(lambda: hj.RotatedSecondOrder(3), lambda x: 2 * x[0] * x[1] - x[2] ** 2),
    "psd": Case(lambda: hj.PSD(3), determinant),
    "hermitian": Case(lambda: hj.HermitianPSD(3), hermitian_determinant),
    "hermitian derivative": Case(
        lambda: hj.Derivative(hj.HermitianPSD(3)),
        derivative(hermitian_determinant, [1, 0, 0, 1, 0, 1, 0, 0, 0]),
    ),
    "quadratic": Case(
        lambda: hj.Quadratic(B, [1.0, 0, 0]),
        lambda x: (mpmath.matrix(x).T * mpmath.matrix(B) * mpmath.matrix(x))[0],
    ),
    "symmetric": Case(lambda: hj.ElementarySymmetric(6, 4), lambda x: elementary_all(x, 4)[4]),
    "half_space": Case(lambda: hj.ElementarySymmetric(3, 1), sum),
    "vamos": Case(lambda: hj.Hyperbolic(vamos, np.ones(8)), vamos_exactly),
    "derivative": Case(
        lambda: hj.Derivative(hj.PSD(3)), derivative(determinant, [1, 0, 0, 1, 0, 1])
    ),
    "product": Case(
        lambda: hj.Product(hj.SecondOrder(2), hj.Nonnegative(1), hj.SecondOrder(2)),
        lambda x: lorentz(x[:2]) * x[2] * lorentz(x[3:]),
    ),
    "intersection": Case(
        lambda: hj.Intersection(hj.Nonnegative(3), hj.SecondOrder(3)),
        lambda x: mpmath.fprod(x) * lorentz(x),
    ),
    "pullback": Case(
        lambda: hj.Pullback(hj.Nonnegative(4), scipy.sparse.csr_array(T)),
        lambda x: mpmath.fprod(image(x)),
    ),
    "nested": Case(
        lambda: hj.Derivative(
            hj.Intersection(
                hj.Pullback(hj.Nonnegative(4), T), hj.SecondOrder(3), direction=[1.0, 0, 0]
            ),
            2,
        ),
        derivative(lambda x: mpmath.fprod(image(x)) * lorentz(x), [1, 0, 0], 2),
    ),
    "table": Case(
        lambda: hj.Hyperbolic(hj.Polynomial([[2, 1, 0], [0, 3, 0], [0, 1, 2]], [-1, 0.3, 2]), E),
        lambda x: x[1] * (0.3 * x[1] ** 2 + 2 * x[2] ** 2 - x[0] ** 2),
    ),
    "factors": Case(
        lambda: hj.Hyperbolic(hj.Polynomial.from_sympy(factored(X), X), [1.0, -0.5, 0, 0.1]),
        factored,
    ),
    "determinantal": Case(
        lambda: hj.Determinantal(T),
        lambda x: mpmath.det(mpmath.matrix(T).T * mpmath.diag(x) * mpmath.matrix(T)),
    ),
    "subclass": Case(
        lambda: Trilinear([0.1, 0.2, 0.3]),
        lambda x: mpmath.fprod(v + w * sum(x) for v, w in zip(x, [0.1, 0.2, 0.3], strict=True)),
    ),
}
SLOW = ("hermitian derivative", "table", "factors")


@functools.cache
def cone_named(name):
    return CASES[name].make()


@pytest.fixture(params=[pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in CASES])
def case(request):
    """The cone, its reference polynomial, a point, and an interior e that is not the direction."""
    cone, random = cone_named(request.param), np.random.default_rng(0)
    x, move = random.standard_normal((2, cone.dim))
    e = cone.direction + 0.6 * move / np.abs(cone.eigenvalues(move)).max()
    return cone, CASES[request.param].p, x, e


def test_polynomial_matches_mpmath_and_is_homogeneous(case):
    cone, p, x, _ = case
    with mpmath.workdps(50):
        expected = float(p([mpmath.mpf(v) for v in x]))
    assert cone.polynomial(x) == pytest.approx(expected, rel=1e-10)
    assert cone.polynomial(-2 * x) == pytest.approx((-2) ** cone.degree * expected, rel=1e-10)


def test_eigenvalues_match_mpmath_from_any_interior_point(case):
    cone, p, x, e = case
    for base, given in ((cone.direction, None), (e, e)):
        expected = roots_on_line(p, cone.degree, x, base)
        np.testing.assert_allclose(cone.eigenvalues(x, given), expected, atol=1e-9)
    np.testing.assert_allclose(cone.eigenvalues(3 * e, e), 3, atol=1e-9)


def test_smallest_eigenvalue_is_concave_and_lipschitz(case):
    cone, _, _, e = case
    for x, y in np.random.default_rng(2).standard_normal((10, 2, cone.dim)):
        at_x, at_y, between = (cone.eigenvalues(v, e)[0] for v in (x, y, (x + y) / 2))
        assert between >= (at_x + at_y) / 2 - 1e-10
        assert abs(at_x - at_y) <= np.abs(cone.eigenvalues(x - y, e)).max() + 1e-10


def _seen_from(stacked, e, u):
    frame = stacked.frame(e)
    outside = frame.barrier(e - 1.01 * u / frame.min_eigenvalue(u))[0]
    soft = frame.soft_min(u, 0.3)
    return (
        frame.gradient() @ u,
        u @ frame.hessian(u),
        soft,
        frame.barrier(2 * e)[0] - frame.barrier(e)[0],
        outside,
    )


def test_the_solvers_view_agrees_with_the_eigenvalues(case, run):
    cone, p, x, e = case
    x = x - (cone.eigenvalues(x, e)[0] + 1) * e
    values, (stacked, to_blocks) = cone.eigenvalues(x, e), stack_cone(cone)
    slope, curve, soft, doubled, outside = run(_seen_from, stacked, to_blocks @ e, to_blocks @ x)

    def smooth(at):
        return -0.3 * np.log(np.exp(-cone.eigenvalues(at, e) / 0.3).sum())

    differences = [(smooth(x + 1e-5 * u) - smooth(x - 1e-5 * u)) / 2e-5 for u in np.eye(cone.dim)]
    expected = [values.sum(), values @ values, -1, smooth(x), cone.degree * np.log(2)]
    np.testing.assert_allclose([slope, curve, soft.smallest, soft.value, doubled], expected, 1e-3)
    np.testing.assert_allclose(to_blocks.T @ np.array(soft.gradient), differences, atol=1e-6)
    assert outside == -np.inf


def _scaled(stacked, s, v, ds):
    """Each block's oracles at s and z = H v."""
    z, one = stacked.frame(s).hessian(v), np.ones(())

    def own(block, s, z, ds):
        central, before = block.central(s, one)
        pair, inside = block.pair(s, z, 1e-3 * one, before)
        scaling = block.scaling(s, z, pair)
        bend = scaling.predict(s, 0.3 * one).corrector
        outside = block.standard | ~block.pair(s, z - 9 * central, 1e-3 * one, before)[1]
        reaches = scaling.inverse_step(ds, z)[0].max(), scaling.inverse_step(s, -3 * z)[0].max()
        return (
            scaling.gradient,
            scaling.scale(s),
            scaling.scale(ds),
            bend,
            inside & outside,
            reaches,
        )

    *vectors, reaches = zip(*stacked.over(own, s, z, ds), strict=True)
    return z, stacked.frame(s).gradient(), *map(join, vectors), reaches


def test_the_primal_dual_oracles(case, run):
    """W s = z with W positive, the corrector along s is dz, and step lengths are eigenvalues."""
    cone, p, x, e = case
    v = e + 0.5 * x[::-1] / np.abs(cone.eigenvalues(x[::-1], e)).max()
    x, (stacked, to_blocks) = x - (cone.eigenvalues(x, e)[0] + 2) * e, stack_cone(cone)
    s, v, ds = (to_blocks @ vector for vector in (e, v, x))
    z, g, gradient, of_s, of_ds, bend, tests, reaches = run(_scaled, stacked, s, v, ds)
    np.testing.assert_allclose([gradient, of_s], [g, z], atol=1e-6)
    # NumPy takes a black box's third derivative by differences, to four digits.
    boxed = any(isinstance(stack.block, BlackBox) for stack in stacked.stacks)
    np.testing.assert_allclose(bend, 0.3 * g - 2 * z, atol=1e-6 + 2e-4 * boxed * abs(z).max())
    assert g @ ds == pytest.approx(roots_on_line(p, cone.degree, x, e).sum(), rel=1e-7)
    assert ds @ of_ds > 0 and s @ of_ds == pytest.approx(z @ ds) and np.all(tests)
    inverse_step = np.max(reaches, axis=0)
    assert np.all(inverse_step >= np.array([2, 3]) - 1e-6) and np.allclose(
        inverse_step, [2, 3], atol=0.02
    )


def test_is_a_pytree_that_prints(case):
    cone, _, x, _ = case
    rebuilt = jax.tree.map(lambda leaf: leaf, cone)
    assert jax.tree.structure(rebuilt) == jax.tree.structure(cone)
    np.testing.assert_array_equal(rebuilt.eigenvalues(x), cone.eigenvalues(x))
    assert repr(cone).startswith(type(cone).__name__)


def test_packing_keeps_the_inner_product():
    X, Y = (m + m.T for m in np.random.default_rng(0).standard_normal((2, 4, 4)))
    assert hj.svec(X) @ hj.svec(Y) == pytest.approx(np.trace(X @ Y))
    np.testing.assert_allclose(unpack(hj.svec(X)), X)
    np.testing.assert_allclose(hj.smat(hj.svec(np.stack([X, Y]))), [X, Y])


def test_high_degree_stays_in_range():
    x = 1e-6 * np.random.default_rng(0).standard_normal(100)
    basis = np.linalg.svd(np.ones((1, 100)))[2][1:]
    expected = np.linalg.eigvalsh(basis * x @ basis.T)
    np.testing.assert_allclose(hj.ElementarySymmetric(100, 99).eigenvalues(x), expected, atol=1e-17)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "k"), [(450, 40), (450, 430)])
def test_e_k_keeps_its_digits_in_any_order(n, k, x64):
    """A sorted vector's negative half must not cancel against its positive one."""
    cone, random = hj.ElementarySymmetric(n, k), np.random.default_rng(0)
    normal = np.sort(random.standard_normal(n))
    spiky = np.append(10 ** random.uniform(0, 4, 15), normal[15:])
    for x in (normal, normal[::-1], spiky, np.where(normal > 0.5, normal, 1e-3 * normal)):
        smallest = hj.smooth_min(cone, x, 1e-12)
        assert in_garding_cone(x - smallest + 1e-9, k) and not in_garding_cone(
            x - smallest - 1e-9, k
        )


@pytest.mark.parametrize(
    "cone",
    [hj.ElementarySymmetric(420, 5), hj.ElementarySymmetric(420, 416), hj.Derivative(hj.PSD(5), 2)],
    ids=repr,
)
def test_a_structured_hessian_has_the_eigenvalues_squares(cone, run):
    """u·Hu is the second derivative of −log p along u, here in 60 digits."""
    block, (move, u) = (
        stack_cone(cone)[0].stacks[0].block,
        np.random.default_rng(0).uniform(-1, 1, (2, cone.dim)),
    )
    e = cone.direction + 0.3 * move

    def log_p(t):
        x = [mpmath.mpf(a) + t * mpmath.mpf(b) for a, b in zip(e, u, strict=True)]
        if isinstance(cone, hj.ElementarySymmetric):
            w = min(cone.degree, cone.dim - cone.degree)
            flipped = mpmath.fprod(x) * elementary_all([1 / v for v in x], w)[w]
            return mpmath.log(elementary_all(x, w)[w] if w == cone.degree else flipped)
        return mpmath.log(derivative(determinant, cone.direction, 2)(x))

    with mpmath.workdps(60):
        step = mpmath.mpf("1e-12")
        expected = float((2 * log_p(0) - log_p(step) - log_p(-step)) / step**2)

    def products(e, u):
        image = (frame := block.frame(e)).hessian(u)
        return image, frame.inverse_hessian(
            image
        ) if block.costs.inverse_ratio else frame.approximation()

    (image,), other = run(products, e[None], u[None])
    assert u @ image == pytest.approx(expected, rel=1e-9)
    if block.costs.inverse_ratio:
        np.testing.assert_allclose(other[0], u, atol=1e-10)
    else:
        diagonal, rows, signs = other[0][0], other[1][:, 0], other[2][:, 0, 0]
        np.testing.assert_allclose(diagonal * u + signs * (rows @ u) @ rows, image, 1e-8)


@pytest.mark.parametrize("spectrum", ["spread", "clustered", "outlier", "flat"])
def test_a_large_matrixs_rough_gradient_is_near_the_exact_one(spectrum, run):
    random, order, mu = np.random.default_rng(0), 80, 0.05
    values = {
        "spread": np.linspace(-1, 1, order),
        "clustered": np.maximum(np.linspace(-3, 2, order), -1),
        "outlier": np.append(np.linspace(-1, 0, order - 1), 300),
        "flat": np.zeros(order),
    }[spectrum]
    basis = np.linalg.qr(random.standard_normal((order, order)))[0]
    e, u = hj.PSD(order).direction[None], hj.svec(basis * values @ basis.T)[None]
    rough = run(lambda e, u: matrix_frame(hj.smat(e)).rough_soft_min(u, mu), e, u)
    weights = np.exp((values.min() - values) / mu)
    exact = hj.svec(basis * weights @ basis.T) / weights.sum()
    assert values.min() - 0.2 * mu <= rough.smallest.item() <= values.min()
    assert np.linalg.norm(rough.gradient - exact) <= 1e-2 * np.linalg.norm(exact)
