"""Marks on values whose derivative is not known, and on derivatives that have no further one.

Raising at once would also refuse the derivative of an output that does not use them. So theirs is
a *refusal*, which raises only when it is needed: when a backward pass reaches it, or when it is
computed or compiled. A *lenient* one is computed as NaN.
"""

from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array

_mark, _refusal = Primitive("hyperjax_first_order"), Primitive("hyperjax_refusal")


class _RefusalRule(NamedTuple):
    message: str
    lenient: bool


def underived(values: Any, data: Any, message: str) -> Any:
    """`values`, whose dependence on `data` cannot be differentiated. Forward mode gives NaN."""
    witness = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(data))
    rule = _RefusalRule(message, lenient=True)

    @jax.custom_jvp
    def zero(witness: Array) -> Array:
        return jnp.zeros_like(witness)

    zero.defjvp(lambda at, change: (zero(*at), _refusal.bind(*change, jnp.zeros(()), rule=rule)))
    mark = zero(witness)
    return jax.tree.map(lambda leaf: leaf + mark, values)


def first_order_only(tangent: Array, data: Any, message: str, lenient: bool = False) -> Array:
    """`tangent`, whose dependence on `data` has been left out.

    If `lenient`, forward mode twice gives NaN. Without `jit` that computes every output, used or
    not, so an error would refuse those that do have a second derivative.
    """
    moving = [v for v in jax.tree.leaves(data) if xp.traced(v) and v.dtype.kind == "f"]
    witness = sum((v.sum() for v in moving), jnp.zeros((), tangent.dtype))
    return _mark.bind(tangent, witness, rule=_RefusalRule(message, lenient))


def _differentiated(primals: Any, tangents: Any, *, rule: _RefusalRule) -> tuple[Array, Array]:
    value, change = _mark.bind(*primals, rule=rule), ad.instantiate_zeros(tangents[0])
    if isinstance(tangents[1], ad.Zero):
        return value, _mark.bind(change, primals[1], rule=rule)
    return value, _refusal.bind(change, tangents[1], rule=rule)


def _transposed(cotangent: Any, _: Any, witness: Array, *, rule: _RefusalRule) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    return [_mark.bind(cotangent, witness, rule=rule._replace(lenient=False)), None]


def _refuse(*_: Any, rule: _RefusalRule) -> NoReturn:
    raise NotImplementedError(rule.message)


def _computed(change: Array, _: Array, *, rule: _RefusalRule) -> Array:
    return jnp.full_like(change, jnp.nan) if rule.lenient else _refuse(rule=rule)


def _refusal_differentiated(
    primals: Any, tangents: Any, *, rule: _RefusalRule
) -> tuple[Array, Array]:
    changes = map(ad.instantiate_zeros, tangents)
    return _refusal.bind(*primals, rule=rule), _refusal.bind(*changes, rule=rule)


def _refusal_transposed(cotangent: Any, *_: Any, rule: _RefusalRule) -> list[Any]:
    return [None, None] if isinstance(cotangent, ad.Zero) else _refuse(rule=rule)


def _batch(primitive: Primitive) -> None:
    def batched(values: Any, axes: Any, *, rule: _RefusalRule) -> tuple[Array, Any]:
        return primitive.bind(values[0], values[1].sum(), rule=rule), axes[0]

    primitive.def_abstract_eval(lambda kind, *_, **__: kind)
    batching.primitive_batchers[primitive] = batched


_batch(_mark)
_mark.def_impl(lambda tangent, *_, **__: tangent)
ad.primitive_jvps[_mark], ad.primitive_transposes[_mark] = _differentiated, _transposed
mlir.register_lowering(_mark, lambda _, tangent, *__, **___: [tangent])

_batch(_refusal)
_refusal.def_impl(_computed)
ad.primitive_jvps[_refusal] = _refusal_differentiated
ad.primitive_transposes[_refusal] = _refusal_transposed
mlir.register_lowering(_refusal, mlir.lower_fun(_computed, multiple_results=False))
