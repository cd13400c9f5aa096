"""What a user changes within a process takes effect, and what stays the same compiles nothing."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fresh import compilations

import hyperjax as hj
from hyperjax._blocks.stacked import stack_cone
from hyperjax._polynomials.oracle import derivatives
from hyperjax._polynomials.traced import trace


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


@pytest.mark.parametrize(
    "smallest",
    [
        lambda cone: cone.eigenvalues([3.0, 1])[0],
        lambda cone: hj.smooth_min(cone, [3.0, 1], 1e-3),
        lambda cone: hj.Product(cone, hj.Nonnegative(1)).eigenvalues([3.0, 1, 9])[0],
        lambda cone: hj.Derivative(cone).eigenvalues([3.0, 1])[0],
        lambda cone: hj.smooth_min(hj.Derivative(cone), [3.0, 1], 1e-3),
        pytest.param(
            lambda cone: hj.solve(hj.Problem([-1.0], cone, G=[[1.0], [0]], h=[3.0, 1])).x[0],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_every_use_of_a_subclass_follows_an_edit(smallest):
    shift = [0.0]
    cone = wedge(lambda cone: cone.first + np.array([0, shift[0]]))
    before = smallest(cone)
    shift[0] = 1.0
    assert smallest(cone) == pytest.approx(before + 1, abs=1e-4)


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
