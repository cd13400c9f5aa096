"""The nearest PSD matrix, and how it moves with the matrix.

With V = QΛQᵀ, the projection's derivative along E is Q(Ω∘QᵀEQ)Qᵀ, where Ω holds the divided
differences of max(λ, 0). Ω vanishes among the negative eigenvalues, so only the rows of the
positive ones are needed. Where those are the more, the same is done for −V.
"""

from typing import Any, NamedTuple

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.packing import cross, is_complex, pack, pack_mean, unpack
from hyperjax._linalg import dense
from hyperjax._platform.loops import branch

# From this order on, products with an eighth of the rows are compiled too, for a low rank.
_THIN_ORDER = 96


class MatrixSpectrum(NamedTuple):
    """Of V, or if `negated` of −V. The values descend, and at most half are positive."""

    values: Array
    rows: Array
    negated: Array


def parts(matrix: Array) -> tuple[Array, Array, MatrixSpectrum]:
    """Packed PSD matrices whose difference is V and whose product is 0. Each is a Gram matrix."""
    values, vectors = dense.eigh(matrix)
    order = values.shape[-1]
    negated = 2 * xp.total(values > 0) > order
    values = xp.where(negated, -values, values[..., ::-1])
    rows = xp.adjoint(vectors)
    rows = xp.where(negated[..., None], rows, rows[..., ::-1, :])
    roots = rows * xp.sqrt(abs(values))[..., None]
    # Concrete values tell how many rows each part has.
    some, rest = (order + 1) // 2, 0
    if not xp.traced(matrix):
        some, rest = xp.total(values > 0).max(), xp.total(values > 0).min()
    thin = roots[..., :some, :] * (values[..., :some, None] > 0)
    thick = roots[..., rest:, :] * (values[..., rest:, None] < 0)
    thin, thick = (pack(cross(root, root)) for root in (thin, thick))
    spectrum = MatrixSpectrum(values, rows, negated)
    return xp.where(negated, thick, thin), xp.where(negated, thin, thick), spectrum


class MatrixSlope(NamedTuple):
    """The derivative of the projection."""

    rows: Array
    columns: Array  # the adjoint of the rows
    weights: Array  # that half of Ω, as one triangle
    rank: Array  # the largest of the stack
    negated: Array

    def along(self, change: Array) -> Array:
        matrix = unpack(change.astype(self.weights.dtype), is_complex(self.rows))
        _, half, order = self.weights.shape

        def with_rows(count: int) -> Array:
            turned = self.rows[:, :count] @ matrix @ self.columns
            return self.columns[..., :count] @ (self.weights[:, :count] * turned @ self.rows)

        if not xp.traced(self.rank):
            image = with_rows(self.rank)
        elif order < _THIN_ORDER:
            image = with_rows(half)
        else:
            few = order // 8
            image = branch(self.rank <= few, lambda: with_rows(few), lambda: with_rows(half))
        image = pack_mean(image).astype(change.dtype)
        return xp.where(self.negated, change - image, image)


def slope_of(spectrum: MatrixSpectrum, stretch: Array, dtype: Any) -> MatrixSlope:
    """At V with its negative part multiplied by `stretch`."""
    values, rows, negated = spectrum
    half, index = (values.shape[-1] + 1) // 2, xp.arange(values.shape[-1], values)
    values = values * xp.where((values > 0) == negated, stretch, 1)
    positive, sizes = xp.maximum(values, 0), abs(values)
    sizes = xp.positive_or(sizes[:, :half, None] + sizes[:, None], 1)
    weights = (positive[:, :half, None] + positive[:, None]) / sizes
    weights = weights * (1 + xp.sign(index - index[:half, None]))
    rows = xp.with_precision(rows, dtype)
    rank = xp.total(values > 0).max()
    return MatrixSlope(rows, xp.adjoint(rows), weights.astype(dtype), rank, negated)
