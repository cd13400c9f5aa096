"""Checks of a user's arguments. Each error names the argument, and says how to mend it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Vector, has_tracer, namespace


def real_array(value: Any, name: str, copied: bool = True) -> Array:
    """Convert `value` to a float array, which is NumPy's float64 unless it is traced.

    `name` is the argument's, for an error. Without `copied`, the result may share its memory.
    """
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
) -> Vector:
    """Convert as `real_array` does, and require a vector, with `size` entries if that is given.

    `reason` ends the error about a wrong size, and tells the user where `size` comes from.
    """
    vector = real_array(value, name, copied)
    if vector.ndim == 0 and size == 1:
        return vector.reshape(1)
    if vector.ndim != 1:
        if vector.ndim == 2 and vector.shape[0] == vector.shape[1] > 1:
            cure = "pack a symmetric matrix with hyperjax.svec"
        else:
            cure = "flatten it with ravel()"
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
    entries = np.atleast_1d(array)
    position = np.argwhere(~np.isfinite(entries))[0]
    raise ValueError(
        f"{name}[{', '.join(map(str, position))}] is {entries[tuple(position)]}; "
        f"every entry of {name} must be a finite number"
    )


def spoilt_unless(is_valid: Flag, array: Array) -> Array:
    """Return `array` if `is_valid`, and otherwise NaN in its place.

    A trace cannot raise an error about a value. The NaN makes its solve end as INVALID_DATA.
    """
    return xp.where(is_valid, array, np.nan)


def require_choice(value: Any, name: str, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
