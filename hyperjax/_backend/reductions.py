"""Reductions of a short vector that compile to one kernel, together with what they reduce.

On a CPU, XLA reduces more than 32 entries in stages, by three kernels. Under a caller's `jit` that
cannot be switched off. So the vector's halves, which may overlap, are first combined entrywise.
"""

from typing import Any

import jax
import numpy as np

_AT_ONCE, _SHORT = 32, 256
_OPERATIONS = {"max": jax.lax.max, "min": jax.lax.min}


def halved(array: Any, reduction: str) -> Any:
    """What has the same "max" or "min" along its last axis. For a "sum" it stays as it is."""
    wanted = isinstance(array, jax.core.Tracer) and array.ndim and reduction in _OPERATIONS
    while wanted and _AT_ONCE < array.shape[-1] <= _SHORT:
        half = (array.shape[-1] + 1) // 2
        array = _OPERATIONS[reduction](array[..., :half], array[..., -half:])
    return array


def highest(array: Any, floor: float = -np.inf) -> Any:
    return halved(array, "max").max(initial=floor)


def lowest(array: Any) -> Any:
    return halved(array, "min").min(initial=np.inf)


def every(flags: Any) -> Any:
    return halved(flags, "min").all()
