"""The direct core: form M, and factor [M Bᵀ; B 0] as a dense matrix."""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg import dense
from hyperjax._linalg.operators import Diagonal, Operator, densify
from hyperjax._platform.loops import repeat, while_anyone
from hyperjax._projectors.base import Core, Saddle, balance, regularisation
from hyperjax._projectors.gram import Gram

_EQUILIBRATION_PASSES = 5


@record
class Definite:
    """Cholesky's factor of the matrix with a unit diagonal."""

    scale: Array
    upper: Array  # LAPACK reads columns first, so the transpose of this costs no copy

    def solve(self, right: Array) -> Array:
        if not right.size:
            return right
        vector = (self.scale * right)[:, None]
        for transposed in (False, True):
            vector = dense.solve_lower(self.upper.T, vector, transposed)
        return self.scale * vector[:, 0]


@record
class Indefinite:
    """LU factors with partial pivoting, of the equilibrated matrix."""

    scale: Array
    factors: dense.LU

    def solve(self, right: Array) -> Array:
        return self.scale * self.factors.solve(self.scale * right)


def factor_indefinite(matrix: Array, scale: Array, shifts: Array) -> Indefinite:
    """Equilibrate from that `scale` on, add the `shifts` to the diagonal, and factor."""
    sizes = abs(matrix)

    def equilibrate(_: int, scale: Array) -> Array:
        size = scale * xp.halved(sizes * scale, "max").max(axis=1)
        return scale / xp.sqrt(xp.positive_or(size, 1))

    scale = repeat(_EQUILIBRATION_PASSES, equilibrate, scale)
    return Indefinite(scale, dense.factor_lu(_shifted(matrix, scale, shifts)))


def _shifted(matrix: Array, scale: Array, shifts: Array) -> Array:
    scaled = matrix * scale
    scaled *= scale[:, None]
    return xp.add_to_diagonal(scaled, shifts)


def factor_definite(matrix: Array, shift: Array) -> Definite:
    """Where rounding has made the matrix indefinite, try again with a larger shift."""
    diagonal = xp.diagonal(matrix)
    finite, scale = xp.every(xp.isfinite(diagonal)), 1 / xp.sqrt(xp.positive_or(diagonal, 1))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lower = dense.cholesky(_shifted(matrix, scale, shift := carry[0]))
        failed = ~xp.every(xp.diagonal(lower) > 0) & (shift < 1e-4) & finite
        return xp.where(failed, 10 * shift, shift), lower.T, failed

    # A member of a batch that has its factor finds the same one again.
    start = (shift, matrix, np.True_)
    return Definite(scale, while_anyone(lambda carry: carry[2], attempt, start)[1])


@record
class _DirectSaddle(Saddle):
    factors: Definite | Indefinite

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        both = self.factors.solve(xp.concatenate([top, bottom]) if bottom.size else top)
        return both[: top.size], both[top.size :]


@record
class DirectCore(Core):
    gram: Gram

    def factor(
        self,
        V: Operator,
        B: Operator,
        frame: StackedMetric,
        inverse: bool,
        regularisation_scale: Array,
        P: Operator | None = None,
    ) -> Saddle:
        weight = 1 / balance(frame) if inverse else balance(frame)
        M, shift, (p, n) = (
            self.gram(V, frame, inverse),
            regularisation(regularisation_scale),
            B.shape,
        )
        if isinstance(P, Diagonal):
            M = xp.add_to_diagonal(M, P.values)
        elif P is not None:
            M += densify(P)
        if inverse:  # the equalities are then the rows of M
            M = xp.add_to_diagonal(M, shift / weight)
        if not p:
            return _DirectSaddle(factor_definite(M, shift))
        # With `inverse`, B's rows are free variables, which nothing else may hold in place.
        floor = xp.eps(M) ** 0.7 if inverse else shift
        B, corner = densify(B), -floor * weight * xp.eye(p, M)
        matrix = xp.concatenate([xp.concatenate([M, B.T]), xp.concatenate([B, corner])], 0)
        signs = xp.where(xp.arange(n + p, M) < n, 1, -1)
        return _DirectSaddle(factor_indefinite(matrix, weight ** (signs / 2), shift * signs))
