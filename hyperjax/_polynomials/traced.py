"""A user's function as a pytree: its operations are structure, and the arrays it closes over data.

So two closures that differ only in those arrays share one compiled program, and the arrays may be
traced or differentiated. The operations are held as a *jaxpr*, which is JAX's record of a trace.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from hyperjax._arrays.trees import Array, Scalar, Vector, has_tracer, record, static
from hyperjax._platform.jaxprs import key_of
from hyperjax._polynomials.factors import for_the_interior, is_determinant
from hyperjax._polynomials.line import Function


class Code:
    """A jaxpr that equals any other with the same operations, numbers and rules of derivatives."""

    def __init__(self, jaxpr: ClosedJaxpr) -> None:
        self.jaxpr = jaxpr
        self._key = key_of(jaxpr, is_determinant)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key


@record
class TracedFunction:
    """A function of one vector, with a trace for each dtype, under the name of that dtype."""

    constants: dict[str, list[Array]]  # the arrays that the function closes over
    codes: tuple[tuple[str, Code], ...] = static()  # each takes those arrays, and then x

    def __call__(self, x: Vector, inside: bool = False) -> Scalar:
        """Evaluate the function.

        With `inside`, its derivatives are cheaper, but right only where it is not zero.
        """
        code = dict(self.codes).get(x.dtype.name)
        if code is None:
            raise TypeError(
                f"the polynomial does not accept {x.dtype} input, since it fixes its own dtype; "
                'use x.dtype in it, or call jax.config.update("jax_enable_x64", True)'
            )
        closed = _for_the_interior(code) if inside else code.jaxpr
        pairs = zip(self.constants[x.dtype.name], closed.in_avals[:-1], strict=True)
        constants = [jnp.asarray(value, expected.dtype) for value, expected in pairs]
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *constants, x)[0]

    def only(self, dtype: str) -> "TracedFunction":
        """Return the function without its traces for other dtypes."""
        return TracedFunction({dtype: self.constants[dtype]}, ((dtype, dict(self.codes)[dtype]),))


@functools.lru_cache(maxsize=256)
def _for_the_interior(code: Code) -> ClosedJaxpr:
    """Rewrite the jaxpr, under the settings with which `trace` made it."""
    is_double = code.jaxpr.in_avals[-1].dtype in (np.float64, np.complex128)
    with jax.enable_x64(is_double), jax.default_matmul_precision("highest"):
        return for_the_interior(code.jaxpr)


def trace(function: Function, size: int, dtype: str) -> TracedFunction:
    """Trace `function` on vectors of one dtype."""
    with (
        jax.enable_x64(dtype in ("float64", "complex128")),
        jax.default_matmul_precision("highest"),
    ):
        x = jax.ShapeDtypeStruct((size,), dtype)
        # JAX caches traces by function. A new lambda makes it read the closure's arrays anew.
        closed = jax.make_jaxpr(lambda x: function(x))(x)
        # A jaxpr may keep hold of its constants, so a second trace makes arguments of them.
        constant_types = [variable.aval for variable in closed.jaxpr.constvars]
        of_constants_and_x = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
        code = Code(jax.make_jaxpr(of_constants_and_x)(constant_types, x))
    constants = [value if has_tracer(value) else np.array(value) for value in closed.consts]
    return TracedFunction({dtype: constants}, ((dtype, code),))


def merge(traces: list[TracedFunction]) -> TracedFunction:
    """Join the traces of one function for different dtypes."""
    constants = {dtype: arrays for traced in traces for dtype, arrays in traced.constants.items()}
    return TracedFunction(constants, tuple(code for traced in traces for code in traced.codes))
