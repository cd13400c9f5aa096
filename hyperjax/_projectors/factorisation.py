"""Solving with a sparse symmetric quasi-definite matrix whose pattern stays the same.

QDLDL analyses the pattern once, and then only refactors. It does not pivot, so a regularised
diagonal keeps it stable, and iterative refinement removes the regularisation. Only a careful solve
on which that makes no headway, near a degenerate solution, factors the matrix with pivoting.
"""

from typing import Any

import numpy as np
import qdldl
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._linalg.krylov import Found, refine
from hyperjax._projectors.base import CAREFUL, HASTY, regularisation
from hyperjax._projectors.pivoting import Pivoted

# Without pivoting, the two halves' regularisations must have a product above the rounding.
_REGULARISATION = 1e-8
_REFINEMENTS, _EQUILIBRATION_PASSES = 4, 4
# The relative residual that any solve aims at, and the one above which a careful solve pivots.
_LOOSE, _STRICT = 1e-10, 1e-11
# How many times its roundings in the balanced matrix a multiplier's shift may be.
_MOST_BALANCED = 1e4


class Factorisation:
    """The pattern is that of a whole CSR matrix. A zero on its diagonal leans as `signs` do."""

    def __init__(self, indices: Array, indptr: Array, signs: Array) -> None:
        size, rows = signs.size, np.repeat(np.arange(signs.size), np.diff(indptr))
        self._matrix = scipy.sparse.csr_array((np.zeros(rows.size), indices, indptr), (size, size))
        self._rows, self._signs = rows, signs
        # The lower triangle by rows is the upper one by columns, and each ends on the diagonal.
        self._half = np.flatnonzero(rows >= indices)
        starts = np.searchsorted(rows[self._half], np.arange(size + 1))
        self._ends, first = starts[1:] - 1, np.zeros(self._half.size)
        self._upper = scipy.sparse.csc_matrix((first, indices[self._half], starts), (size, size))
        self._ldl: Any = None
        self._pivoted: Pivoted | None = None

    def update(self, values: Array, weight: float, regularisation_scale: float) -> None:
        """`weight` balances the two halves, and `regularisation_scale` scales their regularisation."""
        self._matrix.data, self._pivoted = values, None
        self._upper.data = half = values.take(self._half)
        diagonal, self._regularisation_scale = half.take(self._ends), regularisation_scale
        self._leaning = np.where(diagonal == 0, self._signs, np.sign(diagonal))
        self._balance = np.where(self._signs > 0, 1 / weight, weight)
        self._sizes = np.maximum(abs(diagonal), self._balance)
        added = _REGULARISATION * max(regularisation_scale / CAREFUL, 1) ** 0.5 * self._balance
        half[self._ends] = diagonal * (1 + 8 * np.finfo(float).eps) + added * self._leaning
        self._refactor()
        # At a zero pivot QDLDL stops in silence, and keeps the rest of an earlier factorisation.
        # A hasty caller finds that out by its own refinement, which costs less than looking.
        if regularisation_scale > HASTY and not self._ldl.factors()[1].all():
            self._pivot()

    def _refactor(self) -> None:
        """QDLDL refuses a first matrix with a zero pivot, so it then learns the pattern alone."""
        if self._ldl is None:
            try:
                self._ldl = qdldl.Solver(self._upper, upper=True)
                return
            except RuntimeError:
                identity = self._upper * 0.0
                identity.data[self._ends] = 1
                self._ldl = qdldl.Solver(identity, upper=True)
        self._ldl.update(self._upper, upper=True)

    def _pivot(self) -> None:
        """Each diagonal entry is shifted by a few of its row's roundings.

        An equality gets them in the balanced matrix too, as `regularisation` explains. Where the
        duals dwarf the slacks, as for log(1e-13), a row's roundings would swamp a multiplier's true
        pivot. So its shift is also capped in the balanced matrix.
        """
        matrix, scale, places = self._matrix, np.ones(self._signs.size), self._half[self._ends]
        for _ in range(_EQUILIBRATION_PASSES):
            scaled = abs(matrix.data) * scale.take(matrix.indices)
            largest = np.maximum.reduceat(scaled, matrix.indptr[:-1]) * scale
            scale /= np.sqrt(xp.positive_or(largest, 1))
        values = matrix.data * scale.take(self._rows) * scale.take(matrix.indices)
        balanced = self._balance * scale**2
        shares = np.where(self._signs < 0, np.minimum(_MOST_BALANCED * balanced, 1), 1)
        shares += balanced * ((self._signs < 0) & (values[places] == 0))
        values[places] += (
            regularisation(np.float64(self._regularisation_scale)) * self._leaning * shares
        )
        scaled = scipy.sparse.csc_array((values, matrix.indices, matrix.indptr), matrix.shape)
        self._scale, self._pivoted = scale, Pivoted(scaled, lambda: self._ldl.factors()[2])

    def _roughly(self, right: Array) -> Array:
        if self._pivoted is None:
            return self._ldl.solve(right)
        return self._scale * self._pivoted.solve(self._scale * right)

    def solve(self, right: Array, careful: bool) -> Array:
        """A hasty one is left for its caller to refine."""
        if self._regularisation_scale <= HASTY:
            return self._roughly(right)
        found = self._refined(right, _STRICT / 10 if careful else _LOOSE)
        if self._pivoted is None and not found.error <= (_STRICT if careful else np.inf):
            self._pivot()
            found = self._refined(right, _STRICT / 1000)
        return found.x

    def _refined(self, right: Array, goal: float) -> Found:
        weights = self._sizes**-0.5
        weights /= xp.largest(weights * right)
        return refine(
            lambda x: weights * (self._matrix @ x), lambda r, _: self._roughly(r / weights),
            weights * right, goal, _REFINEMENTS, patience=1,
        )  # fmt: skip
