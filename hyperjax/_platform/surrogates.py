"""Derivatives that come from another function, which is traced only if they are taken.

That function must close over no tracer. Its arguments may be any trees.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._platform.batching import batched_like
from hyperjax._platform.precision import without_tf32
from hyperjax._platform.refusal import first_order_only

NO_THIRD = (
    "hyperjax has first and second derivatives of x, s, y and z, but no third; "
    "take differences of the second"
)


def tracers_of(tree: Any) -> tuple[list[Array], Callable[[Sequence[Array]], Any]]:
    """Also what makes the tree again, with others in their place. Concrete data stays concrete."""
    leaves, structure = jax.tree.flatten(tree)
    places = [k for k, leaf in enumerate(leaves) if xp.traced(leaf)]
    fixed = [None if xp.traced(leaf) else leaf for leaf in leaves]

    def rebuild(others: Sequence[Array]) -> Any:
        given = dict(zip(places, others, strict=True))
        return jax.tree.unflatten(structure, [given.get(k, v) for k, v in enumerate(fixed)])

    return [leaves[k] for k in places], rebuild


def batched_with(tracers: Sequence[Array], tree: Any) -> Any:
    """`vmap` learns from a value alone whether it is batched, so its derivative must be no more."""
    return batched_like(jnp.stack([jnp.any(own) for own in tracers]).any(), tree)


def with_derivatives_of(
    surrogate: Callable[..., Any], value: Any, *arguments: Any, last: bool = False
) -> Any:
    """`value`, a tree of floats, with the derivatives of `surrogate(*arguments)`.

    If `last`, it is part of a first derivative, and so has only one more.
    """
    tracers, rebuild = tracers_of(arguments)

    @jax.custom_jvp
    def attached(value: Any, tracers: list[Array]) -> Any:
        return batched_with(tracers, value)

    @without_tf32
    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        given = primals[1]
        moves = {k: v for k, v in enumerate(tangents[1]) if not isinstance(v, SymbolicZero)}

        def of(moving: dict[int, Array]) -> Any:
            return surrogate(*rebuild([moving.get(k, v) for k, v in enumerate(given)]))

        if not moves:
            return attached(*primals), jax.tree.map(jnp.zeros_like, primals[0])
        change = jax.jvp(of, ({k: given[k] for k in moves},), (moves,))[1]
        if last:
            change = jax.tree.map(lambda own: first_order_only(own, given, NO_THIRD), change)
        return attached(*primals), change

    attached.defjvp(rule, symbolic_zeros=True)
    return attached(xp.constant(value), tracers) if tracers else value


def second_order_of(gradient: Callable[..., Array], v: Array, *fixed: Any) -> Array:
    """Zeros with no first derivative, and the second of `gradient(v, *fixed)` in v.

    Its Jacobian must be symmetric. A linear solve is what keeps a rule through a backward pass.
    """
    tracers, rebuild = tracers_of(xp.constant(fixed))

    def image(v: Array, u: Array, *fixed: Any) -> Array:
        return jax.jvp(lambda v: gradient(v, *fixed), (v,), (u,))[1]

    @jax.custom_jvp
    def zeros(v: Array, tracers: list[Array]) -> Array:
        return batched_with([v, *tracers], jnp.zeros_like(v))

    @zeros.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        def identity(u: Array) -> Array:
            arguments = primals[0], u, *rebuild(primals[1])
            return u - with_derivatives_of(image, jnp.zeros_like(u), *arguments, last=True)

        move = jax.lax.custom_linear_solve(identity, tangents[0], lambda _, u: u, symmetric=True)
        return zeros(*primals), move - tangents[0]

    return zeros(v, tracers)
