"""Set-up for every test, the docstrings' included. It runs before JAX starts."""

import importlib.metadata
import importlib.util
import os

# XLA aborts on a flag that it does not know, and later releases have dropped this one.
has_old_emitters = importlib.metadata.version("jaxlib").startswith("0.10.")
# jaxlib 0.11.2 compiles an illegal memory access for a GPU, if it is told not to optimise.
has_accelerator = importlib.util.find_spec("jax_plugins") is not None

# Tests are small, so their time is compilation. Four devices serve the sharding tests.
os.environ["XLA_FLAGS"] = " ".join(
    [
        "--xla_force_host_platform_device_count=4",
        "" if has_accelerator else "--xla_backend_optimization_level=0",
        "--xla_cpu_use_fusion_emitters=false" if has_old_emitters else "",
        os.environ.get("XLA_FLAGS", ""),
    ]
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
