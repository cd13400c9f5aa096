"""Checks of a user's arguments. Each error names the argument, and says how to mend it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer, namespace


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
