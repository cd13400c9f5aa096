"""JAX's threads do not survive a fork, so a forked child that uses them waits for ever."""

import os

import jax

_forked_from_jax = False


def _note_fork() -> None:
    """JAX refuses another number of devices once it has started, and asking does not start it."""
    global _forked_from_jax
    option = "jax_num_cpu_devices"
    devices = getattr(jax.config, option)
    try:
        jax.config.update(option, devices + 2)
    except RuntimeError:
        _forked_from_jax = True
    else:
        jax.config.update(option, devices)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_own_process() -> None:
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked from one in which JAX had started, and JAX would hang here; "
            'start the workers with multiprocessing.get_context("spawn"), or use threads or '
            "jax.vmap"
        )
