"""Under `vmap` on a CPU, a large batch goes through a loop in groups.

A group stays in the cache, and waits only for its own slowest member. An accelerator wants the
whole batch at once, and so do several devices, across which it may be sharded.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from hyperjax._backend.cores import usable_cores

# For each core, a group has inputs of about this many numbers, and at least this many members.
_NUMBERS, _MEMBERS = 2**14, 8


def in_groups(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which must close over no tracer and need no derivative."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    each = max(_NUMBERS // sum(map(jnp.size, leaves)), _MEMBERS)
    most = each * usable_cores()
    flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))  # traced once

    def rule(size: int, batched: list[bool], *leaves: Any) -> Any:
        together = jax.vmap(flat, [0 if own else None for own in batched])
        if size <= most:
            results = together(*leaves)
        else:
            count = math.ceil(size / most)
            width = math.ceil(size / count)

            def group(number: Any) -> Any:
                members = jnp.minimum(number * width + jnp.arange(width), size - 1)
                return together(
                    *(v[members] if own else v for v, own in zip(leaves, batched, strict=True))
                )

            results = jax.lax.map(group, jnp.arange(count))
            results = jax.tree.map(lambda v: v.reshape(count * width, *v.shape[2:])[:size], results)
        return results, jax.tree.map(lambda _: True, results)

    grouped = jax.custom_batching.custom_vmap(flat)
    grouped.def_vmap(rule)
    return grouped(*leaves)
