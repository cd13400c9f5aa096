"""Call a NumPy function from a trace, with full precision and under `vmap` too.

There are two routes. On a CPU the function works on XLA's buffers in place, by the experimental
`buffer_callback`. Elsewhere the arrays are copied to the host and back, by `pure_callback`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Array, Vector


def on_the_host(function: Callable[..., Vector], size: int, *arrays: Array) -> Vector:
    """Return `function(*arrays)`, a vector of length `size`, which NumPy computes at run time.

    The arrays and the result all have one dtype. `function` must keep no view of its arguments,
    whose memory is XLA's. A batch crosses to the host once, where its members are taken in turn.
    """
    dtype = arrays[0].dtype
    member_ndims = [array.ndim for array in arrays]

    def over_the_batch(*inputs: Array) -> Array:
        """On the host, apply `function` to each member. Each `vmap` has added a leading axis.

        That axis has length 1 in an array that the members share.
        """
        pairs = list(zip(inputs, member_ndims, strict=True))
        batch_shape = np.broadcast_shapes(
            *(array.shape[: array.ndim - ndim] for array, ndim in pairs)
        )
        if not batch_shape:
            return function(*inputs)
        batches = [
            np.broadcast_to(array, batch_shape + array.shape[array.ndim - ndim :])
            for array, ndim in pairs
        ]
        results = [
            function(*(batch[member] for batch in batches)) for member in np.ndindex(batch_shape)
        ]
        return np.reshape(results, (*batch_shape, size))

    def fill_buffer(context: Any, out: Any, *buffers: Any) -> None:
        np.asarray(out)[...] = over_the_batch(*map(np.asarray, buffers))

    def in_place(*arrays: Array) -> Vector:
        """On a CPU, `pure_callback` can deadlock, as its copies need the thread that it runs on."""
        try:
            from jax.experimental.buffer_callback import buffer_callback
        except ImportError:  # it is experimental, and may move
            return by_copy(*arrays)
        result_shape = jax.ShapeDtypeStruct((size,), dtype)
        return buffer_callback(fill_buffer, result_shape, vmap_method="expand_dims")(*arrays)

    def on_words(*words: Array) -> Array:
        """On the host, run `over_the_batch` on floats that came as a last axis of uint32."""
        floats = (np.ascontiguousarray(array).view(dtype)[..., 0] for array in words)
        result = over_the_batch(*floats)
        return result.astype(dtype).view(np.uint32).reshape(*result.shape, -1)

    def by_copy(*arrays: Array) -> Vector:
        """`pure_callback` runs on a thread where x64 may be off, so floats cross as uint32."""
        words_per_float = dtype.itemsize // 4
        words = (
            jax.lax.bitcast_convert_type(array, jnp.uint32).reshape(*array.shape, words_per_float)
            for array in arrays
        )
        result_shape = jax.ShapeDtypeStruct((size, words_per_float), jnp.uint32)
        result_words = jax.pure_callback(on_words, result_shape, *words, vmap_method="expand_dims")
        return jax.lax.bitcast_convert_type(result_words, dtype).reshape(size)

    return jax.lax.platform_dependent(*arrays, cpu=in_place, default=by_copy)
