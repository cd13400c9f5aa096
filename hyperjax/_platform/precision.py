"""Whether JAX is tracing a call, and the precision that follows from that.

A *plain call*, which JAX is not tracing, runs in float64 whatever JAX's setting. A trace has its
caller's dtype. Neither may multiply matrices in TF32, a GPU's format with about three digits.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from hyperjax._arrays import xp
from hyperjax._arrays.trees import has_tracer, to_host
from hyperjax._platform.unpooled import unpooled

_Function = TypeVar("_Function", bound=Callable[..., Any])


def is_traced(tree: Any = None) -> bool:
    """Return whether a computation on `tree` would be traced. Under `jit` even one on constants is.

    To detect `jit`, this runs one operation on a constant and sees whether a tracer comes out. That
    would start JAX, so it is skipped outside every transformation, where the answer is known.
    """
    trace_state = get_opaque_trace_state()
    with jax.core.eval_context():
        is_transformed = trace_state != get_opaque_trace_state()
    return has_tracer(tree) or (is_transformed and xp.traced(jax.device_put(np.False_)))


@contextlib.contextmanager
def full_precision(traced: bool) -> Iterator[None]:
    """Forbid TF32 products, and switch float64 on unless a caller's trace has fixed the dtype."""
    float64 = contextlib.nullcontext() if traced else jax.enable_x64(True)
    with float64, jax.default_matmul_precision("highest"):
        yield


def without_tf32(rule: _Function) -> _Function:
    """Forbid TF32 in a derivative's rule, which JAX traces after `full_precision` has ended."""
    return full_precision(traced=True)(rule)


@contextlib.contextmanager
def concretely() -> Iterator[None]:
    """Compute on concrete data at once and in float64, even in the middle of a caller's trace."""
    with jax.core.eval_context(), full_precision(traced=False):
        yield


def precise(function: _Function) -> _Function:
    """Run a public function in float64 and return NumPy, when it is not being traced.

    In a trace it keeps the caller's dtype, and only its concrete results are copied to NumPy.
    """

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        with full_precision(is_traced((args, kwargs))):
            return to_host(unpooled(function)(*args, **kwargs))

    return cast(_Function, wrapper)
