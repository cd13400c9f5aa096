"""A CVXPY model, compiled once into maps from its parameters to a `Problem` and back."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._cones.base import Cone
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.product import Product
from hyperjax._cvxpy.affine import Affine, AffineMatrix
from hyperjax._cvxpy.context import WAS_COMPLEX
from hyperjax._cvxpy.leaves import Argument, outputs_of
from hyperjax._cvxpy.objective import semidefinite
from hyperjax._cvxpy.restatement import Restatement, restate
from hyperjax._cvxpy.solver import BoundsAsRows
from hyperjax._cvxpy.stuffed import cones_of
from hyperjax._cvxpy.twins import find_twins
from hyperjax._linalg.sparse import Pattern, Sparse, as_sparse, identity, selection
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution
from hyperjax._prepare.rounding import without_rounding
from hyperjax._projectors.choice import SMALL, has_sum_of_squares


class _Compiler(BoundsAsRows):
    """It stops before the parameters' values are read, so they need none."""

    REQUIRES_PARAM_TENSORS = True

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return self._prepare_data_and_inv_data(problem)[1:]


class CompiledModel:
    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        native: bool,
    ) -> None:
        copy = cp.Problem(problem.objective, problem.constraints)  # the user's keeps its cache
        data, chain, _ = copy.get_problem_data(
            _Compiler(), enforce_dpp=True, solver_opts={"use_quad_obj": native}
        )
        program, reductions = data[keys.PARAM_PROB], chain.reductions[:-1]
        self._was_complex = data[WAS_COMPLEX]
        self.arguments = [Argument(parameter) for parameter in parameters]
        self.outputs = outputs_of(variables, reductions, program)
        self._sizes = [argument.size for argument in self.arguments]
        last = program.total_param_size
        columns = [argument.stacking(reductions, program) for argument in self.arguments]
        columns.append(scipy.sparse.csr_array(([1.0], ([last], [0])), (last + 1, 1)))
        self._stacking = scipy.sparse.hstack(columns, format="csr")

        n, p, cones = program.x.size, program.cone_dims.zero, cones_of(program)
        m = sum(cone.dim for cone in cones)
        self._sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        objective = scipy.sparse.csr_array(program.q) @ self._stacking
        self._c = Affine(objective[:n], self._sizes, (n,))
        self._offset = Affine(self._sign * objective[n:], self._sizes, ())

        # CVXPY's matrix is [−A b; −G h]. A model without a cone gets the row 0 ≤ 1.
        tensor = scipy.sparse.coo_array(program.A) if p + m else None
        self._restatement = None
        if cones:
            tensor, self._restatement = _restated(tensor, cones, p, n)
            cones = self._restatement.cones
            m = sum(cone.dim for cone in cones)
        rows, places, values = self._entries(tensor, p + m)
        if not cones:
            cones, m, rows, places = [Nonnegative(1)], 1, np.append(rows, p), np.append(places, n)
            values = scipy.sparse.vstack([values, self._stacking[[last]]], format="csr")
        self._cone = Product(*cones)

        def part(top: int, height: int) -> tuple[Pattern, Any, Affine]:
            own = (top <= rows) & (rows < top + height)
            left, right = np.flatnonzero(own & (places < n)), np.flatnonzero(own & (places == n))
            spread = scipy.sparse.csr_array(
                (np.ones(right.size), (rows[right] - top, right)), (height, rows.size)
            )
            pattern = Pattern(rows[left] - top, places[left], (height, n))
            return pattern, -values[left], Affine(spread @ values, self._sizes, (height,))

        (A, of_A, self._b), (G, of_G, self._h) = part(0, p), part(p, m)
        self.small, P = max(n, p, m) <= SMALL, self._quadratic(program.P, n)
        # A sum of squares shows only in the patterns, so then it is the solver that fills them.
        dense = self.small and (P is None or not has_sum_of_squares(A, G))
        selects = G.is_diagonal or (P is None and _favours_low_rank(G, p))
        self._P = P and AffineMatrix(*P, self._sizes, dense and not P[0].is_diagonal)
        self._A = AffineMatrix(A, of_A, self._sizes, dense and p > 0)
        self._G = AffineMatrix(G, of_G, self._sizes, dense and not selects)
        # Columns that are equal for random values of the parameters are so for all values.
        anywhere = np.append(np.random.default_rng(0).uniform(1, 2, sum(self._sizes)), 1)
        maps = [(A, of_A), (G, of_G), *([P] if P else [])]
        matrices = [Sparse(entries @ anywhere, pattern) for pattern, entries in maps]
        self.twins = find_twins(objective[:n] @ anywhere, *matrices)

    def _entries(self, tensor: Any, height: int) -> tuple[Array, Array, Any]:
        """The rows and columns of a matrix's entries, row by row, and the map to their values.

        CVXPY's tensor has a row for every place in the matrix, column by column, so it is too
        tall to compress by rows.
        """
        width = self._stacking.shape[0]
        terms = scipy.sparse.coo_array((0, width) if tensor is None else tensor)
        columns, rows = np.divmod(terms.row.astype(np.int64), max(height, 1))
        span = columns.max(initial=0) + 1
        places, owners = np.unique(rows * span + columns, return_inverse=True)
        values = scipy.sparse.csr_array((terms.data, (owners, terms.col)), (places.size, width))
        values = values @ self._stacking
        used = np.flatnonzero(np.diff(values.indptr))
        return places[used] // span, places[used] % span, values[used]

    def _quadratic(self, tensor: Any, n: int) -> tuple[Pattern, Any] | None:
        rows, columns, values = self._entries(tensor, n)
        pattern = Pattern(rows, columns, (n, n))
        if not values[:, :-1].nnz:
            constant = values[:, [-1]].toarray().ravel()
            P = semidefinite(scipy.sparse.csr_array((constant, (rows, columns)), (n, n)))
            if P is None:
                return None
            entries = as_sparse(P)
            pattern = entries.pattern
            values = scipy.sparse.csr_array(entries.values[:, None]) @ self._stacking[[-1]]
        if (pattern.rows == pattern.columns).all():  # a whole diagonal needs no indices
            return identity(n).pattern, selection(pattern.rows, n).to_scipy().T @ values
        return pattern, values

    def restated(self, solution: Solution) -> Solution:
        """With the s and z of the second-order cones as CVXPY compiled them."""
        return self._restatement.unrotated(solution) if self._restatement else solution

    def problem(self, values: Sequence[Array]) -> Problem:
        """For one checked value of each parameter."""
        flat = [each.flat(value) for each, value in zip(self.arguments, values, strict=True)]
        c, A, b, G, h = (part(flat) for part in (self._c, self._A, self._b, self._G, self._h))
        P = None if self._P is None else self._P(flat)
        offset = self._offset(flat)
        problem = Problem(c, self._cone, A, b, G, h, sign=self._sign, offset=offset, P=P)
        if self._was_complex:
            return without_rounding(problem, warn=not has_tracer(problem), was_complex=True)
        return problem


def _restated(tensor: Any, cones: list[Cone], equalities: int, n: int) -> tuple[Any, Restatement]:
    """The tensor after `restate`. A tensor has a row for each place in the matrix, by columns."""
    height, width = equalities + sum(cone.dim for cone in cones), tensor.shape[1]
    columns, rows = np.divmod(tensor.row.astype(np.int64), height)
    # A key is a column of the matrix, with a parameter's entry. Those of the right side come last.
    keys, key = np.unique(columns * width + tensor.col, return_inverse=True)
    by_rows = scipy.sparse.csr_array((tensor.data, (rows, key)), (height, keys.size))
    of_cones, split = by_rows[equalities:], np.searchsorted(keys, n * width)
    restatement = restate(cones, of_cones[:, :split].sorted_indices(), of_cones[:, split:])

    restated = scipy.sparse.hstack([restatement.G, restatement.h])
    whole = scipy.sparse.coo_array(scipy.sparse.vstack([by_rows[:equalities], restated]))
    columns, parameters = np.divmod(keys[whole.col], width)
    places = columns * whole.shape[0] + whole.row, parameters
    shape = (n + 1) * whole.shape[0], width
    return scipy.sparse.coo_array((whole.data, places), shape), restatement


def _favours_low_rank(G: Pattern, equalities: int) -> bool:
    """Whether eliminating the variables that a row of G stands for leaves less to solve."""
    m, n = G.shape
    bound = np.unique(G.columns[np.bincount(G.rows, minlength=m)[G.rows] == 1]).size
    return equalities + (m - bound) + (n - bound) < n
