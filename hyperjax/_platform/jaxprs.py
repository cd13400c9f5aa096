"""What a jaxpr costs, and when two are the same, in their derivatives too."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_WITH_RULES = (core.primitives.custom_jvp_call_p, core.primitives.custom_vjp_call_p)
# The methods take three derivatives of p, and `jax.grad` of a solve takes one more.
_ORDERS = 4


def operations(jaxpr: Any) -> int:
    """A rough cost: the entries of each operation's largest array, summed."""
    total = 1
    for equation in jaxpr.eqns:
        arrays = (getattr(v.aval, "size", 0) for v in (*equation.invars, *equation.outvars))
        inner = sum(map(operations, core.jaxprs_in_params(equation.params)))
        total += inner * equation.params.get("length", 1) or max(arrays, default=0)
    return total


def key_of(jaxpr: Any, is_known: Callable[[Any], bool]) -> tuple[Any, ...]:
    """Equal for jaxprs with the same operations, numbers and rules of derivatives.

    Rules are differentiated for as long as new ones appear, but not within an equation that
    `is_known`. If one of them cannot be traced, the key equals no other.
    """
    key: list[Any] = []
    seen: set[str] = set()
    level = [jaxpr]
    try:
        for _ in range(_ORDERS + 1):
            parts = list(_within(level, is_known, {}))
            equations = [equation for part in parts for equation in part.eqns]
            key += [_digest(level, parts), *map(_identity, equations)]
            rules = [(e, _name_of(e)) for e in equations if e.primitive in _WITH_RULES]
            level = [_derivative(equation) for equation, name in rules if name not in seen]
            seen.update(name for _, name in rules)
    except Exception:  # the error comes again where that derivative is needed
        return (object(),)
    return tuple(key)


def _within(part: Any, is_known: Callable[[Any], bool], seen: dict[int, Any]) -> Iterator[Any]:
    """The jaxprs in `part`, however deep, each once."""
    if isinstance(part, list | tuple):
        for item in part:
            yield from _within(item, is_known, seen)
    elif isinstance(part, core.ClosedJaxpr | core.Jaxpr) and id(part) not in seen:
        seen[id(part)] = part
        yield part
        for equation in part.eqns:
            if not is_known(equation):
                yield from _within(list(equation.params.values()), is_known, seen)


def _digest(jaxprs: list[Any], parts: list[Any]) -> bytes:
    """Of their text, and of the arrays that it leaves out."""
    digest = hashlib.sha256("".join(map(str, jaxprs)).encode())
    for part in parts:
        literals = [v.val for e in part.eqns for v in e.invars if isinstance(v, core.Literal)]
        for value in (*getattr(part, "consts", ()), *literals):
            digest.update(np.asarray(value).tobytes())
    return digest.digest()


def _identity(equation: Any) -> tuple[Any, ...]:
    """A user's own primitive or callback is told from another by nothing but itself."""
    held = () if equation.primitive in _WITH_RULES else equation.params.values()
    return equation.primitive, *filter(callable, held)


def _name_of(equation: Any) -> str:
    return f"{equation.params.get('name')} {equation.params['call_jaxpr']}"


def _derivative(equation: Any) -> Any:
    """The jaxpr of an equation's rule."""
    kinds, fixed = [v.aval for v in equation.invars], equation.params.get("num_consts", 0)
    inputs = [core.Var(kind) for kind in kinds]
    about = core.DebugInfo("rule", "rule", None, None)
    steps = [equation.replace(invars=inputs)]
    alone = core.Jaxpr([], inputs, equation.outvars, steps, equation.effects, about)

    def function(constants: list[Any], moved: list[Any]) -> list[Any]:
        results = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))(*constants, *moved)
        return [v for v in results if jnp.issubdtype(v.dtype, jnp.inexact)]

    def rule(constants: list[Any], moved: list[Any]) -> Any:
        results, pull_back = jax.vjp(lambda moved: function(constants, moved), moved)
        return pull_back(results)

    return jax.make_jaxpr(rule)(kinds[:fixed], kinds[fixed:])
