"""`Hyperbolic` refuses what is not hyperbolic, and nothing else."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fresh import compilations

import hyperjax as hj
from hyperjax._cones.interface.stacked import stack_cone
from hyperjax._polynomials.oracle import derivatives

RANDOM = np.random.default_rng(0)
UNITS, FORM = np.logspace(-9, 9, 6), RANDOM.uniform(0.1, 1, 6)
THIN = np.hstack([np.eye(3), RANDOM.normal(size=(3, 4))])
FLAT = (THIN.T * [1, -1e-2, -1e-2] @ THIN).astype(np.float32)
TRIPLES = np.array(list(itertools.combinations(range(7), 3)))
FANO = TRIPLES[[not any({*(t - k) % 7} == {0, 1, 3} for k in range(7)) for t in TRIPLES]]


def first(size):
    return np.eye(1, size)[0]


def lorentz(x, positive=1):
    return x[:positive] @ x[:positive] - x[positive:] @ x[positive:]


def determinant(x):
    return jnp.linalg.det(hj.smat(x))


def expanded(x):
    """(x₀ − 0.3 x₁)⁶ with rounded coefficients, whose sixfold root is far from real."""
    return sum(c * x[0] ** (6 - k) * x[1] ** k for k, c in enumerate(np.poly([0.3] * 6)))


HYPERBOLIC = {
    "a power of a form": (lambda x: (FORM @ x) ** 9, np.ones(6)),
    "a square as a matrix": (lambda x: x @ np.outer(FORM, FORM) @ x, np.ones(6)),
    "an expanded power": (expanded, first(2)),
    "a cube of a quadric": (lambda x: lorentz(x) ** 3, first(4)),
    "double eigenvalues": (
        lambda x: jnp.linalg.det(jnp.kron(hj.smat(x), np.eye(2))),
        hj.svec(np.eye(4)),
    ),
    "a determinant": (determinant, hj.svec(np.eye(12))),
    "degree 60": (jnp.prod, np.ones(60)),
    "degree 150": (jnp.prod, np.ones(150)),
    "degree 900": (jnp.prod, np.ones(900)),
    "high and repeated": (lambda x: jnp.prod(x) ** 40, np.ones(3)),
    "lineality": (lambda x: lorentz(THIN @ x), first(7)),
    "lineality in float32": (lambda x: x @ FLAT @ x, first(7)),
    "a variable that cancels": (lambda x: lorentz(x[:3] + 0.1 * x[3] - x[3] / 10), first(4)),
    "odd units": (lambda x: lorentz(UNITS * x), first(6)),
    "a tiny p": (lambda x: -1e-200 * jnp.prod(UNITS * x), 1 / UNITS),
    "near the boundary": (lorentz, [1, 1 - 1e-7, 0]),
    "linear": (jnp.sum, first(500)),
    "large": (lorentz, first(5000)),
}
NOT_HYPERBOLIC = {
    "one wrong sign": (lambda x: lorentz(x, 2), first(10)),
    "one wrong sign in 5,000": (lambda x: lorentz(x, 2), first(5000)),
    "one wrong sign in odd units": (lambda x: lorentz(UNITS * x, 2), first(6)),
    "a wrong factor at a high degree": (
        lambda x: jnp.prod(x[2:]) * (x[:2] @ x[:2]),
        np.r_[1, 0, np.ones(700)],
    ),
    "a hidden factor": (lambda x: jnp.prod(x) * (x[:2] @ x[:2]), np.ones(30)),
    "a hidden factor at a high degree": (lambda x: jnp.prod(x) * (x[:2] @ x[:2]), np.ones(90)),
    "a repeated pair": (lambda x: (x[0] ** 4 - x[1] ** 4) ** 2, first(2)),
    "a matrix that is not symmetric": (
        lambda x: jnp.linalg.det(hj.smat(x) + 0.3 * jnp.triu(hj.smat(x), 1)),
        hj.svec(np.eye(6)),
    ),
}


@pytest.mark.parametrize("name", HYPERBOLIC)
def test_a_hyperbolic_polynomial_is_accepted(name):
    p, direction = HYPERBOLIC[name]
    with jax.enable_x64(True):
        value, slope = jax.jvp(p, *[(jnp.asarray(direction, float),)] * 2)
    assert hj.Hyperbolic(p, direction).degree == round(float(slope) / float(value))


@pytest.mark.parametrize("name", NOT_HYPERBOLIC)
def test_another_is_refused(name):
    with pytest.raises(ValueError, match="not hyperbolic in this direction"):
        hj.Hyperbolic(*NOT_HYPERBOLIC[name])


def test_the_fano_matroid_is_refused_in_any_order_of_its_points():
    for order in np.random.default_rng(1).permuted(np.tile(np.arange(7), (20, 1)), axis=1):
        with pytest.raises(ValueError, match="has the root"):
            hj.Hyperbolic(lambda x, bases=order[FANO]: x[bases].prod(1).sum(), np.ones(7))


def test_derivatives_that_are_nan_are_named():
    exponents = np.array([[2, 0, 0], [0, 1, 1]])
    with pytest.raises(ValueError, match=r"NaN at the direction.*Python integers"):
        hj.Hyperbolic(lambda x: np.array([1, -1]) @ jnp.prod(x**exponents, axis=1), first(3))


def test_making_a_cone_compiles_two_programs_and_its_oracle_none():
    with compilations() as seen:
        cone = hj.Hyperbolic(lambda x: 3 * jnp.prod(x), np.ones(11))
        assert len(seen) == 2
        stack = stack_cone(hj.Product(cone, cone))[0].stacks[0]
        gradient = derivatives(stack.block.cone, np.full((2, 11), 2.0), np.ones((4, 2, 11)))[1]
    assert len(seen) == 2 and gradient == pytest.approx(0.5)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_eigenvalues_that_are_not_real_are_not_dropped(degree):
    class Wrong(hj.Cone):
        def __init__(self):
            self.dim, self.degree, self.direction = 2, degree, first(2)

        def log_polynomial(self, x):
            return jnp.log(x[0] ** degree + x[1] ** degree)

    with pytest.raises(ValueError, match="roots that are not real"):
        Wrong().eigenvalues([1.0, 2.0])
    assert np.isnan(jax.jit(Wrong().eigenvalues)(jnp.array([1.0, 2.0]))).any()


def test_a_root_that_rounding_scatters_is_still_real():
    cone = hj.Hyperbolic(expanded, first(2))
    for x in np.random.default_rng(2).normal(size=(50, 2)):
        assert cone.eigenvalues(x) == pytest.approx(x[0] - 0.3 * x[1], abs=0.05)
