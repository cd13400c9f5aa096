"""The derivative in each argument alone, while the others are concrete, in any form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hyperjax as hj

# At the optimum both equalities and the first inequality bind, and one direction is left to P.
DATA = {
    "c": [3.0, -1, 0.5, 1],
    "A": [[1.0, 1, 1, 1], [1, 0, -1, 0.5]],
    "b": [2.0, 0.5],
    "G": [[-1.0, 0.1, 0, 0], [0, 1, 1, 0]],
    "h": [0.0, 9],
    "P": [[2.0, 0.5, 0, 0], [0.5, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 3]],
}
FORMS = {"lists": lambda value: value, "numpy": np.array, "jax": jnp.array}
WEIGHTS = np.array([1.0, -2, 0.5, 3])


def solved(c, A, b, G, h, P):
    solution = hj.solve(hj.Problem(c, hj.Nonnegative(2), A, b, G, h, P=P), tol=1e-9)
    return solution.objective + WEIGHTS @ solution.x


def by_its_equations(c, A, b, G, h, P):
    B, P = jnp.vstack([A, G[:1]]), (P + P.T) / 2
    system = jnp.block([[P, B.T], [B, jnp.zeros((3, 3))]])
    x = jnp.linalg.solve(system, jnp.concatenate([-c, b, h[:1]]))[:4]
    return c @ x + x @ P @ x / 2 + WEIGHTS @ x


def assert_right(name, transform, form, atol):
    others = {key: FORMS[form](value) for key, value in DATA.items()}
    exact = {key: jnp.array(value) for key, value in DATA.items()}
    found = transform(jax.grad(lambda value: solved(**others | {name: value})))(exact[name])
    expected = jax.grad(lambda value: by_its_equations(**exact | {name: value}))(exact[name])
    np.testing.assert_allclose(found, expected, atol=atol)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "b" else pytest.mark.slow) for name in DATA]
)
def test_without_jit(name, x64):
    for form in FORMS:
        assert_right(name, lambda function: function, form, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", DATA)
def test_with_jit(name, x64):
    """The forms all give one program, so only one is compiled."""
    exact = jnp.array(DATA[name])

    def program(form):
        others = {key: FORMS[form](value) for key, value in DATA.items()}
        return jax.make_jaxpr(jax.grad(lambda value: solved(**others | {name: value})))(exact)

    first, *others = map(program, FORMS)
    for other in others:
        assert str(other) == str(first)
        jax.tree.map(np.testing.assert_array_equal, other.consts, first.consts)
    assert_right(name, jax.jit, "jax", 1e-6)


@pytest.mark.parametrize(
    "transform", [jax.jit, pytest.param(lambda f: f, marks=pytest.mark.slow)], ids=["jit", "bare"]
)
def test_with_x64_off(transform):
    assert_right("b", transform, "jax", 1e-4)


def test_a_problem_of_jax_arrays_is_a_plain_call_too():
    problem = hj.Problem(cone=hj.Nonnegative(2), **DATA)
    assert hj.solve(jax.device_put(problem)).objective == pytest.approx(hj.solve(problem).objective)
