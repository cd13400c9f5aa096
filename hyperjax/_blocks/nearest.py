"""The nearest PSD matrix, and how it moves with the matrix.

With V = QΛQᵀ, the projection's derivative along E is Q(Ω∘QᵀEQ)Qᵀ, where Ω holds the divided
differences of max(λ, 0). Ω vanishes among the negative eigenvalues, so only the rows of the
positive ones are needed. Where those are the more, the same is done for −V.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array
from hyperjax._blocks.packing import cross, pack, pack_mean, unpack

# From this order on, products with an eighth of the rows are compiled too, for a low rank.
_THIN_ORDER = 96


class Spectrum(NamedTuple):
    """Of V, or if `negated` of −V. The values descend, and at most half are positive."""

    values: Array
    rows: Array
    negated: Array


def parts(v: Array) -> tuple[Array, Array, Spectrum]:
    """PSD matrices whose difference is V and whose product is 0. Each is a Gram matrix."""
    values, vectors = jnp.linalg.eigh(unpack(v).T, symmetrize_input=False)
    negated, half = 2 * jnp.sum(values > 0) > len(values), (len(values) + 1) // 2
    values = jnp.where(negated, -values, values[::-1])
    rows = jnp.where(negated, vectors.T, vectors.T[::-1])
    thin = rows[:half] * jnp.sqrt(jnp.maximum(values[:half, None], 0))
    thick = rows * jnp.sqrt(jnp.maximum(-values[:, None], 0))
    thin, thick = (pack(cross(root, root)) for root in (thin, thick))
    spectrum = Spectrum(values, rows, negated)
    return jnp.where(negated, thick, thin), jnp.where(negated, thin, thick), spectrum


class Slope(NamedTuple):
    """The derivative of the projection."""

    rows: Array
    columns: Array  # the first half of the rows, transposed
    weights: Array  # that half of Ω, as one triangle
    rank: Array
    negated: Array

    def along(self, change: Array) -> Array:
        matrix, (half, order) = unpack(change.astype(self.rows.dtype)), self.weights.shape

        def with_rows(count: int) -> Array:
            turned = self.rows[:count] @ matrix @ self.rows.T
            return self.columns[:, :count] @ (self.weights[:count] * turned @ self.rows)

        if order < _THIN_ORDER:
            image = with_rows(half)
        else:
            few = order // 8
            image = jax.lax.cond(self.rank <= few, lambda: with_rows(few), lambda: with_rows(half))
        image = pack_mean(image).astype(change.dtype)
        return jnp.where(self.negated, change - image, image)


def slope_of(spectrum: Spectrum, stretch: Array, dtype: Any) -> Slope:
    """At V with its negative part multiplied by `stretch`."""
    values, rows, negated = spectrum
    half, index = (len(values) + 1) // 2, jnp.arange(len(values))
    values = values * jnp.where((values > 0) == negated, stretch, 1)
    positive, sizes = jnp.maximum(values, 0), jnp.abs(values[:half, None]) + jnp.abs(values)
    weights = (positive[:half, None] + positive) / jnp.where(sizes > 0, sizes, 1)
    weights *= 1 + jnp.sign(index - index[:half, None])
    rows = rows.astype(dtype)
    return Slope(rows, rows[:half].T, weights.astype(dtype), jnp.sum(values > 0), negated)
