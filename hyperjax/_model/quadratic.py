"""The matrix P of a quadratic objective: its checks, and a root F with FᵀF = P.

`checked` tests a concrete P, and raises an error if it is not symmetric and positive semidefinite.
`is_convex` tests a traced P, and returns a flag. Both first scale P to a unit diagonal, so that the
units of x play no part. They then try a Cholesky factorisation after adding a small *shift* to that
diagonal: it succeeds if no eigenvalue is below −shift.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy

from hyperjax._arrays.trees import Flag, Vector, has_tracer
from hyperjax._linalg.operators import Diagonal, Operator, densify, diagonal_of, entrywise, rescale
from hyperjax._linalg.sparse import Pattern, Sparse, as_sparse, is_scipy
from hyperjax._platform.messages import warn_the_caller

# The asymmetry and the negative eigenvalue that are accepted, with P's diagonal scaled to 1. They
# are those of a matrix that was formed in single precision, or printed to six digits.
_ROUNDING = 5e-5
# `root` adds the least of these shifts that makes the scaled matrix definite.
_SHIFTS = (1e-14, 1e-11, 1e-8, _ROUNDING)
# A traced sparse P of a larger order is not made dense and factored for its check. Conjugate
# gradients search it for negative curvature instead.
_LARGEST_FACTORED_ORDER = 2048
# This many steps of that search find a negative eigenvalue that is about 1e-4 of the largest.
_SEARCH_STEPS = 300


def _is_sparse_diagonal(P: Any) -> bool:
    return isinstance(P, Sparse) and bool((P.pattern.rows == P.pattern.columns).all())


def checked(P: Any) -> Any:
    """Return the symmetric part of a square P, or raise if P is not symmetric and semidefinite.

    A P that is indefinite only by `_ROUNDING` passes with a warning. A traced P is not tested.
    """
    if has_tracer(P):
        return P
    if _is_sparse_diagonal(P) and (P.values >= 0).all():
        return P
    matrix = P.to_scipy() if isinstance(P, Sparse) else P
    skew = scipy.sparse.coo_array(matrix - matrix.T)
    scales = np.sqrt(np.abs(matrix.diagonal()))
    is_asymmetric = np.abs(skew.data) > _ROUNDING * scales[skew.row] * scales[skew.col]
    if is_asymmetric.any():
        i, j = skew.row[is_asymmetric][0], skew.col[is_asymmetric][0]
        raise ValueError(
            f"P is not symmetric: P[{i}, {j}] is {matrix[i, j]:.6g} and P[{j}, {i}] is "
            f"{matrix[j, i]:.6g}; pass the whole matrix, not one triangle, or (P + P.T) / 2"
        )
    if skew.data.any():
        matrix = (matrix + matrix.T) / 2
        P = as_sparse(matrix) if isinstance(P, Sparse) else matrix
    float64_rounding = min(16 * np.finfo(float).eps * matrix.shape[0], _ROUNDING)
    if _concrete_root(matrix, (float64_rounding,)) is not None:
        return P
    if _concrete_root(matrix, (_ROUNDING,)) is None:
        raise ValueError(
            "P is not positive semidefinite, so the objective is not convex; check its sign (to "
            "maximise, negate c and P), or add a multiple of the identity"
        )
    warn_the_caller(
        "P is slightly indefinite: with its diagonal scaled to 1, it has a negative eigenvalue "
        f"smaller than {_ROUNDING:g}. It is taken for a rounded semidefinite matrix, and `bound` "
        "and OPTIMAL hold only for that: far from x, this objective may be lower. Form P in double "
        "precision, or add a multiple of its diagonal"
    )
    return P


def root(P: Any) -> Any:
    """Return F with FᵀF = P. It is sparse if P is sparse, and either concrete or diagonal."""
    if _is_sparse_diagonal(P):
        count = P.pattern.rows.size
        sqrt = jnp.sqrt if has_tracer(P) else np.sqrt
        pattern = Pattern(np.arange(count), P.pattern.rows, (count, P.shape[1]))
        return Sparse(sqrt(P.values), pattern)
    if not has_tracer(P):
        F = _concrete_root(P.to_scipy() if isinstance(P, Sparse) else P, _SHIFTS)
        return as_sparse(F) if isinstance(P, Sparse) else F
    # With P = D V Λ Vᵀ D, where D holds the scales, F is √Λ Vᵀ D. That needs no trials of shifts.
    matrix = P.to_dense() if isinstance(P, Sparse) else P
    scales = jnp.sqrt(jnp.diag(matrix))
    eigenvalues, eigenvectors = jnp.linalg.eigh(_unit_diagonal(matrix))
    return jnp.sqrt(jnp.maximum(eigenvalues, 0))[:, None] * eigenvectors.T * scales


def _concrete_root(matrix: Any, shifts: tuple[float, ...]) -> Any:
    """Return a root of a NumPy or SciPy matrix, with the first shift that lets it be factored.

    The root has a row for each positive entry of the diagonal. The result is None if no shift is
    enough, which shows that the matrix is not positive semidefinite.
    """
    diagonal = matrix.diagonal()
    used = np.flatnonzero(diagonal > 0)
    # In a semidefinite matrix, a row without a positive diagonal entry is all zero.
    if abs(matrix[diagonal <= 0]).sum() > 0:
        return None
    scales = np.sqrt(diagonal[used])
    # This undoes the scaling, and puts the columns back among those that were left out.
    unscale = scipy.sparse.csr_array(
        (scales, (np.arange(used.size), used)), (used.size, diagonal.size)
    )
    scaled = matrix[used][:, used] / scales / scales[:, None] if used.size else np.zeros((0, 0))
    for shift in shifts:
        factor = _cholesky(scaled, shift)
        if factor is not None:
            return factor @ unscale
    return None


def _cholesky(matrix: Any, shift: float) -> Any:
    """Return R with RᵀR = matrix + shift·I, or None if that sum is not positive definite."""
    size = matrix.shape[0]
    try:
        if not is_scipy(matrix):
            return np.linalg.cholesky(matrix + shift * np.eye(size)).T
        identity = scipy.sparse.eye_array(size)
        solver = qdldl.Solver(scipy.sparse.csc_matrix(matrix + shift * identity))
        lower, pivots, permutation = solver.factors()
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return None
    if not (pivots > 0).all():
        return None
    # QDLDL factors the permuted matrix as (I + lower) diag(pivots) (I + lower)ᵀ.
    upper = scipy.sparse.diags_array(np.sqrt(pivots)) @ scipy.sparse.csr_array(lower + identity).T
    return upper.tocsc()[:, np.argsort(permutation)]


def _unit_diagonal(P: Operator) -> Operator:
    """Scale the rows and the columns alike, so that each positive diagonal entry becomes 1."""
    diagonal = diagonal_of(P)
    inverse_scales = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    return rescale(P, inverse_scales, inverse_scales)


def is_convex(P: Operator) -> Flag:
    """Return whether a traced P is symmetric and positive semidefinite, up to rounding.

    A trace cannot warn as `checked` does. So in float64 it is stricter: it accepts only a negative
    eigenvalue that the rounding of single precision would explain.

    A large sparse P gets cheaper tests, which a slightly indefinite one may pass.
    """
    diagonal = diagonal_of(P)
    if isinstance(P, Diagonal):
        return jnp.all(diagonal >= 0)
    scaled = _unit_diagonal(P)
    tolerance = max(_ROUNDING, 1e3 * jnp.finfo(diagonal.dtype).eps)
    shift = tolerance
    if diagonal.dtype == np.float64:
        # Independent roundings of the entries move an eigenvalue by about √order times their size.
        shift = min(8 * np.finfo(np.float32).eps.item() * diagonal.size**0.5, _ROUNDING)
    # In a semidefinite matrix, a row without a positive diagonal entry is all zero.
    has_valid_rows = jnp.all((diagonal > 0) | (entrywise(abs, P) @ jnp.ones_like(diagonal) == 0))

    is_dense = hasattr(P, "ndim")
    if not is_dense and P.shape[0] > _LARGEST_FACTORED_ORDER:
        # cos(k²) stands in for a random vector.
        probe = jnp.cos(jnp.arange(diagonal.size, dtype=diagonal.dtype) ** 2)
        is_symmetric = jnp.all(jnp.abs(scaled @ probe - scaled.T @ probe) <= tolerance)
        # With a unit diagonal, an entry above 1 makes a 2 × 2 minor negative.
        has_small_entries = jnp.all(jnp.abs(scaled.values) <= 1 + shift)
        is_plausible = has_valid_rows & is_symmetric & has_small_entries
        return is_plausible & ~_finds_negative_curvature(lambda u: scaled @ u + shift * u, probe)

    matrix = densify(scaled)
    factor = jax.lax.linalg.cholesky(matrix + shift * jnp.eye(diagonal.size, dtype=diagonal.dtype))
    is_symmetric = jnp.all(jnp.abs(matrix - matrix.T) <= tolerance)
    # A factorisation that fails gives NaN, which is not positive.
    return has_valid_rows & is_symmetric & jnp.all(jnp.diag(factor) > 0)


class _CurvatureSearch(NamedTuple):
    residual: Vector
    direction: Vector
    has_met_negative: Flag


def _finds_negative_curvature(apply: Callable[[Vector], Vector], start: Vector) -> Flag:
    """Return whether conjugate gradients from `start` meet a direction d with d·apply(d) < 0."""

    def step(_: int, search: _CurvatureSearch) -> _CurvatureSearch:
        residual, direction, has_met_negative = search
        image = apply(direction)
        curvature = direction @ image
        old_square = residual @ residual
        residual = residual - old_square / curvature * image
        direction = residual + residual @ residual / old_square * direction
        return _CurvatureSearch(residual, direction, has_met_negative | (curvature < 0))

    first = _CurvatureSearch(residual=start, direction=start, has_met_negative=np.False_)
    return jax.lax.fori_loop(0, _SEARCH_STEPS, step, first).has_met_negative
