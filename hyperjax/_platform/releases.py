"""The releases of jaxlib that have faults."""

import re
import warnings

import jaxlib


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:3]))


def lapack_can_deadlock(version: str = jaxlib.__version__) -> bool:
    """Whether a batched LAPACK call hands its work to XLA's pool, and waits in one of its threads.

    When every thread waits so, none is left for the work.
    """
    return _numbers(version) < (0, 11, 1)


def empty_constants_crash(version: str = jaxlib.__version__) -> bool:
    """Whether XLA's partitioner crashes on a `shard_map` that closes over an empty array."""
    return _numbers(version) == (0, 11, 2)


def warn_if_it_miscompiles(version: str = jaxlib.__version__) -> None:
    if _numbers(version) == (0, 10, 2):
        warnings.warn(
            "jaxlib 0.10.2 miscompiles a product followed by a sum under vmap, so answers may be "
            'wrong; run: pip install "jax!=0.10.2" "jaxlib!=0.10.2", or for an NVIDIA GPU: '
            'pip install "hyperjax[cuda]"',
            RuntimeWarning,
            stacklevel=2,
        )
