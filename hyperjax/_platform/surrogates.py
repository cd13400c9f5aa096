"""Give a value the derivatives of another function, its *surrogate*.

The surrogate is traced only if a derivative is taken, so a solve that is not differentiated
compiles none of it. It must close over no tracer, since JAX may call it after the trace that made
the tracer has ended. Pass such data as its arguments, which may be any pytrees.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Vector
from hyperjax._platform.batching import batched_like
from hyperjax._platform.precision import without_tf32
from hyperjax._platform.refusal import first_order_only

NO_THIRD = (
    "hyperjax has first and second derivatives of x, s, y and z, but no third; "
    "take differences of the second"
)


def tracers_of(tree: Any) -> tuple[list[Array], Callable[[Sequence[Array]], Any]]:
    """Return a tree's traced leaves, and a function that rebuilds the tree with others for them.

    So only the tracers need pass through a JAX transformation, and concrete data stays concrete.
    """
    leaves, structure = jax.tree.flatten(tree)
    traced_places = [k for k, leaf in enumerate(leaves) if xp.traced(leaf)]
    concrete_leaves = [None if xp.traced(leaf) else leaf for leaf in leaves]

    def rebuild(replacements: Sequence[Array]) -> Any:
        by_place = dict(zip(traced_places, replacements, strict=True))
        new_leaves = [by_place.get(k, leaf) for k, leaf in enumerate(concrete_leaves)]
        return jax.tree.unflatten(structure, new_leaves)

    return [leaves[k] for k in traced_places], rebuild


def batched_with(tracers: Sequence[Array], tree: Any) -> Any:
    """Return `tree`, with every leaf batched under `vmap` if any of the tracers is.

    `vmap` decides whether the result of a `custom_jvp` is batched from its value alone. So the
    value must be batched wherever its derivative may be.
    """
    depends_on_all = jnp.stack([jnp.any(tracer) for tracer in tracers]).any()
    return batched_like(depends_on_all, tree)


def with_derivatives_of(
    surrogate: Callable[..., Any], value: Any, *arguments: Any, last: bool = False
) -> Any:
    """Return `value`, a tree of floats, with the derivatives of `surrogate(*arguments)`.

    Any derivative that `value` had is dropped. Set `last` if `value` is part of a first derivative.
    It then has only one more, and an attempt at a third raises `NO_THIRD`.
    """
    tracers, rebuild = tracers_of(arguments)

    @jax.custom_jvp
    def attached(value: Any, tracers: list[Array]) -> Any:
        return batched_with(tracers, value)

    @without_tf32
    def attached_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        value, inputs = primals
        _, input_tangents = tangents
        # Only the inputs that vary are differentiated. Each is known by its place in the list.
        nonzero_tangents = {
            k: tangent
            for k, tangent in enumerate(input_tangents)
            if not isinstance(tangent, SymbolicZero)
        }
        if not nonzero_tangents:
            return attached(value, inputs), jax.tree.map(jnp.zeros_like, value)

        def of_varying(varying: dict[int, Array]) -> Any:
            return surrogate(*rebuild([varying.get(k, fixed) for k, fixed in enumerate(inputs)]))

        varying = {k: inputs[k] for k in nonzero_tangents}
        _, tangent = jax.jvp(of_varying, (varying,), (nonzero_tangents,))
        if last:
            tangent = jax.tree.map(lambda leaf: first_order_only(leaf, inputs, NO_THIRD), tangent)
        return attached(value, inputs), tangent

    attached.defjvp(attached_jvp, symbolic_zeros=True)
    return attached(xp.constant(value), tracers) if tracers else value


def second_order_of(gradient: Callable[..., Vector], v: Vector, *fixed: Any) -> Vector:
    """Return zeros with no first derivative in v, and with the second of `gradient(v, *fixed)`.

    Add them to a value that has only its first derivative right. `gradient` maps v to a vector of
    v's shape, as a projection does, and its Jacobian J(v) must be symmetric. Only the derivative
    dJ of that Jacobian is used. `fixed` is held constant, and a third derivative is refused.

    The tangent for a direction t must be 0, and yet have the derivative dJ·t. A custom rule inside
    a tangent is lost when a backward pass transposes it, but one in the matrix of a linear solve
    is kept. So the tangent is written L⁻¹t − t, where the matrix L has the value I and the
    derivative −dJ. Then L⁻¹t − t = 0, and its derivative is −L⁻¹·dL·L⁻¹t = dJ·t.
    """
    tracers, rebuild = tracers_of(xp.constant(fixed))

    def jacobian_times(v: Vector, u: Vector, *fixed: Any) -> Vector:
        return jax.jvp(lambda v: gradient(v, *fixed), (v,), (u,))[1]

    @jax.custom_jvp
    def zeros(v: Vector, tracers: list[Array]) -> Vector:
        return batched_with([v, *tracers], jnp.zeros_like(v))

    @zeros.defjvp
    def zeros_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
        v, tracers = primals
        t, _ = tangents

        # The value of this is u. `custom_linear_solve` holds u fixed when it differentiates a
        # matrix, so the surrogate gives only −dJ·u, and never its derivative in u.
        def L_times(u: Vector) -> Vector:
            arguments = v, u, *rebuild(tracers)
            return u - with_derivatives_of(jacobian_times, jnp.zeros_like(u), *arguments, last=True)

        solved = jax.lax.custom_linear_solve(L_times, t, solve=lambda _, u: u, symmetric=True)
        return zeros(v, tracers), solved - t

    return zeros(v, tracers)
