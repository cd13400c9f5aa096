"""Solve with a sparse symmetric quasi-definite matrix whose pattern stays the same.

Such a matrix has two *halves*: it is positive in the unknowns, and negative in the multipliers.
QDLDL analyses the pattern once, and then only refactors. It does not pivot, so a regularised
diagonal keeps it stable, and iterative refinement removes the regularisation. A *careful* solve on
which that makes no headway, near a degenerate solution, factors the matrix again with pivoting. So
does any but a *hasty* one if QDLDL breaks down. `base.py` says who asks for which.

The *balanced* matrix has its unknowns' diagonal block times a weight, and its multipliers' block
over that weight, so that the two are of like size. `base.balance` gives the weight.
"""

from typing import Any

import numpy as np
import qdldl
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Indices, Vector
from hyperjax._linalg.krylov import Solved, refine
from hyperjax._projectors.base import CAREFUL, HASTY, regularisation
from hyperjax._projectors.pivoting import Pivoted

# QDLDL's shift of the balanced matrix's diagonal. Without pivoting, the two halves' shifts must
# have a product above the rounding.
_REGULARISATION = 1e-8
# The most steps of refinement, each of which costs a solve and a product.
_MOST_REFINEMENTS = 4
# Passes of Ruiz's equilibration before pivoting. Each about halves the rows' spread, in digits.
_EQUILIBRATION_PASSES = 4
# The relative residual that a solve aims at, unless it is careful.
_USUAL_GOAL = 1e-10
# The relative residual above which a careful solve pivots.
_PIVOT_ABOVE = 1e-11
# What a careful solve aims at, and what any solve aims at just after it has pivoted.
_CAREFUL_GOAL = _PIVOT_ABOVE / 10
_PIVOTED_GOAL = _PIVOT_ABOVE / 1000
# With pivoting, a multiplier's shift is at most this many times its roundings in the balanced
# matrix. `_factor_with_pivoting` says why.
_MOST_BALANCED_SHIFT = 1e4


def _equilibrating_scale(matrix: scipy.sparse.csr_array) -> Vector:
    """Return the scale, for both sides of the matrix, that brings each row's maximum near 1."""
    scale = np.ones(matrix.shape[0])
    for _ in range(_EQUILIBRATION_PASSES):
        sizes = abs(matrix.data) * scale.take(matrix.indices)
        row_maxima = np.maximum.reduceat(sizes, matrix.indptr[:-1]) * scale
        scale /= np.sqrt(xp.positive_or(row_maxima, 1))
    return scale


class Factorisation:
    """The factors of the matrix that `update` was last given.

    The pattern is that of a CSR matrix with both triangles, sorted rows and a full diagonal.
    `signs` is 1 at the unknowns and −1 at the multipliers: a zero on the diagonal is shifted so.
    Any other entry is shifted away from zero, since a multiplier's σ in `assembly.py` may be +1.
    """

    def __init__(self, indices: Indices, indptr: Indices, signs: Vector) -> None:
        order = signs.size
        shape = order, order
        self._signs = signs
        self._rows = np.repeat(np.arange(order), np.diff(indptr))
        self._matrix = scipy.sparse.csr_array((np.zeros(self._rows.size), indices, indptr), shape)
        # QDLDL takes the upper triangle by columns, which is the lower one by rows. Each of those
        # rows ends on the diagonal.
        self._triangle_entries = np.flatnonzero(self._rows >= indices)
        starts = np.searchsorted(self._rows[self._triangle_entries], np.arange(order + 1))
        self._diagonal_in_triangle = starts[1:] - 1
        self._upper = scipy.sparse.csc_matrix(
            (np.zeros(self._triangle_entries.size), indices[self._triangle_entries], starts), shape
        )
        self._ldl: Any = None  # QDLDL's solver
        self._pivoted: Pivoted | None = None  # once it is made, it serves in QDLDL's place

    def update(self, values: Vector, weight: float, regularisation_scale: float) -> None:
        """Factor the matrix with these entries. `weight` balances its two halves."""
        self._matrix.data = values
        self._pivoted = None
        self._regularisation_scale = regularisation_scale
        triangle = values.take(self._triangle_entries)
        self._upper.data = triangle
        diagonal = triangle.take(self._diagonal_in_triangle)
        self._shift_signs = np.where(diagonal == 0, self._signs, np.sign(diagonal))
        # What a 1 on the balanced matrix's diagonal is in this one.
        self._balanced_unit = np.where(self._signs > 0, 1 / weight, weight)
        self._diagonal_sizes = np.maximum(abs(diagonal), self._balanced_unit)

        growth = max(regularisation_scale / CAREFUL, 1) ** 0.5  # above 1 only after a failed step
        shifts = _REGULARISATION * growth * self._balanced_unit
        # A large entry would absorb its shift, so each also grows by a few of its roundings.
        triangle[self._diagonal_in_triangle] = (
            diagonal * (1 + 8 * np.finfo(float).eps) + shifts * self._shift_signs
        )
        self._factor_without_pivoting()
        # At a zero pivot QDLDL stops in silence, and keeps the rest of an earlier factorisation.
        # A hasty caller finds that out by its own refinement, which costs less than looking.
        if regularisation_scale > HASTY:
            _, pivots, _ = self._ldl.factors()
            if not pivots.all():
                self._factor_with_pivoting()

    def _factor_without_pivoting(self) -> None:
        if self._ldl is None:
            try:
                self._ldl = qdldl.Solver(self._upper, upper=True)
                return
            except RuntimeError:
                # QDLDL refuses a first matrix with a zero pivot, so it learns the pattern from I.
                identity = self._upper * 0.0
                identity.data[self._diagonal_in_triangle] = 1
                self._ldl = qdldl.Solver(identity, upper=True)
        self._ldl.update(self._upper, upper=True)

    def _factor_with_pivoting(self) -> None:
        """Equilibrate the matrix, shift its diagonal far less than for QDLDL, and factor it by LU.

        Each row's largest entry is then near 1, so `shift` is a few units of that row's rounding.
        Each diagonal entry gets its `multiples` of that, and an unknown gets 1. Where the duals
        dwarf the slacks, as in maximising log x at x = 1e-13, a whole shift would swamp a
        multiplier's true pivot. So a multiplier gets 1, or `_MOST_BALANCED_SHIFT` times what a 1 of
        the balanced matrix has become, whichever is less. An equality gets one more shift in the
        balanced matrix, as `regularisation` explains.
        """
        matrix = self._matrix
        scale = _equilibrating_scale(matrix)
        values = matrix.data * scale.take(self._rows) * scale.take(matrix.indices)

        diagonal_entries = self._triangle_entries[self._diagonal_in_triangle]
        is_multiplier = self._signs < 0
        is_equality = is_multiplier & (values[diagonal_entries] == 0)
        balanced_unit = self._balanced_unit * scale**2
        multiples = np.where(is_multiplier, np.minimum(_MOST_BALANCED_SHIFT * balanced_unit, 1), 1)
        multiples += balanced_unit * is_equality
        shift = regularisation(np.float64(self._regularisation_scale))
        values[diagonal_entries] += shift * self._shift_signs * multiples

        def order_of_qdldl() -> Indices:
            _, _, permutation = self._ldl.factors()
            return permutation

        # The matrix is symmetric, so its rows serve as its columns.
        scaled = scipy.sparse.csc_array((values, matrix.indices, matrix.indptr), matrix.shape)
        self._pivoted = Pivoted(scaled, order_of_qdldl)
        self._scale = scale

    def _solve_regularised(self, right: Vector) -> Vector:
        if self._pivoted is None:
            return self._ldl.solve(right)
        return self._scale * self._pivoted.solve(self._scale * right)

    def solve(self, right: Vector, careful: bool) -> Vector:
        """Return the solution. It is refined, unless the caller is hasty and does that itself."""
        if self._regularisation_scale <= HASTY:
            return self._solve_regularised(right)
        refined = self._solve_refined(right, _CAREFUL_GOAL if careful else _USUAL_GOAL)
        # A solve that is not careful accepts any error but NaN.
        is_accepted = refined.error <= (_PIVOT_ABOVE if careful else np.inf)
        if self._pivoted is None and not is_accepted:
            self._factor_with_pivoting()
            refined = self._solve_refined(right, _PIVOTED_GOAL)
        return refined.x

    def _solve_refined(self, right: Vector, goal: float) -> Solved:
        """Refine against the matrix without its shifts, until the residual is below `goal`.

        Each equation is weighed by its diagonal's size, and the weighted right side has size 1.
        """
        weights = self._diagonal_sizes**-0.5
        weights /= xp.largest(weights * right)
        return refine(
            lambda x: weights * (self._matrix @ x),
            lambda residual, _: self._solve_regularised(residual / weights),
            weights * right,
            goal,
            _MOST_REFINEMENTS,
            patience=1,
        )
