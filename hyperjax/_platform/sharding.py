"""One large problem whose vectors are sharded across devices."""

from collections.abc import Callable
from typing import Any

import jax

from hyperjax._arrays.trees import Array, has_tracer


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
