import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from oracles import MIXED, changed, planted

import hyperjax as hj
from hyperjax._arrays.xp import every, highest, lowest
from hyperjax._platform import batching
from hyperjax._platform.loops import rarely

S = hj.Status


@pytest.mark.slow
def test_each_problem_of_a_batch_has_its_own_fate(x64, method):
    cases = [planted(seed) for seed in range(5)]
    c, A, b, G, h = (np.stack([getattr(k.problem, name) for k in cases]) for name in "cAbGh")
    c[1] *= -1
    G[2, 1], h[2, 1] = -G[2, 0], -h[2, 0] - 1
    A[3, 0, 0] = np.nan
    solutions = jax.vmap(lambda c, *data: hj.solve(hj.Problem(c, MIXED, *data), method=method))(
        c, A, b, G, h
    )
    expected = [S.OPTIMAL, S.UNBOUNDED, S.INFEASIBLE, S.INVALID_DATA, S.OPTIMAL]
    assert solutions.status.tolist() == expected
    assert solutions.stats.rounds[3] == 0 and np.isnan(solutions.x[3]).all()
    assert "2 OPTIMAL" in repr(solutions)
    for k in (0, 4):
        alone = hj.solve(changed(cases[k].problem), method=method)
        assert solutions.stats.rounds[k] == alone.stats.rounds
        np.testing.assert_allclose(solutions.x[k], alone.x, atol=1e-7)


@pytest.mark.slow
def test_a_batch_of_starting_points(x64):
    problem = hj.Problem([3.0, 1, 2], hj.Nonnegative(3), A=np.ones((1, 3)), b=[1.0])
    starts = np.array([[0.2, 0.3, 0.5], [0.98, 0.01, 0.01], [1.0, 0, 0], [1.0, 1, 1]])
    solutions = jax.vmap(lambda e: hj.solve(problem, e))(starts)
    assert solutions.status.tolist() == [S.OPTIMAL] * 2 + [S.INVALID_DATA] * 2
    np.testing.assert_allclose(solutions.objective[:2], 1, atol=2e-6)


@pytest.mark.slow
def test_a_batch_of_points_to_project(x64):
    """Γ₂ is the circular cone Σx ≥ ‖x‖, whose half-angle in four variables is 60°."""
    points = np.random.default_rng(0).standard_normal((12, 4))
    solutions = jax.vmap(lambda point: hj.project(hj.ElementarySymmetric(4, 2), point))(points)
    lengths = np.linalg.norm(points, axis=1)
    beyond = np.clip(np.arccos(points.sum(axis=1) / 2 / lengths) - np.pi / 3, 0, np.pi / 2)
    assert (solutions.status == S.OPTIMAL).all()
    np.testing.assert_allclose(solutions.objective, lengths * np.sin(beyond), atol=1e-6)


IN_GROUPS = """
import jax, numpy as np, hyperjax as hj
from hyperjax._platform import batching

jax.config.update("jax_enable_x64", True)
batching._GROUP_NUMBERS_PER_CORE, batching.usable_cores = 0, lambda: 1  # groups of at most eight

def least(C):
    problem = hj.Problem(hj.svec(C), hj.PSD(3), hj.svec(np.eye(3))[None], [1.0])
    solution = hj.solve(problem, tol=1e-8)
    return solution.objective, solution.status

C = np.random.default_rng(0).standard_normal((2, 19, 3, 3))
C += C.swapaxes(2, 3)
values, vectors = np.linalg.eigh(C)
C[1, 18] = np.nan
both = jax.vmap(jax.vmap(jax.value_and_grad(least, has_aux=True)))
(found, status), slopes = jax.jit(both)(C)
sound = np.isfinite(C).all(axis=(2, 3))
assert (status == np.where(sound, hj.Status.OPTIMAL, hj.Status.INVALID_DATA)).all()
np.testing.assert_allclose(found[sound], values[sound][:, 0], atol=1e-6)
first, slopes = vectors[sound][..., 0], slopes[sound]
expected = first[:, :, None] * first[:, None]
np.testing.assert_allclose((slopes + slopes.swapaxes(1, 2)) / 2, expected, atol=1e-5)

batch = jax.vmap(lambda own: least(own)[0])
assert "length=3" in str(jax.make_jaxpr(batch)(C[0]))
slopes = jax.jvp(batch, (C[0],), (C[0],))[1]  # the least eigenvalue is homogeneous
np.testing.assert_allclose(slopes, values[0, :, 0], atol=1e-5)
"""


@pytest.mark.usefixtures("cpu_only")
def test_a_batch_in_uneven_groups_keeps_its_order_and_its_derivatives():
    """Groups are for one CPU device, and this process has four."""
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=1"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    line = [sys.executable, "-c", IN_GROUPS]
    done = subprocess.run(line, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr


@pytest.mark.usefixtures("cpu_only")
def test_each_shard_goes_in_groups_and_a_batch_that_devices_may_share_does_not(monkeypatch):
    monkeypatch.setattr(batching, "_GROUP_NUMBERS_PER_CORE", 0)
    monkeypatch.setattr(batching, "usable_cores", lambda: 1)
    mesh, split = jax.sharding.Mesh(jax.devices("cpu")[:2], "batch"), jax.P("batch")
    batch = jax.vmap(lambda v: batching.in_groups(jax.numpy.sort, v))
    sharded = jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    vectors = np.random.default_rng(0).standard_normal((38, 5)).astype(np.float32)
    assert "length=" not in str(jax.make_jaxpr(batch)(vectors))
    assert ("length=3" in str(jax.make_jaxpr(sharded)(vectors))) == (jax.default_backend() == "cpu")
    np.testing.assert_array_equal(jax.jit(sharded)(vectors), np.sort(vectors))


def test_a_rare_branch_runs_only_if_a_member_needs_it():
    calls = []

    def halve_if_even(n):
        def half():
            jax.debug.callback(lambda: calls.append(1))
            return n // 2

        return rarely(n % 2 == 0, half, n)

    nested = jax.jit(jax.vmap(jax.vmap(halve_if_even)))
    assert nested(np.array([[1, 3], [5, 7]])).tolist() == [[1, 3], [5, 7]] and not calls
    assert nested(np.array([[1, 3], [6, 7]])).tolist() == [[1, 3], [3, 7]]
    jax.effects_barrier()
    assert calls and [int(halve_if_even(jax.numpy.int32(n))) for n in (3, 4)] == [3, 2]


@pytest.mark.parametrize("size", [33, 67, 256])
def test_a_halved_reduction_misses_no_entry(size):
    spikes = np.eye(size, dtype=np.float32)
    found = jax.jit(
        jax.vmap(lambda v: (highest(v), lowest(-v), every(v == 0), highest(0 / (v - 1))))
    )
    high, low, blank, spoilt = map(np.asarray, found(spikes))
    assert (high == 1).all() and (low == -1).all() and not blank.any() and np.isnan(spoilt).all()
