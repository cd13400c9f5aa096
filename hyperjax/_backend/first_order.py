"""A mark on a derivative that cannot be differentiated again.

Raising at once would also refuse the Hessian of an output that does not use it. A backward pass
meets the mark only if the output does, so it raises. A forward pass cannot tell, and gives NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array

_mark = Primitive("hyperjax_first_order")


def first_order_only(tangent: Array, data: Any) -> Array:
    """`tangent`, whose dependence on `data` has been left out."""
    moving = [v for v in jax.tree.leaves(data) if xp.traced(v) and v.dtype.kind == "f"]
    return _mark.bind(
        tangent, sum((v.sum() for v in moving), jnp.zeros((), tangent.dtype)), backward=False
    )


def _differentiated(primals: Any, tangents: Any, *, backward: bool) -> tuple[Array, Array]:
    value, change = _mark.bind(*primals, backward=backward), ad.instantiate_zeros(tangents[0])
    if isinstance(tangents[1], ad.Zero):
        return value, _mark.bind(change, primals[1], backward=backward)
    if backward:
        raise NotImplementedError(
            "hyperjax has second derivatives of a solution's objective and bound only, not of x, "
            "s, y or z; take differences of the first derivative"
        )
    return value, change + jnp.nan * tangents[1]


def _transposed(cotangent: Any, _: Any, witness: Array, *, backward: bool) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [cotangent, None]
    return [_mark.bind(cotangent, witness, backward=True), None]


def _batched(values: Any, axes: Any, *, backward: bool) -> tuple[Array, Any]:
    return _mark.bind(values[0], values[1].sum(), backward=backward), axes[0]


_mark.def_impl(lambda tangent, *_, **__: tangent)
_mark.def_abstract_eval(lambda kind, *_, **__: kind)
ad.primitive_jvps[_mark], ad.primitive_transposes[_mark] = _differentiated, _transposed
batching.primitive_batchers[_mark] = _batched
mlir.register_lowering(_mark, lambda _, tangent, *__, **___: [tangent])
