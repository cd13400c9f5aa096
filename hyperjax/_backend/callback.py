"""Call a NumPy function from a trace."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array


def on_the_host(function: Callable[..., Array], size: int, *arrays: Array) -> Array:
    """`function(*arrays)`, a vector of this size. All have one dtype, and it may keep no view."""
    dtype = arrays[0].dtype

    def fill(context: Any, out: Any, *buffers: Any) -> None:
        np.asarray(out)[...] = function(*map(np.asarray, buffers))

    def in_place(*arrays: Array) -> Array:
        """On a CPU, `pure_callback` can deadlock, as its copies need the thread that it runs on."""
        try:
            from jax.experimental.buffer_callback import buffer_callback
        except ImportError:  # it is experimental, and may move
            return by_copy(*arrays)
        shape = jax.ShapeDtypeStruct((size,), dtype)
        return buffer_callback(fill, shape, vmap_method="sequential")(*arrays)

    def on_words(*words: Array) -> Array:
        found = function(*(np.asarray(own).view(dtype)[..., 0] for own in words))
        return found.astype(dtype).view(np.uint32).reshape(size, -1)

    def by_copy(*arrays: Array) -> Array:
        """This callback runs on a thread where x64 may be off, so floats cross as raw words."""
        width, cast = dtype.itemsize // 4, jax.lax.bitcast_convert_type
        words = (cast(own, jnp.uint32).reshape(*own.shape, width) for own in arrays)
        shape = jax.ShapeDtypeStruct((size, width), jnp.uint32)
        found = jax.pure_callback(on_words, shape, *words, vmap_method="sequential")
        return cast(found, dtype).reshape(size)

    return jax.lax.platform_dependent(*arrays, cpu=in_place, default=by_copy)
