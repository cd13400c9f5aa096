"""Keep batched LAPACK calls out of XLA's pool of threads, on the releases where they can deadlock.

Such a call hands its work to the pool, and waits in one of the pool's threads. When every thread
waits so, none is left for the work. Ordering the calls of one program would not do: two threads, or
two devices, share the pool. So `lapack_pieces.py` cuts each call into pieces too small for it.

How large a call is, and which calls a derivative brings, is known only when the caller's whole
program is *lowered*, that is translated for XLA. This module finds our calls at that time:

1. A function's arguments and results pass through *marks*. These are identities that go along
   through `vmap` and derivatives, and compile to nothing.
2. Lowering takes operations in order. An argument's mark opens the call's *region*, and a result's
   mark closes it.
3. While any region is open, the lowering context has other rules for LAPACK's primitives.

Only the context of the program at hand is changed, never JAX's own rules. That context is private
to JAX, so nothing here is registered on a release that has no deadlock.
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
# The fields of JAX's `ModuleContext` that differ inside a region: the one that holds overriding
# rules, and two caches of what has been lowered.
_SWAPPED_FIELDS = ("lowering_parameters", "lowering_cache", "cached_primitive_lowerings")


def unpooled(function: _Function) -> _Function:
    """Return `function`, safe from the deadlock under any transformation.

    Put it inside any `jit`, so that the marks are part of the program that is lowered. Only an
    argument that is a traced float opens the region, so a tracer in a closure does not. Only such
    a result closes it. A region that stays open also cuts the program's later calls into pieces.
    """
    if not releases.lapack_can_deadlock():
        return function

    @functools.wraps(function)
    def marked(*args: Any, **kwargs: Any) -> Any:
        region = _Region()
        args, kwargs = _with_marks((args, kwargs), region, opens=True)
        return _with_marks(function(*args, **kwargs), region, opens=False)

    return cast(_Function, marked)


class _Region:
    """A token that the marks of one call share. It is compared by identity."""

    def __repr__(self) -> str:
        return "region"  # a jaxpr's text serves as a key, so it must not hold an address


def _with_marks(tree: Any, region: _Region, opens: bool) -> Any:
    """Return `tree` with a mark on each traced leaf of floats.

    Each leaf has a separate mark, so whatever JAX prunes or splits off, what remains keeps one.
    """

    def needs_mark(leaf: Any) -> bool:
        return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)

    leaves, structure = jax.tree.flatten(tree)
    if not any(map(needs_mark, leaves)):
        return tree
    leaves = [
        _mark.bind(leaf, region=region, opens=opens) if needs_mark(leaf) else leaf
        for leaf in leaves
    ]
    return jax.tree.unflatten(structure, leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class _LoweringRule:
    """The rule that lowers a LAPACK `primitive` in pieces, while some region is open.

    It also carries the state that `_lower_mark` needs, which so stays within the one context.
    """

    primitive: Any
    open_regions: frozenset[_Region]
    original_fields: dict[str, Any]  # the `_SWAPPED_FIELDS`, as they are outside every region

    def __call__(self, context: Any, *operands: Any, **parameters: Any) -> Any:
        # The pieces themselves are lowered by JAX's usual rule.
        original_module = context.module_context.replace(**self.original_fields)
        context = context.replace(module_context=original_module)
        return lower_in_pieces(self.primitive, context, *operands, **parameters)


def _lower_mark(context: Any, operand: Any, *, region: _Region, opens: bool) -> list[Any]:
    """Lower a mark to nothing. On the way, open or close its region in the module's context."""
    module = context.module_context
    if "cpu" not in module.platforms:
        return [operand]
    overrides = module.lowering_parameters.override_lowering_rules or ()
    installed = next((rule for _, rule in overrides if isinstance(rule, _LoweringRule)), None)
    open_regions = installed.open_regions if installed else frozenset()
    if opens == (region in open_regions):  # the mark of another leaf has done it already
        return [operand]
    if installed:
        original_fields = installed.original_fields
    else:
        original_fields = {name: getattr(module, name) for name in _SWAPPED_FIELDS}
    open_regions = open_regions | {region} if opens else open_regions - {region}
    for name, value in _context_fields(open_regions, original_fields).items():
        setattr(module, name, value)
    return [operand]


def _context_fields(
    open_regions: frozenset[_Region], original_fields: dict[str, Any]
) -> dict[str, Any]:
    """Return the values that the `_SWAPPED_FIELDS` must have while these regions are open."""
    if not open_regions:
        return original_fields
    parameters = original_fields["lowering_parameters"]
    our_rules = [
        (primitive, _LoweringRule(primitive, open_regions, original_fields))
        for primitive in operation_counts()
    ]
    all_rules = (*(parameters.override_lowering_rules or ()), *our_rules)
    parameters = dataclasses.replace(parameters, override_lowering_rules=all_rules)
    # What was lowered outside the regions must not be reused inside, so they share a second pair
    # of caches. That pair is kept in one of the original caches, under a key that JAX never uses.
    caches = original_fields["cached_primitive_lowerings"].setdefault(_mark, ({}, {}))
    return dict(zip(_SWAPPED_FIELDS, (parameters, *caches), strict=True))


def _transpose_mark(cotangent: Any, _: Any, *, region: _Region, opens: bool) -> list[Any]:
    """A backward pass meets the results first, so there the marks exchange their roles."""
    return [_mark.bind(cotangent, region=region, opens=not opens)]


if releases.lapack_can_deadlock():  # later releases are free to change these interfaces
    from hyperjax._platform.lapack_pieces import lower_in_pieces, operation_counts

    _mark.def_impl(lambda value, **_: value)
    _mark.def_abstract_eval(lambda aval, **_: aval)
    ad.deflinear2(_mark, _transpose_mark)
    batching.defvectorized(_mark)
    # Lowering a mark has a side effect, so JAX must not reuse the result of an earlier one.
    mlir.register_lowering(_mark, _lower_mark, cacheable=False)
