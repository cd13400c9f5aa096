"""The direct core: form M, and factor [M Bᵀ; B 0] as a dense matrix.

M is P + VᵀHV or VᵀH⁻¹V, which `gram.py` forms. If B has no rows, M gets Cholesky's factorisation.
Otherwise the whole matrix gets LU with partial pivoting. Either matrix is first scaled on both
sides by a diagonal `scale`, and then has a small shift added to its diagonal.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Matrix, Scalar, Vector, record
from hyperjax._cones.interface.stacked import StackedMetric
from hyperjax._linalg import dense
from hyperjax._linalg.operators import Diagonal, Operator, densify
from hyperjax._platform.loops import repeat, while_anyone
from hyperjax._projectors.base import Core, Saddle, balance, regularisation
from hyperjax._projectors.gram import Gram

# Passes of Ruiz's equilibration before LU. Each about halves the rows' spread, in digits.
_EQUILIBRATION_PASSES = 5
# What multiplies the shift after Cholesky's factorisation has failed.
_SHIFT_GROWTH = 10
# A failure at this shift of a unit diagonal is final, and the factor is left with its NaN.
_LARGEST_SHIFT = 1e-4
# The low-rank projector's free variables are regularised by the rounding unit to this power. That
# is far more than an equality gets, since nothing else may hold them in place.
_FREE_VARIABLE_POWER = 0.7


@record
class Definite:
    """Cholesky's factor of a matrix that `scale` has given a unit diagonal."""

    scale: Vector
    upper: Matrix  # LAPACK reads columns first, so the transpose of this costs no copy

    def solve(self, right: Vector) -> Vector:
        if not right.size:
            return right
        column = (self.scale * right)[:, None]
        for transposed in (False, True):
            column = dense.solve_lower(self.upper.T, column, transposed)
        return self.scale * column[:, 0]


@record
class Indefinite:
    """LU factors with partial pivoting, of a matrix that `scale` has equilibrated."""

    scale: Vector
    factors: dense.LU

    def solve(self, right: Vector) -> Vector:
        return self.scale * self.factors.solve(self.scale * right)


def factor_indefinite(matrix: Matrix, scale: Vector, shifts: Vector) -> Indefinite:
    """Equilibrate the matrix from that `scale` on, add the `shifts` to its diagonal, and factor."""
    sizes = abs(matrix)

    def equilibrate(_: int, scale: Vector) -> Vector:
        row_maxima = scale * xp.halved(sizes * scale, "max").max(axis=1)
        return scale / xp.sqrt(xp.positive_or(row_maxima, 1))

    scale = repeat(_EQUILIBRATION_PASSES, equilibrate, scale)
    return Indefinite(scale, dense.factor_lu(_scaled_and_shifted(matrix, scale, shifts)))


def _scaled_and_shifted(matrix: Matrix, scale: Vector, shifts: Vector) -> Matrix:
    scaled = matrix * scale
    scaled *= scale[:, None]
    return xp.add_to_diagonal(scaled, shifts)


class _CholeskyAttempt(NamedTuple):
    shift: Scalar  # for the next attempt
    upper: Matrix
    try_again: Flag


def factor_definite(matrix: Matrix, shift: Scalar) -> Definite:
    """Factor a positive semidefinite matrix, with `shift` added to its scaled diagonal.

    Where rounding has made the matrix indefinite, try again with a larger shift.
    """
    diagonal = xp.diagonal(matrix)
    is_finite = xp.every(xp.isfinite(diagonal))  # if it is not, no shift can help
    scale = 1 / xp.sqrt(xp.positive_or(diagonal, 1))

    def attempt(last: _CholeskyAttempt) -> _CholeskyAttempt:
        shift = last.shift
        lower = dense.cholesky(_scaled_and_shifted(matrix, scale, shift))
        try_again = ~xp.every(xp.diagonal(lower) > 0) & (shift < _LARGEST_SHIFT) & is_finite
        next_shift = xp.where(try_again, _SHIFT_GROWTH * shift, shift)
        return _CholeskyAttempt(next_shift, lower.T, try_again)

    # The matrix only gives `upper` its shape. A batch repeats until all its members have a factor,
    # and one that has its factor finds the same one again.
    start = _CholeskyAttempt(shift, upper=matrix, try_again=np.True_)
    return Definite(scale, while_anyone(lambda last: last.try_again, attempt, start).upper)


@record
class _DirectSaddle(Saddle):
    factors: Definite | Indefinite

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        solution = self.factors.solve(xp.concatenate([top, bottom]) if bottom.size else top)
        return solution[: top.size], solution[top.size :]


@record
class DirectCore(Core):
    gram: Gram

    def factor(
        self,
        V: Operator,
        B: Operator,
        frame: StackedMetric,
        inverse: bool,
        regularisation_scale: Scalar,
        P: Operator | None = None,
    ) -> Saddle:
        p, n = B.shape
        weight = 1 / balance(frame) if inverse else balance(frame)  # weight·M is balanced
        M = self.gram(V, frame, inverse)
        shift = regularisation(regularisation_scale)
        if isinstance(P, Diagonal):
            M = xp.add_to_diagonal(M, P.values)
        elif P is not None:
            M += densify(P)
        # The program's equalities are shifted in the balanced matrix, as `regularisation` explains.
        # They are B's rows. But with `inverse` they are M's, and B's rows are free variables.
        if inverse:
            M = xp.add_to_diagonal(M, shift / weight)
        if not p:
            return _DirectSaddle(factor_definite(M, shift))
        border_shift = xp.eps(M) ** _FREE_VARIABLE_POWER if inverse else shift
        B = densify(B)
        corner = -border_shift * weight * xp.eye(p, M)
        matrix = xp.concatenate([xp.concatenate([M, B.T]), xp.concatenate([B, corner])], 0)
        signs = xp.where(xp.arange(n + p, M) < n, 1, -1)
        # The equilibration starts from the scale that balances the matrix.
        return _DirectSaddle(factor_indefinite(matrix, weight ** (signs / 2), shift * signs))
