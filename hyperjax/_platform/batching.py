"""What a solve does differently under `vmap`.

A *member* is one problem of the batch, and a value is *batched* if it differs between members. By
default `vmap` turns a branch on a batched flag into a select, which computes both sides, and runs
all members at once. The functions here change such defaults by `custom_vmap`. A rule of that gets
the size of the batch, which arguments are batched, and the arguments with the batch as their first
axis. It returns the results, and which of those are batched.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Scalar
from hyperjax._platform.devices import runs_on_one_device, usable_cores

# For each core, a group of `in_groups` has inputs of about this many numbers. Larger groups leave
# the cache, and smaller ones need more turns of the loop.
_GROUP_NUMBERS_PER_CORE = 2**15
# A group has at least this many members for each core, and its size is a multiple of this.
_FEWEST_MEMBERS = 8


def anyone(flag: Flag) -> Flag:
    """Return `flag`; under `vmap`, whether it is true of any member.

    The result is not batched, so a branch on it stays a branch.
    """
    return _anyone(flag) if xp.traced(flag) else flag


_anyone = jax.custom_batching.custom_vmap(lambda flag: flag)


@_anyone.def_vmap
def _anyone_in_a_batch(batch_size: int, is_batched: list[bool], flag: Flag) -> tuple[Flag, bool]:
    # `anyone` is called again for the sake of an enclosing `vmap`.
    return anyone(~xp.every(~flag)), False


@jax.custom_batching.custom_vmap
def flag_of_member(flag: Flag) -> Flag:
    """Return this member's `flag`, in code that runs only if `anyone(flag)` holds.

    Without `vmap` the flag must then be true. So the result is a constant, and XLA drops whatever
    select depends on it.
    """
    return jnp.ones_like(flag)


@flag_of_member.def_vmap
def _flag_of_each_member(batch_size: int, is_batched: list[bool], flag: Flag) -> tuple[Flag, bool]:
    return flag, is_batched[0]


def on_stacks(function: Callable[..., Array]) -> Callable[..., Array]:
    """Make `vmap` hand the whole batch to `function`, which takes arrays with any leading axes.

    An array that the members share is broadcast, so all the arrays gain the batch's axis.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def on_the_batch(batch_size: int, is_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        stacks = (
            array if has_batch_axis else jax.lax.broadcast(array, (batch_size,))
            for array, has_batch_axis in zip(arrays, is_batched, strict=True)
        )
        return wrapped(*stacks), True

    return wrapped


def batched_like(flag: Flag, tree: Any) -> Any:
    """Return `tree`, with every leaf batched if `flag` is. This compiles to nothing.

    `vmap` traces a loop's body again whenever it finds that more of the carry is batched. A carry
    that is all batched from the start avoids that.
    """
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), tree)


@jax.custom_batching.custom_vmap
def all_batched(flag: Flag, tree: Any) -> Any:
    """Do what `batched_like` does, for a tree that needs no derivative.

    This version only broadcasts, so XLA can still tell which leaves are equal.
    """
    return tree


@all_batched.def_vmap
def _broadcast_leaves(
    batch_size: int, is_batched: list[Any], flag: Flag, tree: Any
) -> tuple[Any, Any]:
    flag_is_batched, leaves_are_batched = is_batched
    if not flag_is_batched:
        return tree, leaves_are_batched

    def with_batch_axis(leaf: Array, has_batch_axis: bool) -> Array:
        return leaf if has_batch_axis else jax.lax.broadcast(leaf, (batch_size,))

    broadcast = jax.tree.map(with_batch_axis, tree, leaves_are_batched)
    return all_batched(flag, broadcast), jax.tree.map(lambda _: True, broadcast)


def in_groups(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`. Under `vmap` on a CPU, loop over groups of a large batch.

    A group stays in the cache, and waits only for its slowest member, not for the batch's. Its size
    follows from the size of the first argument, which should hold the problem's data.

    An accelerator wants the whole batch at once. So do several devices, which may share the batch,
    unless `shard_map` has given each a separate part.

    `function` must close over no tracer, and need no derivative.
    """
    if not runs_on_one_device():
        return function(*arguments)
    numbers_per_member = sum(map(jnp.size, jax.tree.leaves(arguments[0])))
    members_per_core = max(_GROUP_NUMBERS_PER_CORE // numbers_per_member, _FEWEST_MEMBERS)
    cores_per_device = max(usable_cores() // jax.local_device_count(), 1)
    largest_group = members_per_core * cores_per_device
    # The function is traced once, to a jaxpr. With `jit` alone, `vmap` would trace it again.
    closed, result_shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*arguments)

    def on_leaves(*leaves: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves)

    def vmap_rule(batch_size: int, is_batched: list[bool], *leaves: Array) -> Any:
        all_at_once = jax.vmap(on_leaves, [0 if has_axis else None for has_axis in is_batched])
        # The groups are equally large, so the last one is filled up with copies of the last member.
        fewest_groups = math.ceil(batch_size / largest_group)
        group_size = _FEWEST_MEMBERS * math.ceil(batch_size / fewest_groups / _FEWEST_MEMBERS)
        group_count = math.ceil(batch_size / group_size)

        def as_one_batch(by_group: Array) -> Array:
            return by_group.reshape(group_count * group_size, *by_group.shape[2:])[:batch_size]

        def group_by_group(*leaves: Array) -> list[Array]:
            def run_group(group: Scalar) -> list[Array]:
                members = jnp.minimum(group * group_size + jnp.arange(group_size), batch_size - 1)
                inputs = (
                    leaf[members] if has_axis else leaf
                    for leaf, has_axis in zip(leaves, is_batched, strict=True)
                )
                return all_at_once(*inputs)

            return jax.tree.map(as_one_batch, jax.lax.map(run_group, jnp.arange(group_count)))

        if batch_size <= largest_group:
            results = all_at_once(*leaves)
        else:  # the program may be exported for another platform than the one that traces it
            results = jax.lax.platform_dependent(*leaves, cpu=group_by_group, default=all_at_once)
        return results, jax.tree.map(lambda _: True, results)

    grouped = jax.custom_batching.custom_vmap(on_leaves)
    grouped.def_vmap(vmap_rule)
    result_leaves = grouped(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(result_shapes), result_leaves)
