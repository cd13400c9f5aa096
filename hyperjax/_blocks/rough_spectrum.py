"""The ends of a large symmetric matrix's spectrum, and exp(−W/μ), in single precision.

An inner step needs about three digits of the gradient, and a step's length two. Matrix products
find them in a third of the time of an eigendecomposition, or less.
"""

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array
from hyperjax._blocks.packing import cross

_LANCZOS_STEPS = 24
_LEAST_SQUARINGS, _MOST_SQUARINGS = 3, 30


def _extreme_ritz_values(matrix: Array) -> tuple[Array, Array]:
    """Estimates of the ends of the spectrum, from inside."""

    def lanczos(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        previous, vector, beta = carry
        image = matrix @ vector - beta * previous
        alpha = image @ vector
        image -= alpha * vector
        beta = jnp.linalg.norm(image)
        return (vector, image / jnp.where(beta > 0, beta, 1), beta), (alpha, beta)

    noise = np.random.default_rng(0).standard_normal(len(matrix))
    first = jnp.asarray(noise / np.linalg.norm(noise), matrix.dtype)
    start = (0 * first, first, 0 * first[0])
    alphas, betas = jax.lax.scan(lanczos, start, length=_LANCZOS_STEPS)[1]
    tridiagonal = jnp.diag(alphas) + jnp.diag(betas[:-1], -1)
    values = jnp.linalg.eigvalsh(tridiagonal, symmetrize_input=False)
    return values[0], values[-1]


def _below_spectrum(matrix: Array, estimate: Array, margin: Array) -> Array:
    """Lower the estimate of λ_min until a Cholesky factorisation shows that it is below."""
    unit = jnp.eye(len(matrix), dtype=matrix.dtype)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        margin = 3 * carry[0]
        shifted = (matrix - (estimate - margin) * unit).T
        factor = jax.lax.linalg.cholesky(shifted, symmetrize_input=False)
        return margin, ~(factor[-1, -1] > 0) & (margin < 4)

    return estimate - jax.lax.while_loop(lambda c: c[1], attempt, (margin / 3, True))[0]


def rough_span(matrix: Array, safe: bool) -> Array:
    """The least and the largest eigenvalue. If `safe`, min(least, −1) is proven to be below."""
    dtype, size = matrix.dtype, jnp.maximum(jnp.linalg.norm(matrix), 1)
    matrix = (matrix / size).astype(jnp.float32)
    low, high = _extreme_ritz_values(matrix)
    if safe:
        binding = jnp.minimum(low, -0.98 / size.astype(low.dtype))
        proven = _below_spectrum(matrix, binding, -2e-3 * binding)
        low = jnp.where(proven * size > -1, low, proven)
    return size * jnp.stack([low, high]).astype(dtype)


def half_exponential(matrix: Array, mu: Array) -> tuple[Array, Array]:
    """σ just below λ_min(matrix), and the symmetric R with R² ≈ exp((σ − matrix)/μ).

    R is a quadratic Taylor polynomial, squared until it covers the whole spectrum.
    """
    dtype, size = matrix.dtype, jnp.maximum(jnp.linalg.norm(matrix), mu)
    matrix, mu = (matrix / size).astype(jnp.float32), (mu / size).astype(jnp.float32)
    low, high = _extreme_ritz_values(matrix)
    sigma = _below_spectrum(matrix, low, jnp.maximum(0.02 * mu, 1e-6))
    # 1 − y + y²/2 stays below 1 up to y = 2, which leaves room for an underestimate of `high`.
    wanted = jnp.ceil(jnp.log2((high - sigma) / (2.4 * mu)))
    squarings = jnp.clip(jnp.nan_to_num(wanted), _LEAST_SQUARINGS, _MOST_SQUARINGS)
    unit = jnp.eye(len(matrix), dtype=matrix.dtype)
    rest = unit - (matrix - sigma * unit) / (2 * mu * 2**squarings)
    root = jax.lax.fori_loop(
        0, squarings.astype(jnp.int32), lambda _, R: cross(R, R), (unit + cross(rest, rest)) / 2
    )
    return size * sigma.astype(dtype), root.astype(dtype)
