"""Make an edit of a user's subclass take effect.

JAX knows a class by its identity alone, but a notebook may replace a method, a global or the rule
of a derivative. So each call works on a copy of the cone that holds a new trace of it. The trace
is part of the pytree's structure, and so of the key of every compiled program.
"""

import contextlib
from typing import Any

import jax
import numpy as np

from hyperjax._platform.kernels import without_debugging
from hyperjax._polynomials.traced import Code


def with_current_traces(part: Any, traces: dict[Any, Any] | None = None) -> Any:
    """A cone or a tuple of them, with its trace on each that is a user's. Like ones share it."""
    traces = {} if traces is None else traces
    if isinstance(part, tuple):
        own = {i: with_current_traces(cone, traces) for i, cone in {id(c): c for c in part}.items()}
        return tuple(own[id(cone)] for cone in part)
    fields = vars(part)
    if type(part).__module__.startswith("hyperjax."):
        new = {
            key: with_current_traces(fields[key], traces)
            for key in fields.keys() & {"cone", "cones"}
        }
    elif "_traced_as" in fields or not part._hyperbolic:
        new = {}
    else:
        leaves, structure = jax.tree.flatten(part)
        kind = structure, *((np.shape(v), getattr(v, "dtype", type(v))) for v in leaves)
        if kind not in traces:
            traces[kind] = _traces(part)
        new = {"_traced_as": traces[kind]}
    if not new:
        return part
    copy = object.__new__(type(part))
    vars(copy).update(fields, **new)
    return copy


def _traces(cone: Any) -> tuple[Code, ...]:
    """Its own arrays are arguments, so their values do not count."""

    def code(dtype: type) -> Code:
        x = jax.ShapeDtypeStruct((cone.dim,), dtype)
        return Code(jax.make_jaxpr(lambda cone, x: cone.log_polynomial(x))(cone, x))

    with jax.enable_x64(True), without_debugging():
        real = code(float)
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):  # it may need none
            return real, code(complex)
        return (real,)
