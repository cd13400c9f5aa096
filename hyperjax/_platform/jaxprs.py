"""What a jaxpr costs, and when two are the same, in their derivatives too.

A jaxpr is JAX's record of a traced function: a list of *equations*, each of which applies one
primitive. An equation's parameters may hold further jaxprs, such as the body of a loop. Two users'
polynomials with the same key can share their compiled programs.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from hyperjax._arrays.trees import Array

# The primitives that carry a user's rule for their derivative. A jaxpr's text does not show it.
_WITH_CUSTOM_RULES = (core.primitives.custom_jvp_call_p, core.primitives.custom_vjp_call_p)
# The methods take three derivatives of the polynomial, and `jax.grad` of a solve takes one more.
_HIGHEST_DERIVATIVE = 4


def operations(jaxpr: Any) -> int:
    """Return a rough cost of a jaxpr: the entries of each equation's largest array, summed.

    An equation that holds jaxprs costs what they do, times the number of turns if it is a `scan`.
    """
    total = 1
    for equation in jaxpr.eqns:
        variables = (*equation.invars, *equation.outvars)
        sizes = (getattr(variable.aval, "size", 0) for variable in variables)
        nested_cost = sum(map(operations, core.jaxprs_in_params(equation.params)))
        turns = equation.params.get("length", 1)
        total += (nested_cost * turns) or max(sizes, default=0)
    return total


def key_of(jaxpr: Any, is_known: Callable[[Any], bool]) -> tuple[Any, ...]:
    """Return a key that is equal for jaxprs with the same operations, numbers and derivatives.

    Two functions can have one jaxpr and yet differ in a custom rule for a derivative. So each such
    rule is traced, and its jaxpr joins the key. That jaxpr may hold new rules, which are traced in
    the next round. If a rule cannot be traced, the key equals no other.

    `is_known` picks the equations that their text alone identifies, such as a call of
    `jnp.linalg.det`. The search does not enter those, so their rules are not traced.
    """
    key: list[Any] = []
    seen_rules: set[str] = set()
    outermost = [jaxpr]  # the jaxprs of this round's order of derivative
    try:
        for _ in range(_HIGHEST_DERIVATIVE + 1):
            nested = list(_nested_jaxprs(outermost, is_known, {}))
            equations = [equation for inner in nested for equation in inner.eqns]
            key += [_digest(outermost, nested), *map(_identity, equations)]
            rules = [
                (equation, _rule_name(equation))
                for equation in equations
                if equation.primitive in _WITH_CUSTOM_RULES
            ]
            outermost = [
                _trace_rule(equation) for equation, name in rules if name not in seen_rules
            ]
            seen_rules.update(name for _, name in rules)
    except Exception:  # the error comes again where that derivative is needed
        return (object(),)
    return tuple(key)


def _nested_jaxprs(
    value: Any, is_known: Callable[[Any], bool], seen: dict[int, Any]
) -> Iterator[Any]:
    """Yield each jaxpr in `value` once, however deep it lies."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from _nested_jaxprs(item, is_known, seen)
    elif isinstance(value, core.ClosedJaxpr | core.Jaxpr) and id(value) not in seen:
        seen[id(value)] = value
        yield value
        for equation in value.eqns:
            if not is_known(equation):
                yield from _nested_jaxprs(list(equation.params.values()), is_known, seen)


def _digest(outermost: list[Any], nested: list[Any]) -> bytes:
    """Return a hash of the jaxprs' text, and of the arrays that the text leaves out."""
    digest = hashlib.sha256("".join(map(str, outermost)).encode())
    for jaxpr in nested:
        operands = (operand for equation in jaxpr.eqns for operand in equation.invars)
        literals = [operand.val for operand in operands if isinstance(operand, core.Literal)]
        for value in (*getattr(jaxpr, "consts", ()), *literals):
            digest.update(np.asarray(value).tobytes())
    return digest.digest()


def _identity(equation: Any) -> tuple[Any, ...]:
    """Return an equation's primitive and the functions that it holds, to be compared as objects.

    Nothing else tells one user's primitive or callback from another of the same name. Custom rules
    are left out, since `key_of` compares their jaxprs.
    """
    parameters = () if equation.primitive in _WITH_CUSTOM_RULES else equation.params.values()
    return equation.primitive, *filter(callable, parameters)


def _rule_name(equation: Any) -> str:
    """Return a text by which a rule is recognised when it turns up again in its own derivative."""
    return f"{equation.params.get('name')} {equation.params['call_jaxpr']}"


def _trace_rule(equation: Any) -> Any:
    """Return the jaxpr of an equation's derivative in reverse mode, which runs its custom rule."""
    avals = [operand.aval for operand in equation.invars]
    constant_count = equation.params.get("num_consts", 0)  # these first operands do not vary
    inputs = [core.Var(aval) for aval in avals]
    debug_info = core.DebugInfo("rule", "rule", None, None)
    equations = [equation.replace(invars=inputs)]
    alone = core.Jaxpr([], inputs, equation.outvars, equations, equation.effects, debug_info)

    def float_results(constants: list[Array], varying: list[Array]) -> list[Array]:
        results = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))(*constants, *varying)
        return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

    def derivative(constants: list[Array], varying: list[Array]) -> Any:
        results, pull_back = jax.vjp(lambda varying: float_results(constants, varying), varying)
        return pull_back(results)  # any cotangents of the right shapes would do

    return jax.make_jaxpr(derivative)(avals[:constant_count], avals[constant_count:])
