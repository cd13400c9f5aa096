"""Cheaper derivatives for the determinants and products that are factors of a user's polynomial.

JAX's rules for `det` and `prod` also serve where they are zero, and their higher derivatives are
slow to compile and to run. A factor of p is not zero inside the cone, so there we may divide by it.

`for_the_interior` rewrites p's *jaxpr*, which is JAX's list of the operations, or *equations*, of a
traced function. The values stay the same, and only the rules of the derivatives change.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from hyperjax._arrays.trees import Array, Matrix, Scalar
from hyperjax._platform.precision import without_tf32

# The results of these primitives vanish whenever an operand does. So if one of them gives a factor
# of p, its operands are factors too.
_PRODUCTS = ("mul", "neg", "integer_pow", "reduce_prod")
# These only move or convert numbers, so the same holds for them.
_RESHAPINGS = ("convert_element_type", "reshape", "squeeze", "broadcast_in_dim", "concatenate")


@jax.custom_jvp
def _det_and_inverse(matrix: Matrix) -> tuple[Scalar, Matrix]:
    """Return det A and A⁻¹. Their derivatives of every order need nothing but these two."""
    return jnp.linalg.det(matrix), jnp.linalg.inv(matrix)


@_det_and_inverse.defjvp
@without_tf32
def _det_and_inverse_jvp(
    primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[tuple[Scalar, Matrix], tuple[Scalar, Matrix]]:
    (matrix,), (change,) = primals, tangents
    value, inverse = _det_and_inverse(matrix)
    trace = jnp.sum(inverse.mT * change, axis=(-2, -1))
    return (value, inverse), (value * trace, -inverse @ change @ inverse)


def _determinant(matrix: Matrix) -> Scalar:
    return _det_and_inverse(matrix)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _product(axes: tuple[int, ...], x: Array) -> Array:
    return jnp.prod(x, axes)


@_product.defjvp
def _product_jvp(
    axes: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    value = _product(axes, x)
    return value, value * jnp.sum(dx * (1 / x), axes)


def is_determinant(equation: core.JaxprEqn) -> bool:
    """Return whether this is a call of `jnp.linalg.det` on matrices of order 4 or more."""
    if equation.params.get("name") != "det" or len(equation.invars) != 1:
        return False
    argument_type: Any = equation.invars[0].aval
    shape = argument_type.shape
    if len(shape) < 2 or not shape[-1] == shape[-2] > 3:  # JAX writes smaller ones out
        return False
    # A user's own function may be named "det" too, so the operations are compared.
    genuine_call = jax.make_jaxpr(jnp.linalg.det)(argument_type).jaxpr.eqns[-1]
    return str(equation.params.get("jaxpr")) == str(genuine_call.params["jaxpr"])


def for_the_interior(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Return the jaxpr with the cheaper rules for each `det` or `prod` that is a factor of p.

    The walk goes backwards from the result, and collects the variables that are known to be factors
    of it. A determinant that is only a term of a sum may well be zero, and is left alone.
    """
    jaxpr = closed.jaxpr
    factors = {variable for variable in jaxpr.outvars if isinstance(variable, core.Var)}
    equations = []
    for equation in reversed(jaxpr.eqns):
        if len(equation.outvars) == 1 and equation.outvars[0] in factors:
            if equation.primitive.name in _PRODUCTS + _RESHAPINGS:
                factors.update(
                    operand for operand in equation.invars if isinstance(operand, core.Var)
                )
            equation = _with_cheaper_rule(equation)
        equations.append(equation)
    return core.ClosedJaxpr(jaxpr.replace(eqns=equations[::-1]), closed.consts)


def _with_cheaper_rule(equation: core.JaxprEqn) -> core.JaxprEqn:
    """Return the replacement of an equation whose result is not zero, or else the equation."""
    function: Callable[..., Array]
    if equation.primitive.name == "reduce_prod":
        function = functools.partial(_product, equation.params["axes"])
    elif is_determinant(equation):
        function = _determinant
    elif equation.primitive is core.primitives.jit_p:
        function = functools.partial(_evaluate, for_the_interior(equation.params["jaxpr"]))
    else:
        return equation
    # Under `jit` the function traces to a single equation, which can take the old one's variables.
    call = jax.make_jaxpr(jax.jit(function))(*(operand.aval for operand in equation.invars))
    if call.consts or len(call.jaxpr.eqns) != 1:
        return equation
    return call.jaxpr.eqns[0].replace(invars=equation.invars, outvars=equation.outvars)


def _evaluate(closed: core.ClosedJaxpr, *arguments: Array) -> Array:
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *arguments)[0]
