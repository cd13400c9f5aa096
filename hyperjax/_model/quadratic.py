"""The matrix P of a quadratic objective: its checks, and a root F with FᵀF = P."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy

from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._linalg.operators import Diagonal, Operator, densify, diagonal_of, entrywise, rescale
from hyperjax._linalg.sparse import Pattern, Sparse, as_sparse, is_scipy
from hyperjax._platform.messages import warn_the_caller

# With P's diagonal scaled to 1, the skew part and the negative eigenvalue that are let pass: those
# of a matrix that was formed in single precision, or printed to six digits.
_ROUNDING = 5e-5
# What is added to that diagonal for a root: the least of these that makes it definite.
_SHIFTS = (1e-14, 1e-11, 1e-8, _ROUNDING)
# A traced sparse P of a larger order is not factored for its check, but searched for this
# many steps. Those find a negative eigenvalue that is about 1e-4 of the largest.
_MOST_FACTORED, _SEARCH_STEPS = 2048, 300


def checked(P: Any) -> Any:
    """The symmetric part of a square P, once P has proved symmetric and positive semidefinite."""
    if has_tracer(P):
        return P
    if (
        isinstance(P, Sparse)
        and (P.pattern.rows == P.pattern.columns).all()
        and (P.values >= 0).all()
    ):
        return P
    matrix = P.to_scipy() if isinstance(P, Sparse) else P
    skew, sizes = scipy.sparse.coo_array(matrix - matrix.T), np.sqrt(np.abs(matrix.diagonal()))
    if (uneven := np.abs(skew.data) > _ROUNDING * sizes[skew.row] * sizes[skew.col]).any():
        i, j = skew.row[uneven][0], skew.col[uneven][0]
        raise ValueError(
            f"P is not symmetric: P[{i}, {j}] is {matrix[i, j]:.6g} and P[{j}, {i}] is "
            f"{matrix[j, i]:.6g}; pass the whole matrix, not one triangle, or (P + P.T) / 2"
        )
    if skew.data.any():
        matrix = (matrix + matrix.T) / 2
        P = as_sparse(matrix) if isinstance(P, Sparse) else matrix
    rounding = min(16 * np.finfo(float).eps * matrix.shape[0], _ROUNDING)
    if _concrete_root(matrix, (rounding,)) is not None:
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
    """F, sparse if P is sparse and either concrete or diagonal."""
    if isinstance(P, Sparse) and (P.pattern.rows == P.pattern.columns).all():
        count, sqrt = P.pattern.rows.size, jnp.sqrt if has_tracer(P) else np.sqrt
        return Sparse(
            sqrt(P.values), Pattern(np.arange(count), P.pattern.rows, (count, P.shape[1]))
        )
    if not has_tracer(P):
        found = _concrete_root(P.to_scipy() if isinstance(P, Sparse) else P, _SHIFTS)
        return as_sparse(found) if isinstance(P, Sparse) else found
    matrix = P.to_dense() if isinstance(P, Sparse) else P
    sizes = jnp.sqrt(jnp.diag(matrix))
    values, vectors = jnp.linalg.eigh(_unit_diagonal(matrix))
    return jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T * sizes


def _concrete_root(matrix: Any, shifts: tuple[float, ...]) -> Any:
    """None if the matrix is not positive semidefinite."""
    diagonal = matrix.diagonal()
    used = np.flatnonzero(diagonal > 0)
    if abs(matrix[diagonal <= 0]).sum() > 0:
        return None
    sizes = np.sqrt(diagonal[used])
    spread = scipy.sparse.csr_array(
        (sizes, (np.arange(used.size), used)), (used.size, diagonal.size)
    )
    scaled = matrix[used][:, used] / sizes / sizes[:, None] if used.size else np.zeros((0, 0))
    for shift in shifts:
        if (factor := _cholesky(scaled, shift)) is not None:
            return factor @ spread
    return None


def _cholesky(matrix: Any, shift: float) -> Any:
    """R with RᵀR = matrix + shift·I, or None."""
    size = matrix.shape[0]
    try:
        if not is_scipy(matrix):
            return np.linalg.cholesky(matrix + shift * np.eye(size)).T
        unit = scipy.sparse.eye_array(size)
        lower, pivots, order = qdldl.Solver(
            scipy.sparse.csc_matrix(matrix + shift * unit)
        ).factors()
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return None
    if not (pivots > 0).all():
        return None
    upper = scipy.sparse.diags_array(np.sqrt(pivots)) @ scipy.sparse.csr_array(lower + unit).T
    return upper.tocsc()[:, np.argsort(order)]


def _unit_diagonal(P: Operator) -> Operator:
    diagonal = diagonal_of(P)
    inverse = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    return rescale(P, inverse, inverse)


def is_convex(P: Operator) -> Array:
    """`checked` for a traced P.

    A trace cannot warn, so it lets pass only the negative eigenvalue of single precision.
    """
    diagonal = diagonal_of(P)
    if isinstance(P, Diagonal):
        return jnp.all(diagonal >= 0)
    scaled, tolerance = _unit_diagonal(P), max(_ROUNDING, 1e3 * jnp.finfo(diagonal.dtype).eps)
    shift = tolerance
    if diagonal.dtype == np.float64:
        shift = min(8 * np.finfo(np.float32).eps.item() * diagonal.size**0.5, _ROUNDING)
    sound = jnp.all((diagonal > 0) | (entrywise(abs, P) @ jnp.ones_like(diagonal) == 0))
    if not hasattr(P, "ndim") and P.shape[0] > _MOST_FACTORED:
        probe = jnp.cos(jnp.arange(diagonal.size, dtype=diagonal.dtype) ** 2)
        even = jnp.all(jnp.abs(scaled @ probe - scaled.T @ probe) <= tolerance)
        bounded = jnp.all(jnp.abs(scaled.values) <= 1 + shift)
        return sound & even & bounded & ~_curves_down(lambda u: scaled @ u + shift * u, probe)
    matrix = densify(scaled)
    factor = jax.lax.linalg.cholesky(matrix + shift * jnp.eye(diagonal.size, dtype=diagonal.dtype))
    return sound & jnp.all(jnp.abs(matrix - matrix.T) <= tolerance) & jnp.all(jnp.diag(factor) > 0)


def _curves_down(apply: Callable[[Array], Array], start: Array) -> Array:
    """Whether conjugate gradients from `start` meet a direction of negative curvature."""

    def step(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        residual, direction, found = carry
        image = apply(direction)
        curvature, square = direction @ image, residual @ residual
        residual = residual - square / curvature * image
        direction = residual + residual @ residual / square * direction
        return residual, direction, found | (curvature < 0)

    return jax.lax.fori_loop(0, _SEARCH_STEPS, step, (start, start, np.False_))[2]
