import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from oracles import in_long_cone

import hyperjax as hj

POINTS = np.random.default_rng(0).standard_normal((8, 3))
COLLECTIVES = r"all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axis_type", "method"),
    [
        (AxisType.Auto, "auto"),
        (AxisType.Explicit, "primal-dual"),
        (AxisType.Explicit, "recentered"),
    ],
)
def test_a_sharded_batch_gives_the_right_answers(axis_type, method, x64):
    project = jax.vmap(lambda point: hj.project(hj.PSD(2), point, method=method))
    mesh = jax.make_mesh((4,), ("batch",), (axis_type,), devices=jax.devices("cpu")[:4])
    split = PartitionSpec("batch")
    points = jax.device_put(POINTS, NamedSharding(mesh, split))
    sharded = jax.shard_map(project, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    compiled = jax.jit(sharded).lower(points).compile()
    assert not re.search(COLLECTIVES, compiled.as_text())
    solutions = compiled(points)
    assert [shard.data.shape for shard in solutions.x.addressable_shards] == [(2, 3)] * 4
    assert (np.asarray(solutions.status) == hj.Status.OPTIMAL).all()
    values, vectors = np.linalg.eigh(hj.smat(POINTS))
    nearest = vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2)
    np.testing.assert_allclose(solutions.x, hj.svec(nearest), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_one_large_problem_is_solved_where_its_shards_lie(axis_type, x64):
    n, k = 2**15, 4
    mesh = jax.make_mesh((4,), ("entries",), (axis_type,), devices=jax.devices("cpu")[:4])
    cone, random = hj.ElementarySymmetric(n, k), np.random.default_rng(0)
    vector, rows = np.sort(random.standard_normal(n)), np.ones((2, n))
    rows[1] = random.standard_normal(n)

    def solve(vector, rows):
        if axis_type == AxisType.Auto:
            return hj.project(cone, vector)
        return hj.solve(hj.Problem(vector, cone, rows, [1.0, 0.0]))

    shardings = (NamedSharding(mesh, PartitionSpec(*s)) for s in (["entries"], [None, "entries"]))
    data = jax.device_put((vector, rows), tuple(shardings))
    compiled = jax.jit(solve).lower(*data).compile()
    for shape, name in re.findall(
        r'\[([\d,]+)\]\S* all-gather.*op_name="(.*?)"', compiled.as_text()
    ):
        takes_over = "hand_over" in name  # the primal–dual method, unused here
        assert takes_over or np.prod(list(map(int, shape.split(",")))) < n / 4, name
    solution = compiled(*data)
    assert solution.method == "recentered"
    for part in (solution.x, solution.z):
        assert [shard.data.shape for shard in part.addressable_shards] == [(n // 4,)] * 4
    assert solution.status == hj.Status.OPTIMAL and in_long_cone(np.array(solution.x), k)
    assert solution.objective == pytest.approx(solve(vector, rows).objective, rel=2e-6)


def test_no_empty_constant_enters_a_shard_on_the_release_that_crashes_on_one(x64, monkeypatch):
    monkeypatch.setattr("hyperjax._platform.releases.empty_constants_crash", lambda: True)
    project = jax.vmap(lambda cost: hj.solve(hj.Problem(cost, hj.Nonnegative(3))).x)
    mesh, split = jax.sharding.Mesh(jax.devices("cpu")[:4], ("batch",)), PartitionSpec("batch")
    sharded = jax.shard_map(project, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    constants = jax.make_jaxpr(sharded)(POINTS).consts
    assert all(constant.size for constant in constants)


WORKER = """
import sys
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
import hyperjax as hj

address, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address,
                           cluster_detection_method="deactivate")
mesh, split = Mesh(jax.devices(), ("batch",)), PartitionSpec("batch")
mine = np.random.default_rng(rank).standard_normal((3, 4))
points = jax.make_array_from_process_local_data(NamedSharding(mesh, split), mine)
project = jax.vmap(lambda point: hj.project(hj.Nonnegative(4), point, tol=1e-9).x)
mapped = jax.shard_map(project, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
x = jax.jit(mapped)(points)
(shard,) = x.addressable_shards
assert x.shape == (6, 4) and shard.data.shape == (3, 4)
np.testing.assert_allclose(shard.data, np.maximum(mine, 0), atol=1e-6)
print("agreed")
"""


@pytest.mark.slow
def test_two_processes_over_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["XLA_FLAGS"] += " --xla_force_host_platform_device_count=1"
    environment["JAX_PLATFORMS"] = "cpu"
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, address, str(rank)],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        for worker in workers:
            output = worker.communicate(timeout=300)[0]
            assert worker.returncode == 0 and "agreed" in output, output
    finally:
        for worker in workers:
            worker.kill()
