"""The ends of a small symmetric matrix's spectrum, by bisection, which a batch does in step."""

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array

_SHIFTS, _NARROWINGS = 8, 5


def enclosing_span(matrix: Array) -> Array:
    """A bound below the spectrum and one above it, both good to three digits beside 1.

    CUDA reduces one matrix at a time to a tridiagonal, but has a batched `eigh`.
    """
    return jax.lax.platform_dependent(matrix, cpu=_by_bisection, default=_by_eigenvalues)


def _by_eigenvalues(matrix: Array) -> Array:
    values = jnp.linalg.eigvalsh(matrix)
    return jnp.stack([values[0], values[-1]])


def _by_bisection(matrix: Array) -> Array:
    """Sturm's recurrence tells which of several shifts make the tridiagonal form definite."""
    _, diagonal, beside, _ = jax.lax.linalg.tridiagonal(matrix.T)
    signs, squares = jnp.array([[1], [-1]], matrix.dtype), beside**2
    ticks = jnp.arange(1, _SHIFTS + 1, dtype=matrix.dtype)

    def narrow(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        start, width = bracket[0], bracket[1] / (_SHIFTS + 1)
        shifts = (start[:, None] + width * ticks) ** 4 - 1
        pivot = signs * diagonal[0] + shifts
        for k in range(len(beside)):
            pivot = jnp.where(pivot > 0, signs * diagonal[k + 1] + shifts - squares[k] / pivot, 0)
        return start + width * jnp.sum(~(pivot > 0), axis=1, dtype=width.dtype), width

    whole = (jnp.ones(2, matrix.dtype), (1 + jnp.linalg.norm(matrix)) ** 0.25 - 1)
    start, width = jax.lax.fori_loop(0, _NARROWINGS, narrow, whole)
    return signs[:, 0] * (1 - (start + width) ** 4)
