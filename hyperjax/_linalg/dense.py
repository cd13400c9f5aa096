"""Factorisations of dense matrices: by NumPy and LAPACK, or by JAX if the matrices are traced.

Matrices lie along the last two axes, and any axes before those are a *stack*. A factorisation that
fails gives NaN for that one matrix and never raises, since a traced one could not raise either.
LU is the exception: it keeps a zero pivot, so its solves and a traced `inverse` may give ∞ or NaN.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import blas, lapack, qr

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Indices, Matrix, Scalar, Vector, record
from hyperjax._platform.blas import threads_for

# From this order on, a direct call of LAPACK for each matrix beats NumPy's loop and its copies.
_LARGE = 32


def _or_nan(function: Callable[..., Matrix], matrices: Matrix, *right_sides: Matrix) -> Matrix:
    """Call a function of `np.linalg`, and give NaN for each matrix on which it fails.

    NumPy raises one error for a whole stack, so after a failure each matrix is taken alone.
    """
    try:
        return function(matrices, *right_sides)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full_like(right_sides[0] if right_sides else matrices, np.nan)
    members = zip(matrices, *right_sides, strict=True)
    return np.array([_or_nan(function, *arguments) for arguments in members])


def _stacked(matrices: list[Matrix]) -> Matrix:
    """Stack the matrices, without a copy if there is only one."""
    return matrices[0][None] if len(matrices) == 1 else np.array(matrices)


def cholesky(matrices: Matrix) -> Matrix:
    """Return the lower Cholesky factor of each symmetric or Hermitian matrix.

    Both triangles must be filled. Only one is read, and which one differs between the branches.
    """
    # Each matrix equals its adjoint. LAPACK reads columns first, so passing that spares a copy.
    if xp.traced(matrices):
        return jax.lax.linalg.cholesky(xp.adjoint(matrices), symmetrize_input=False)
    if matrices.shape[-1] < _LARGE:
        return _or_nan(np.linalg.cholesky, matrices)
    if matrices.ndim > 2:
        return _stacked([cholesky(matrix) for matrix in matrices])
    potrf = lapack.get_lapack_funcs("potrf", (matrices,))
    with threads_for(len(matrices)):
        factor, failed = potrf(xp.adjoint(matrices), lower=True)
    return np.full_like(factor, np.nan) if failed else factor


def is_definite(matrices: Matrix) -> Flag:
    """Return whether each matrix is positive definite, along a last axis of length 1."""
    return (xp.diagonal(cholesky(matrices)).real > 0).all(axis=-1, keepdims=True)


def solve_lower(factors: Matrix, right: Matrix, transposed: bool = False) -> Matrix:
    """Return L⁻¹B, or L⁻ᴴB if `transposed`, for lower triangular `factors` L and `right` sides B.

    The two stacks must have one shape: they are not broadcast. B may be complex only if L is.
    """
    if xp.traced(factors, right):
        return jax.lax.linalg.triangular_solve(
            factors,
            right,
            left_side=True,
            lower=True,
            transpose_a=transposed,
            conjugate_a=transposed and factors.dtype.kind == "c",
        )
    is_complex = factors.dtype.kind == "c"
    if factors.ndim == 2 and right.shape[1] == 1 and not is_complex:
        return blas.dtrsv(factors, right[:, 0], lower=True, trans=transposed)[:, None]
    if factors.ndim == 2:
        trsm = blas.ztrsm if is_complex else blas.dtrsm
        adjoint_code = 2 if is_complex else 1  # BLAS's codes for Lᴴ and Lᵀ; 0 is for L itself
        with threads_for(min(right.shape)):
            return trsm(1.0, factors, right, lower=True, trans_a=adjoint_code * transposed)
    if factors.shape[-1] >= _LARGE:
        members = zip(factors, right, strict=True)
        return _stacked([solve_lower(factor, columns, transposed) for factor, columns in members])
    # NumPy has only a general solver for stacks. That never pivots in an upper triangle, and so is
    # plain substitution there. Reversing its rows and columns makes L an upper triangle.
    if transposed:
        return _or_nan(np.linalg.solve, xp.adjoint(factors), right)
    return _or_nan(np.linalg.solve, factors[..., ::-1, ::-1], right[..., ::-1, :])[..., ::-1, :]


def inverse(matrices: Matrix) -> Matrix:
    if not xp.traced(matrices):
        return _or_nan(np.linalg.inv, matrices)
    if matrices.ndim > 2:
        return jax.vmap(inverse)(matrices)
    factors = factor_lu(matrices)
    pivoted_identity = factors.order[:, None] == np.arange(len(matrices))
    return factors.substituted(pivoted_identity.astype(matrices.dtype))


def _without_non_finite(matrices: Matrix) -> tuple[Matrix, Scalar]:
    """Replace each matrix that holds NaN or ∞, which LAPACK would refuse, by zero.

    The second result is NaN for such a matrix and 0 for any other. Add it to what LAPACK returns.
    """
    zero_or_nan = (0 * matrices.sum(axis=(-2, -1))[..., None]).real
    if zero_or_nan.any():
        matrices = np.where(zero_or_nan[..., None] == 0, matrices, 0)
    return matrices, zero_or_nan


def eigh(matrices: Matrix) -> tuple[Vector, Matrix]:
    """Return the eigenvalues in rising order, and the eigenvectors as columns."""
    if xp.traced(matrices):
        # Each matrix equals its adjoint, which is passed as in `cholesky`.
        return tuple(jnp.linalg.eigh(xp.adjoint(matrices), symmetrize_input=False))
    matrices, zero_or_nan = _without_non_finite(matrices)
    values, vectors = np.linalg.eigh(matrices)
    return values + zero_or_nan, vectors


def eigvalsh(matrices: Matrix) -> Vector:
    if xp.traced(matrices):
        return jnp.linalg.eigvalsh(matrices)
    matrices, zero_or_nan = _without_non_finite(matrices)
    return np.linalg.eigvalsh(matrices) + zero_or_nan


def orthonormal(columns: Matrix) -> Matrix:
    """Return the Q of a thin, real QR factorisation."""
    if not xp.traced(columns):
        if columns.shape[-2] < _LARGE**2:  # for taller matrices, SciPy's QR is faster
            return np.linalg.qr(columns)[0]
        if columns.ndim > 2:
            return _stacked([orthonormal(matrix) for matrix in columns])
        return qr(columns, mode="economic", check_finite=False)[0]
    # CUDA's own routine would multiply out the reflections of one matrix at a time.
    return jax.lax.platform_dependent(columns, cpu=_q_by_jax, default=from_reflections)


def _q_by_jax(columns: Matrix) -> Matrix:
    return jnp.linalg.qr(columns)[0]


@jax.custom_jvp
def from_reflections(columns: Matrix) -> Matrix:
    """Return the Q of a thin QR factorisation, by operations that take a whole stack at once.

    Q is the first columns of the product of Householder's reflections I − τᵢvᵢvᵢᵀ. That product is
    I − V T Vᵀ (Schreiber and Van Loan), where V has the columns vᵢ. With D = diag(τ), the triangle
    T is (I + U)⁻¹D, where U is the part of D VᵀV above the diagonal.
    """
    packed, taus = jnp.linalg.qr(columns, mode="raw")
    identity = jnp.eye(columns.shape[-2], columns.shape[-1], dtype=columns.dtype)
    V = jnp.tril(packed.mT, -1) + identity
    taus = taus[..., None]
    # This is T Vᵀ times the identity's columns. The solve reads only U of its first argument.
    weights = jax.lax.linalg.triangular_solve(
        taus * (V.mT @ V), taus * (V.mT @ identity), left_side=True, unit_diagonal=True
    )
    return identity - V @ weights


@from_reflections.defjvp
def _from_reflections_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    return jax.jvp(_q_by_jax, primals, tangents)


def svd(matrices: Matrix) -> tuple[Vector, Matrix]:
    """Return the singular values, and the right singular vectors as rows."""
    if xp.traced(matrices):
        _, values, rows = jnp.linalg.svd(matrices, full_matrices=False)
        return values, rows
    matrices, zero_or_nan = _without_non_finite(matrices)
    _, values, rows = np.linalg.svd(matrices, full_matrices=False)
    return values + zero_or_nan, rows


@record
class LU:
    """The factors of one matrix A, with partial pivoting: A[order] = L U.

    NumPy and JAX fill the fields alike, so a trace may use the factors that NumPy made.
    """

    triangles: Matrix  # U, with L below it. The diagonal of L is 1, and is not stored
    order: Indices  # the rows of A, in the order of the pivots

    def solve(self, right: Vector) -> Vector:
        if xp.traced(self.triangles, right):
            return self.substituted(xp.take(right, self.order)[:, None])[:, 0]
        no_swaps = np.arange(len(right), dtype=np.int32)
        return lapack.dgetrs(self.triangles, no_swaps, right[self.order])[0]

    def substituted(self, columns: Matrix) -> Matrix:
        """Return U⁻¹L⁻¹ times `columns`, whose rows must be in `order` already. It runs in JAX."""
        for lower in (True, False):
            columns = jax.lax.linalg.triangular_solve(
                self.triangles, columns, left_side=True, lower=lower, unit_diagonal=lower
            )
        return columns


def factor_lu(matrix: Matrix) -> LU:
    """Factor one real matrix, not a stack."""
    if not xp.traced(matrix):
        with threads_for(len(matrix)):
            triangles, swaps, _ = lapack.dgetrf(matrix)
        # LAPACK applies its swaps to a column of row numbers, which turns them into an order.
        row_numbers = np.arange(len(matrix), dtype=float)[:, None]
        return LU(triangles, lapack.dlaswp(row_numbers, swaps)[:, 0].astype(np.int32))
    triangles, swaps, jax_order = jax.lax.linalg.lu(matrix)
    order = jax.lax.platform_dependent(swaps, cpu=_order_after_swaps, default=lambda _: jax_order)
    return LU(triangles, order)


def _order_after_swaps(swaps: Indices) -> Indices:
    """Return the row that ends in each position, if step k exchanges rows k and swaps[k].

    It follows all positions back through the swaps at once. On a CPU, JAX's own loop for this
    costs more than a small factorisation.
    """

    def undo(rows: Indices, swap: tuple[Scalar, Scalar]) -> tuple[Indices, None]:
        first, second = swap
        return jnp.where(rows == first, second, jnp.where(rows == second, first, rows)), None

    rows = jnp.arange(len(swaps), dtype=swaps.dtype)
    return jax.lax.scan(undo, rows, (rows, swaps), reverse=True)[0]
