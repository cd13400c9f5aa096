"""Where arrays live and in what precision: NumPy float64 in a plain call, JAX in a trace."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from hyperjax._backend import xp
from hyperjax._backend.unpooled import unpooled

# A NumPy array, a JAX array or a tracer. Most code here serves all three.
Array: TypeAlias = Any

_Class = TypeVar("_Class", bound=type)
_Function = TypeVar("_Function", bound=Callable[..., Any])


def static(**options: Any) -> Any:
    """Mark a field of a `record` as part of the program's structure rather than its data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: _Class) -> _Class:
    """Make `cls` a frozen dataclass and a pytree."""
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    return cls


def has_tracer(tree: Any) -> bool:
    return xp.traced(*jax.tree.leaves(tree))


def is_traced(tree: Any = None) -> bool:
    """Whether a computation on `tree` would be traced; under `jit` even one on constants is.

    Outside any transformation that is known without starting JAX.
    """
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        outside = state == get_opaque_trace_state()
    return has_tracer(tree) or not outside and xp.traced(jax.device_put(np.False_))


def ones_like(array: Array) -> Array:
    """In NumPy even if `array` is traced, so that a product with a known matrix is known."""
    return np.ones(array.shape, array.dtype)


def namespace(*trees: Any) -> Any:
    """NumPy for concrete data, which keeps float64 and compiles nothing; else `jax.numpy`."""
    for tree in trees:
        if type(tree) is not np.ndarray and has_tracer(tree):
            return jnp
    return np


def all_finite(tree: Any) -> Array:
    floats = (leaf for leaf in jax.tree.leaves(tree) if leaf.dtype.kind == "f")
    return xp.all_of(*(xp.every(xp.isfinite(leaf)) for leaf in floats))


def real_array(value: Any, name: str, copied: bool = True) -> Array:
    """`value` as a float array. Unless it is traced, that is NumPy's float64."""
    try:
        array = namespace(value).asarray(value)
        if array.dtype.kind != "c":
            return array.astype(float, copy=copied and not xp.traced(array))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of real numbers, not this {type(value).__name__}: {error}"
        ) from None
    raise TypeError(f"{name} is complex; pass real numbers, with real and imaginary parts apart")


def real_vector(
    value: Any, name: str, size: int | None = None, reason: str = "", copied: bool = True
) -> Array:
    """`real_array` for one dimension. `reason` tells the user where `size` comes from."""
    vector = real_array(value, name, copied)
    if vector.ndim == 0 and size == 1:
        return vector.reshape(1)
    if vector.ndim != 1:
        square = vector.ndim == 2 and vector.shape[0] == vector.shape[1] > 1
        cure = "pack a symmetric matrix with hyperjax.svec" if square else "flatten it with ravel()"
        raise ValueError(
            f"{name} must be a vector, but has shape {vector.shape}; {cure}, "
            "or use jax.vmap for a batch"
        )
    if size is not None and vector.size != size:
        raise ValueError(f"{name} has {vector.size} entries but needs {size}{reason}")
    return vector


def require_finite(array: Array, name: str) -> None:
    """Refuse NaN and infinity. Traced values cannot be seen, and pass."""
    if has_tracer(array) or np.isfinite(array).all():
        return
    where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
    raise ValueError(
        f"{name}[{', '.join(map(str, where))}] is {np.atleast_1d(array)[tuple(where)]}; "
        f"every entry of {name} must be a finite number"
    )


def spoilt_unless(is_valid: Array, array: Array) -> Array:
    """What a trace does where a plain call would raise: NaN, which ends as INVALID_DATA."""
    return xp.where(is_valid, array, np.nan)


def require_choice(value: Any, name: str, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


@contextlib.contextmanager
def full_precision(traced: bool) -> Iterator[None]:
    """Forbid TF32 products, and switch float64 on unless a caller's trace has fixed the dtype."""
    wide = contextlib.nullcontext() if traced else jax.enable_x64(True)
    with wide, jax.default_matmul_precision("highest"):
        yield


def without_tf32(rule: _Function) -> _Function:
    """For a derivative's rule, which is traced after the call's own context has ended."""
    return full_precision(traced=True)(rule)


@contextlib.contextmanager
def concretely() -> Iterator[None]:
    """Compute on concrete data at once and in float64, even in the middle of a caller's trace."""
    with jax.core.eval_context(), full_precision(traced=False):
        yield


def to_host(tree: Any) -> Any:
    """Concrete arrays as NumPy, where float64 survives even if x64 is off. Tracers stay."""
    return jax.tree.map(lambda leaf: leaf if xp.traced(leaf) else np.array(leaf)[()], tree)


def precise(function: _Function) -> _Function:
    """Run a public function in float64 and return NumPy, when it is not being traced."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        with full_precision(is_traced((args, kwargs))):
            return to_host(unpooled(function)(*args, **kwargs))

    return cast(_Function, wrapper)
