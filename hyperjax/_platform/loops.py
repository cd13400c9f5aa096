"""Loops and branches: Python's on concrete values, and those of `jax.lax` on traced ones.

So a step is written once, and runs both in NumPy and in a trace. There are three ways to branch. On
a concrete flag each runs only the side that is chosen. On a traced flag they differ:

                without `vmap`          under `vmap`
    `when`      computes both sides     computes both sides
    `rarely`    a real branch           a real branch, taken if any member of the batch needs it
    `branch`    a real branch           computes both sides, if the members' flags may differ
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Scalar, Vector, has_tracer
from hyperjax._platform.batching import anyone, flag_of_member


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """Return `where(condition, chosen, otherwise)`, leaf by leaf over two like pytrees."""
    # One concrete flag picks a whole tree. Its usual types are tested first, since that is fastest.
    if type(condition) in (np.bool_, bool) or not (xp.traced(condition) or np.ndim(condition)):
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, otherwise)


def when(flag: Flag, function: Callable[[], Any], otherwise: Any) -> Any:
    """Return `function()` if `flag`, else `otherwise`. A trace always computes `function()`."""
    if not xp.traced(flag):
        return function() if flag else otherwise
    return select(flag, function(), otherwise)


def rarely(flag: Flag, function: Callable[[], Any], otherwise: Any) -> Any:
    """Return `function()` if `flag`, else `otherwise`, for a `function` that is expensive.

    A trace skips it if it is not needed, and a batch skips it if no member needs it.
    """
    if not xp.traced(flag):
        return function() if flag else otherwise

    def for_those_that_need_it() -> Any:
        return select(flag_of_member(flag), function(), otherwise)

    return jax.lax.cond(anyone(flag), for_those_that_need_it, lambda: otherwise)


def branch(flag: Flag, chosen: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """Return `chosen()` if `flag`, else `otherwise()`."""
    if xp.traced(flag):
        return jax.lax.cond(flag, chosen, otherwise)
    return chosen() if flag else otherwise()


def while_loop(going: Callable[[Any], Flag], body: Callable[[Any], Any], carry: Any) -> Any:
    """Replace `carry` by `body(carry)` for as long as `going(carry)`, and return it.

    A loop on a concrete carry starts in Python. If `body` brings in a tracer that the test depends
    on, `jax.lax.while_loop` takes over from there.
    """
    if not has_tracer(carry):
        flag = going(carry)
        while not xp.traced(flag):
            if not flag:
                return carry
            carry = body(carry)
            flag = going(carry)
    return jax.lax.while_loop(going, body, carry)


def while_anyone(going: Callable[[Any], Flag], body: Callable[[Any], Any], carry: Any) -> Any:
    """Run `while_loop`, except that all members of a batch go on until the last has finished.

    Further turns must do a finished member no harm. In return, `vmap` adds no kernels to hold it
    still.
    """
    return while_loop(lambda state: anyone(going(state)), body, carry)


def repeat(count: Scalar, body: Callable[[Scalar, Any], Any], carry: Any) -> Any:
    """Replace `carry` by `body(turn, carry)` for each turn from 0 to `count` − 1, and return it."""
    if has_tracer((count, carry)):
        return jax.lax.fori_loop(0, count, body, carry)
    for turn in range(count):
        carry = body(turn, carry)
    return carry


def each(function: Callable[..., Any], *arrays: Array, in_turn: bool = False) -> Any:
    """Map `function` along the first axis of the arrays, which is not empty, and stack the results.

    A trace uses `vmap`. With `in_turn` it uses a loop, which keeps one slice's work in memory.
    """
    if xp.traced(*arrays):
        if in_turn:
            return jax.lax.map(lambda slices: function(*slices), arrays)
        return jax.vmap(function)(*arrays)
    results = [function(*slices) for slices in zip(*arrays, strict=True)]
    # A single result gets its new axis without a copy.
    if type(results[0]) is np.ndarray:
        return np.array(results) if len(results) > 1 else results[0][None]
    return jax.tree.map(
        lambda *leaves: xp.stack(leaves) if len(leaves) > 1 else leaves[0][None], *results
    )


def together(
    function: Callable[[Vector], Array], vectors: Sequence[Vector], in_turn: bool = False
) -> Sequence[Array]:
    """Return `function` of each vector. A trace stacks them, so as to compile `function` once."""
    if xp.traced(*vectors):
        return list(each(function, jnp.stack(vectors), in_turn=in_turn))
    return [function(vector) for vector in vectors]
