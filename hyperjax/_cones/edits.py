"""Make an edit of a user's subclass of `Cone` take effect.

JAX knows a class by its identity alone, but a notebook may replace a method, a global or the rule
of a derivative. A cached program would then still run the old code. So each call works on a copy of
the cone that holds a new trace of its `log_polynomial`, in the attribute `_traced_as`. That trace
is part of the pytree's structure, and so of the key of every compiled program.
"""

import contextlib
from typing import Any

import jax
import numpy as np

from hyperjax._platform.kernels import without_debugging
from hyperjax._polynomials.traced import Code

# The attributes in which a built-in cone holds other cones.
_INNER_CONES = {"cone", "cones"}


def with_current_traces(cone: Any, traces: dict[Any, tuple[Code, ...]] | None = None) -> Any:
    """Copy a cone, or a tuple of them, with a new trace on each user's cone inside it.

    Nothing is changed in place. `traces` holds those made so far in this call, so that cones that
    differ only in their numbers share one.
    """
    if traces is None:
        traces = {}
    if isinstance(cone, tuple):
        # A product may repeat one object thousands of times, and then gets one copy of it.
        distinct = {id(member): member for member in cone}
        copies = {key: with_current_traces(member, traces) for key, member in distinct.items()}
        return tuple(copies[id(member)] for member in cone)

    fields = vars(cone)
    is_built_in = type(cone).__module__.startswith("hyperjax.")
    if is_built_in:
        changes = {
            name: with_current_traces(fields[name], traces) for name in fields.keys() & _INNER_CONES
        }
    elif "_traced_as" in fields or not cone._hyperbolic:
        changes = {}  # it is such a copy already, or has no polynomial to trace
    else:
        leaves, structure = jax.tree.flatten(cone)
        leaf_types = ((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        kind = structure, *leaf_types
        if kind not in traces:
            traces[kind] = _trace_log_polynomial(cone)
        changes = {"_traced_as": traces[kind]}
    if not changes:
        return cone
    copy = object.__new__(type(cone))
    vars(copy).update(fields, **changes)
    return copy


def _trace_log_polynomial(cone: Any) -> tuple[Code, ...]:
    """Trace `log_polynomial` at a real point, and at a complex one if it allows that.

    The cone's arrays are arguments of the trace, so their values do not count.
    """

    def trace_for(dtype: type) -> Code:
        x = jax.ShapeDtypeStruct((cone.dim,), dtype)
        return Code(jax.make_jaxpr(lambda cone, x: cone.log_polynomial(x))(cone, x))

    with jax.enable_x64(True), without_debugging():
        real = trace_for(float)
        # A formula that refuses complex input is no error here: the call may need none.
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            return real, trace_for(complex)
        return (real,)
