"""What a user changes within a process takes effect, and what stays the same compiles nothing."""

import dataclasses
import functools
import pickle
from fractions import Fraction

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from fresh import compilations

import hyperjax as hj
from hyperjax._cones.interface.stacked import stack_cone
from hyperjax._polynomials.oracle import derivatives
from hyperjax._polynomials.traced import trace
from hyperjax.cvxpy import HyperJAX, InCone, log_polynomial, root


def wedge(rows):
    """A new class, whose polynomial is the product of the entries of `rows(self) @ x`."""

    class Wedge(hj.Cone):
        dim, degree, direction = 2, 2, np.array([1.0, 0])

        def __init__(self):
            self.first, self.second = np.array([[1.0, 1], [1, -1]]), np.array([[1.0, 2], [1, -2]])

        def log_polynomial(self, x):
            return jnp.sum(jnp.log(rows(self) @ x))

    return Wedge()


def test_it_counts_which_attribute_is_read():
    name = ["first"]
    cone = wedge(lambda cone: getattr(cone, name[0]))
    assert cone.polynomial([3.0, 1]) == pytest.approx(8)
    name[0] = "second"
    assert cone.polynomial([3.0, 1]) == pytest.approx(5)
    cone.second = 2 * cone.second
    with compilations() as seen:
        assert cone.polynomial([3.0, 1]) == pytest.approx(20)
    assert not seen


@pytest.mark.parametrize("nested", [False, True])
def test_a_write_into_a_large_global_counts(nested):
    many = np.tile([[1.0, 1], [1, -1]], (5000, 1, 1))

    def rows(cone):
        def mean(scale):
            return jnp.mean(scale * many.copy(), axis=0)

        return (jax.jit(mean) if nested else mean)(cone.first[0, 0])

    cone = wedge(rows)
    assert cone.polynomial([3.0, 1]) == pytest.approx(8)
    many[..., 1] *= 2
    assert cone.polynomial([3.0, 1]) == pytest.approx(5)


def room(cone, h, sign=1):
    """How far the first entry of h can fall, or with a sign of −1 rise."""
    return hj.solve(hj.Problem([-1.0], cone, G=sign * np.eye(cone.dim)[:, :1], h=h)).x[0]


def through_cvxpy(state):
    """The model is made once, and solved anew."""
    t = cp.Variable()
    objective, constraints = state(t)
    return lambda: cp.Problem(cp.Maximize(objective), constraints).solve(solver=HyperJAX())


def made_once(kind, use):
    return lambda cone: functools.partial(use, kind(cone))


def itself(cone):
    return cone


X = [3.0, 1]
# For the cone of (x₀ + x₁)(x₀ − x₁), and then of (x₀ + 2x₁)·4x₀: each use, and its two values.
USES = {
    "eigenvalues": (made_once(itself, lambda cone: cone.eigenvalues(X)[0]), 2, 3),
    "polynomial": (made_once(itself, lambda cone: cone.polynomial(X)), 8, 60),
    "smooth_min": (made_once(itself, lambda cone: hj.smooth_min(cone, X, 1e-3)), 2, 3),
    "smooth_max": (made_once(itself, lambda cone: hj.smooth_max(cone, X, 1e-3)), 4, 5),
    "smooth_min_grad": (made_once(itself, lambda c: hj.smooth_min_grad(c, X, 1e-3)[1]), -1, 0),
    "solve": (made_once(itself, lambda cone: room(cone, X)), 2, 3),
    "project": (made_once(itself, lambda cone: hj.project(cone, [-1.0, 1]).objective), 2**0.5, 1),
    "Product": (
        made_once(lambda c: hj.Product(c, hj.Nonnegative(1)), lambda c: room(c, [*X, 9])),
        2,
        3,
    ),
    "Derivative": (made_once(hj.Derivative, lambda cone: cone.eigenvalues(X)[0]), 3, 4),
    "a solve over Derivative": (made_once(hj.Derivative, lambda c: room(c, X)), 3, 4),
    "Intersection": (made_once(lambda c: hj.Intersection(c, c), lambda c: room(c, X)), 2, 3),
    "Pullback": (made_once(lambda c: hj.Pullback(c, np.eye(2)), lambda c: room(c, X)), 2, 3),
    "Root": (made_once(hj.Root, lambda cone: room(cone, [0, *X], -1)), 8**0.5, 60**0.5),
    "Dual": (made_once(hj.Dual, lambda cone: room(cone, X)), 2, 2.5),
    "InCone": (lambda c: through_cvxpy(lambda t: (t, [InCone([3 - t, 1], c)])), 2, 3),
    "root": (lambda c: through_cvxpy(lambda t: (root([t, 1], c), [t <= 3])), 8**0.5, 60**0.5),
    "log_polynomial": (
        lambda c: through_cvxpy(lambda t: (log_polynomial([t, 1], c), [t <= 3])),
        np.log(8),
        np.log(60),
    ),
}


@pytest.mark.parametrize("use", USES)
def test_every_use_of_a_subclass_follows_an_edit(use):
    """The edit changes the cone's shape, and the size of p at the direction."""
    make, before, after = USES[use]
    rows = [np.array([[1.0, 1], [1, -1]])]
    value = make(wedge(lambda cone: rows[0]))
    assert value() == pytest.approx(before, abs=1e-4)
    rows[0] = np.array([[1.0, 2], [4, 0]])
    assert value() == pytest.approx(after, abs=1e-4)


def square_with(first, second=1.0):
    """x², whose first and second derivatives are these multiples of the true ones."""
    square, double = jax.custom_jvp(lambda x: x * x), jax.custom_jvp(lambda x: 2 * x)
    double.defjvp(lambda x, t: (double(*x), 2 * second * t[0]))
    square.defjvp(lambda x, t: (square(*x), first * double(*x) * t[0]))
    return square


def test_a_changed_rule_makes_another_polynomial(x64):
    bend = jax.jit(lambda p: jax.hessian(p)(jnp.ones(1))[0, 0])
    rules = [(1.0, 1.0), (3.0, 1.0), (1.0, 5.0), (1.0, 1.0)]
    traces = [trace(lambda x, r=r: square_with(*r)(x[0]), 1, "float64") for r in rules]
    assert [bend(p) for p in traces] == [2, 6, 10, 2]
    assert jax.tree.structure(traces[0]) == jax.tree.structure(traces[3])


@pytest.mark.parametrize("traced", [False, True])
def test_a_subclass_follows_edits_of_rules_and_methods(x64, traced):
    log, weights = jax.custom_jvp(lambda x: jnp.log(x)), {"own": 1.0}
    log.defjvp(lambda x, t: (log(*x), t[0] / x[0]))

    @dataclasses.dataclass  # so it has no hash
    class Ray(hj.Cone):
        dim, degree, direction = 1, 1, np.ones(1)

        def log_polynomial(self, x):
            return weights["own"] * log(x[0])

    def slope():
        def at(x):
            return derivatives(stack_cone(Ray())[0].stacks[0].block.cone, x, x[None])[1]

        return (jax.jit(at) if traced else at)(np.ones((1, 1))).item()

    assert slope() == 1
    with compilations() as seen:
        assert slope() == 1 and len(seen) == traced
    log.defjvp(lambda x, t: (log(*x), 2 * t[0] / x[0]))
    assert slope() == 2
    weights["own"] = 3.0
    assert slope() == 6
    Ray.log_polynomial = lambda self, x: 7 * x[0]
    assert slope() == 7


def test_like_cones_of_a_product_share_one_trace():
    traces = []
    kind = type(wedge(lambda cone: traces.append(True) or cone.first))
    (stack,) = stack_cone(hj.Product(*(kind() for _ in range(50))))[0].stacks
    assert stack.count == 50 and len(traces) == 2  # real and complex


def test_a_polynomial_is_fixed_when_it_is_made():
    width = np.array([1.0])
    cone = hj.Hyperbolic(lambda x: x[0] ** 2 - jnp.sum(width * x[1:] ** 2), [1.0, 0])
    width[0] = 4
    assert cone.polynomial([3.0, 1]) == jax.jit(cone.polynomial)(jnp.array([3.0, 1])) == 8


@pytest.mark.usefixtures("cpu_only")
def test_a_subclass_may_keep_its_arrays_on_another_device():
    cone = jax.device_put(wedge(lambda cone: cone.second), jax.devices()[1])
    assert cone.polynomial([3.0, 1]) == pytest.approx(5)
    assert hj.smooth_min(cone, [3.0, 1], 1e-3) == pytest.approx(1, abs=1e-5)
    with jax.default_device(jax.devices()[2]):
        assert cone.eigenvalues([3.0, 1]) == pytest.approx([1, 5])


def test_the_arrays_of_a_subclass_have_derivatives(x64):
    """The smaller eigenvalue is (3a + b)/a, for the second row (a, b) = (1, −1)."""
    cone = wedge(lambda cone: cone.first)
    slopes = jax.grad(lambda cone: hj.smooth_min(cone, [3.0, 1], 1e-2))(cone)
    np.testing.assert_allclose(slopes.first, [[0, 0], [1, 1]], atol=1e-4)


each_form = pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])


def simplex(form):
    """The least x₀ + 2x₁ + ½x₀² with x₀ + x₁ = 1 and x ≥ 0 is 1.5."""
    matrices = {"A": [[1.0, 1]], "G": -np.eye(2), "P": [[1.0, 0], [0, 0]]}
    data = {name: form(np.array(matrix)) for name, matrix in matrices.items()}
    return hj.Problem([1.0, 2], hj.Nonnegative(2), b=[1.0], **data)


@each_form
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize(
    ("edit", "optimum"),
    [
        ("problem.A[0, 0] = 2", 0.625),
        ("problem.A *= 2", 0.625),
        ("problem.A = [[2, 2]]", 0.625),
        ("problem.G[0, 1] = 1; problem.G[0, 0] = 1; problem.h[0] = 1; problem.P[0, 0] = 0", 1),
        ("problem.G[1, 0] = 1", 1.625),
        ("problem.P[0, 0] = 2", 1.75),
        ("problem.P = None", 1),
        ("problem.b = [0.5]", 0.625),
        ("problem.c[1] = 0", 0),
    ],
)
def test_an_edit_of_a_problem_counts_in_every_use(form, edit, optimum):
    problem = simplex(form)
    assert hj.solve(problem).objective == pytest.approx(1.5, abs=1e-5)
    exec(edit)
    for each in (problem, pickle.loads(pickle.dumps(problem)), jax.tree.map(itself, problem)):
        solution = hj.solve(each)
        assert solution.objective == pytest.approx(optimum, abs=1e-5)
        assert hj.verify(problem, solution)


@each_form
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize(
    ("edit", "fault"),
    [
        ("problem.P[0, 0] = -1", "not positive semidefinite"),
        ("problem.P[0, 1] = 1", "not symmetric"),
        ("problem.A[0, 1] = np.nan", r"A\[0, 1\] is nan"),
        ("problem.b = [1, 2]", "b has 2 entries"),
    ],
)
def test_an_edit_is_checked_as_the_data_were(form, edit, fault):
    problem = simplex(form)
    exec(edit)
    with pytest.raises(ValueError, match=fault):
        hj.solve(problem)


@pytest.mark.parametrize("coefficients", [[1, -1], [Fraction(1, 3), Fraction(-1, 3)], [1.0, -1]])
def test_an_edit_of_a_table_counts_whole(coefficients):
    p = hj.Polynomial([[2, 0], [0, 2]], coefficients)
    p.coefficients[1] = -4 * p.coefficients[0]
    assert room(hj.Hyperbolic(p, [1, 0]), X) == pytest.approx(1, abs=1e-5)
    p.coefficients *= [1, -1]
    assert not hj.check_hyperbolic(p, [1, 0]) and "-" not in str(p)
    p.exponents[1] = 1, 1
    assert hj.check_hyperbolic(p, [1, 0]) and p([4.0, -1]) == 0
