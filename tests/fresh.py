"""What a new process finds, and whether it has to call XLA."""

import os
import subprocess
import sys

import numpy as np
import pytest

from hyperjax._backend import kernels

SCRIPT = """
import sys, jax, numpy as np, jax.numpy as jnp, hyperjax as hj
before, seen = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *a, **k: seen.append(event))
{}
assert before.items() <= jax.config.values.items()
print(round(float(value), 4), sum(event.endswith("backend_compile_duration") for event in seen))
"""


def launch(cache_home, body, **settings):
    own = {"XDG_CACHE_HOME": str(cache_home), "HYPERJAX_NO_CACHE": ""}
    line = [sys.executable, "-c", SCRIPT.format(body)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(line, env=os.environ | own | settings, **pipes)


def outcome(process):
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0 and not err, err
    value, compilations = out.split()
    return float(value), int(compilations) > 0


def afresh(function, *arguments):
    """Its value as a new process would find it, and whether that calls XLA."""
    seen = []
    kernels._programs.clear()
    token = kernels.on_compile.set(lambda: seen.append(True))
    try:
        return pytest.approx(np.asarray(function(*arguments)), abs=1e-5), bool(seen)
    finally:
        kernels.on_compile.reset(token)
