"""A mark on a derivative that cannot be differentiated again.

Raising at once would also refuse the Hessian of an output that does not use it. So the next
derivative is a *refusal*, which raises only when it is needed: when it is computed or compiled, or
when a backward pass reaches it.
"""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array

_mark, _refusal = Primitive("hyperjax_first_order"), Primitive("hyperjax_refusal")


def first_order_only(tangent: Array, data: Any, message: str) -> Array:
    """`tangent`, whose dependence on `data` has been left out."""
    moving = [v for v in jax.tree.leaves(data) if xp.traced(v) and v.dtype.kind == "f"]
    witness = sum((v.sum() for v in moving), jnp.zeros((), tangent.dtype))
    return _mark.bind(tangent, witness, message=message)


def _differentiated(primals: Any, tangents: Any, *, message: str) -> tuple[Array, Array]:
    value, change = _mark.bind(*primals, message=message), ad.instantiate_zeros(tangents[0])
    if isinstance(tangents[1], ad.Zero):
        return value, _mark.bind(change, primals[1], message=message)
    return value, _refusal.bind(change, tangents[1], message=message)


def _transposed(cotangent: Any, _: Any, witness: Array, *, message: str) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    return [_mark.bind(cotangent, witness, message=message), None]


def _refuse(*_: Any, message: str) -> NoReturn:
    raise NotImplementedError(message)


def _refusal_differentiated(primals: Any, tangents: Any, *, message: str) -> tuple[Array, Array]:
    changes = map(ad.instantiate_zeros, tangents)
    return _refusal.bind(*primals, message=message), _refusal.bind(*changes, message=message)


def _refusal_transposed(cotangent: Any, *_: Any, message: str) -> list[Any]:
    return [None, None] if isinstance(cotangent, ad.Zero) else _refuse(message=message)


def _batch(primitive: Primitive) -> None:
    def rule(values: Any, axes: Any, *, message: str) -> tuple[Array, Any]:
        return primitive.bind(values[0], values[1].sum(), message=message), axes[0]

    primitive.def_abstract_eval(lambda kind, *_, **__: kind)
    batching.primitive_batchers[primitive] = rule


_batch(_mark)
_mark.def_impl(lambda tangent, *_, **__: tangent)
ad.primitive_jvps[_mark], ad.primitive_transposes[_mark] = _differentiated, _transposed
mlir.register_lowering(_mark, lambda _, tangent, *__, **___: [tangent])

_batch(_refusal)
_refusal.def_impl(_refuse)
ad.primitive_jvps[_refusal] = _refusal_differentiated
ad.primitive_transposes[_refusal] = _refusal_transposed
mlir.register_lowering(_refusal, _refuse)
