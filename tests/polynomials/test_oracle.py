"""The one program that serves a general cone, against the closed forms of a polyhedral one."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fresh import compilations

import hyperjax as hj
from hyperjax._cones.interface.stacked import stack_cone
from hyperjax._polynomials.oracle import derivatives


class Polyhedral(hj.Cone):
    def __init__(self, normals):
        self.normals, self.direction = normals, np.ones(normals.shape[1])
        self.degree, self.dim = normals.shape

    def log_polynomial(self, x):
        return jnp.sum(jnp.log(self.normals @ x))


def stacked(*cones):
    return stack_cone(hj.Product(*cones))[0].stacks[0].block.cone


def example(count, k, leading=()):
    """The arguments, and the right results."""
    random = np.random.default_rng(count + k)
    normals, points = (
        random.uniform(1, 2, (count, 4, 3)),
        random.uniform(1, 2, (*leading, count, 3)),
    )
    rows = random.normal(size=(k, *points.shape))
    forms = np.einsum("cij,...cj->...ci", normals, points)
    scaled = normals / forms[..., None]
    images = np.einsum("...ij,...il,k...l->k...j", scaled, scaled, rows)
    cone = stacked(*map(Polyhedral, normals))
    return (cone, points, rows), (np.log(forms).sum(-1), scaled.sum(-2), images)


def assert_same(found, expected, tol=1e-12):
    for part, right in zip(found, expected, strict=True):
        assert part.shape == right.shape
        np.testing.assert_allclose(part, right, atol=tol)


@pytest.mark.parametrize("count", [1, 3, 300])
@pytest.mark.parametrize(("k", "leading"), [(0, ()), (1, (2, 50)), (3, ()), (7, (3,)), (2, (0,))])
def test_one_program_serves_every_shape(count, k, leading):
    derivatives(*example(2, 2)[0])
    arguments, expected = example(count, k, leading)
    with compilations() as seen:
        found = derivatives(*arguments)
    assert not seen and all(type(part) is np.ndarray for part in found)
    assert_same(found, expected)


@pytest.mark.parametrize("k", [0, 2])
def test_a_trace_keeps_its_dtype_and_has_derivatives(k):
    (cone, points, rows), expected = example(3, k, (2,))
    found = jax.jit(derivatives)(cone, points, rows)
    assert all(part.dtype == np.float32 for part in found)
    assert_same(found, expected, 1e-5)
    slope = jax.grad(lambda cone: derivatives(cone, points, rows)[0].sum())(cone).normals
    assert np.sum(slope * cone.normals) == pytest.approx(2 * 3 * 4)


def test_concrete_data_is_served_in_float64_within_a_trace():
    arguments, expected = example(2, 1)
    found = []
    jax.jit(lambda: found.extend(derivatives(*arguments)))()
    assert_same(found, expected)


def test_the_switches_for_debugging_change_nothing():
    with contextlib.ExitStack() as switches:
        switches.enter_context(jax.debug_nans(True))
        switches.enter_context(jax.disable_jit())
        switches.enter_context(jax.numpy_rank_promotion("raise"))
        switches.enter_context(jax.numpy_dtype_promotion("strict"))
        cone = stacked(hj.Derivative(Polyhedral(np.eye(3))))
        points = np.array([[1.0, 2, 3], [1, -2, 0]])
        log_p, gradient, _ = derivatives(cone, points[:, None], np.zeros((0, 2, 1, 3)))
    np.testing.assert_allclose(log_p[:, 0], [np.log(11), np.nan])
    np.testing.assert_allclose(gradient[0, 0], np.array([5, 4, 3]) / 11)


def test_a_cone_without_leaves_is_shared_by_all_blocks():
    points = np.random.default_rng(0).uniform(1, 2, (50, 4))
    _, gradient, images = derivatives(hj.ElementarySymmetric(4, 2), points, points[None])
    others = points.sum(1, keepdims=True) - points
    expected = 2 * others / np.sum(others * points, 1, keepdims=True)
    assert_same([gradient, images[0]], [expected, expected])
