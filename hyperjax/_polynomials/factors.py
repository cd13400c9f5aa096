"""Cheaper derivatives for the determinants and products that are factors of a user's polynomial.

JAX's rules for `det` and `prod` also serve where they are zero, and their higher derivatives are
slow to compile and to run. A factor of p is not zero inside the cone, so there we may divide by it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from hyperjax._arrays.trees import Array
from hyperjax._platform.precision import without_tf32

# These vanish whenever an operand does.
_PRODUCTS = ("mul", "neg", "integer_pow", "reduce_prod")
_RESHAPINGS = ("convert_element_type", "reshape", "squeeze", "broadcast_in_dim", "concatenate")


@jax.custom_jvp
def _with_inverse(matrix: Array) -> tuple[Array, Array]:
    return jnp.linalg.det(matrix), jnp.linalg.inv(matrix)


@_with_inverse.defjvp
@without_tf32
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    value, inverse = _with_inverse(*primals)
    trace = jnp.sum(inverse.mT * tangents[0], axis=(-2, -1))
    return (value, inverse), (value * trace, -inverse @ tangents[0] @ inverse)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _product(axes: tuple[int, ...], x: Array) -> Array:
    return jnp.prod(x, axes)


@_product.defjvp
def _(axes: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _product(axes, *primals)
    return value, value * jnp.sum(tangents[0] * (1 / primals[0]), axes)


def _call_of(function: Any, kind: Any) -> Any:
    return jax.make_jaxpr(function)(kind).jaxpr.eqns[-1]


def is_determinant(equation: Any) -> bool:
    """A user's own function may have the name, so the operations are compared too."""
    if equation.params.get("name") != "det" or len(equation.invars) != 1:
        return False
    shape = (kind := equation.invars[0].aval).shape
    if len(shape) < 2 or not shape[-1] == shape[-2] > 3:  # smaller ones are written out
        return False
    own = _call_of(jnp.linalg.det, kind).params["jaxpr"]
    return str(equation.params.get("jaxpr")) == str(own)


def for_the_interior(closed: Any) -> Any:
    """The jaxpr of one number, with the cheaper rule wherever a determinant is a factor of it."""
    jaxpr, equations = closed.jaxpr, []
    factors = {v for v in jaxpr.outvars if isinstance(v, core.Var)}
    for equation in reversed(jaxpr.eqns):
        if len(equation.outvars) == 1 and equation.outvars[0] in factors:
            function: Any = None
            if equation.primitive.name in _PRODUCTS + _RESHAPINGS:
                factors.update(v for v in equation.invars if isinstance(v, core.Var))
            if equation.primitive.name == "reduce_prod":
                function = functools.partial(_product, equation.params["axes"])
            elif is_determinant(equation):
                function = _determinant
            elif equation.primitive is core.primitives.jit_p:
                inner = for_the_interior(equation.params["jaxpr"])
                function = functools.partial(_evaluate, inner)
            if function:
                call = jax.make_jaxpr(jax.jit(function))(*(v.aval for v in equation.invars))
                if not call.consts and len(call.jaxpr.eqns) == 1:
                    equation = call.jaxpr.eqns[0].replace(
                        invars=equation.invars, outvars=equation.outvars
                    )
        equations.append(equation)
    return core.ClosedJaxpr(jaxpr.replace(eqns=equations[::-1]), closed.consts)


def _determinant(matrix: Array) -> Array:
    return _with_inverse(matrix)[0]


def _evaluate(closed: Any, *arguments: Array) -> Array:
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *arguments)[0]
