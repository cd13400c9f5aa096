"""The array namespace of a step: NumPy's function for concrete arrays, and JAX's for traced ones.

A *traced* array is one of JAX's tracers, and any other is *concrete*. Code written with these
functions runs unchanged in a plain call, where it compiles nothing, and in a trace.

A function that makes a new array takes an existing one as `like`, which gives the namespace and
the dtype. Vectors lie along the last axis, and any axes before that are a *stack*.

Only `add_to_diagonal` and `add_at` change an argument, and only in NumPy. Pass them an array that
nothing else holds, and use what they return.

Two costs explain the special cases below. In NumPy a step makes hundreds of calls on short arrays,
so the commonest types are recognised by `type(...) is`, without a further call. In a trace, each
of XLA's kernels takes time to compile, so some functions take a longer way that needs fewer.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Array = Any  # as in `trees.py`, which imports this module
_DOUBLE = np.dtype(float)
# Common types that are never tracers. Looking one up is faster than `isinstance`.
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
# On a CPU, XLA reduces at most this many entries in one kernel. For more it uses three.
_LONGEST_FOR_ONE_KERNEL = 32
# `halved` leaves a longer axis to XLA. One of this length takes three halvings.
_LONGEST_TO_HALVE = 256


def traced(*arrays: Array) -> bool:
    """Return whether any argument is a tracer. `trees.has_tracer` also looks inside containers."""
    for array in arrays:
        if type(array) not in _CONCRETE and isinstance(array, jax.core.Tracer):
            return True
    return False


def _numpy_or_jax(name: str) -> Callable[..., Any]:
    """Return a function that calls `jnp.name` if a positional argument is traced, or `np.name`."""
    in_numpy = getattr(np, name)
    in_jax = getattr(jnp, name)

    def function(*arrays: Array, **options: Any) -> Any:
        for array in arrays:
            if type(array) not in _CONCRETE and traced(array):
                return in_jax(*arrays, **options)
        return in_numpy(*arrays, **options)

    return function


def _functions(names: str) -> list[Callable[..., Any]]:
    return [_numpy_or_jax(name) for name in names.split()]


# These take the arguments of NumPy's functions of the same names.
sqrt, exp, expm1, log, log1p = _functions("sqrt exp expm1 log log1p")
sin, cos, sinh, tanh, arctan2, hypot = _functions("sin cos sinh tanh arctan2 hypot")
_maximum, _minimum, fmin, _where = _functions("maximum minimum fmin where")
isfinite, isnan, sign, square, rint = _functions("isfinite isnan sign square rint")
append, pad, broadcast_to, argsort = _functions("append pad broadcast_to argsort")
sum, mean, argmax, nan_to_num = _functions("sum mean argmax nan_to_num")


# Many of a step's choices are between single numbers, for which Python is faster than NumPy.
# The test `first != first` finds NaN, which a maximum or a minimum must pass on as NumPy's does.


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
    """Concatenate along the last axis by default. A single array is returned without a copy."""
    if len(arrays) == 1:
        return arrays[0]
    return (jnp if traced(*arrays) else np).concatenate(arrays, axis)


def join(pieces: Iterable[Array]) -> Array:
    """Flatten the pieces, and return all their entries in one vector."""
    pieces = list(pieces)
    if len(pieces) == 1:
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
    filled = np.empty(like.shape, dtype or like.dtype)
    filled.fill(value)
    return filled


def zeros_like(like: Array, dtype: Any = None) -> Array:
    if traced(like):
        return jnp.zeros_like(like, dtype)
    return np.zeros(like.shape, dtype or like.dtype)


def eye(order: int, like: Array) -> Array:
    return (jnp if traced(like) else np).eye(order, dtype=like.dtype)


def arange(size: int, like: Array) -> Array:
    return (jnp if traced(like) else np).arange(size, dtype=np.int32)


def eps(like: Array) -> float:
    """Return the machine epsilon of the array's dtype, as a Python float."""
    return 2.0**-52 if like.dtype == _DOUBLE else float(np.finfo(like.dtype).eps)


def clip(array: Array, low: Array, high: Array) -> Array:
    return minimum(maximum(array, low), high)


def positive_or(array: Array, otherwise: Array) -> Array:
    """Replace each entry that is not positive, or is NaN, by `otherwise`."""
    return where(array > 0, array, otherwise)


def number_or(array: Array, otherwise: Array) -> Array:
    """Replace each NaN by `otherwise`."""
    return where(isnan(array), otherwise, array)


def without_mantissa(array: Array) -> Array:
    """Round each entry down to a power of two, but not below the smallest normal number."""
    info = np.finfo(array.dtype)
    integer_type = f"i{array.dtype.itemsize}"
    bits = maximum(array, info.tiny).view(integer_type)
    return ((bits >> info.nmant) << info.nmant).view(array.dtype)


def contiguous(array: Array) -> Array:
    return array if traced(array) else np.ascontiguousarray(array)


def constant(tree: Any) -> Any:
    """Return the same values without derivatives: `stop_gradient` for the traced leaves.

    Under a derivative with no `jit`, `stop_gradient` returns concrete JAX arrays. They are
    converted to NumPy, since every function here assumes that an untraced array is NumPy's.
    """

    def stopped(leaf: Array) -> Array:
        if not traced(leaf):
            return leaf
        leaf = jax.lax.stop_gradient(leaf)
        return leaf if traced(leaf) else np.asarray(leaf)

    return jax.tree.map(stopped, tree) if traced(*jax.tree.leaves(tree)) else tree


def staged(tree: Any) -> Any:
    """Turn concrete leaves into tracers, inside `jit`.

    A loop of `_platform/loops.py` that starts from concrete values runs in Python, and each turn
    adds its traced work to the program. One that starts from tracers is compiled once, as a loop.
    """
    return jax.tree.map(lambda leaf: leaf if traced(leaf) else jax.device_put(leaf), tree)


def complex(real: Array, imag: Array) -> Array:
    return jax.lax.complex(real, imag) if traced(real, imag) else real + 1j * imag


def with_precision(array: Array, dtype: Any) -> Array:
    """Cast the array to the precision of the real `dtype`. A complex array stays complex."""
    return array.astype(np.result_type(dtype, np.complex64) if array.dtype.kind == "c" else dtype)


def adjoint(matrices: Array) -> Array:
    return matrices.mT.conj() if matrices.dtype.kind == "c" else matrices.mT


# Products and reductions. Those along the last axis keep it, with length 1.


def total(array: Array) -> Array:
    """Sum along the last axis: (..., n) to (..., 1)."""
    if type(array) is np.ndarray:
        return np.add.reduce(array, -1, keepdims=True)
    return halved(array, "sum").sum(axis=-1, keepdims=True)


def is_one_vector(stack: Array) -> bool:
    """Return whether a stack is NumPy's and holds just one vector.

    A caller can then compute with scalars, which is faster than with arrays of one entry.
    """
    return type(stack) is np.ndarray and stack.size == stack.shape[-1]


def dot(first: Array, second: Array) -> Array:
    """Return the inner product of each pair of vectors: (..., n) to (..., 1).

    A trace multiplies and sums, since XLA's products of tiny matrices are far slower. NumPy uses
    `vecdot`, since its short sums are slow.
    """
    if not type(first) is type(second) is np.ndarray:
        return total(first * second)
    return np.vecdot(first, second)[..., None]


def norm(array: Array) -> Array:
    """Return the Euclidean norm of each vector of a stack: (..., n) to (..., 1)."""
    return sqrt(dot(array, array))


def length(vector: Array) -> Array:
    """Return the Euclidean norm of a single vector, as a scalar."""
    return sqrt(vector @ vector)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack, (count, m, n), by its vector, (count, n).

    `vectors` may have further leading axes. All the vectors that belong to one matrix are then
    gathered as rows, so that they take one matrix product.
    """
    leading = vectors.shape[: vectors.ndim - matrices.ndim + 1]
    if not leading:
        return (matrices @ vectors[..., None])[..., 0]
    rows = vectors.reshape(-1, *vectors.shape[len(leading) :]).swapaxes(0, -2)
    images = (rows @ matrices.mT).swapaxes(0, -2)
    return images.reshape(*leading, *images.shape[1:])


def outer(first: Array, second: Array) -> Array:
    return first[..., :, None] * second[..., None, :]


def diagonal(matrices: Array) -> Array:
    if traced(matrices) and matrices.shape[-2] == matrices.shape[-1] <= _LONGEST_FOR_ONE_KERNEL:
        # XLA fuses this sum with its neighbours, but never a gather.
        return jnp.where(np.eye(matrices.shape[-1], dtype=bool), matrices, 0).sum(axis=-1)
    return matrices.diagonal(axis1=-2, axis2=-1)


def diagonal_matrix(vectors: Array) -> Array:
    return vectors[..., None] * eye(vectors.shape[-1], vectors)


def add_to_diagonal(matrix: Array, values: Array) -> Array:
    """Return matrix + diag(values). A NumPy matrix is changed in place."""
    if traced(matrix, values):
        return matrix + values * jnp.eye(len(matrix), dtype=matrix.dtype)
    np.einsum("ii->i", matrix)[...] += values
    return matrix


def halved(array: Array, reduction: str) -> Array:
    """Shorten a traced array's last axis, without changing its "max", "min" or "sum" there.

    The second half of the axis is folded on to the first, entry by entry, until XLA can reduce
    what is left in one kernel. The caller still has to do that reduction. A concrete array, or a
    very long one, is returned as it is.
    """
    may_halve = reduction != "sum" or array.dtype.kind == "f"  # a sum of flags needs another type
    while (
        may_halve
        and traced(array)
        and array.ndim
        and _LONGEST_FOR_ONE_KERNEL < array.shape[-1] <= _LONGEST_TO_HALVE
    ):
        half = (array.shape[-1] + 1) // 2
        if reduction != "sum":
            # At an odd length the halves share the middle entry, which changes no max or min.
            array = getattr(jax.lax, reduction)(array[..., :half], array[..., -half:])
        else:
            # A sum must count each entry once, so a short second half is padded with a zero.
            padding = *((0, 0),) * (array.ndim - 1), (0, array.shape[-1] % 2)
            array = array[..., :half] + jnp.pad(array[..., half:], padding)
    return array


def some(flags: Array) -> Array:
    """Return one flag that tells whether any entry is true."""
    return flags if type(flags) is np.bool_ else halved(flags, "max").any()


def highest(*arrays: Array) -> Array:
    """Return the greatest entry of all the arrays: NaN if any is NaN, and −∞ if there is none."""
    if traced(*arrays):
        maxima = (halved(jnp.asarray(array), "max").max(initial=-np.inf) for array in arrays)
        return functools.reduce(maximum, maxima)
    greatest = -np.inf
    for array in arrays:
        is_number = type(array) in (np.float64, float)
        top = array if is_number else np.maximum.reduce(array, None, float, initial=greatest)
        greatest = top if top > greatest or top != top else greatest
    return np.float64(greatest)


def lowest(array: Array) -> Array:
    """Return the least entry, or ∞ if there is none."""
    return halved(array, "min").min(initial=np.inf)


def largest(vector: Array) -> Array:
    """Return the largest absolute value, ‖vector‖∞. It is 0 for an empty vector."""
    if type(vector) is np.ndarray:
        return np.maximum.reduce(abs(vector), None, initial=0)
    return halved(abs(vector), "max").max(initial=0)


def never(flags: Array) -> bool:
    """Return whether all the flags are known to be false. Traced flags are never known.

    The result is a Python bool, so an `if` on it can keep needless work out of a trace.
    """
    if type(flags) is np.bool_ or type(flags) is bool:
        return not flags
    return not (traced(flags) or np.any(flags))


def all_of(*flags: Array) -> Array:
    """Return the entrywise "and" of the flags.

    If the concrete flags alone make it false everywhere, the result is concrete, so that `never`
    can recognise it.
    """
    known = functools.reduce(operator.and_, (flag for flag in flags if not traced(flag)), np.True_)
    if never(known):
        return known
    return functools.reduce(operator.and_, (flag for flag in flags if traced(flag)), known)


def computed_once(flag: Array) -> Array:
    """Return the same flag, in a form that XLA computes only once. Use it if many arrays read it.

    XLA repeats cheap operations in the kernel of each array that reads their result, and drops an
    optimisation barrier before that. It never repeats a square root.
    """
    return jnp.sqrt(flag.astype(np.float32)) > 0 if traced(flag) else flag


def every(flags: Array) -> Array:
    """Return one flag that tells whether all entries are true."""
    return halved(flags, "min").all()


# Indexing. Nothing here checks its indices: the caller must know them to be in range.


def take(array: Array, indices: Array) -> Array:
    """Return array[indices], for indices that are not negative."""
    if not traced(array, indices):
        return array.take(indices, 0, mode="clip")
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_each(arrays: Array, indices: Array) -> Array:
    """Return the stack of arrays[k][indices[k]], for each member k."""
    if len(arrays) == 1:
        return take(arrays[0], indices[0])[None]
    if traced(arrays, indices):
        return jax.vmap(take)(arrays, indices)
    return arrays[np.arange(len(arrays)).reshape(-1, *(1,) * (indices.ndim - 1)), indices]


def put(array: Array, indices: Any, values: Array) -> Array:
    """Return a copy in which array[indices] = values."""
    if traced(array, values, *(indices if isinstance(indices, tuple) else (indices,))):
        return jnp.asarray(array).at[indices].set(values)
    array = array.copy()
    array[indices] = values
    return array


def add_at(array: Array, indices: Array, terms: Array) -> Array:
    """Return the array after array[indices] += terms. A NumPy array is changed in place.

    An index may repeat, and then receives all of its terms.
    """
    if traced(array, indices, terms):
        slots = jnp.asarray(array).at[indices]
        return slots.add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
    np.add.at(array, indices, terms)
    return array


def sum_by(terms: Array, groups: Array, count: int) -> Array:
    """Return the sum of each of `count` groups, where terms[k] belongs to group groups[k].

    In a trace, the terms may have further axes after the first.
    """
    if traced(terms, groups):
        if count == 1:
            return total(terms.T).T
        return jax.ops.segment_sum(terms, groups, count, mode="promise_in_bounds")
    return np.bincount(groups, terms, count).astype(float, copy=False)


def least_by(values: Array, groups: Array, count: int) -> Array:
    """Return the least value in each group, numbered as in `sum_by`. An empty group has ∞."""
    if traced(values, groups):
        if count == 1:
            return lowest(values)[None]
        least = jnp.full(count, np.inf, values.dtype)
        return least.at[groups].min(values, mode="promise_in_bounds") if values.size else least
    minima = np.full(count, np.inf)
    np.minimum.at(minima, groups, values)
    return minima
