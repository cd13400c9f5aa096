"""Raise an error in a forked process where JAX would hang.

JAX's threads do not survive a fork, so a child that uses them waits for ever. The child is safe if
JAX had not started before the fork, or if it runs nothing that is compiled.
"""

import os

import jax

_forked_from_jax = False


def _note_fork() -> None:
    """In a new child process, record whether JAX had started in the parent.

    The test tries to change the number of CPU devices, and then puts it back. JAX refuses such a
    change once it has started, and the attempt does not start it.
    """
    global _forked_from_jax
    option = "jax_num_cpu_devices"
    device_count = getattr(jax.config, option)
    try:
        jax.config.update(option, device_count + 2)
    except RuntimeError:
        _forked_from_jax = True
    else:
        jax.config.update(option, device_count)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_safe_process() -> None:
    """Raise if this process was forked after JAX had started. Call it before XLA runs."""
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked from one in which JAX had started, and JAX would hang here; "
            'start the workers with multiprocessing.get_context("spawn"), or use threads or '
            "jax.vmap"
        )
