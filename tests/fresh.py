"""What a new process finds, and how often XLA is called."""

import contextlib
import os
import subprocess
import sys

import jax


@contextlib.contextmanager
def compilations():
    """A list that grows by one for each program that XLA compiles within the block."""
    seen = []

    def listen(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def printed(script, **settings):
    """What a new process prints, without the flags that the tests give to XLA."""
    environment = os.environ | {"XLA_FLAGS": ""} | settings
    line = [sys.executable, "-c", script]
    done = subprocess.run(line, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()
