"""Refuse a derivative that hyperjax does not have, but only if somebody needs it.

Raising an error as soon as JAX differentiates would also refuse the derivative of an output that
does not use the value in question. So the missing derivative is a placeholder, a *refusal*. It
raises only when a backward pass reaches it, or when it is computed or compiled. A *lenient* refusal
is computed as NaN instead, but still raises in a backward pass.

Two primitives do this. Both take a value and a *witness*: a sum of the data, which serves only to
make JAX see that the value depends on them. Its number is never read.

    `_mark`      is the identity on the value. Its derivative in the witness is a refusal.
    `_refusal`   is the placeholder.
"""

from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Scalar

_mark = Primitive("hyperjax_first_order")
_refusal = Primitive("hyperjax_refusal")


class _RefusalRule(NamedTuple):
    message: str  # of the error
    lenient: bool


def underived(values: Any, data: Any, message: str) -> Any:
    """Return `values`, marked as having no derivative with respect to `data`.

    Reverse mode raises an error with this `message`, and forward mode gives NaN.
    """
    witness = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(data))
    rule = _RefusalRule(message, lenient=True)

    @jax.custom_jvp
    def zero(witness: Scalar) -> Scalar:
        return jnp.zeros_like(witness)

    @zero.defjvp
    def zero_jvp(primals: tuple[Scalar], tangents: tuple[Scalar]) -> tuple[Scalar, Scalar]:
        return zero(*primals), _refusal.bind(*tangents, jnp.zeros(()), rule=rule)

    marked_zero = zero(witness)
    return jax.tree.map(lambda leaf: leaf + marked_zero, values)


def first_order_only(tangent: Array, data: Any, message: str, lenient: bool = False) -> Array:
    """Return `tangent`, a first derivative, marked as having no derivative with respect to `data`.

    Use it where the computation of `tangent` has treated `data` as constant. If `lenient`, forward
    mode twice gives NaN and no error. Without `jit` that mode computes every output, used or not,
    so an error would also refuse those that do have a second derivative.
    """
    traced_floats = [
        leaf for leaf in jax.tree.leaves(data) if xp.traced(leaf) and leaf.dtype.kind == "f"
    ]
    witness = sum((leaf.sum() for leaf in traced_floats), jnp.zeros((), tangent.dtype))
    return _mark.bind(tangent, witness, rule=_RefusalRule(message, lenient))


def _mark_jvp(primals: Any, tangents: Any, *, rule: _RefusalRule) -> tuple[Array, Array]:
    """Pass the value's tangent on under a new mark, or refuse it if the witness varies too."""
    _, witness = primals
    value_tangent, witness_tangent = tangents
    value = _mark.bind(*primals, rule=rule)
    value_tangent = ad.instantiate_zeros(value_tangent)
    if isinstance(witness_tangent, ad.Zero):
        return value, _mark.bind(value_tangent, witness, rule=rule)
    return value, _refusal.bind(value_tangent, witness_tangent, rule=rule)


def _mark_transpose(cotangent: Any, _: Any, witness: Scalar, *, rule: _RefusalRule) -> list[Any]:
    """Mark the cotangent in turn, and never leniently.

    So a refused derivative of a backward pass raises. Only forward mode twice may give NaN.
    """
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    return [_mark.bind(cotangent, witness, rule=rule._replace(lenient=False)), None]


def _refuse(rule: _RefusalRule) -> NoReturn:
    raise NotImplementedError(rule.message)


def _evaluate_refusal(value: Array, _: Scalar, *, rule: _RefusalRule) -> Array:
    return jnp.full_like(value, jnp.nan) if rule.lenient else _refuse(rule)


def _refusal_jvp(primals: Any, tangents: Any, *, rule: _RefusalRule) -> tuple[Array, Array]:
    """The derivative of a refusal is another refusal."""
    arrays = map(ad.instantiate_zeros, tangents)
    return _refusal.bind(*primals, rule=rule), _refusal.bind(*arrays, rule=rule)


def _refusal_transpose(cotangent: Any, *_: Any, rule: _RefusalRule) -> list[Any]:
    """Raise, unless no differentiated output depends on the refusal."""
    return [None, None] if isinstance(cotangent, ad.Zero) else _refuse(rule)


def _register_shape_and_batching(primitive: Primitive) -> None:
    """Tell JAX that the result has the value's type and batch axis. A batch shares one witness."""

    def batched(operands: Any, axes: Any, *, rule: _RefusalRule) -> tuple[Array, Any]:
        value, witness = operands
        value_axis, _ = axes
        return primitive.bind(value, witness.sum(), rule=rule), value_axis

    primitive.def_abstract_eval(lambda value_aval, *_, **__: value_aval)
    batching.primitive_batchers[primitive] = batched


_register_shape_and_batching(_mark)
_mark.def_impl(lambda value, *_, **__: value)
ad.primitive_jvps[_mark] = _mark_jvp
ad.primitive_transposes[_mark] = _mark_transpose
mlir.register_lowering(_mark, lambda context, value, *_, **__: [value])

_register_shape_and_batching(_refusal)
_refusal.def_impl(_evaluate_refusal)
ad.primitive_jvps[_refusal] = _refusal_jvp
ad.primitive_transposes[_refusal] = _refusal_transpose
mlir.register_lowering(_refusal, mlir.lower_fun(_evaluate_refusal, multiple_results=False))
