"""Lower a batched LAPACK call as a loop over pieces that jaxlib runs in the calling thread.

It does so with a single matrix, and with a batch whose operations it puts at 200,000 or fewer.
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

_MOST_OPERATIONS = 200_000


def _factoring(weight: float) -> Callable[..., float]:
    return lambda a, *_: weight * math.prod(a) * min(a)


# At least what jaxlib counts for one member, from the shapes of its operands. Complex numbers
# count threefold.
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
def operations() -> dict[Any, Callable[..., float]]:
    """Two routines of QR have no public name, so their primitives are taken from a trace."""

    def use(a: jax.Array) -> Any:
        return [jax.scipy.linalg.qr_multiply(a, a, pivoting=choice) for choice in (False, True)]

    found, jaxprs = {}, [jax.make_jaxpr(use)(jax.ShapeDtypeStruct((2, 2), "float32")).jaxpr]
    for jaxpr in jaxprs:
        jaxprs.extend(subjaxprs(jaxpr))
        found.update({equation.primitive.name: equation.primitive for equation in jaxpr.eqns})
    return _OPERATIONS | {found[name]: _factoring(2) for name in ("geqrf", "geqp3")}


def lower_in_pieces(primitive: Any, context: Any, *operands: Any, **parameters: Any) -> Any:
    """A lowering rule. In `context`, `primitive` itself must have JAX's own."""
    function, kinds = functools.partial(primitive.bind, **parameters), context.avals_in
    rank = max(kind.ndim for kind in kinds) - 2
    if all(isinstance(length, int) for kind in kinds for length in kind.shape):
        each = max(operations()[primitive](*(kind.shape[rank:] for kind in kinds)), 1)
        each *= 3 if jnp.issubdtype(kinds[0].dtype, jnp.complexfloating) else 1
        most = max(int(_MOST_OPERATIONS / each), 1)
        if math.prod(kinds[0].shape[:rank]) > most:
            function = functools.partial(_looped, function, rank, most)
            # A type that names a sharded axis would forbid slicing it.
            whole = jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P())
            bare = [jax.core.ShapedArray(kind.shape, kind.dtype, sharding=whole) for kind in kinds]
            context = context.replace(avals_in=bare)
    return mlir.lower_fun(function, primitive.multiple_results)(context, *operands)


def _looped(function: Callable[..., Any], rank: int, most: int, *operands: jax.Array) -> Any:
    """`function` over the first `rank` axes, at most `most` members at a time."""
    batch = operands[0].shape[:rank]
    size = math.prod(batch)
    count = math.ceil(size / most)
    width = math.ceil(size / count)
    flat = [operand.reshape(size, *operand.shape[rank:]) for operand in operands]

    def piece(number: jax.Array, results: Any) -> Any:
        start = jnp.minimum(number * width, size - width)  # the last may overlap the one before
        found = function(*(jax.lax.dynamic_slice_in_dim(v, start, width) for v in flat))
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            found,
        )

    blank = jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), jax.eval_shape(function, *flat))
    results = jax.lax.fori_loop(0, count, piece, blank)
    return jax.tree.map(lambda v: v.reshape(*batch, *v.shape[1:]), results)
