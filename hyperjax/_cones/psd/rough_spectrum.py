"""The ends of a large Hermitian matrix's spectrum, and exp(−W/μ), in single precision.

An inner step needs about three digits of the gradient, and a step's length two. Matrix products
find them in a third of the time of an eigendecomposition, or less.
"""

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.packing import cross
from hyperjax._linalg import dense
from hyperjax._platform.loops import repeat, while_loop

_LANCZOS_STEPS = 24
_LEAST_SQUARINGS, _MOST_SQUARINGS = 3, 30


def _frobenius(matrix: Array) -> Array:
    return xp.sqrt((matrix * matrix.conj()).real.sum())


def _extreme_ritz_values(matrix: Array) -> tuple[Array, Array]:
    """Estimates of the ends of the spectrum, from inside."""

    def lanczos(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        previous, vector, beta, found = carry
        image = matrix @ vector - beta * previous
        image = image - (alpha := (image.conj() @ vector).real) * vector
        beta = xp.sqrt((image.conj() @ image).real)
        return (
            vector,
            image / xp.positive_or(beta, 1),
            beta,
            xp.put(found, turn, xp.stack([alpha, beta])),
        )

    noise = np.random.default_rng(0).standard_normal(len(matrix))
    first = (noise / np.linalg.norm(noise)).astype(matrix.dtype)
    start = (0 * first, first, 0 * first[0].real, xp.full((_LANCZOS_STEPS, 2), 0, matrix.real))
    alphas, betas = repeat(_LANCZOS_STEPS, lanczos, start)[3].T
    beside = betas * np.eye(_LANCZOS_STEPS, k=-1, dtype=betas.dtype)
    values = dense.eigvalsh(xp.diagonal_matrix(alphas) + beside + beside.T)
    return values[0], values[-1]


def _below_spectrum(matrix: Array, estimate: Array, margin: Array) -> Array:
    """Lower the estimate of λ_min until a Cholesky factorisation shows that it is below."""
    unit = xp.eye(len(matrix), matrix)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        margin = 3 * carry[0]
        factor = dense.cholesky(matrix - (estimate - margin) * unit)
        return margin, ~(factor[-1, -1].real > 0) & (margin < 4)

    return estimate - while_loop(lambda c: c[1], attempt, (margin / 3, np.True_))[0]


def rough_span(matrix: Array, safe: bool) -> Array:
    """The least and the largest eigenvalue. If `safe`, min(least, −1) is proven to be below."""
    size = xp.maximum(_frobenius(matrix), 1)
    matrix = xp.with_precision(matrix / size, np.float32)
    low, high = _extreme_ritz_values(matrix)
    if safe:
        binding = xp.minimum(low, -0.98 / size.astype(low.dtype))
        proven = _below_spectrum(matrix, binding, -2e-3 * binding)
        low = xp.where(proven * size > -1, low, proven)
    return size * xp.stack([low, high]).astype(size.dtype)


def half_exponential(matrix: Array, mu: Array) -> tuple[Array, Array]:
    """σ just below λ_min(matrix), and the Hermitian R with R² ≈ exp((σ − matrix)/μ).

    R is a quadratic Taylor polynomial, squared until it covers the whole spectrum.
    """
    dtype, size = matrix.dtype, xp.maximum(_frobenius(matrix), mu)
    matrix, mu = xp.with_precision(matrix / size, np.float32), (mu / size).astype(np.float32)
    low, high = _extreme_ritz_values(matrix)
    sigma = _below_spectrum(matrix, low, xp.maximum(0.02 * mu, 1e-6))
    # 1 − y + y²/2 stays below 1 up to y = 2, which leaves room for an underestimate of `high`.
    wanted = jnp.ceil(jnp.log2((high - sigma) / (2.4 * mu)))
    squarings = jnp.clip(jnp.nan_to_num(wanted), _LEAST_SQUARINGS, _MOST_SQUARINGS)
    unit = xp.eye(len(matrix), matrix)
    rest = unit - (matrix - sigma * unit) / (2 * mu * 2**squarings)
    root = jax.lax.fori_loop(
        0, squarings.astype(jnp.int32), lambda _, R: cross(R, R), (unit + cross(rest, rest)) / 2
    )
    return size * sigma.astype(size.dtype), root.astype(dtype)
