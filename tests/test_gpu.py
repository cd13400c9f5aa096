"""Lowering for CUDA needs no GPU. Running does, and those tests skip without one."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse
from oracles import assert_certified, curved, planted, vamos

import hyperjax as hj
from hyperjax._backend.dense import from_reflections
from hyperjax._blocks import sturm

needs_gpu = pytest.mark.skipif(jax.default_backend() != "gpu", reason="there is no GPU")

# Every custom call of the CUDA lowering, and when jaxlib's gpu/solver_kernels_ffi.cc takes a whole
# batch in one call. It loops over the batch in those of sytrd and orgqr, which must stay out.
BATCHED = {
    "cusolver_potrf_ffi": lambda count, rows, columns: True,
    "cusolver_getrf_ffi": lambda count, rows, columns: rows == columns and rows // count <= 128,
    "cusolver_geqrf_ffi": lambda count, rows, columns: max(rows, columns) // count <= 128,
    "cusolver_syevd_ffi": lambda count, rows, columns: rows <= 32,
    "cusolver_gesvdj_ffi": lambda count, rows, columns: max(rows, columns) <= 32,
    "cu_lu_pivots_to_permutation": lambda *_: True,
}


def every_kind_of_cone():
    return hj.Product(
        hj.Nonnegative(2),
        hj.SecondOrder(3),
        hj.RotatedSecondOrder(3),
        hj.PSD(3),
        hj.PSD(3),
        hj.Quadratic(np.diag([1.0, -1]), [1.0, 0]),
        hj.Hyperbolic(vamos, np.ones(8)),
        hj.ElementarySymmetric(4, 3),
        hj.Derivative(hj.PSD(3)),
        hj.Intersection(hj.Nonnegative(3), hj.Pullback(hj.SecondOrder(3), np.eye(3))),
    )


def assert_stays_on_the_device(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert targets and targets <= BATCHED.keys()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)
    return text


@pytest.mark.slow
def test_the_default_solve_lowers_for_cuda_with_every_kind_of_cone(x64):
    cone = every_kind_of_cone()
    A = cone.direction[None]
    assert_stays_on_the_device(
        lambda c: hj.solve(hj.Problem(c, cone, A, [1.0])).x, np.ones(cone.dim)
    )


@pytest.mark.slow
def test_each_method_lowers_with_the_standard_cones_and_a_quadratic(method, x64):
    assert_stays_on_the_device(
        lambda problem: hj.solve(problem, method=method).x, curved(0).problem
    )


@pytest.mark.slow
def test_a_long_projection_and_its_gradient_lower_with_nothing_square(x64):
    cone = hj.ElementarySymmetric(50_000, 5)
    text = assert_stays_on_the_device(jax.grad(lambda v: hj.project(cone, v).x[0]), np.ones(50_000))
    shapes = {tuple(map(int, s.split("x"))) for s in re.findall(r"tensor<((?:\d+x)+\d+)x", text)}
    assert max(map(np.prod, shapes)) <= 300 * cone.dim


@pytest.mark.slow
@pytest.mark.parametrize(
    ("projector", "method"),
    [("auto", "primal-dual"), ("auto", "recentered"), ("matrix-free", "auto")],
)
def test_sparse_data_and_its_gradient_lower_for_cuda(projector, method, x64):
    A = scipy.sparse.eye_array(20, 60) + scipy.sparse.eye_array(20, 60, k=7)

    def loss(c):
        problem = hj.Problem(c, hj.Nonnegative(60), A, np.ones(20))
        return hj.solve(problem, method=method, projector=projector).x[0]

    assert_stays_on_the_device(jax.grad(loss), np.ones(60))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cones", "options", "kinds"),
    [
        (
            [hj.Nonnegative(2), hj.SecondOrder(3), hj.PSD(3), hj.PSD(3), hj.HermitianPSD(2)],
            {},
            {"potrf", "syevd"},
        ),
        (
            [hj.ElementarySymmetric(60, 2), hj.Exponential(), hj.Power(0.3)],
            {"projector": "matrix-free"},
            {"getrf", "geqrf", "syevd", "gesvdj"},
        ),
    ],
    ids=["standard", "general"],
)
def test_no_custom_call_loops_over_a_batch(cones, options, kinds):
    """In float32, as most users trace it."""
    cone = hj.Product(*cones)

    def first(c):
        return hj.solve(hj.Problem(c, cone, cone.direction[None], [1.0]), **options).x[0]

    costs = np.ones((64, cone.dim), np.float32)
    text = assert_stays_on_the_device(jax.vmap(jax.grad(first)), costs)
    calls = re.findall(r"custom_call @(cusolver_(\w+)_ffi).*? : \(tensor<((?:\d+x)+)", text)
    assert {kind for _, kind, _ in calls} == kinds
    for name, _, shape in calls:
        *stack, rows, columns = map(int, shape.split("x")[:-1])
        assert np.prod(stack) == 1 or BATCHED[name](np.prod(stack), rows, columns), (name, shape)


def test_what_runs_in_place_of_the_serial_calls(x64):
    """One column is zero, and one repeats another."""
    columns = np.random.default_rng(0).standard_normal((2, 6, 4))
    columns[1, :, 1], columns[1, :, 3] = 0, columns[1, :, 2]
    Q = np.asarray(jax.jit(from_reflections)(columns))
    np.testing.assert_allclose(Q.mT @ Q, [np.eye(4)] * 2, atol=1e-14)
    np.testing.assert_allclose(Q @ Q.mT @ columns, columns, atol=1e-14)
    matrix = Q[0].T @ np.diag([-3.0, -3, -3, 2, 2, 2]) @ Q[0]
    ends = jax.jit(lambda own: (sturm._by_eigenvalues(own), sturm.enclosing_span(own)))(matrix)
    np.testing.assert_allclose(ends, [[-3, 2]] * 2, rtol=1e-3)


@needs_gpu
def test_a_gpu_certifies_a_planted_optimum():
    problem = planted(0).problem
    assert_certified(problem, hj.solve(problem))


@needs_gpu
def test_a_gpu_agrees_with_the_cpu_on_every_kind_of_cone():
    cone = every_kind_of_cone()
    point = np.random.default_rng(0).standard_normal(cone.dim)
    with jax.default_device(jax.devices("cpu")[0]):
        expected = hj.project(cone, point)
    solution = hj.project(cone, point)
    assert solution.status == hj.Status.OPTIMAL
    assert solution.objective == pytest.approx(expected.objective, abs=2e-6)
