"""Compiling as a user's process does, without the flags that the other tests give to XLA."""

import pytest
from fresh import printed

from hyperjax._platform import kernels

SOLVE = """
import jax, jax.numpy as jnp, numpy as np, hyperjax as hj
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
cone = hj.Hyperbolic(lambda x: jnp.linalg.det(hj.smat(x)), hj.svec(np.eye(4)))
problem = hj.Problem(hj.svec(np.eye(4) + np.ones((4, 4))), cone, [cone.direction], [1.0])
print(f"{hj.solve(problem).objective:.4f}", sum(event.endswith("cache_misses") for event in events))
"""


def test_xla_takes_the_options_of_every_effort():
    script = """
import jax, jax.numpy as jnp, numpy as np
from hyperjax._platform import kernels
for effort in (kernels.ONCE, kernels.SMALL, kernels.LONG):
    print(kernels.call(lambda x: jnp.sum(x * x), np.arange(100, dtype="float32"), effort=effort))
print(*kernels._lacking - {"xla_cpu_use_fusion_emitters"})
"""
    assert printed(script) == ["328350.0"] * 3


@pytest.mark.usefixtures("cpu_only")
def test_an_option_that_xla_lacks_is_skipped(monkeypatch):
    class Lowered:
        def compile(self, options):
            if "xla_cpu_use_fusion_emitters" in options:
                raise RuntimeError("No such compile option: 'xla_cpu_use_fusion_emitters'")
            return options

    device = kernels.default_device()  # before XLA could read other flags
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(kernels, "_lacking", set())
    options = kernels._compile(Lowered(), kernels.ONCE, device)
    assert options["xla_backend_optimization_level"] == 0
    assert "xla_cpu_use_fusion_emitters" not in options


@pytest.mark.slow
def test_a_solve_with_our_options_is_right_and_jaxs_own_cache_keeps_it(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "HYPERJAX_NO_CACHE": "1",
    }
    first, second = (printed(SOLVE, **settings) for _ in range(2))
    assert first[0] == "1.0000" and first[1] != "0" and second == ["1.0000", "0"]


def test_the_import_makes_nothing_compile_again():
    """JAX 0.12 empties its own caches when `jax.extend` is first imported, by anyone."""
    script = """
import jax, jax.extend
traces = []
double = jax.jit(lambda x: traces.append(True) or 2 * x)
double(1.0)
import hyperjax
double(1.0)
print(len(traces))
"""
    assert printed(script) == ["1"]
