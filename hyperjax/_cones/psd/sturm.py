"""Bounds on the spectrum of a small real symmetric matrix, for a step's length in a trace.

On a CPU the matrix is reduced to a tridiagonal T, and the bounds come from a bisection with a
fixed number of rounds, which all members of a batch can do in step. This module runs only in JAX.
"""

import jax
import jax.numpy as jnp

from hyperjax._arrays.trees import Array, Matrix, Vector
from hyperjax._platform.batching import on_stacks

# Each round tests this many shifts at once, which cuts the bracket to a quarter.
_SHIFTS_PER_ROUND = 3
# So these rounds narrow it by 4⁸, which gives the three digits that `enclosing_span` promises.
_ROUNDS = 8


def enclosing_span(matrix: Matrix) -> Vector:
    """Return a bound below the spectrum and one above it, as a vector of two.

    Each is good to three digits of 1 plus its size. On a CPU the two also enclose 0.
    CUDA reduces one matrix at a time to a tridiagonal, but has a batched `eigh`, so it uses that.
    """
    return jax.lax.platform_dependent(matrix, cpu=_by_bisection, default=_by_eigenvalues)


def _by_eigenvalues(matrix: Matrix) -> Vector:
    eigenvalues = jnp.linalg.eigvalsh(matrix)
    return jnp.stack([eigenvalues[0], eigenvalues[-1]])


def _by_bisection(matrix: Matrix) -> Vector:
    # The matrix is symmetric, so the transpose changes only its layout.
    _, diagonal, subdiagonal, _ = jax.lax.linalg.tridiagonal(matrix.T)
    return _bounds_of_tridiagonals(diagonal, subdiagonal)


@on_stacks
def _bounds_of_tridiagonals(diagonals: Vector, subdiagonals: Vector) -> Vector:
    """Return the two bounds for each tridiagonal T of a stack, along a last axis.

    It seeks the least shift ≥ 0 that makes T + shift·I definite, and likewise for −T. The bounds
    are minus the first shift, and the second. A shifted matrix is definite if all pivots of its
    LDLᵀ factorisation are positive, and Sturm's recurrence gives those.

    The bisection runs on t, where shift = t⁴ − 1, so that a small shift keeps its digits even if
    the norm of T is large. Arrays in the loop have the shape (shifts, 2 signs, matrices): the
    matrices lie along the last axis, since that is the one that XLA vectorises.
    """
    *stack_shape, order = diagonals.shape
    diagonal = diagonals.reshape(-1, order).T
    squares = (subdiagonals**2).reshape(diagonal.shape[1], order - 1).T
    # The barrier has the transposes stored as such, and not fused into the loop.
    diagonal, squares = jax.lax.optimization_barrier((diagonal, squares))
    signs = jnp.array([[1], [-1]], diagonal.dtype)
    ticks = jnp.arange(1, _SHIFTS_PER_ROUND + 1, dtype=diagonal.dtype)[:, None, None]

    def narrow(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        start, width = bracket
        width = width / (_SHIFTS_PER_ROUND + 1)
        shifts = (start + width * ticks) ** 4 - 1
        pivot = signs * diagonal[0] + shifts
        for k in range(order - 1):  # after a pivot that is not positive, all are 0
            pivot = jnp.where(pivot > 0, signs * diagonal[k + 1] + shifts - squares[k] / pivot, 0)
        too_small = jnp.sum(~(pivot > 0), axis=0, dtype=width.dtype)
        return start + width * too_small, width

    # The first bracket holds the shifts from 0 to the Frobenius norm.
    norm = jnp.sqrt((diagonal**2).sum(axis=0) + 2 * squares.sum(axis=0))
    start = jnp.ones((2, norm.size), norm.dtype)
    width = jnp.sqrt(jnp.sqrt(1 + norm)) - 1
    start, width = jax.lax.fori_loop(0, _ROUNDS, narrow, (start, width))
    # The bracket's upper end is the one whose shift is known to suffice.
    return (signs * (1 - (start + width) ** 4)).T.reshape(*stack_shape, 2)
