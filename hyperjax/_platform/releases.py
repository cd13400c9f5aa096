"""Which releases of jaxlib have faults that hyperjax must avoid or warn of.

Each workaround asks its function here, so it can go once no supported release has the fault.
"""

import re
import warnings

import jaxlib


def _version_numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:3]))


def lapack_can_deadlock(version: str = jaxlib.__version__) -> bool:
    """Return whether batched LAPACK calls can deadlock on a CPU, which `unpooled.py` prevents.

    Such a call hands its work to XLA's pool of threads, and waits in one of those threads. When
    every thread waits so, none is left for the work.
    """
    return _version_numbers(version) < (0, 11, 1)


def empty_constants_crash(version: str = jaxlib.__version__) -> bool:
    """Return whether XLA's partitioner crashes on a `shard_map` that closes over an empty array."""
    return _version_numbers(version) == (0, 11, 2)


def warn_if_it_miscompiles(version: str = jaxlib.__version__) -> None:
    """Warn of a release that may give wrong answers. Importing hyperjax calls this."""
    if _version_numbers(version) == (0, 10, 2):
        warnings.warn(
            "jaxlib 0.10.2 miscompiles a product followed by a sum under vmap, so answers may be "
            'wrong; run: pip install "jax!=0.10.2" "jaxlib!=0.10.2", or for an NVIDIA GPU: '
            'pip install "hyperjax[cuda]"',
            RuntimeWarning,
            stacklevel=2,
        )
