"""The PSD matrix nearest to a matrix V, and the derivative of that projection, for the splitting.

With V = QΛQᴴ, the projection is Q max(Λ, 0) Qᴴ. Its derivative along E is Q(Ω∘QᴴEQ)Qᴴ, where ∘ is
the entrywise product and Ω holds the divided differences of max(λ, 0):

    Ωᵢⱼ = (max(λᵢ, 0) + max(λⱼ, 0)) / (|λᵢ| + |λⱼ|).

Ω vanishes among the negative eigenvalues, so only the rows of the positive ones are needed. Where
more than half are positive the work is done on −V, whose projection is that of V less V itself.
"""

from typing import NamedTuple

from jax.typing import DTypeLike

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Mask, Matrix, Scalar, Vector
from hyperjax._cones.packing import cross, is_complex, pack, pack_mean, unpack
from hyperjax._linalg import dense
from hyperjax._platform.loops import branch

# A trace fixes how many rows a product has. From this order on, it also compiles products with an
# eighth of the rows, which are faster where the rank is that low.
_LOW_RANK_BRANCH_ORDER = 96


class MatrixSpectrum(NamedTuple):
    """The eigendecomposition of V, or of −V in the blocks that are `negated`."""

    eigenvalues: Vector  # they descend, and at most half are positive
    rows: Matrix  # Qᴴ
    negated: Mask  # (count, 1)


def parts(matrix: Matrix) -> tuple[Vector, Vector, MatrixSpectrum]:
    """Return the packed PSD matrices S and Z with V = S − Z and SZ = 0, and V's spectrum.

    S is the projection of V. Each of the two is formed as a Gram matrix, which keeps it PSD.
    """
    eigenvalues, eigenvectors = dense.eigh(matrix)
    order = eigenvalues.shape[-1]
    negated = 2 * xp.total(eigenvalues > 0) > order
    # `eigh` gives ascending eigenvalues, so negating them or reversing them makes them descend.
    eigenvalues = xp.where(negated, -eigenvalues, eigenvalues[..., ::-1])
    rows = xp.adjoint(eigenvectors)
    rows = xp.where(negated[..., None], rows, rows[..., ::-1, :])
    roots = rows * xp.sqrt(abs(eigenvalues))[..., None]

    # The products skip the rows that are zero in every block. A trace cannot count those.
    if xp.traced(matrix):
        most_positive = (order + 1) // 2
        fewest_positive = 0
    else:
        positive_counts = xp.total(eigenvalues > 0)
        most_positive = positive_counts.max()
        fewest_positive = positive_counts.min()
    positive = roots[..., :most_positive, :] * (eigenvalues[..., :most_positive, None] > 0)
    negative = roots[..., fewest_positive:, :] * (eigenvalues[..., fewest_positive:, None] < 0)
    positive = pack(cross(positive, positive))
    negative = pack(cross(negative, negative))

    s = xp.where(negated, negative, positive)
    z = xp.where(negated, positive, negative)
    return s, z, MatrixSpectrum(eigenvalues, rows, negated)


class MatrixSlope(NamedTuple):
    """The derivative of the projection at V, in the precision that `slope_of` was given."""

    rows: Matrix  # Qᴴ
    columns: Matrix  # Q
    # The first half of Ω's rows, doubled above the diagonal and zero below it. Taking the
    # Hermitian part of the result then restores the other triangle.
    weights: Matrix
    rank: Scalar  # the most positive eigenvalues that any block of the stack has
    negated: Mask

    def along(self, change: Vector) -> Vector:
        """Return the first-order change of the projection for this change of V."""
        matrix = unpack(change.astype(self.weights.dtype), is_complex(self.rows))
        _, half, order = self.weights.shape

        def with_rows(count: int) -> Matrix:
            """Return Q(weights∘QᴴEQ)Qᴴ, given that only the first `count` rows have weights."""
            rotated = self.rows[:, :count] @ matrix @ self.columns
            return self.columns[..., :count] @ (self.weights[:, :count] * rotated @ self.rows)

        if not xp.traced(self.rank):
            image = with_rows(self.rank)
        elif order < _LOW_RANK_BRANCH_ORDER:
            image = with_rows(half)
        else:
            eighth = order // 8
            image = branch(self.rank <= eighth, lambda: with_rows(eighth), lambda: with_rows(half))
        image = pack_mean(image).astype(change.dtype)
        return xp.where(self.negated, change - image, image)


def slope_of(spectrum: MatrixSpectrum, stretch: Scalar, dtype: DTypeLike) -> MatrixSlope:
    """Return the projection's derivative at V, once V's negative part is times `stretch`."""
    eigenvalues, rows, negated = spectrum
    order = eigenvalues.shape[-1]
    half = (order + 1) // 2
    is_negative_in_v = (eigenvalues > 0) == negated
    eigenvalues = eigenvalues * xp.where(is_negative_in_v, stretch, 1)

    positive = xp.maximum(eigenvalues, 0)
    sizes = abs(eigenvalues)
    denominators = xp.positive_or(sizes[:, :half, None] + sizes[:, None], 1)
    weights = (positive[:, :half, None] + positive[:, None]) / denominators
    index = xp.arange(order, spectrum.eigenvalues)
    weights = weights * (1 + xp.sign(index - index[:half, None]))  # 2, 1 or 0: see `MatrixSlope`

    rows = xp.with_precision(rows, dtype)
    return MatrixSlope(
        rows=rows,
        columns=xp.adjoint(rows),
        weights=weights.astype(dtype),
        rank=xp.total(eigenvalues > 0).max(),
        negated=negated,
    )
