"""XLA's own GPU compiler, which needs no card. It compiles for an H100, and runs nothing."""

import importlib.util

import pytest
from fresh import printed

from hyperjax._cli.check import CONES

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not importlib.util.find_spec("jax_cuda13_plugin"),
        reason="it needs jax-cuda13-plugin and jax-cuda13-pjrt of JAX's version, and "
        "nvidia-cuda-nvcc",
    ),
]

# It prints the callbacks, and the loops and branches at which the device waits for the host.
SCRIPT = """
import jax, numpy as np, hyperjax as hj
from jax.experimental import topologies
from hyperjax._cli.check import CONES, batch_of
jax.config.update("jax_enable_x64", True)
limits = dict(
    threads_per_warp=32, threads_per_block_limit=2**10, threads_per_core_limit=2**11,
    block_dim_limit_x=2**31 - 1, block_dim_limit_y=2**16 - 1, block_dim_limit_z=2**16 - 1,
    registers_per_block_limit=2**16, registers_per_core_limit=2**16,
    shared_memory_per_block=48 * 2**10, shared_memory_per_block_optin=227 * 2**10,
    shared_memory_per_core=228 * 2**10, l2_cache_size=50 * 2**20, device_memory_size=79 * 2**30,
    core_count=132, fpus_per_core=128, clock_rate_ghz=1.98, memory_bandwidth=335 * 10**10,
)
card = " ".join(f"{name}: {value}" for name, value in limits.items())
card = "gpu_device_info { %s cuda_compute_capability { major: 9 } } " % card
card += 'platform_name: "CUDA" dnn_version_info { major: 9 } device_description_str: "H100"'
device = topologies.get_topology_desc(platform="cuda", target_config=card, topology="1x1x1")
place = jax.sharding.SingleDeviceSharding(device.devices[0])
WORK
text = function.lower(jax.ShapeDtypeStruct((256, dim), float, sharding=place)).compile().as_text()
loops = [line for line in text.splitlines() if " while(" in line and "known_trip_count" not in line]
print(text.count("callback\\""), len(loops) + text.count(" conditional("))
"""


def compiled(work):
    settings = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": "--xla_gpu_autotune_level=0"}
    return tuple(map(int, printed(SCRIPT.replace("WORK", work), **settings)))


@pytest.mark.parametrize("name", CONES)
def test_a_batch_and_its_gradient_compile(name):
    callbacks, waits = compiled(
        f"cone = CONES[{name!r}](); function, dim = batch_of(cone), cone.dim"
    )
    assert callbacks == 0 < waits


def test_the_loop_of_an_lp_waits_for_the_host_in_three_places():
    """At each step, at each attempt to factor, and at each refinement."""
    work = """
A, dim = np.random.default_rng(0).normal(size=(5, 20)), 20
function = jax.jit(jax.vmap(lambda c: hj.solve(hj.Problem(c, hj.Nonnegative(dim), A, A[:, 0])).x))
"""
    assert compiled(work) == (0, 3)
