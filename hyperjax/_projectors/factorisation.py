"""Solving with a sparse symmetric quasi-definite matrix whose pattern stays the same.

QDLDL analyses the pattern once, and then only refactors. It does not pivot, so a regularised
diagonal keeps it stable, and iterative refinement removes the regularisation. Only where that makes
no headway, near a degenerate solution, is the matrix factored with pivoting.
"""

from typing import Any

import numpy as np
import scipy

from hyperjax._backend.arrays import Array
from hyperjax._projectors.pivoting import Pivoted

_EQUILIBRATION_PASSES = 2
_REFINEMENTS = 4
# Without pivoting, the two halves' regularisations must have a product above the rounding.
# The first of these whose factors solve a probe to this relative residual is used.
_REGULARISATIONS, _SOUND = (1e-9, 1e-8, 1e-6), 1e-3
# The relative residual that any solve aims at, and the one above which a strict solve pivots.
_LOOSE, _STRICT = 1e-10, 1e-11


class Factorisation:
    """The pattern is that of a whole CSR matrix. A zero on its diagonal leans as `signs` do."""

    def __init__(self, indices: Array, indptr: Array, signs: Array) -> None:
        size, rows = signs.size, np.repeat(np.arange(signs.size), np.diff(indptr))
        self._matrix = scipy.sparse.csr_array((np.zeros(rows.size), indices, indptr), (size, size))
        self._rows, self._signs = rows, signs
        self._diagonal = np.flatnonzero(rows == indices)
        # The lower triangle by rows is the upper one by columns, and each ends on the diagonal.
        self._half = np.flatnonzero(rows >= indices)
        starts = np.searchsorted(rows[self._half], np.arange(size + 1))
        first = np.zeros(self._half.size)
        first[starts[1:] - 1] = 1
        self._upper = scipy.sparse.csc_matrix((first, indices[self._half], starts), (size, size))
        self._probe = np.cos(np.arange(size) ** 2.0)
        self._ldl: Any = None
        self._pivoted: Pivoted | None = None

    def update(self, values: Array, shift: float) -> None:
        """`shift` regularises the pivoted factors, and is a floor for the others."""
        import qdldl

        matrix, self._shift, self._pivoted = self._matrix, shift, None
        matrix.data = values
        magnitudes, scale = np.abs(values), np.ones(self._signs.size)
        for count in range(_EQUILIBRATION_PASSES):
            scaled = magnitudes * scale.take(matrix.indices) if count else magnitudes
            largest = np.maximum.reduceat(scaled, matrix.indptr[:-1]) * scale
            scale /= np.sqrt(np.where(largest > 0, largest, 1))
        diagonal = values[self._diagonal]
        self._scale, self._leaning = scale, np.where(diagonal == 0, self._signs, np.sign(diagonal))
        if self._ldl is None:  # on the identity, since a zero pivot here would lose the analysis
            self._ldl = qdldl.Solver(self._upper, upper=True)
        probe = scale * self._probe
        for size in _REGULARISATIONS:
            added = max(shift, size) * self._leaning / scale**2
            self._upper.data = values.take(self._half)
            self._upper.data[self._upper.indptr[1:] - 1] += added
            self._ldl.update(self._upper, upper=True)
            # `update` does not report a zero pivot, and leaves some of the last factors in place.
            right = matrix @ probe + added * probe
            missed = self._ldl.solve(right) - probe
            if self._norm(matrix @ missed + added * missed) <= _SOUND * self._norm(right):
                return
        self._pivot()

    def _pivot(self) -> None:
        matrix, scale = self._matrix, self._scale
        values = matrix.data * scale.take(self._rows) * scale.take(matrix.indices)
        values[self._diagonal] += self._shift * self._leaning
        scaled = scipy.sparse.csc_array((values, matrix.indices, matrix.indptr), matrix.shape)
        self._pivoted = Pivoted(scaled, lambda: self._ldl.factors()[2])

    def _roughly(self, right: Array) -> Array:
        if self._pivoted is None:
            return self._ldl.solve(right)
        return self._scale * self._pivoted.solve(self._scale * right)

    def solve_linearly(self, right: Array) -> Array:
        """With one refinement, whatever is left. Conjugate gradients need such a linear map."""
        found = self._roughly(right)
        return found + self._roughly(right - self._matrix @ found)

    def solve(self, right: Array, strict: bool) -> Array:
        found, error = self._refined(right, _STRICT / 10 if strict else _LOOSE)
        if self._pivoted is None and not error <= (_STRICT if strict else np.inf):
            self._pivot()
            found, _ = self._refined(right, _STRICT / 1000)
        return found

    def _refined(self, right: Array, goal: float) -> tuple[Array, float]:
        """A solution, and its relative residual."""
        found, size = self._roughly(right), self._norm(right)
        residual = right - self._matrix @ found
        error = self._norm(residual) / size
        for _ in range(_REFINEMENTS):
            if error <= goal:
                break
            better = found + self._roughly(residual)
            residual = right - self._matrix @ better
            previous, error = error, self._norm(residual) / size
            if not error < previous / 2:
                return (better, error) if error < previous else (found, previous)
            found = better
        return found, error

    def _norm(self, vector: Array) -> float:
        """Not BLAS's, whose threads would contend with XLA's."""
        scaled = vector * self._scale
        return np.sqrt(np.einsum("i,i", scaled, scaled))
