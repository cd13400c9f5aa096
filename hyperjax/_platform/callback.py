"""Call a NumPy function from a trace."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Array


def on_the_host(function: Callable[..., Array], size: int, *arrays: Array) -> Array:
    """`function(*arrays)`, a vector of this size. All have one dtype, and it may keep no view.

    A batch crosses to the host once, and its members are taken in turn there.
    """
    dtype, ranks = arrays[0].dtype, [own.ndim for own in arrays]

    def over_the_batch(*given: Array) -> Array:
        """An array that the members share has batch axes of length 1."""
        shapes = [own.shape[own.ndim - rank :] for own, rank in zip(given, ranks, strict=True)]
        batch = np.broadcast_shapes(
            *(v.shape[: v.ndim - k] for v, k in zip(given, ranks, strict=True))
        )
        if not batch:
            return function(*given)
        whole = [np.broadcast_to(v, batch + shape) for v, shape in zip(given, shapes, strict=True)]
        found = [function(*(own[member] for own in whole)) for member in np.ndindex(batch)]
        return np.reshape(found, (*batch, size))

    def fill(context: Any, out: Any, *buffers: Any) -> None:
        np.asarray(out)[...] = over_the_batch(*map(np.asarray, buffers))

    def in_place(*arrays: Array) -> Array:
        """On a CPU, `pure_callback` can deadlock, as its copies need the thread that it runs on."""
        try:
            from jax.experimental.buffer_callback import buffer_callback
        except ImportError:  # it is experimental, and may move
            return by_copy(*arrays)
        shape = jax.ShapeDtypeStruct((size,), dtype)
        return buffer_callback(fill, shape, vmap_method="expand_dims")(*arrays)

    def on_words(*words: Array) -> Array:
        found = over_the_batch(*(np.ascontiguousarray(own).view(dtype)[..., 0] for own in words))
        return found.astype(dtype).view(np.uint32).reshape(*found.shape, -1)

    def by_copy(*arrays: Array) -> Array:
        """This callback runs on a thread where x64 may be off, so floats cross as raw words."""
        width, cast = dtype.itemsize // 4, jax.lax.bitcast_convert_type
        words = (cast(own, jnp.uint32).reshape(*own.shape, width) for own in arrays)
        shape = jax.ShapeDtypeStruct((size, width), jnp.uint32)
        found = jax.pure_callback(on_words, shape, *words, vmap_method="expand_dims")
        return cast(found, dtype).reshape(size)

    return jax.lax.platform_dependent(*arrays, cpu=in_place, default=by_copy)
