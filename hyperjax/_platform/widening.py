"""Float64 inside a float32 trace, for a tight tolerance or a derivative.

`jax.enable_x64` alone would not do, since JAX batches, transposes and lowers a trace after that
context has ended. So the work is wrapped in one primitive, `_float64_call`, each of whose rules
enters the context again. A rule transforms the wrapped function, and wraps the result in a new
`_float64_call`.

Only 32-bit arrays may cross the primitive's border. But a derivative has two calls: a forward pass,
and a linear map from tangents to tangents. The map needs intermediate values of the forward pass,
its *residuals*, with all their digits. Those cross as *words*: a float64's bits, as two uint32.

JAX cannot differentiate through words. So for a second derivative each linear map has a slower
twin, which ignores the words and computes the residuals again from the original operands.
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

# A function from arrays to a list of arrays, with no pytrees.
FlatFunction = Callable[..., Sequence[Array]]

_float64_call = Primitive("hyperjax_float64")
_float64_call.multiple_results = True
_float64_context = functools.partial(full_precision, traced=False)


@dataclasses.dataclass(frozen=True, eq=False)
class _Work:
    """What one `_float64_call` computes.

    JAX rewrites a jaxpr that it finds among a primitive's parameters, and would do so with x64
    off. It does not look inside this record.
    """

    closed_jaxpr: Any
    tangent_count: int  # the function is linear in this many last operands
    without_words: FlatFunction | None  # a linear map's twin, which JAX can differentiate


def widened(function: Callable[..., Any], *arguments: Any, always: bool) -> Any:
    """Return `function(is_widened, *arguments)`, computed in float64 even if x64 is off.

    Callers set `always` if the tolerance may be too tight for float32. Otherwise `function` is
    widened only under a derivative, and then its value is too. The results have 32 bits again.
    Nothing is widened if x64 is on already, or on a TPU, which has no float64. `function` must
    close over no tracer.

    `is_widened` tells `function` that its float64 data were cast, and so have float32's rounding.
    """
    function = without_empty_constants(function)
    tracers, rebuild = tracers_of(arguments)
    if jax.enable_x64.value or jax.default_backend() not in ("cpu", "gpu"):
        return function(False, *arguments)
    result_structures: list[Any] = []  # known only once `in_float64` has been traced

    def in_float64(*operands: Array) -> list[Array]:
        result = function(True, *rebuild([_cast(array, "fc", bits=64) for array in operands]))
        result_structures.append(jax.tree.structure(result))
        return [_cast(jnp.asarray(leaf), "fci", bits=32) for leaf in jax.tree.leaves(result)]

    if always:
        values = _call_in_float64(in_float64, tracers)
        return result_structures[0].unflatten(values)
    if not tracers:
        return function(False, *arguments)

    @jax.custom_jvp
    def narrow(*tracers: Array) -> Any:
        return batched_with(tracers, function(False, *rebuild(tracers)))

    def wide_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        with _float64_context():
            closed_jaxpr = jax.make_jaxpr(in_float64)(*primals)
        values, value_tangents = _jvp_in_float64(jaxpr_as_fun(closed_jaxpr), primals, tangents)
        values = batched_with(primals, values)
        value_tangents = [ad.instantiate_zeros(tangent) for tangent in value_tangents]
        structure = result_structures[0]
        return structure.unflatten(values), structure.unflatten(value_tangents)

    narrow.defjvp(wide_jvp, symbolic_zeros=True)
    return narrow(*tracers)


def _cast(array: Array, kinds: str, bits: int) -> Array:
    """Give each real number of `array` this many bits, if its `dtype.kind` is among the `kinds`."""
    kind = array.dtype.kind
    if kind not in kinds:
        return array
    itemsize = bits // 8 * (2 if kind == "c" else 1)
    return array.astype(f"{kind}{itemsize}")


def _as_words(array: Array) -> Array:
    """Return the same bits in a dtype of at most 32 bits. `_from_words` undoes this."""
    array = jax.lax.stop_gradient(array)
    if array.dtype.kind == "c":
        array = jnp.stack([array.real, array.imag])
    return jax.lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 8 else array


def _from_words(words: Array, dtype: Any) -> Array:
    if dtype.kind == "c":
        real_dtype = np.finfo(dtype).dtype
        return jax.lax.complex(*_from_words(words, real_dtype))
    return jax.lax.bitcast_convert_type(words, dtype) if dtype.itemsize == 8 else words


def _call_in_float64(
    function: FlatFunction,
    operands: Sequence[Array],
    without_words: FlatFunction | None = None,
    tangent_count: int = 0,
) -> Any:
    """Trace `function` with x64 on, and apply it to the operands as one `_float64_call`."""
    with _float64_context():
        closed_jaxpr = jax.make_jaxpr(function)(*operands)
    return _float64_call.bind(*operands, work=_Work(closed_jaxpr, tangent_count, without_words))


def _jvp_in_float64(
    function: FlatFunction, primals: Sequence[Array], tangents: Sequence[Any]
) -> tuple[Sequence[Array], list[Any]]:
    """Return the values of `function` and their tangents, by two `_float64_call`s.

        the forward pass    primals                        ↦  words, values
        the linear map      primals, words, the tangents   ↦  the tangents of the float values

    They are separate so that reverse mode can transpose the second alone. That one takes only the
    tangents that are not known to be zero, and it takes the primals only for its twin's sake.
    """
    primal_count = len(primals)
    varying_places = [
        k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero | SymbolicZero)
    ]
    # Tracing `forward_pass` fills this in: the residuals' `dtypes`, and `rebuild_map`, which makes
    # the linear map from residuals.
    recorded = SimpleNamespace()

    def linearise(*inputs: Array) -> tuple[Sequence[Array], FlatFunction]:
        def of_varying(*varying: Array) -> tuple[list[Array], Sequence[Array]]:
            by_place = dict(zip(varying_places, varying, strict=True))
            values = function(*(by_place.get(k, fixed) for k, fixed in enumerate(inputs)))
            return [value for value in values if value.dtype.kind in "fc"], values

        varying = (inputs[k] for k in varying_places)
        _, linear_map, values = jax.linearize(of_varying, *varying, has_aux=True)
        return values, linear_map

    def forward_pass(*inputs: Array) -> list[Array]:
        values, linear_map = linearise(*inputs)
        # The map is a pytree, and its traced leaves are the residuals.
        residuals, recorded.rebuild_map = tracers_of(linear_map)
        recorded.dtypes = [residual.dtype for residual in residuals]
        return [*map(_as_words, residuals), *values]

    outputs = _call_in_float64(forward_pass, primals)
    residual_count = len(recorded.dtypes)
    words, values = outputs[:residual_count], outputs[residual_count:]
    first_tangent = primal_count + residual_count

    def map_from_words(*operands: Array) -> Sequence[Array]:
        residuals = list(map(_from_words, operands[primal_count:first_tangent], recorded.dtypes))
        return recorded.rebuild_map(residuals)(*operands[first_tangent:])

    def map_without_words(*operands: Array) -> Sequence[Array]:
        _, linear_map = linearise(*operands[:primal_count])
        return linear_map(*operands[first_tangent:])

    nonzero_tangents = [tangents[k] for k in varying_places]
    operands = [*primals, *words, *nonzero_tangents]
    float_tangents = iter(
        _call_in_float64(map_from_words, operands, map_without_words, len(nonzero_tangents))
    )

    def tangent_of(value: Array) -> Any:
        if value.dtype.kind in "fc":
            return next(float_tangents)
        return ad.Zero(jax.typeof(value).to_tangent_aval())

    return values, [tangent_of(value) for value in values]


def _jvp_rule(primals: Any, tangents: Any, *, work: _Work) -> Any:
    function = work.without_words or jaxpr_as_fun(work.closed_jaxpr)
    return _jvp_in_float64(function, primals, tangents)


def _transpose_rule(cotangents: Any, *operands: Any, work: _Work) -> Any:
    """Apply the transpose of a linear map to the cotangents, as another `_float64_call`.

    The new call keeps the map's fixed operands, which are the primals and the words. In place of
    the tangents it takes the cotangents that are not known to be zero. The twin is transposed too.
    JAX never transposes a forward pass, so `work` always has a twin here.
    """
    nonzero_places = [
        k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)
    ]
    fixed_count = len(operands) - work.tangent_count
    tangent_types = [
        jax.ShapeDtypeStruct(aval.shape, aval.dtype)
        for aval in work.closed_jaxpr.in_avals[fixed_count:]
    ]

    def transposed(linear_map: FlatFunction, *inputs: Array) -> Sequence[Array]:
        def used_outputs(*tangents: Array) -> list[Array]:
            outputs = linear_map(*inputs[:fixed_count], *tangents)
            return [outputs[k] for k in nonzero_places]

        return jax.linear_transpose(used_outputs, *tangent_types)(list(inputs[fixed_count:]))

    results = _call_in_float64(
        functools.partial(transposed, jaxpr_as_fun(work.closed_jaxpr)),
        [*operands[:fixed_count], *(cotangents[k] for k in nonzero_places)],
        without_words=functools.partial(transposed, cast(FlatFunction, work.without_words)),
        tangent_count=len(nonzero_places),
    )
    # JAX wants a cotangent for each operand that it has left undefined, and None for the others.
    return [None] * fixed_count + [
        result if ad.is_undefined_primal(operand) else None
        for result, operand in zip(results, operands[fixed_count:], strict=True)
    ]


def _batching_rule(operands: Any, axes: Any, *, work: _Work) -> Any:
    """Apply `vmap` inside a new `_float64_call`, and leave the results that all share unbatched.

    `jax.vmap` broadcasts every result, and does not say which had no need of it. But a rule of
    `custom_vmap` is told which of its arguments are batched. So the results pass through an
    identity with such a rule, and the broadcast of the shared ones is then undone.
    """
    is_batched: list[bool] = []  # it stays empty if no result is batched: the rule is not called
    probe = jax.custom_batching.custom_vmap(lambda *results: results)

    @probe.def_vmap
    def note_batched(batch_size: int, flags: list[bool], *results: Array) -> Any:
        is_batched.extend(flags)
        return results, tuple(flags)

    def probed(*inputs: Array) -> Sequence[Array]:
        return probe(*jaxpr_as_fun(work.closed_jaxpr)(*inputs))

    def over_the_batch(function: FlatFunction, *inputs: Array) -> list[Array]:
        results = jax.vmap(function, tuple(axes))(*inputs)
        return [
            result if is_batched and is_batched[k] else result[0]
            for k, result in enumerate(results)
        ]

    results = _call_in_float64(
        functools.partial(over_the_batch, probed),
        operands,
        without_words=work.without_words and functools.partial(over_the_batch, work.without_words),
        tangent_count=work.tangent_count,
    )
    return results, [0 if is_batched and is_batched[k] else None for k in range(len(results))]


def _evaluate(*operands: Array, work: _Work) -> Sequence[Array]:
    with _float64_context():
        return jaxpr_as_fun(work.closed_jaxpr)(*operands)


def _result_types_and_effects(*_: Any, work: _Work) -> tuple[Any, Any]:
    return work.closed_jaxpr.out_avals, work.closed_jaxpr.effects


def _lowering_rule(context: Any, *operands: Any, **parameters: Any) -> Any:
    with _float64_context():
        return mlir.lower_fun(_evaluate)(context, *operands, **parameters)


_float64_call.def_impl(_evaluate)
_float64_call.def_effectful_abstract_eval(_result_types_and_effects)
ad.primitive_jvps[_float64_call] = _jvp_rule
ad.primitive_transposes[_float64_call] = _transpose_rule
batching.primitive_batchers[_float64_call] = _batching_rule
mlir.register_lowering(_float64_call, _lowering_rule)
