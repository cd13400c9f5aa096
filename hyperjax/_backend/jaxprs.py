"""What the text of a program leaves out."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core


def within(part: Any, seen: dict[int, Any] | None = None) -> Iterator[Any]:
    """The jaxprs in `part`, however deep, each once."""
    seen = {} if seen is None else seen
    if isinstance(part, list | tuple):
        for item in part:
            yield from within(item, seen)
    elif isinstance(part, core.ClosedJaxpr | core.Jaxpr) and id(part) not in seen:
        seen[id(part)] = part
        yield part
        for equation in part.eqns:
            yield from within(list(equation.params.values()), seen)


def digest_of(jaxpr: Any) -> bytes:
    """A digest of its arrays, and of what each operation reads.

    A jaxpr's text has no arrays. A lowered text has neither the large ones, which JAX passes as
    hidden arguments, nor the arguments that go unused, so it does not say which are used.
    """
    known: dict[int, bytes] = {}

    def digest(part: Any) -> Any:
        if isinstance(part, list | tuple):
            return [digest(item) for item in part]
        if isinstance(part, core.Literal):
            return _numbers(part.val)
        if isinstance(part, np.ndarray | jax.Array):
            return _numbers(part)
        if not isinstance(part, core.ClosedJaxpr | core.Jaxpr):
            return None
        if id(part) not in known:
            known[id(part)] = hashlib.sha256(repr(wiring(part)).encode()).digest()
        return known[id(part)]

    def wiring(part: Any) -> list[Any]:
        inner = getattr(part, "jaxpr", part)  # the two classes are one in newer releases of JAX
        made = (variable for equation in inner.eqns for variable in equation.outvars)
        places = {id(v): k for k, v in enumerate([*inner.constvars, *inner.invars, *made])}

        def read(atoms: Any) -> list[Any]:
            return [digest(v) if isinstance(v, core.Literal) else places[id(v)] for v in atoms]

        steps = [
            (each.primitive.name, read(each.invars), digest(list(each.params.values())))
            for each in inner.eqns
        ]
        return [list(map(_numbers, getattr(part, "consts", ()))), steps, read(inner.outvars)]

    return digest(jaxpr)


def _numbers(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return hashlib.sha256(np.asarray(value).tobytes()).digest()


def operations(jaxpr: Any) -> int:
    """A rough cost: the entries of each operation's largest array, summed."""
    total = 1
    for equation in jaxpr.eqns:
        arrays = (getattr(v.aval, "size", 0) for v in (*equation.invars, *equation.outvars))
        inner = sum(map(operations, core.jaxprs_in_params(equation.params)))
        total += inner * equation.params.get("length", 1) or max(arrays, default=0)
    return total
