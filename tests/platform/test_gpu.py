"""Lowering for CUDA needs no GPU. Running does, and those tests skip without one."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.sparse
from fresh import compilations
from oracles import assert_certified, curved, planted, vamos

import hyperjax as hj
from hyperjax import _solve
from hyperjax._cli import main
from hyperjax._cones.psd import sturm
from hyperjax._driver.placement import device_for_a_solve
from hyperjax._linalg.dense import from_reflections
from hyperjax._model.options import Options
from hyperjax._platform import devices
from hyperjax._platform.callback import on_the_host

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


@pytest.mark.slow
def test_only_a_cpu_cuts_a_batch_into_groups(x64, monkeypatch):
    monkeypatch.setattr("hyperjax._platform.batching.runs_on_one_device", lambda: True)
    batch = jax.jit(jax.vmap(lambda c: hj.solve(hj.Problem(c, hj.Nonnegative(30), P=np.eye(30))).x))

    def factored_at_once(platform):
        text = jax.export.export(batch, platforms=[platform])(np.ones((9000, 30))).mlir_module()
        return int(re.search(r"custom_call @\w+potrf.*? : \(tensor<(\d+)x", text)[1])

    assert factored_at_once("cuda") == 9000 > factored_at_once("cpu")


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


@pytest.fixture
def beside_a_gpu(monkeypatch):
    """JAX's default device claims to be a GPU, unless another has been named."""
    gpu, real = SimpleNamespace(platform="gpu", memory_stats=lambda: None), devices.default_device
    monkeypatch.setattr(devices, "_HAS_PLUGIN", True)
    monkeypatch.setattr(
        devices, "default_device", lambda: real() if jax.default_device.value else gpu
    )


def test_a_small_plain_call_stays_on_the_host(beside_a_gpu):
    problem = planted(0).problem
    with compilations() as seen:
        assert_certified(problem, hj.solve(problem))
        assert hj.project(hj.SecondOrder(3), [0.0, 3, 4]).x[0] == pytest.approx(2.5, abs=1e-5)
    assert not seen and not devices.on_a_cpu()


def test_a_dear_or_a_placed_problem_goes_to_the_device(beside_a_gpu):
    def is_on_the_host(problem):
        with device_for_a_solve(problem, Options(method="primal-dual")):
            return devices.on_a_cpu()

    dense = hj.Problem(np.ones(3500), hj.Nonnegative(1), G=np.ones((1, 3500)), P=np.eye(3500))
    assert not is_on_the_host(dense)
    assert is_on_the_host(small := planted(0).problem)
    small._is_placed = True
    assert not is_on_the_host(small)


def test_an_sdp_that_the_splitting_makes_cheap_stays_on_the_host(beside_a_gpu):
    """A primal–dual step would factor a dense matrix of order 10,000."""
    cone = hj.PSD(200)
    A = scipy.sparse.random_array((10_000, cone.dim), density=3 / cone.dim, rng=0)
    problem = hj.Problem(cone.direction, cone, A, A @ cone.direction)
    with device_for_a_solve(problem, Options()):
        assert devices.on_a_cpu()
    with device_for_a_solve(problem, Options(method="primal-dual")):
        assert not devices.on_a_cpu()


def test_a_factor_of_low_rank_stays_on_the_host(beside_a_gpu):
    order = 1200
    cone, diagonal = hj.PSD(order), np.flatnonzero(hj.PSD(order).direction)
    A = scipy.sparse.csr_array((np.ones(order), (np.arange(order), diagonal)), (order, cone.dim))
    ring = np.roll(np.eye(order), 1, axis=0)
    with compilations() as seen:
        solution = hj.solve(hj.Problem(hj.svec(ring + ring.T), cone, A, np.ones(order)), tol=1e-3)
    assert solution.method == "burer-monteiro" and not seen
    assert solution.objective == pytest.approx(-2 * order, rel=2e-3)


def test_the_command_leaves_the_device_to_the_solve(beside_a_gpu, monkeypatch):
    named, solve = [], _solve.device_for_a_solve

    def watched(*arguments):
        named.append(jax.default_device.value)
        return solve(*arguments)

    monkeypatch.setattr(_solve, "device_for_a_solve", watched)
    path = str(Path(__file__).parents[1] / "files" / "bounds.mps")
    assert main(["solve", path]) == main(["solve", path, "--device", "cpu"]) == 0
    assert named == [None, jax.devices("cpu")[0]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bore3d", "fffff800", "sctap1", "klein1"])
def test_the_choices_for_a_device_certify_what_those_for_the_host_do(name, data, monkeypatch):
    problem = hj.read(next(data.glob(f"netlib*/{name}.mps*")))
    expected = hj.solve(problem)
    monkeypatch.setattr("hyperjax._driver.run.on_a_cpu", lambda: False)
    solution = hj.solve(problem)
    assert solution.status == expected.status and hj.verify(problem, solution)
    assert solution.objective == pytest.approx(expected.objective, rel=2e-6)


def test_a_batch_crosses_to_the_host_once(x64):
    def scaled_sums(rows, factor):
        return on_the_host(lambda rows, factor: factor * rows.sum(axis=1), 2, rows, factor)

    batch, rows = (
        jax.jit(jax.vmap(jax.vmap(scaled_sums, (0, None)))),
        np.arange(72.0).reshape(3, 4, 2, 3),
    )
    factors = np.array([1.0, 2, 3])
    np.testing.assert_array_equal(batch(rows, factors), factors[:, None, None] * rows.sum(axis=-1))
    assert "stablehlo.while" not in batch.lower(rows, factors).as_text()


@pytest.mark.slow
def test_the_command_compares_a_device_with_the_cpu(capsys):
    assert main(["check", "--device", "cpu:1", "--cone", "psd", "--batch", "4", "--json"]) == 0
    row = json.loads(capsys.readouterr().out)["psd"]
    assert row["optimal"] == [4, 4] and row["largest_difference"] < 1e-9


@needs_gpu
def test_a_gpu_certifies_a_planted_optimum():
    problem = planted(0).problem
    with jax.default_device(jax.devices()[0]):
        assert_certified(problem, hj.solve(problem))


@needs_gpu
def test_a_gpu_agrees_with_the_cpu_on_every_kind_of_cone():
    cone = every_kind_of_cone()
    point = np.random.default_rng(0).standard_normal(cone.dim)
    with jax.default_device(jax.devices("cpu")[0]):
        expected = hj.project(cone, point)
    solution = hj.project(cone, jax.device_put(point, jax.devices()[0]))
    assert solution.status == hj.Status.OPTIMAL
    assert solution.objective == pytest.approx(expected.objective, abs=2e-6)
