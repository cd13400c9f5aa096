"""The faults of some releases of jaxlib do not reach a user."""

import contextlib
import math
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import linalg
from jax.sharding import AxisType, NamedSharding
from packaging.requirements import Requirement

import hyperjax as hj
from hyperjax._platform import kernels, releases
from hyperjax._platform.devices import usable_cores
from hyperjax._platform.unpooled import unpooled

affected = pytest.mark.skipif(not releases.lapack_can_deadlock(), reason="this jaxlib has no pool")
RANDOM = np.random.default_rng(0)

# jaxlib 0.10.1 counts a routine's operations as this multiple of m·n·min(m, n), for real and for
# complex matrices. Those of QR are for square ones.
WEIGHTS = {
    "potrf": (1 / 3, 1), "getrf": (1, 3), "syevd": (5, 0), "heevd": (0, 12), "geev": (10, 1),
    "gees": (5, 15), "gehrd": (2, 6), "sytrd": (4 / 3, 0), "hetrd": (0, 4), "gesdd": (10, 10),
    "gesvd": (10, 30), "geqrf": (4 / 3, 0), "geqp3": (4 / 3, 0), "orgqr": (4 / 3, 0),
    "ungqr": (0, 4), "ormqr": (2, 0), "unmqr": (0, 6),
}  # fmt: skip


def lapack_calls(text):
    """For each call in a lowered program, its routine and whether jaxlib gives it to the pool."""
    calls = []
    for kind, routine, types in re.findall(r"@lapack_(\w)(\w+?)_ffi.* : \((.*?)\) ->", text):
        shapes = [[*map(int, s.split("x")[:-1])] for s in re.findall(r"tensor<([\dx]*)", types)]
        *batch, m, n = shapes[-1 if routine in ("trsm", "gtsv") else 0]
        is_complex = kind in "cz"
        if routine in WEIGHTS:
            each = (WEIGHTS[routine][is_complex] or 4) * m * n * min(m, n)
        else:
            each = (1 + 2 * is_complex) * m * n * {"trsm": shapes[0][-1], "gtsv": 5}[routine]
        calls.append((routine, math.prod(batch) > max(200_000 // each, 1)))
    assert len(calls) == text.count("@lapack_") > 0
    return calls


def pooled(function, *arguments):
    text = jax.jit(function).lower(*arguments).as_text()
    return [routine for routine, large in lapack_calls(text) if large]


def definite(*shape):
    factor = RANDOM.standard_normal((*shape, shape[-1]))
    return factor @ factor.swapaxes(-1, -2) / shape[-1] + np.eye(shape[-1])


ROUTINES = {
    "cholesky": linalg.cholesky,
    "lu": linalg.lu,
    "eigh": linalg.eigh,
    "eig": linalg.eig,
    "schur": linalg.schur,
    "hessenberg": linalg.hessenberg,
    "tridiagonal": linalg.tridiagonal,
    "svd": lambda a: linalg.svd(a[..., :9]),
    "qr": linalg.qr,
    "raw qr": lambda a: jnp.linalg.qr(a, mode="raw"),
    "qr_multiply": lambda a: jax.scipy.linalg.qr_multiply(a, a, pivoting=True),
    "householder_product": lambda a: linalg.householder_product(a, a[..., 0]),
    "left solve": lambda a: linalg.triangular_solve(a, a[..., :5], left_side=True),
    "right solve": lambda a: linalg.triangular_solve(a, a[..., :5, :]),
    "tridiagonal_solve": lambda a: linalg.tridiagonal_solve(a[..., 0], 9 + a[..., 1], a[..., 2], a),
}


@affected
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", ROUTINES)
def test_each_routine_stays_out_of_the_pool_and_gives_the_same(name, dtype, x64):
    function, matrices = ROUTINES[name], definite(7, 53, 12).astype(dtype)
    assert pooled(function, matrices) and not pooled(unpooled(function), matrices)
    ours, theirs = (jax.tree.leaves(jax.jit(f)(matrices)) for f in (unpooled(function), function))
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-10, strict=True)


def barrier(matrix):
    return jnp.linalg.slogdet(matrix)[1] + jnp.log(jnp.diag(jnp.linalg.cholesky(matrix))).sum()


def in_a_scan(f):
    return lambda a: jax.lax.scan(lambda t, k: (t + f(k * a), None), 0.0, jnp.arange(1.0, 3))[0]


TRANSFORMS = {
    "none": lambda f: f,
    "jit": jax.jit,
    "grad": jax.grad,
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "third derivative": lambda f: lambda a: jax.jvp(
        lambda b: jax.jvp(jax.grad(f), (b,), (a,))[1], (a,), (a,)
    )[1],
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f)),
    "scan": lambda f: jax.grad(in_a_scan(f)),
    "cond": lambda f: jax.grad(lambda a: jax.lax.cond(a[0, 0] > 2, f, jnp.sum, a)),
}  # fmt: skip


@affected
@pytest.mark.parametrize("name", TRANSFORMS)
def test_the_calls_that_a_transformation_makes_stay_out_too(name, x64):
    matrices, transform = definite(400, 12), TRANSFORMS[name]
    ours, theirs = (jax.vmap(transform(f)) for f in (unpooled(barrier), barrier))
    assert pooled(theirs, matrices) and not pooled(ours, matrices)
    np.testing.assert_allclose(jax.jit(ours)(matrices), jax.jit(theirs)(matrices), atol=1e-10)


@affected
def test_each_pass_of_a_derivative_may_be_a_program_of_its_own(x64):
    matrices, weights = definite(400, 12), np.ones(400)
    for function, expected in ((barrier, True), (unpooled(barrier), False)):

        def forward(a, function=function):
            return jax.vjp(jax.vmap(jax.jit(function)), a)[1]

        pull = jax.jit(forward)(matrices)
        assert bool(pooled(forward, matrices)) == expected
        assert bool(pooled(lambda pull, w: pull(w), pull, weights)) == expected
        np.testing.assert_allclose(pull(weights)[0], 1.5 * np.linalg.inv(matrices), atol=1e-10)


@affected
def test_the_rest_of_a_program_is_left_alone():
    inner = unpooled(jnp.linalg.cholesky)
    outer = unpooled(lambda a: jnp.linalg.cholesky(inner(a)))

    def program(a):
        return jnp.linalg.cholesky(outer(jnp.linalg.cholesky(a)))

    text = jax.jit(program).lower(definite(400, 12)).as_text()
    assert sorted(lapack_calls(text)) == [("potrf", False), ("potrf", True)]
    compiled = jax.jit(program).lower(definite(400, 12)).compile().as_text()
    assert len(re.findall(r"\[400,12,12\].*custom_call_target=.lapack", compiled)) == 2
    assert len(re.findall(r"\[200,12,12\].*custom_call_target=.lapack", compiled)) == 2


@pytest.mark.parametrize(("platform", "count"), [("cuda", 400), ("cpu", 4)])
def test_a_gpu_and_a_small_batch_get_no_loop(platform, count):
    export = jax.export.export(jax.jit(unpooled(linalg.cholesky)), platforms=[platform])
    text = export(definite(count, 12)).mlir_module()
    assert "potrf" in text and "stablehlo.while" not in text


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit, AxisType.Manual])
@pytest.mark.parametrize("setting", [jax.set_mesh, contextlib.nullcontext])
def test_a_sharded_batch_is_factored(axis_type, setting, x64):
    matrices, function = definite(1600, 12), jax.vmap(unpooled(jnp.linalg.cholesky))
    kind = AxisType.Auto if axis_type == AxisType.Manual else axis_type
    mesh, split = jax.make_mesh((4,), ("i",), (kind,), devices=jax.devices("cpu")[:4]), jax.P("i")
    if axis_type == AxisType.Manual:
        function = jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split)
    with setting(mesh):
        sharded = jax.device_put(matrices, NamedSharding(mesh, split))
        assert not (releases.lapack_can_deadlock() and pooled(function, sharded))
        found = jax.jit(function)(sharded)
    np.testing.assert_allclose(found, np.linalg.cholesky(matrices), atol=1e-12)


MANY_AT_ONCE = """
import jax, numpy as np
from hyperjax._platform.unpooled import unpooled

def total(stacks):
    def step(_, t):
        solve = jax.lax.linalg.triangular_solve
        return sum(solve(a + 0 * t, a).sum() for a in stacks)
    return jax.lax.fori_loop(0, 200, step, 0.0)

print(jax.jit(unpooled(total))([np.tile(k * np.eye(32), (16, 1, 1)) for k in range(1, 17)]))
"""


@pytest.mark.slow
def test_sixteen_calls_at_once_come_to_an_end():
    """On two cores and jaxlib 0.10.1 this hangs without `unpooled`."""
    command = [sys.executable, "-c", MANY_AT_ONCE]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    assert float(run.stdout) == 16 * 16 * 32


class ByFactors(hj.Cone):
    """The PSD cone, as a user might write it."""

    def __init__(self, order):
        self.direction = np.asarray(hj.svec(np.eye(order)))
        self.degree, self.dim = order, self.direction.size

    def log_polynomial(self, x):
        sign, magnitude = jnp.linalg.slogdet(hj.smat(x))
        return magnitude + jnp.log(sign + 0j)


ORDERS = (16, 17, 30, 30, 31)


def least_eigenvalue_of_unlike_blocks():
    """A function of packed matrices, end to end: the largest t that all of them exceed."""
    black_box = hj.Hyperbolic(lambda x: jnp.linalg.det(hj.smat(x)), hj.svec(np.eye(ORDERS[0])))
    cone = hj.Product(black_box, ByFactors(ORDERS[1]), *map(hj.PSD, ORDERS[2:]))
    return lambda h: hj.solve(hj.Problem([-1.0], cone, G=cone.direction[:, None], h=h))


@pytest.fixture
def texts(monkeypatch):
    """Those of the programs that plain calls compile."""
    texts, compile_ = [], jax.stages.Lowered.compile

    def recording(lowered, *args, **kwargs):
        texts.append(lowered.as_text())
        return compile_(lowered, *args, **kwargs)

    monkeypatch.setattr(jax.stages.Lowered, "compile", recording)
    return texts


@pytest.mark.slow
def test_a_plain_call_with_unlike_blocks(texts):
    matrices = [definite(order) - 2 * np.eye(order) for order in ORDERS]
    solution = least_eigenvalue_of_unlike_blocks()(np.concatenate([*map(hj.svec, matrices)]))
    assert solution.status == hj.Status.OPTIMAL
    least = min(np.linalg.eigvalsh(matrix)[0] for matrix in matrices)
    assert -solution.objective == pytest.approx(least, abs=1e-5)
    if releases.lapack_can_deadlock():
        assert not any(large for _, large in lapack_calls("\n".join(texts)))


@affected
@pytest.mark.slow
def test_a_batch_of_derivatives_with_unlike_blocks(x64):
    solve = least_eigenvalue_of_unlike_blocks()
    data = np.concatenate([hj.svec(definite(100, order)) for order in ORDERS], axis=1)
    assert not pooled(jax.vmap(jax.grad(lambda h: solve(h).x[0])), data)


@affected
def test_a_kernel_is_covered_in_a_plain_call_and_in_a_trace(texts):
    matrices = definite(400, 12).astype(np.float32)
    assert not pooled(lambda a: kernels.call(linalg.cholesky, a), matrices)
    found = kernels.call(linalg.cholesky, matrices)
    assert lapack_calls("\n".join(texts)) == [("potrf", False)]
    np.testing.assert_allclose(found, np.linalg.cholesky(matrices), atol=1e-5)


@affected
@pytest.mark.parametrize(
    "name", ["eigenvalues", "smooth_min", pytest.param("project", marks=pytest.mark.slow)]
)
def test_what_runs_outside_the_kernels_is_covered(name, x64):
    cone = hj.Derivative(hj.PSD(12))
    function = {
        "eigenvalues": cone.eigenvalues,
        "smooth_min": jax.grad(lambda x: hj.smooth_min(cone, x, 0.1)),
        "project": lambda x: hj.project(hj.PSD(12), x).x,
    }[name]
    assert not pooled(jax.vmap(function), hj.svec(definite(400, 12)))


def test_the_releases_that_can_deadlock():
    versions = ["0.10.0", "0.10.1", "0.11.0", "0.11.1", "0.12.0.1", "0.13.0.dev20270101"]
    assert [*filter(releases.lapack_can_deadlock, versions)] == versions[:3]


def test_a_product_and_a_sum_under_vmap(x64):
    """jaxlib 0.10.2 gets this wrong."""
    M = np.array([[1.0, 0.5, 0], [0, 1, 0.5], [0.5, 0, 1]])
    cone = hj.Hyperbolic(lambda x: x[0] ** 2 - jnp.sum((M @ x[1:]) ** 2), np.eye(4)[0])
    X = RANDOM.standard_normal((20_000, 4))
    expected = X[:, 0] ** 2 - ((X[:, 1:] @ M.T) ** 2).sum(1)
    np.testing.assert_allclose(jax.jit(jax.vmap(cone.polynomial))(X), expected, atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_the_release_that_miscompiles_is_excluded_and_warned_of():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    wanted = map(Requirement, project["dependencies"] + project["optional-dependencies"]["cuda"])
    ranges = [each.specifier for each in wanted if each.name in ("jax", "jaxlib")]
    assert [("0.10.1" in each, "0.10.2" in each) for each in ranges] == [(True, False)] * 3
    releases.warn_if_it_miscompiles("0.10.1")
    with pytest.warns(RuntimeWarning, match='pip install .*"jaxlib!=0.10.2"'):
        releases.warn_if_it_miscompiles("0.10.2")


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="the system has no affinity")
def test_only_the_cores_that_we_may_use_count():
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {min(allowed)})
        assert usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)
    assert usable_cores() == len(allowed)
