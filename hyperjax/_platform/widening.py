"""Float64 inside a float32 trace, for a tight tolerance or a derivative.

`jax.enable_x64` alone would not do, since JAX batches, transposes and lowers a trace after that
context has ended. So the work is one operation, each of whose rules enters the context again. Only
32-bit arrays cross its border: what a derivative keeps of the forward pass goes as raw words.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from hyperjax._arrays.trees import Array
from hyperjax._platform.precision import full_precision
from hyperjax._platform.sharding import without_empty_constants
from hyperjax._platform.surrogates import batched_with, tracers_of

Flat = Callable[..., Sequence[Array]]
_wide = Primitive("hyperjax_float64")
_wide.multiple_results = True
_in_float64 = functools.partial(full_precision, traced=False)


@dataclasses.dataclass(frozen=True, eq=False)
class _Work:
    """What the operation computes.

    JAX rewrites a jaxpr that it finds among an operation's parameters, and would do so with x64
    off. It does not look inside this record.
    """

    closed: Any  # a jaxpr with its constants
    linear: int  # it is linear in this many last operands
    afresh: Flat | None  # the same function without raw words, which JAX can differentiate


def widened(function: Callable[..., Any], *arguments: Any, always: bool) -> Any:
    """`function(is_widened, *arguments)`, which must close over no tracer.

    With x64 off it runs in float64 if `always`, and otherwise only under a derivative, value and
    all. A TPU has no float64.
    """
    function = without_empty_constants(function)
    tracers, rebuild = tracers_of(arguments)
    if jax.enable_x64.value or jax.default_backend() not in ("cpu", "gpu"):
        return function(False, *arguments)
    structures: list[Any] = []

    def in_float64(*given: Array) -> list[Array]:
        found = function(True, *rebuild([_cast(array, "fc", 2) for array in given]))
        structures.append(jax.tree.structure(found))
        return [_cast(jnp.asarray(leaf), "fci", 1) for leaf in jax.tree.leaves(found)]

    if always:
        values = _call(in_float64, tracers)
        return structures[0].unflatten(values)
    if not tracers:
        return function(False, *arguments)

    @jax.custom_jvp
    def narrow(*tracers: Array) -> Any:
        return batched_with(tracers, function(False, *rebuild(tracers)))

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        with _in_float64():
            closed = jax.make_jaxpr(in_float64)(*primals)
        values, changes = _linearised(jaxpr_as_fun(closed), primals, tangents)
        values = batched_with(primals, values)
        changes = [ad.instantiate_zeros(change) for change in changes]
        return structures[0].unflatten(values), structures[0].unflatten(changes)

    narrow.defjvp(rule, symbolic_zeros=True)
    return narrow(*tracers)


def _cast(array: Array, kinds: str, words: int) -> Array:
    kind = array.dtype.kind
    return array.astype(f"{kind}{words * (8 if kind == 'c' else 4)}") if kind in kinds else array


def _as_words(array: Array) -> Array:
    array = jax.lax.stop_gradient(array)
    if array.dtype.kind == "c":
        array = jnp.stack([array.real, array.imag])
    return jax.lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 8 else array


def _from_words(words: Array, dtype: Any) -> Array:
    if dtype.kind == "c":
        return jax.lax.complex(*_from_words(words, np.finfo(dtype).dtype))
    return jax.lax.bitcast_convert_type(words, dtype) if dtype.itemsize == 8 else words


def _call(function: Flat, operands: Sequence[Array], afresh: Any = None, linear: int = 0) -> Any:
    with _in_float64():
        closed = jax.make_jaxpr(function)(*operands)
    return _wide.bind(*operands, work=_Work(closed, linear, afresh))


def _linearised(function: Flat, primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
    """The values and their tangents: by a forward pass, and a linear map of what that keeps."""
    places = [k for k, own in enumerate(tangents) if not isinstance(own, ad.Zero | SymbolicZero)]
    count, kept = len(primals), SimpleNamespace()  # what the forward pass learns as it is traced

    def linearise(*given: Array) -> tuple[Sequence[Array], Flat]:
        def of(*moving: Array) -> tuple[list[Array], Sequence[Array]]:
            moved = dict(zip(places, moving, strict=True))
            values = function(*(moved.get(k, own) for k, own in enumerate(given)))
            return [own for own in values if own.dtype.kind in "fc"], values

        _, linear, values = jax.linearize(of, *(given[k] for k in places), has_aux=True)
        return values, linear

    def forward(*given: Array) -> list[Array]:
        values, linear = linearise(*given)
        residuals, kept.rebuild = tracers_of(linear)
        kept.dtypes = [own.dtype for own in residuals]
        return [*map(_as_words, residuals), *values]

    def from_words(*operands: Array) -> Sequence[Array]:
        residuals = list(map(_from_words, operands[count:], kept.dtypes))
        return kept.rebuild(residuals)(*operands[count + len(residuals) :])

    def afresh(*operands: Array) -> Sequence[Array]:
        return linearise(*operands[:count])[1](*operands[count + len(kept.dtypes) :])

    found = _call(forward, primals)
    words, values = found[: len(kept.dtypes)], found[len(kept.dtypes) :]
    moves = [tangents[k] for k in places]
    changes = iter(_call(from_words, [*primals, *words, *moves], afresh, len(moves)))
    return values, [
        next(changes) if own.dtype.kind in "fc" else ad.Zero(jax.typeof(own).to_tangent_aval())
        for own in values
    ]


def _differentiated(primals: Any, tangents: Any, *, work: _Work) -> Any:
    return _linearised(work.afresh or jaxpr_as_fun(work.closed), primals, tangents)


def _transposed(cotangents: Any, *operands: Any, work: _Work) -> Any:
    places = [k for k, own in enumerate(cotangents) if not isinstance(own, ad.Zero)]
    count = len(operands) - work.linear
    kinds = [jax.ShapeDtypeStruct(own.shape, own.dtype) for own in work.closed.in_avals[count:]]

    def backward(function: Flat, *given: Array) -> Sequence[Array]:
        def used(*moves: Array) -> list[Array]:
            changes = function(*given[:count], *moves)
            return [changes[k] for k in places]

        return jax.linear_transpose(used, *kinds)(list(given[count:]))

    fast = functools.partial(backward, jaxpr_as_fun(work.closed))
    slow = functools.partial(backward, cast(Flat, work.afresh))
    found = _call(fast, [*operands[:count], *(cotangents[k] for k in places)], slow, len(places))
    wanted = map(ad.is_undefined_primal, operands[count:])
    return [None] * count + [
        own if is_it else None for own, is_it in zip(found, wanted, strict=True)
    ]


def _batched(operands: Any, axes: Any, *, work: _Work) -> Any:
    """What a batch shares stays unbatched. A rule of `custom_vmap` is told which results are."""
    batched: list[bool] = []
    probe = jax.custom_batching.custom_vmap(lambda *results: results)

    @probe.def_vmap
    def _(size: int, flags: list[bool], *results: Array) -> Any:
        batched.extend(flags)
        return results, tuple(flags)

    def over(function: Flat, *given: Array) -> list[Array]:
        results = jax.vmap(function, tuple(axes))(*given)
        return [own if batched and batched[k] else own[0] for k, own in enumerate(results)]

    fast = functools.partial(over, lambda *given: probe(*jaxpr_as_fun(work.closed)(*given)))
    results = _call(
        fast, operands, work.afresh and functools.partial(over, work.afresh), work.linear
    )
    return results, [0 if batched and batched[k] else None for k in range(len(results))]


def _evaluated(*operands: Array, work: _Work) -> Sequence[Array]:
    with _in_float64():
        return jaxpr_as_fun(work.closed)(*operands)


def _lowered(context: Any, *operands: Any, **parameters: Any) -> Any:
    with _in_float64():
        return mlir.lower_fun(_evaluated)(context, *operands, **parameters)


_wide.def_impl(_evaluated)
_wide.def_effectful_abstract_eval(lambda *_, work: (work.closed.out_avals, work.closed.effects))
ad.primitive_jvps[_wide], ad.primitive_transposes[_wide] = _differentiated, _transposed
batching.primitive_batchers[_wide] = _batched
mlir.register_lowering(_wide, _lowered)
