"""A solve on several devices: one large problem in shards, or a part of a batch on each."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._platform import releases


def following(leader: Array, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, whose vectors of `leader`'s length are sharded as that is.

    On a mesh with explicit axes, the compiler is left to place everything in between.
    """
    sharding = jax.typeof(leader).sharding if has_tracer(leader) else None
    if sharding is None or not any(sharding.spec):
        return function(*arguments)

    def place(leaf: Any) -> Any:
        return sharding.spec if leaf.shape == leader.shape else jax.P()

    with jax.sharding.use_abstract_mesh(sharding.mesh):
        shapes = jax.eval_shape(jax.sharding.auto_axes(function, out_sharding=jax.P()), *arguments)
        return jax.sharding.auto_axes(function, out_sharding=jax.tree.map(place, shapes))(
            *arguments
        )


def without_empty_constants(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which makes its empty arrays inside the trace where a `shard_map` needs that.

    One release of XLA crashes on a `shard_map` that closes over an empty array.
    """
    is_in_a_shard = bool(jax.sharding.get_abstract_mesh().manual_axes)
    if not (is_in_a_shard and releases.empty_constants_crash()):
        return function

    def evaluated(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        constants = [v if v.size else jnp.zeros(v.shape, v.dtype) for v in closed.consts]
        leaves = jax.core.eval_jaxpr(closed.jaxpr, constants)
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return evaluated
