"""A mark on values whose derivative is not known.

Raising at once would also refuse the gradient of an output that does not use them. A backward
pass meets the mark only if the output does, so it raises. A forward pass gives NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from hyperjax._backend.arrays import Array

_unknown = Primitive("hyperjax_unknown_derivative")


def underived(values: Any, data: Any, message: str) -> Any:
    """`values`, whose dependence on `data` cannot be differentiated, for the reason given."""
    witness = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(data))

    @jax.custom_jvp
    def zero(witness: Array) -> Array:
        return jnp.zeros_like(witness)

    zero.defjvp(lambda at, change: (zero(*at), _unknown.bind(*change, message=message)))
    mark = zero(witness)
    return jax.tree.map(lambda leaf: leaf + mark, values)


def _spoiled(tangent: Array, *, message: str) -> Array:
    return tangent * jnp.nan


def _transposed(cotangent: Any, _: Any, *, message: str) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [cotangent]
    raise NotImplementedError(message)


_unknown.def_impl(_spoiled)
_unknown.def_abstract_eval(lambda kind, **_: kind)
ad.deflinear2(_unknown, _transposed)
batching.defvectorized(_unknown)
mlir.register_lowering(_unknown, mlir.lower_fun(_spoiled, multiple_results=False))
