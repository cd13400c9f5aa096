"""When two traces of a user's function are the same, in their derivatives too."""

import functools
import hashlib
import itertools
import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from hyperjax._backend.jaxprs import digest_of, within

# The rules of `jax.numpy` and its kin hold nothing of the user's, so JAX's version names them.
_OWN_RULES = tuple(
    os.path.join(os.path.dirname(jax.__file__), "_src", part, "")
    for part in ("numpy", "scipy", "nn")
)
# The methods take three derivatives of p, and `jax.grad` of a solve takes one more.
_ORDERS = 4
_MOST_RULES = 64


class Code:
    """A jaxpr that equals any other with the same operations, numbers and rules of derivatives.

    If that cannot be told, it equals only itself. It has a `fingerprint` if it is made of JAX's
    own operations alone, which then mean the same in another process.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        try:
            self._key = tuple(_parts(jaxpr, _ORDERS, itertools.count(1)))
            self._hash = hash(self._key)
        except Exception:  # a rule fails, or closes over a tracer; or there are too many
            self._key, self._hash = (object(),), 0
        named = len(self._key) == 1 and isinstance(self._key[0], bytes)
        self.fingerprint = self._key[0] if named else None

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key


def _parts(jaxpr: Any, orders: int, rules: Iterator[int]) -> Iterator[Any]:
    """A digest, and then one part or more for each equation that is not JAX's own."""
    equations = [equation for each in within(jaxpr) for equation in each.eqns]
    places = [_place_of_rule(equation) for equation in equations]
    own = [place for place in places if place and place.startswith(_OWN_RULES)]
    yield hashlib.sha256(f"{jaxpr}{own}".encode() + digest_of(jaxpr)).digest()
    for equation, place in zip(equations, places, strict=True):
        if place is None:
            hidden = [value for value in equation.params.values() if _is_function(value)]
            if hidden or not _is_jaxs(equation.primitive):
                yield equation.primitive, *hidden
        elif orders and not place.startswith(_OWN_RULES):
            if next(rules) > _MOST_RULES:
                raise OverflowError
            yield from _parts(_derivative(equation), orders - 1, rules)


def _place_of_rule(equation: Any) -> str | None:
    """For a `custom_jvp`, the file and line of its rule. It is empty if JAX does not tell."""
    if equation.primitive is not core.primitives.custom_jvp_call_p:
        return None
    about = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    return str(getattr(about, "func_src_info", "")).partition(" at ")[2]


def _is_function(value: Any) -> bool:
    wrapped = hasattr(value, "call_wrapped")
    return wrapped or (callable(value) and not isinstance(value, jax.sharding.Mesh))


@functools.cache
def _is_jaxs(primitive: Any) -> bool:
    listed = (each for m in (core.primitives, jax.lax, jax.lax.linalg) for each in vars(m).values())
    return primitive.name == "platform_index" or any(each is primitive for each in listed)


def _derivative(equation: Any) -> Any:
    """The jaxpr of an equation's rule."""
    kinds, fixed = [v.aval for v in equation.invars], equation.params.get("num_consts", 0)
    inputs = [core.Var(kind) for kind in kinds]
    about = core.DebugInfo("rule", "rule", None, None)
    steps = [equation.replace(invars=inputs)]
    alone = core.Jaxpr([], inputs, equation.outvars, steps, equation.effects, about)
    moving = [k for k in range(fixed, len(kinds)) if jnp.issubdtype(kinds[k].dtype, jnp.inexact)]

    def rule(values: list[Any], tangents: list[Any]) -> Any:
        def function(*moved: Any) -> Any:
            given = dict(enumerate(values)) | dict(zip(moving, moved, strict=True))
            return jax.core.eval_jaxpr(alone, [], *given.values())

        return jax.jvp(function, [values[k] for k in moving], tangents)

    return jax.make_jaxpr(rule)(kinds, [kinds[k] for k in moving])
