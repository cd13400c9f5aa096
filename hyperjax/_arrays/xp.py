"""The array namespace of a step: NumPy's function for concrete arrays, and JAX's for traced ones.

So one text serves both drivers. What makes an array takes another as `like`, for its namespace and
its dtype. Vectors lie along the last axis, and any axes before that are a stack.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Array = Any
_DOUBLE = np.dtype(float)
_CONCRETE = frozenset(
    {
        np.ndarray,
        np.float64,
        np.bool_,
        np.int32,
        np.int64,
        float,
        int,
        bool,
        tuple,
        list,
        type(None),
    }
)
# The pairs of types that NumPy promotes to one float64.
_DOUBLES = frozenset(itertools.product((np.float64, float, int), repeat=2)) - {(int, int)}
# On a CPU, XLA reduces more entries than this in stages, by three kernels.
_ONE_KERNEL = 32


def traced(*arrays: Array) -> bool:
    for array in arrays:
        if type(array) not in _CONCRETE and isinstance(array, jax.core.Tracer):
            return True
    return False


def _either(name: str) -> Callable[..., Any]:
    """A step makes hundreds of calls on short arrays, so NumPy's own types are known at once."""
    concrete, staged = getattr(np, name), getattr(jnp, name)

    def function(*arrays: Array, **options: Any) -> Any:
        for array in arrays:
            if type(array) not in _CONCRETE and traced(array):
                return staged(*arrays, **options)
        return concrete(*arrays, **options)

    return function


def _all(names: str) -> list[Callable[..., Any]]:
    return [_either(name) for name in names.split()]


sqrt, exp, expm1, log, log1p = _all("sqrt exp expm1 log log1p")
sin, cos, sinh, tanh, arctan2, hypot = _all("sin cos sinh tanh arctan2 hypot")
_maximum, _minimum, fmin, _where = _all("maximum minimum fmin where")
isfinite, isnan, sign, square, rint = _all("isfinite isnan sign square rint")
append, pad, broadcast_to, argsort = _all("append pad broadcast_to argsort")
sum, mean, argmax, nan_to_num = _all("sum mean argmax nan_to_num")


# Many of a step's choices are between single numbers, for which Python is faster than NumPy.


def where(condition: Array, chosen: Array, otherwise: Array) -> Array:
    if type(condition) is np.bool_ and (type(chosen), type(otherwise)) in _DOUBLES:
        return np.float64(chosen if condition else otherwise)
    if {type(condition), type(chosen), type(otherwise)} <= _CONCRETE:
        return np.where(condition, chosen, otherwise)
    return _where(condition, chosen, otherwise)


def maximum(first: Array, second: Array) -> Array:
    if (type(first), type(second)) in _DOUBLES:
        return np.float64(first if first > second or first != first else second)
    return _maximum(first, second)


def minimum(first: Array, second: Array) -> Array:
    if (type(first), type(second)) in _DOUBLES:
        return np.float64(first if first < second or first != first else second)
    return _minimum(first, second)


def concatenate(arrays: Sequence[Array], axis: int = -1) -> Array:
    if len(arrays) == 1:
        return arrays[0]
    return (jnp if traced(*arrays) else np).concatenate(arrays, axis)


def join(pieces: Iterable[Array]) -> Array:
    """All their entries in one vector."""
    if len(pieces := list(pieces)) == 1:
        return pieces[0].ravel()
    if traced(*pieces):
        return jnp.concatenate([jnp.ravel(piece) for piece in pieces])
    return np.concatenate(pieces, None)


def stack(arrays: Sequence[Array]) -> Array:
    return jnp.stack(arrays) if traced(*arrays) else np.array(arrays)


def full(shape: Any, value: Array, like: Array) -> Array:
    if traced(like, value):
        return jnp.full(shape, value, like.dtype)
    filled = np.empty(shape, like.dtype)
    filled[...] = value
    return filled


def full_like(like: Array, value: Array, dtype: Any = None) -> Array:
    if traced(like, value):
        return jnp.full_like(like, value, dtype)
    (filled := np.empty(like.shape, dtype or like.dtype)).fill(value)
    return filled


def zeros_like(like: Array, dtype: Any = None) -> Array:
    return (
        jnp.zeros_like(like, dtype) if traced(like) else np.zeros(like.shape, dtype or like.dtype)
    )


def eye(order: int, like: Array) -> Array:
    return (jnp if traced(like) else np).eye(order, dtype=like.dtype)


def arange(size: int, like: Array) -> Array:
    return (jnp if traced(like) else np).arange(size, dtype=np.int32)


def eps(like: Array) -> float:
    return 2.0**-52 if like.dtype == _DOUBLE else float(np.finfo(like.dtype).eps)


def clip(array: Array, low: Array, high: Array) -> Array:
    return minimum(maximum(array, low), high)


def positive_or(array: Array, otherwise: Array) -> Array:
    return where(array > 0, array, otherwise)


def number_or(array: Array, otherwise: Array) -> Array:
    return where(isnan(array), otherwise, array)


def without_mantissa(array: Array) -> Array:
    """The power of two at or below each positive number, but at least the smallest normal one."""
    info, integer = np.finfo(array.dtype), f"i{array.dtype.itemsize}"
    bits = maximum(array, info.tiny).view(integer)
    return ((bits >> info.nmant) << info.nmant).view(array.dtype)


def contiguous(array: Array) -> Array:
    return array if traced(array) else np.ascontiguousarray(array)


def constant(tree: Any) -> Any:
    """The same values, without derivatives.

    Under a derivative with no `jit`, JAX gives back concrete arrays of its own. They become
    NumPy's, since every function here takes what is not traced for one of those.
    """

    def stopped(leaf: Array) -> Array:
        if not traced(leaf):
            return leaf
        leaf = jax.lax.stop_gradient(leaf)
        return leaf if traced(leaf) else np.asarray(leaf)

    return jax.tree.map(stopped, tree) if traced(*jax.tree.leaves(tree)) else tree


def staged(tree: Any) -> Any:
    """Inside `jit`, the same values as tracers. A loop that starts so is compiled, not unrolled."""
    return jax.tree.map(lambda leaf: leaf if traced(leaf) else jax.device_put(leaf), tree)


def complex(real: Array, imag: Array) -> Array:
    return jax.lax.complex(real, imag) if traced(real, imag) else real + 1j * imag


def with_precision(array: Array, dtype: Any) -> Array:
    """That of a real `dtype`. A complex array stays complex."""
    return array.astype(np.result_type(dtype, np.complex64) if array.dtype.kind == "c" else dtype)


def adjoint(matrices: Array) -> Array:
    return matrices.mT.conj() if matrices.dtype.kind == "c" else matrices.mT


# Products and reductions. Those along the last axis keep it, with length 1.


def total(array: Array) -> Array:
    if type(array) is np.ndarray:
        return np.add.reduce(array, -1, keepdims=True)
    return halved(array, "sum").sum(axis=-1, keepdims=True)


def is_one_vector(stack: Array) -> bool:
    """Whether a stack is NumPy's, and holds one vector. Its numbers are then faster as scalars."""
    return type(stack) is np.ndarray and stack.size == stack.shape[-1]


def dot(first: Array, second: Array) -> Array:
    """XLA's products of tiny matrices are far slower than a sum, and NumPy's short sums slow."""
    if not type(first) is type(second) is np.ndarray:
        return total(first * second)
    return np.vecdot(first, second)[..., None]


def norm(array: Array) -> Array:
    return sqrt(dot(array, array))


def length(vector: Array) -> Array:
    return sqrt(vector @ vector)


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix of a stack times its vector. Further axes of `vectors` share one product."""
    extra = vectors.shape[: vectors.ndim - matrices.ndim + 1]
    if not extra:
        return (matrices @ vectors[..., None])[..., 0]
    rows = vectors.reshape(-1, *vectors.shape[len(extra) :]).swapaxes(0, -2)
    images = (rows @ matrices.mT).swapaxes(0, -2)
    return images.reshape(*extra, *images.shape[1:])


def outer(first: Array, second: Array) -> Array:
    return first[..., :, None] * second[..., None, :]


def diagonal(matrices: Array) -> Array:
    if traced(matrices) and matrices.shape[-2] == matrices.shape[-1] <= _ONE_KERNEL:
        # XLA fuses this sum with its neighbours, but never a gather.
        return jnp.where(np.eye(matrices.shape[-1], dtype=bool), matrices, 0).sum(axis=-1)
    return matrices.diagonal(axis1=-2, axis2=-1)


def diagonal_matrix(vectors: Array) -> Array:
    return vectors[..., None] * eye(vectors.shape[-1], vectors)


def add_to_diagonal(matrix: Array, values: Array) -> Array:
    """NumPy changes the matrix itself."""
    if traced(matrix, values):
        return matrix + values * jnp.eye(len(matrix), dtype=matrix.dtype)
    np.einsum("ii->i", matrix)[...] += values
    return matrix


def halved(array: Array, reduction: str) -> Array:
    """What has the same "max", "min" or "sum" along its last axis, and reduces in one kernel."""
    may_halve = reduction != "sum" or array.dtype.kind == "f"  # a sum of flags needs another type
    while may_halve and traced(array) and array.ndim and _ONE_KERNEL < array.shape[-1] <= 256:
        half = (array.shape[-1] + 1) // 2
        if reduction != "sum":
            array = getattr(jax.lax, reduction)(array[..., :half], array[..., -half:])
        else:
            spare = *((0, 0),) * (array.ndim - 1), (0, array.shape[-1] % 2)
            array = array[..., :half] + jnp.pad(array[..., half:], spare)
    return array


def some(flags: Array) -> Array:
    return flags if type(flags) is np.bool_ else halved(flags, "max").any()


def highest(*arrays: Array) -> Array:
    """The largest entry of all, or NaN if there is one."""
    if traced(*arrays):
        return functools.reduce(
            maximum, (halved(jnp.asarray(v), "max").max(initial=-np.inf) for v in arrays)
        )
    most = -np.inf
    for array in arrays:
        is_number = type(array) in (np.float64, float)
        top = array if is_number else np.maximum.reduce(array, None, float, initial=most)
        most = top if top > most or top != top else most
    return np.float64(most)


def lowest(array: Array) -> Array:
    return halved(array, "min").min(initial=np.inf)


def largest(vector: Array) -> Array:
    """The maximum norm, which is 0 for an empty vector."""
    if type(vector) is np.ndarray:
        return np.maximum.reduce(abs(vector), None, initial=0)
    return halved(abs(vector), "max").max(initial=0)


def never(flags: Array) -> bool:
    """Whether all are known to be false, so that what hangs on them need not be compiled."""
    if type(flags) is np.bool_ or type(flags) is bool:
        return not flags
    return not (traced(flags) or np.any(flags))


def all_of(*flags: Array) -> Array:
    """Their entrywise conjunction. It is concrete if the concrete ones leave nothing true."""
    known = functools.reduce(operator.and_, (own for own in flags if not traced(own)), np.True_)
    if never(known):
        return known
    return functools.reduce(operator.and_, (own for own in flags if traced(own)), known)


def computed_once(flag: Array) -> Array:
    """The same flag, for one that a whole state hangs on.

    XLA repeats cheap operations in the kernel of each array that reads their result, and drops an
    optimisation barrier before that. It never repeats a square root.
    """
    return jnp.sqrt(flag.astype(np.float32)) > 0 if traced(flag) else flag


def every(flags: Array) -> Array:
    return halved(flags, "min").all()


# Indexing. Indices are known to be in range.


def take(array: Array, indices: Array) -> Array:
    """array[indices]."""
    if not traced(array, indices):
        return array.take(indices, 0, mode="clip")
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_each(arrays: Array, indices: Array) -> Array:
    """`take` for each member of a stack, with its own indices."""
    if len(arrays) == 1:
        return take(arrays[0], indices[0])[None]
    if traced(arrays, indices):
        return jax.vmap(take)(arrays, indices)
    return arrays[np.arange(len(arrays)).reshape(-1, *(1,) * (indices.ndim - 1)), indices]


def put(array: Array, indices: Any, values: Array) -> Array:
    """A copy with array[indices] = values."""
    if traced(array, values, *(indices if isinstance(indices, tuple) else (indices,))):
        return jnp.asarray(array).at[indices].set(values)
    array = array.copy()
    array[indices] = values
    return array


def add_at(array: Array, indices: Array, terms: Array) -> Array:
    """array[indices] += terms, where indices may repeat. NumPy changes the array itself."""
    if traced(array, indices, terms):
        slots = jnp.asarray(array).at[indices]
        return slots.add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
    np.add.at(array, indices, terms)
    return array


def sum_by(terms: Array, groups: Array, count: int) -> Array:
    """The sum of the terms of each group. In a trace, the terms may have further axes."""
    if traced(terms, groups):
        if count == 1:
            return total(terms.T).T
        return jax.ops.segment_sum(terms, groups, count, mode="promise_in_bounds")
    return np.bincount(groups, terms, count).astype(float, copy=False)


def least_by(values: Array, groups: Array, count: int) -> Array:
    """The least value in each group; ∞ for an empty one."""
    if traced(values, groups):
        if count == 1:
            return lowest(values)[None]
        least = jnp.full(count, np.inf, values.dtype)
        return least.at[groups].min(values, mode="promise_in_bounds") if values.size else least
    np.minimum.at(found := np.full(count, np.inf), groups, values)
    return found
