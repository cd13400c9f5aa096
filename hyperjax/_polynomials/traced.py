"""A user's function as a pytree: its operations are structure, and the arrays it closes over data.

So two closures that differ only in those arrays share one compiled program, and the arrays may be
traced or differentiated.
"""

import functools
import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from hyperjax._backend.arrays import Array, has_tracer, record, static
from hyperjax._polynomials.line import Function


class _Code:
    """A jaxpr that equals any other with the same operations and the same embedded numbers."""

    def __init__(self, jaxpr: core.ClosedJaxpr) -> None:
        text = str(jaxpr)
        digest = hashlib.sha256(text.encode())
        _digest_numbers(jaxpr, digest)
        self.jaxpr, self._key = jaxpr, digest.digest()
        # The text does not show a rule for a derivative, or a callback, which may have been edited.
        self.fingerprint = None if re.search("custom_|callback|ffi", text) else self._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._key == other._key


def _digest_numbers(part: Any, digest: Any) -> None:
    """A jaxpr's text leaves out arrays, such as the constants of a nested `jit`."""
    if isinstance(part, core.ClosedJaxpr | core.Jaxpr):  # one class in newer releases of JAX
        _digest_numbers([np.asarray(value) for value in getattr(part, "consts", ())], digest)
        for equation in part.eqns:
            _digest_numbers([*equation.invars, *equation.params.values()], digest)
    elif isinstance(part, list | tuple):
        for item in part:
            _digest_numbers(item, digest)
    elif isinstance(part, core.Literal):
        digest.update(np.asarray(part.val).tobytes())
    elif isinstance(part, np.ndarray):
        digest.update(part.tobytes())


@record
class TracedFunction:
    """One trace for each dtype of the argument."""

    constants: dict[str, list[Array]]
    codes: tuple[tuple[str, _Code], ...] = static()

    def __call__(self, x: Array) -> Array:
        code = dict(self.codes).get(x.dtype.name)
        if code is None:
            raise TypeError(
                f"the polynomial does not accept {x.dtype} input, since it fixes its own dtype; "
                'use x.dtype in it, or call jax.config.update("jax_enable_x64", True)'
            )
        closed = code.jaxpr
        pairs = zip(self.constants[x.dtype.name], closed.in_avals[:-1], strict=True)
        constants = [jnp.asarray(value, kind.dtype) for value, kind in pairs]
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *constants, x)[0]


def trace(function: Function, size: int, dtype: str) -> TracedFunction:
    """Trace `function` on vectors of one dtype."""
    with (
        jax.enable_x64(dtype in ("float64", "complex128")),
        jax.default_matmul_precision("highest"),
    ):
        x = jax.ShapeDtypeStruct((size,), dtype)
        closed = jax.make_jaxpr(lambda x: function(x))(x)
        # A jaxpr may keep hold of its constants, so a second trace makes arguments of them.
        kinds = [variable.aval for variable in closed.jaxpr.constvars]
        opened = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, closed.jaxpr))(kinds, x)
    constants = [value if has_tracer(value) else np.array(value) for value in closed.consts]
    return TracedFunction({dtype: constants}, ((dtype, _Code(opened)),))


def merge(traces: list[TracedFunction]) -> TracedFunction:
    constants = {dtype: values for part in traces for dtype, values in part.constants.items()}
    return TracedFunction(constants, tuple(code for part in traces for code in part.codes))
