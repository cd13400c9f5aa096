"""JAX's threads do not survive a fork, so a forked child that uses them waits for ever."""

import os
import sys

_forked_from_jax = False


def _note_fork() -> None:
    global _forked_from_jax
    # JAX has no public way to ask whether it has started without starting it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked_from_jax = bool(getattr(bridge, "_backends", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_own_process() -> None:
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked from one in which JAX had started, and JAX would hang here; "
            'start the workers with multiprocessing.get_context("spawn"), or use threads or '
            "jax.vmap"
        )
