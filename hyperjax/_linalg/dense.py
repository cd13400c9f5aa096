"""Factorisations of stacks of dense matrices, in either namespace. A failure gives NaN."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import blas, lapack, qr

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._platform.blas import threads_for

# From this order on, a direct call of LAPACK for each matrix beats NumPy's loop and its copies.
_LARGE = 32


def _or_nan(function: Callable[..., Array], matrices: Array, *others: Array) -> Array:
    """NumPy raises for a whole stack, so after a failure each matrix is taken alone."""
    try:
        return function(matrices, *others)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full_like(others[0] if others else matrices, np.nan)
    return np.array([_or_nan(function, *own) for own in zip(matrices, *others, strict=True)])


def _stacked(matrices: list[Array]) -> Array:
    return matrices[0][None] if len(matrices) == 1 else np.array(matrices)


def cholesky(matrices: Array) -> Array:
    """The lower factor of symmetric or Hermitian matrices."""
    if xp.traced(matrices):  # LAPACK reads columns first, so the transpose spares a copy
        return jax.lax.linalg.cholesky(xp.adjoint(matrices), symmetrize_input=False)
    if matrices.shape[-1] < _LARGE:
        return _or_nan(np.linalg.cholesky, matrices)
    if matrices.ndim > 2:
        return _stacked([cholesky(matrix) for matrix in matrices])
    potrf = lapack.get_lapack_funcs("potrf", (matrices,))
    with threads_for(len(matrices)):
        factor, failed = potrf(xp.adjoint(matrices), lower=True)
    return np.full_like(factor, np.nan) if failed else factor


def is_definite(matrices: Array) -> Array:
    return (xp.diagonal(cholesky(matrices)).real > 0).all(axis=-1, keepdims=True)


def solve_lower(factors: Array, right: Array, transposed: bool = False) -> Array:
    """L⁻¹B or L⁻ᴴB, for stacks of one shape."""
    if xp.traced(factors, right):
        return jax.lax.linalg.triangular_solve(
            factors, right, left_side=True, lower=True, transpose_a=transposed,
            conjugate_a=transposed and factors.dtype.kind == "c",
        )  # fmt: skip
    is_complex = factors.dtype.kind == "c"
    if factors.ndim == 2 and right.shape[1] == 1 and not is_complex:
        return blas.dtrsv(factors, right[:, 0], lower=True, trans=transposed)[:, None]
    if factors.ndim == 2:
        trsm, adjoint = (blas.ztrsm, 2) if is_complex else (blas.dtrsm, 1)
        with threads_for(min(right.shape)):
            return trsm(1.0, factors, right, lower=True, trans_a=adjoint * transposed)
    if factors.shape[-1] >= _LARGE:
        return _stacked([solve_lower(*own, transposed) for own in zip(factors, right, strict=True)])
    if transposed:  # an upper triangle is never pivoted
        return _or_nan(np.linalg.solve, xp.adjoint(factors), right)
    return _or_nan(np.linalg.solve, factors[..., ::-1, ::-1], right[..., ::-1, :])[..., ::-1, :]


def inverse(matrices: Array) -> Array:
    if not xp.traced(matrices):
        return _or_nan(np.linalg.inv, matrices)
    if matrices.ndim > 2:
        return jax.vmap(inverse)(matrices)
    factors = factor_lu(matrices)
    return factors.substituted(
        (factors.order[:, None] == np.arange(len(matrices))).astype(matrices.dtype)
    )


def _finite(matrices: Array) -> tuple[Array, Array]:
    """Zero in place of a matrix that LAPACK would refuse; and for each, 0 or that NaN."""
    mark = (0 * matrices.sum(axis=(-2, -1))[..., None]).real
    return np.where(mark[..., None] == 0, matrices, 0) if mark.any() else matrices, mark


def eigh(matrices: Array) -> tuple[Array, Array]:
    if xp.traced(matrices):
        return tuple(jnp.linalg.eigh(xp.adjoint(matrices), symmetrize_input=False))
    matrices, mark = _finite(matrices)
    values, vectors = np.linalg.eigh(matrices)
    return values + mark, vectors


def eigvalsh(matrices: Array) -> Array:
    if xp.traced(matrices):
        return jnp.linalg.eigvalsh(matrices)
    matrices, mark = _finite(matrices)
    return np.linalg.eigvalsh(matrices) + mark


def orthonormal(columns: Array) -> Array:
    """Q of a real QR factorisation. CUDA would multiply out one matrix's reflections at a time."""
    if not xp.traced(columns):
        if columns.shape[-2] < _LARGE**2:
            return np.linalg.qr(columns)[0]
        if columns.ndim > 2:
            return _stacked([orthonormal(own) for own in columns])
        return qr(columns, mode="economic", check_finite=False)[0]
    return jax.lax.platform_dependent(
        columns, cpu=lambda own: jnp.linalg.qr(own)[0], default=from_reflections
    )


@jax.custom_jvp
def from_reflections(columns: Array) -> Array:
    """Their product is I − V T Vᵀ, for a triangle T (Schreiber and Van Loan)."""
    packed, taus = jnp.linalg.qr(columns, mode="raw")
    unit = jnp.eye(columns.shape[-2], columns.shape[-1], dtype=columns.dtype)
    V, scales = jnp.tril(packed.mT, -1) + unit, taus[..., None]
    mixed = jax.lax.linalg.triangular_solve(
        scales * (V.mT @ V), scales * (V.mT @ unit), left_side=True, unit_diagonal=True
    )
    return unit - V @ mixed


from_reflections.defjvp(lambda *pair: jax.jvp(lambda own: jnp.linalg.qr(own)[0], *pair))


def svd(matrices: Array) -> tuple[Array, Array]:
    """The singular values, and the right vectors as rows."""
    if xp.traced(matrices):
        _, values, right = jnp.linalg.svd(matrices, full_matrices=False)
        return values, right
    matrices, mark = _finite(matrices)
    _, values, rows = np.linalg.svd(matrices, full_matrices=False)
    return values + mark, rows


@record
class LU:
    """The factors of one matrix, with partial pivoting. A trace may use those that NumPy made."""

    triangles: Array
    order: Array  # of the rows, after pivoting

    def solve(self, right: Array) -> Array:
        if xp.traced(self.triangles, right):
            return self.substituted(xp.take(right, self.order)[:, None])[:, 0]
        no_swaps = np.arange(len(right), dtype=np.int32)
        return lapack.dgetrs(self.triangles, no_swaps, right[self.order])[0]

    def substituted(self, columns: Array) -> Array:
        """In a trace, for right sides whose rows are in the order of the pivots."""
        for lower in (True, False):
            columns = jax.lax.linalg.triangular_solve(
                self.triangles, columns, left_side=True, lower=lower, unit_diagonal=lower
            )
        return columns


def factor_lu(matrix: Array) -> LU:
    if not xp.traced(matrix):
        with threads_for(len(matrix)):
            triangles, swaps, _ = lapack.dgetrf(matrix)
        rows = np.arange(len(matrix), dtype=float)[:, None]
        return LU(triangles, lapack.dlaswp(rows, swaps)[:, 0].astype(np.int32))
    triangles, pivots, order = jax.lax.linalg.lu(matrix)
    return LU(triangles, jax.lax.platform_dependent(pivots, cpu=_order, default=lambda _: order))


def _order(pivots: Array) -> Array:
    """Undo the swaps for all rows at once. JAX's own loop costs more than a small factorisation."""

    def undo(rows: Array, swap: tuple[Array, Array]) -> tuple[Array, Any]:
        return jnp.where(rows == swap[0], swap[1], jnp.where(rows == swap[1], swap[0], rows)), None

    rows = jnp.arange(len(pivots), dtype=pivots.dtype)
    return jax.lax.scan(undo, rows, (rows, pivots), reverse=True)[0]
