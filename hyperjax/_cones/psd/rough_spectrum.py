"""The extreme eigenvalues of one large Hermitian matrix, and its exponential, in single precision.

An inner step of the re-centred method needs about three digits of the gradient, and a primal–dual
step's length two. Matrix products find them in a third of the time of an eigendecomposition, or
less. Both entry points first divide the matrix by at least its Frobenius norm, so that it is in
float32's range and its spectrum lies in [−1, 1].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Matrix, Scalar, Vector
from hyperjax._cones.packing import cross
from hyperjax._linalg import dense
from hyperjax._platform.loops import repeat, while_loop

# More steps give nearer estimates, and each costs one product of the matrix with a vector.
_LANCZOS_STEPS = 24
# What multiplies the margin below an estimate of λ_min after a factorisation has failed.
_MARGIN_GROWTH = 3
# A margin this wide clears any spectrum in [−1, 1], so only a matrix with NaN still fails there.
_WIDEST_MARGIN = 4
# A least eigenvalue above −1 allows a whole step, so no proof starts from a higher value than this.
# It is a little above −1, so that the bound is still above −1 once its margin is taken off.
_NEARLY_MINUS_ONE = -0.98
# The first margin of a step's proof, relative to the estimate. It shortens the step by that share.
_STEP_MARGIN = 2e-3
# The first margin of the exponential's shift is this share of μ, but well above float32's rounding.
_SHIFT_MARGIN = 0.02
_LEAST_SHIFT_MARGIN = 1e-6
# Each squaring costs a matrix product, and halves the argument of the Taylor polynomial. The least
# count keeps that polynomial accurate, and the greatest bounds the work for a tiny μ.
_LEAST_SQUARINGS = 3
_MOST_SQUARINGS = 30
# The argument y of the Taylor polynomial is kept below this, by the estimate of λ_max. As
# 1 − y + y²/2 stays below 1 up to y = 2, there is room for an underestimate.
_LARGEST_ARGUMENT = 1.2


def _frobenius_norm(matrix: Matrix) -> Scalar:
    return xp.sqrt((matrix * matrix.conj()).real.sum())


class _LanczosCarry(NamedTuple):
    previous: Vector
    vector: Vector
    beta: Scalar  # the length that `vector` had before it was normalised
    coefficients: Matrix  # each step's α and β, as a row


def _extreme_ritz_values(matrix: Matrix) -> tuple[Scalar, Scalar]:
    """Return Lanczos's estimates of the least and the largest eigenvalue. Both err inwards."""

    def lanczos_step(step: Scalar, carry: _LanczosCarry) -> _LanczosCarry:
        previous, vector, beta, coefficients = carry
        image = matrix @ vector - beta * previous
        alpha = (image.conj() @ vector).real
        image = image - alpha * vector
        beta = xp.sqrt((image.conj() @ image).real)
        return _LanczosCarry(
            previous=vector,
            vector=image / xp.positive_or(beta, 1),
            beta=beta,
            coefficients=xp.put(coefficients, step, xp.stack([alpha, beta])),
        )

    noise = np.random.default_rng(0).standard_normal(len(matrix))
    first = (noise / np.linalg.norm(noise)).astype(matrix.dtype)
    start = _LanczosCarry(
        previous=0 * first,
        vector=first,
        beta=0 * first[0].real,
        coefficients=xp.full((_LANCZOS_STEPS, 2), 0, matrix.real),
    )
    alphas, betas = repeat(_LANCZOS_STEPS, lanczos_step, start).coefficients.T
    subdiagonal = betas * np.eye(_LANCZOS_STEPS, k=-1, dtype=betas.dtype)
    ritz_values = dense.eigvalsh(xp.diagonal_matrix(alphas) + subdiagonal + subdiagonal.T)
    return ritz_values[0], ritz_values[-1]


def _proven_lower_bound(matrix: Matrix, estimate: Scalar, first_margin: Scalar) -> Scalar:
    """Return `estimate` less a margin, widened until a Cholesky factor shows it is below λ_min."""
    identity = xp.eye(len(matrix), matrix)

    def has_failed(carry: tuple[Scalar, Flag]) -> Flag:
        _, failed = carry
        return failed

    def try_wider(carry: tuple[Scalar, Flag]) -> tuple[Scalar, Flag]:
        margin, _ = carry
        margin = _MARGIN_GROWTH * margin
        factor = dense.cholesky(matrix - (estimate - margin) * identity)
        is_definite = factor[-1, -1].real > 0  # a failed factor is NaN
        return margin, ~is_definite & (margin < _WIDEST_MARGIN)

    margin, _ = while_loop(has_failed, try_wider, (first_margin / _MARGIN_GROWTH, np.True_))
    return estimate - margin


def rough_span(matrix: Matrix, safe: bool) -> Vector:
    """Return estimates of the least and the largest eigenvalue, as a vector of two.

    If `safe`, min(least, −1) is proven to lie below the spectrum, which is all that a step of
    length at most 1 needs. So the least is either a proven bound, or an estimate above −1.
    """
    size = xp.maximum(_frobenius_norm(matrix), 1)
    matrix = xp.with_precision(matrix / size, np.float32)
    low, high = _extreme_ritz_values(matrix)
    if safe:
        to_prove = xp.minimum(low, _NEARLY_MINUS_ONE / size.astype(low.dtype))
        proven = _proven_lower_bound(matrix, to_prove, -_STEP_MARGIN * to_prove)
        allows_whole_step = proven * size > -1
        low = xp.where(allows_whole_step, low, proven)
    return size * xp.stack([low, high]).astype(size.dtype)


def half_exponential(matrix: Matrix, mu: Scalar) -> tuple[Scalar, Matrix]:
    """Return a σ just below λ_min(matrix), and the Hermitian R with R² ≈ exp((σ − matrix)/μ).

    With Y = (matrix − σ)/(2μ·2ᵏ), R is exp(−Y) squared k times. The count k makes Y small enough
    over the whole spectrum for exp(−Y) to be replaced by I − Y + Y²/2, which is (I + (I − Y)²)/2.
    This function runs only in JAX.
    """
    dtype = matrix.dtype
    size = xp.maximum(_frobenius_norm(matrix), mu)
    matrix = xp.with_precision(matrix / size, np.float32)
    mu = (mu / size).astype(np.float32)

    low, high = _extreme_ritz_values(matrix)
    sigma = _proven_lower_bound(matrix, low, xp.maximum(_SHIFT_MARGIN * mu, _LEAST_SHIFT_MARGIN))
    needed = jnp.ceil(jnp.log2((high - sigma) / (2 * _LARGEST_ARGUMENT * mu)))
    squarings = jnp.clip(jnp.nan_to_num(needed), _LEAST_SQUARINGS, _MOST_SQUARINGS)

    identity = xp.eye(len(matrix), matrix)
    linear = identity - (matrix - sigma * identity) / (2 * mu * 2**squarings)  # I − Y
    taylor = (identity + cross(linear, linear)) / 2
    root = jax.lax.fori_loop(0, squarings.astype(jnp.int32), lambda _, R: cross(R, R), taylor)
    return size * sigma.astype(size.dtype), root.astype(dtype)
