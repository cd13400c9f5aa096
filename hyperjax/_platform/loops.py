"""Loops and branches: Python's on concrete values, and those of `jax.lax` on traced ones."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._platform.batching import anyone, own


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`where` over two pytrees of one structure."""
    if type(condition) in (np.bool_, bool) or not (xp.traced(condition) or np.ndim(condition)):
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, otherwise)


def when(flag: Array, function: Callable[[], Any], otherwise: Any) -> Any:
    """`function()` if `flag`, else `otherwise`. A trace always computes it, and has no branch."""
    if not xp.traced(flag):
        return function() if flag else otherwise
    return select(flag, function(), otherwise)


def rarely(flag: Array, function: Callable[[], Any], otherwise: Any) -> Any:
    """The same for dear work. A batch pays for it only if a member needs it."""
    if not xp.traced(flag):
        return function() if flag else otherwise
    return jax.lax.cond(
        anyone(flag), lambda: select(own(flag), function(), otherwise), lambda: otherwise
    )


def branch(flag: Array, chosen: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    if xp.traced(flag):
        return jax.lax.cond(flag, chosen, otherwise)
    return chosen() if flag else otherwise()


def while_loop(going: Callable[[Any], Array], body: Callable[[Any], Any], carry: Any) -> Any:
    if not has_tracer(carry):
        while not xp.traced(flag := going(carry)):
            if not flag:
                return carry
            carry = body(carry)
    return jax.lax.while_loop(going, body, carry)


def while_anyone(going: Callable[[Any], Array], body: Callable[[Any], Any], carry: Any) -> Any:
    """The same, where further turns do no harm. `vmap` then holds no finished member still."""
    return while_loop(lambda own: anyone(going(own)), body, carry)


def repeat(count: Array, body: Callable[[Array, Any], Any], carry: Any) -> Any:
    if has_tracer((count, carry)):
        return jax.lax.fori_loop(0, count, body, carry)
    for turn in range(count):
        carry = body(turn, carry)
    return carry


def each(function: Callable[..., Any], *arrays: Array, in_turn: bool = False) -> Any:
    """`function` along the first axis. In a trace, `in_turn` keeps one member in memory at once."""
    if xp.traced(*arrays):
        if in_turn:
            return jax.lax.map(lambda members: function(*members), arrays)
        return jax.vmap(function)(*arrays)
    found = [function(*members) for members in zip(*arrays, strict=True)]
    if type(found[0]) is np.ndarray:
        return np.array(found) if len(found) > 1 else found[0][None]
    return jax.tree.map(lambda *v: xp.stack(v) if len(v) > 1 else v[0][None], *found)


def together(
    function: Callable[[Array], Array], vectors: Sequence[Array], in_turn: bool = False
) -> Sequence[Array]:
    """`function` of each vector. A trace holds one copy of it."""
    if xp.traced(*vectors):
        return list(each(function, jnp.stack(vectors), in_turn=in_turn))
    return [function(vector) for vector in vectors]
