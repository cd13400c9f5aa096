"""A solve on several devices: one large problem in shards, or a part of a batch on each.

`sharded_like` serves the first case. On a mesh with *explicit* axes an array's type says how it is
sharded, and JAX refuses any operation whose result's sharding is ambiguous.
`without_empty_constants` serves the second case, which is a `shard_map`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Array, Vector, has_tracer
from hyperjax._platform import releases


def sharded_like(leader: Vector, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, with each result of `leader`'s shape sharded as `leader` is.

    Every device gets a copy of the other results, and the compiler is left to place everything in
    between. If `leader` is not sharded along explicit axes, this only calls `function`.
    """
    sharding = jax.typeof(leader).sharding if has_tracer(leader) else None
    if sharding is None or not any(sharding.spec):
        return function(*arguments)
    replicated = jax.P()

    def placement(result: Array) -> Any:
        return sharding.spec if result.shape == leader.shape else replicated

    with jax.sharding.use_abstract_mesh(sharding.mesh):
        # A first trace only finds the results' shapes, on which their placements depend.
        all_replicated = jax.sharding.auto_axes(function, out_sharding=replicated)
        placements = jax.tree.map(placement, jax.eval_shape(all_replicated, *arguments))
        return jax.sharding.auto_axes(function, out_sharding=placements)(*arguments)


def without_empty_constants(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function`, changed if need be so that its trace closes over no empty array.

    One release of XLA crashes on a `shard_map` that does. There the function is traced to a jaxpr
    and evaluated again, with each empty constant made by an operation inside the trace.
    """
    is_in_a_shard = bool(jax.sharding.get_abstract_mesh().manual_axes)
    if not (is_in_a_shard and releases.empty_constants_crash()):
        return function

    def evaluated(*arguments: Any) -> Any:
        closed, result_shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        constants = [
            constant if constant.size else jnp.zeros(constant.shape, constant.dtype)
            for constant in closed.consts
        ]
        leaves = jax.core.eval_jaxpr(closed.jaxpr, constants)
        return jax.tree.unflatten(jax.tree.structure(result_shapes), leaves)

    return evaluated
