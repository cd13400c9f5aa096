"""Keep batched LAPACK calls out of XLA's pool of threads, on the releases where they can deadlock.

Ordering the calls of one program would not do: two threads, or two devices, share the pool. So each
call is cut into pieces too small for it. How large a call is, and which calls a derivative brings,
is known only when the caller's whole program is lowered. Therefore a function's arguments and
results pass through *marks*: identities that go along through `vmap` and derivatives, and compile
to nothing. Lowering takes operations in order, and between the marks it uses other rules for
LAPACK. Only the context of the program at hand is changed, never JAX's own rules.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from hyperjax._platform import releases

_Function = TypeVar("_Function", bound=Callable[..., Any])
_mark = Primitive("hyperjax_mark")
_FIELDS = ("lowering_parameters", "lowering_cache", "cached_primitive_lowerings")


def unpooled(function: _Function) -> _Function:
    """`function`, safe from the deadlock under any transformation. Put it inside any `jit`."""
    if not releases.lapack_can_deadlock():
        return function

    @functools.wraps(function)
    def marked(*args: Any, **kwargs: Any) -> Any:
        region = _Region()
        args, kwargs = _marked((args, kwargs), region, opens=True)
        return _marked(function(*args, **kwargs), region, opens=False)

    return cast(_Function, marked)


class _Region:
    """What the marks of one call have in common."""

    def __repr__(self) -> str:
        return "region"  # a jaxpr's text serves as a key, so it must not hold an address


def _marked(tree: Any, region: _Region, opens: bool) -> Any:
    """Each leaf has its own mark, so whatever is pruned or split off, the rest keeps one."""

    def needs_mark(leaf: Any) -> bool:
        return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)

    leaves, structure = jax.tree.flatten(tree)
    if not any(map(needs_mark, leaves)):
        return tree
    leaves = [_mark.bind(v, region=region, opens=opens) if needs_mark(v) else v for v in leaves]
    return jax.tree.unflatten(structure, leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class _LoweringRule:
    """The lowering of `primitive` while `regions` are open."""

    primitive: Any
    regions: frozenset[_Region]
    outside: dict[str, Any]  # the fields of the module's context, as they are outside them

    def __call__(self, context: Any, *operands: Any, **parameters: Any) -> Any:
        context = context.replace(module_context=context.module_context.replace(**self.outside))
        return lower_in_pieces(self.primitive, context, *operands, **parameters)


def _lower_mark(context: Any, operand: Any, *, region: _Region, opens: bool) -> list[Any]:
    module = context.module_context
    if "cpu" in module.platforms:
        rules = module.lowering_parameters.override_lowering_rules or ()
        now = next((rule for _, rule in rules if isinstance(rule, _LoweringRule)), None)
        regions = now.regions if now else frozenset()
        if opens != (region in regions):
            outside = now.outside if now else {name: getattr(module, name) for name in _FIELDS}
            for name, value in _fields(regions ^ {region}, outside).items():
                setattr(module, name, value)
    return [operand]


def _fields(regions: frozenset[_Region], outside: dict[str, Any]) -> dict[str, Any]:
    """What was lowered outside the regions must not be reused inside, so they have own caches."""
    if not regions:
        return outside
    parameters, _, functions = outside.values()
    rules = [(primitive, _LoweringRule(primitive, regions, outside)) for primitive in operations()]
    inside = dataclasses.replace(
        parameters, override_lowering_rules=(*(parameters.override_lowering_rules or ()), *rules)
    )
    return dict(zip(_FIELDS, (inside, *functions.setdefault(_mark, ({}, {}))), strict=True))


def _transposed(cotangent: Any, _: Any, *, region: _Region, opens: bool) -> list[Any]:
    """A backward pass meets the results first."""
    return [_mark.bind(cotangent, region=region, opens=not opens)]


if releases.lapack_can_deadlock():  # later releases are free to change these interfaces
    from hyperjax._platform.lapack_pieces import lower_in_pieces, operations

    _mark.def_impl(lambda value, **_: value)
    _mark.def_abstract_eval(lambda kind, **_: kind)
    ad.deflinear2(_mark, _transposed)
    batching.defvectorized(_mark)
    mlir.register_lowering(_mark, _lower_mark, cacheable=False)
