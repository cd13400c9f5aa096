"""What a solve does differently under `vmap`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._platform.devices import is_alone, usable_cores

# For each core, a group has inputs of about this many numbers, and at least this many members.
_NUMBERS, _MEMBERS = 2**15, 8


def anyone(flag: Array) -> Array:
    """`flag`; under `vmap`, whether it is true of any member. A branch on that stays a branch."""
    return _anyone(flag) if xp.traced(flag) else flag


_anyone = jax.custom_batching.custom_vmap(lambda flag: flag)


@_anyone.def_vmap
def _any_member(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return anyone(~xp.every(~flag)), False


@jax.custom_batching.custom_vmap
def own(flag: Array) -> Array:
    """`flag`, where `anyone(flag)` is known to hold. Without `vmap` that is a constant."""
    return jnp.ones_like(flag)


@own.def_vmap
def _each_member(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return flag, batched[0]


def on_stacks(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function` takes arrays with any leading axes, so `vmap` hands it the whole batch."""
    whole = jax.custom_batching.custom_vmap(function)

    @whole.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        pairs = zip(arrays, batched, strict=True)
        return whole(*(v if has else jax.lax.broadcast(v, (size,)) for v, has in pairs)), True

    return whole


def batched_like(flag: Array, tree: Any) -> Any:
    """`tree`, with every leaf batched if `flag` is. It compiles to nothing.

    `vmap` traces a loop's body again whenever it finds that more of the carry is batched.
    """
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), tree)


@jax.custom_batching.custom_vmap
def all_batched(flag: Array, tree: Any) -> Any:
    """The same for what needs no derivative. XLA can then tell which leaves are equal."""
    return tree


@all_batched.def_vmap
def _broadcast(size: int, batched: list[Any], flag: Array, tree: Any) -> tuple[Any, Any]:
    if not batched[0]:
        return tree, batched[1]
    whole = jax.tree.map(
        lambda v, has: v if has else jax.lax.broadcast(v, (size,)), tree, batched[1]
    )
    return all_batched(flag, whole), jax.tree.map(lambda _: True, whole)


def in_groups(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which must close over no tracer and need no derivative.

    On a CPU a large batch goes through a loop in groups, whose size follows from the first
    argument's. A group stays in the cache, and waits only for its own slowest member. An
    accelerator wants the whole batch at once, and so do several devices, which may share it,
    unless `shard_map` has given each its own part.
    """
    if not is_alone():
        return function(*arguments)
    each = max(_NUMBERS // sum(map(jnp.size, jax.tree.leaves(arguments[0]))), _MEMBERS)
    most = each * max(usable_cores() // jax.local_device_count(), 1)
    # A jaxpr, since `jit` alone would trace it again under `vmap`.
    closed, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*arguments)

    def flat(*leaves: Any) -> Any:
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves)

    def rule(size: int, batched: list[bool], *leaves: Any) -> Any:
        together = jax.vmap(flat, [0 if has else None for has in batched])
        width = _MEMBERS * math.ceil(size / math.ceil(size / most) / _MEMBERS)
        count = math.ceil(size / width)

        def by_groups(*leaves: Any) -> Any:
            def group(number: Any) -> Any:
                members = jnp.minimum(number * width + jnp.arange(width), size - 1)
                return together(
                    *(v[members] if has else v for v, has in zip(leaves, batched, strict=True))
                )

            results = jax.lax.map(group, jnp.arange(count))
            return jax.tree.map(lambda v: v.reshape(count * width, *v.shape[2:])[:size], results)

        if size <= most:
            results = together(*leaves)
        else:  # the program may be exported for another platform than the one that traces it
            results = jax.lax.platform_dependent(*leaves, cpu=by_groups, default=together)
        return results, jax.tree.map(lambda _: True, results)

    grouped = jax.custom_batching.custom_vmap(flat)
    grouped.def_vmap(rule)
    return jax.tree.unflatten(jax.tree.structure(shapes), grouped(*jax.tree.leaves(arguments)))
