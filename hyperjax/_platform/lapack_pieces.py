"""Lower a batched LAPACK call as a loop over pieces that jaxlib runs in the calling thread.

jaxlib hands a large batch of matrices to XLA's pool of threads, which can deadlock; `unpooled.py`
explains that, and decides where the rule of this module applies. jaxlib keeps the work in the
calling thread for a single matrix, and for a batch whose operations it estimates to be few. So this
module estimates them too, and cuts the batch into pieces that stay below jaxlib's limit.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import subjaxprs
from jax.interpreters import mlir
from jax.lax import linalg

# jaxlib's limit: it runs a batch of at most this many operations in the calling thread.
_MOST_OPERATIONS = 200_000


def _factoring(weight: float) -> Callable[..., float]:
    """Return the count weight·m·n·min(m, n), as a function of the matrix's shape (m, n)."""
    return lambda shape, *_: weight * math.prod(shape) * min(shape)


# For each primitive, a function from the shapes of its operands to the operations for one real
# matrix of a batch. Each must give at least what jaxlib counts.
_OPERATIONS: dict[Any, Callable[..., float]] = {
    linalg.cholesky_p: _factoring(1 / 3),
    linalg.lu_p: _factoring(1),
    linalg.tridiagonal_p: _factoring(2),
    linalg.hessenberg_p: _factoring(2),
    linalg.eigh_p: _factoring(5),
    linalg.schur_p: _factoring(5),
    linalg.eig_p: _factoring(10),
    linalg.svd_p: _factoring(10),
    linalg.qr_p: lambda a: 4 * a[0] * max(a) * min(a),
    linalg.householder_product_p: lambda a, taus: 4 * math.prod(a) * taus[0],
    linalg.ormqr_p: lambda a, taus, c: 4 * math.prod(c) * taus[0],
    linalg.triangular_solve_p: lambda a, b: a[0] * math.prod(b),
    linalg.tridiagonal_solve_p: lambda lower, middle, upper, b: 5 * math.prod(b),
}


@functools.cache
def operation_counts() -> dict[Any, Callable[..., float]]:
    """Return `_OPERATIONS`, completed by the two routines of QR that have no public name.

    Their primitives are picked out of the trace of a function that uses them.
    """

    def both_kinds_of_qr(a: jax.Array) -> Any:
        return [jax.scipy.linalg.qr_multiply(a, a, pivoting=choice) for choice in (False, True)]

    jaxprs = [jax.make_jaxpr(both_kinds_of_qr)(jax.ShapeDtypeStruct((2, 2), "float32")).jaxpr]
    primitives = {}
    for jaxpr in jaxprs:  # the list grows as nested jaxprs are met
        jaxprs.extend(subjaxprs(jaxpr))
        primitives.update({equation.primitive.name: equation.primitive for equation in jaxpr.eqns})
    return _OPERATIONS | {primitives[name]: _factoring(2) for name in ("geqrf", "geqp3")}


def lower_in_pieces(primitive: Any, context: Any, *operands: Any, **parameters: Any) -> Any:
    """Lower a call of `primitive` to MLIR: as a loop if its batch is too large, else as it is.

    `context` must hold JAX's usual rule for `primitive`, or this rule would call itself for ever.
    """
    function = functools.partial(primitive.bind, **parameters)
    avals = context.avals_in  # the operands' shapes and dtypes
    batch_axes = max(aval.ndim for aval in avals) - 2
    # An exported program may have symbolic lengths, whose operations cannot be counted.
    if all(isinstance(length, int) for aval in avals for length in aval.shape):
        member_shapes = (aval.shape[batch_axes:] for aval in avals)
        per_member = max(operation_counts()[primitive](*member_shapes), 1)
        if jnp.issubdtype(avals[0].dtype, jnp.complexfloating):
            per_member *= 3  # as jaxlib counts complex numbers
        largest_piece = max(int(_MOST_OPERATIONS / per_member), 1)
        if math.prod(avals[0].shape[:batch_axes]) > largest_piece:
            function = functools.partial(_loop_over_pieces, function, batch_axes, largest_piece)
            # A type that names a sharded axis would forbid slicing it.
            replicated = jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P())
            unsharded = [
                jax.core.ShapedArray(aval.shape, aval.dtype, sharding=replicated) for aval in avals
            ]
            context = context.replace(avals_in=unsharded)
    return mlir.lower_fun(function, primitive.multiple_results)(context, *operands)


def _loop_over_pieces(
    function: Callable[..., Any], batch_axes: int, largest_piece: int, *operands: jax.Array
) -> Any:
    """Return `function(*operands)`, computed for at most `largest_piece` members at a time."""
    batch_shape = operands[0].shape[:batch_axes]
    batch_size = math.prod(batch_shape)
    piece_count = math.ceil(batch_size / largest_piece)
    piece_size = math.ceil(batch_size / piece_count)
    stacks = [operand.reshape(batch_size, *operand.shape[batch_axes:]) for operand in operands]

    def compute_piece(piece: jax.Array, results: Any) -> Any:
        # All pieces have one size, so the last may overlap the one before.
        start = jnp.minimum(piece * piece_size, batch_size - piece_size)
        inputs = (jax.lax.dynamic_slice_in_dim(stack, start, piece_size) for stack in stacks)

        def store(result: jax.Array, of_piece: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_slice_in_dim(result, of_piece, start, 0)

        return jax.tree.map(store, results, function(*inputs))

    result_shapes = jax.eval_shape(function, *stacks)
    zeros = jax.tree.map(lambda result: jnp.zeros(result.shape, result.dtype), result_shapes)
    results = jax.lax.fori_loop(0, piece_count, compute_piece, zeros)
    return jax.tree.map(lambda result: result.reshape(*batch_shape, *result.shape[1:]), results)
