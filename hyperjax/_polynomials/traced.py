"""A user's function as a pytree: its operations are structure, and the arrays it closes over data.

So two closures that differ only in those arrays share one compiled program, and the arrays may be
traced or differentiated.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Array, has_tracer, record, static
from hyperjax._platform.jaxprs import key_of
from hyperjax._polynomials.factors import for_the_interior, is_determinant
from hyperjax._polynomials.line import Function


class Code:
    """A jaxpr that equals any other with the same operations, numbers and rules of derivatives."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr, self._key = jaxpr, key_of(jaxpr, is_determinant)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key


@record
class TracedFunction:
    """One trace for each dtype of the argument."""

    constants: dict[str, list[Array]]
    codes: tuple[tuple[str, Code], ...] = static()

    def __call__(self, x: Array, inside: bool = False) -> Array:
        """With `inside`, the derivatives need be right only where the function is not zero."""
        code = dict(self.codes).get(x.dtype.name)
        if code is None:
            raise TypeError(
                f"the polynomial does not accept {x.dtype} input, since it fixes its own dtype; "
                'use x.dtype in it, or call jax.config.update("jax_enable_x64", True)'
            )
        closed = _for_the_interior(code) if inside else code.jaxpr
        pairs = zip(self.constants[x.dtype.name], closed.in_avals[:-1], strict=True)
        constants = [jnp.asarray(value, kind.dtype) for value, kind in pairs]
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *constants, x)[0]

    def only(self, dtype: str) -> "TracedFunction":
        return TracedFunction({dtype: self.constants[dtype]}, ((dtype, dict(self.codes)[dtype]),))


@functools.lru_cache(maxsize=256)
def _for_the_interior(code: Code) -> Any:
    wide = code.jaxpr.in_avals[-1].dtype in (np.float64, np.complex128)
    with jax.enable_x64(wide), jax.default_matmul_precision("highest"):
        return for_the_interior(code.jaxpr)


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
        code = Code(opened)
    constants = [value if has_tracer(value) else np.array(value) for value in closed.consts]
    return TracedFunction({dtype: constants}, ((dtype, code),))


def merge(traces: list[TracedFunction]) -> TracedFunction:
    constants = {dtype: values for part in traces for dtype, values in part.constants.items()}
    return TracedFunction(constants, tuple(code for part in traces for code in part.codes))
