"""The names of array types, records of arrays, and questions about all the arrays in a pytree.

A *record* is a frozen dataclass that JAX can pass through `jit`, `vmap` and `grad`. Its fields are
data, except those marked `static`: a change in one of those compiles a new program.
"""

import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp

# A NumPy array, a JAX array or a tracer. Most code here serves all three, whose types share no
# useful base, so these names inform the reader and not the type checker.
Array: TypeAlias = Any
Scalar: TypeAlias = Array  # one number; in a block's oracle, one for each block: (count, 1)
Flag: TypeAlias = Array  # one boolean, which may be traced, so Python's `if` must not test it
Vector: TypeAlias = Array  # entries along the last axis; in a block's oracle: (count, dim)
Matrix: TypeAlias = Array  # dense, along the last two axes
Mask: TypeAlias = Array  # a boolean for each entry of a vector
Indices: TypeAlias = Array  # integer positions

_Class = TypeVar("_Class", bound=type)


def static(**options: Any) -> Any:
    """Mark a field of a `record` as part of the program's structure rather than its data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: _Class) -> _Class:
    """Make `cls` a frozen dataclass and a pytree."""
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    return cls


def has_tracer(tree: Any) -> bool:
    """Return whether JAX is tracing any leaf of the tree."""
    return xp.traced(*jax.tree.leaves(tree))


def ones_like(array: Array) -> Array:
    """Return NumPy's ones even if `array` is traced.

    Their product with a concrete matrix is then concrete too, and compiles nothing.
    """
    return np.ones(array.shape, array.dtype)


def namespace(*trees: Any) -> Any:
    """Return `jax.numpy` if any leaf is traced, and otherwise NumPy.

    NumPy keeps float64 whatever JAX's settings are, and compiles nothing.
    """
    for tree in trees:
        if type(tree) is not np.ndarray and has_tracer(tree):
            return jnp
    return np


def all_finite(tree: Any) -> Flag:
    """Return whether the real floating-point leaves are free of NaN and infinity."""
    floats = (leaf for leaf in jax.tree.leaves(tree) if leaf.dtype.kind == "f")
    return xp.all_of(*(xp.every(xp.isfinite(leaf)) for leaf in floats))


def to_host(tree: Any) -> Any:
    """Copy the concrete leaves to NumPy, where float64 survives even if x64 is off.

    A leaf with no axes becomes a NumPy scalar. Tracers are left as they are.
    """
    return jax.tree.map(lambda leaf: leaf if xp.traced(leaf) else np.array(leaf)[()], tree)
