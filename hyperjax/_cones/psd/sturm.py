"""The ends of a small symmetric matrix's spectrum, by bisection, which a batch does in step."""

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Array
from hyperjax._platform.batching import on_stacks

_SHIFTS, _NARROWINGS = 3, 8


def enclosing_span(matrix: Array) -> Array:
    """A bound below the spectrum and one above it, both good to three digits beside 1.

    CUDA reduces one matrix at a time to a tridiagonal, but has a batched `eigh`.
    """
    return jax.lax.platform_dependent(matrix, cpu=_by_bisection, default=_by_eigenvalues)


def _by_eigenvalues(matrix: Array) -> Array:
    values = jnp.linalg.eigvalsh(matrix)
    return jnp.stack([values[0], values[-1]])


def _by_bisection(matrix: Array) -> Array:
    _, diagonal, beside, _ = jax.lax.linalg.tridiagonal(matrix.T)
    return _of_tridiagonals(diagonal, beside)


@on_stacks
def _of_tridiagonals(diagonals: Array, besides: Array) -> Array:
    """Sturm's recurrence tells which of several shifts make a tridiagonal matrix definite.

    The matrices lie along the last axis meanwhile, since that is the one that XLA vectorises.
    """
    *stack, order = diagonals.shape
    diagonal = diagonals.reshape(-1, order).T
    squares = (besides**2).reshape(diagonal.shape[1], order - 1).T
    diagonal, squares = jax.lax.optimization_barrier((diagonal, squares))
    signs = jnp.array([[1], [-1]], diagonal.dtype)
    ticks = jnp.arange(1, _SHIFTS + 1, dtype=diagonal.dtype)[:, None, None]

    def narrow(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        start, width = bracket[0], bracket[1] / (_SHIFTS + 1)
        shifts = (start + width * ticks) ** 4 - 1
        pivot = signs * diagonal[0] + shifts
        for k in range(order - 1):
            pivot = jnp.where(pivot > 0, signs * diagonal[k + 1] + shifts - squares[k] / pivot, 0)
        return start + width * jnp.sum(~(pivot > 0), axis=0, dtype=width.dtype), width

    norm = jnp.sqrt((diagonal**2).sum(axis=0) + 2 * squares.sum(axis=0))
    whole = (jnp.ones((2, norm.size), norm.dtype), jnp.sqrt(jnp.sqrt(1 + norm)) - 1)
    start, width = jax.lax.fori_loop(0, _NARROWINGS, narrow, whole)
    return (signs * (1 - (start + width) ** 4)).T.reshape(*stack, 2)
