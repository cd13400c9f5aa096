"""A CVXPY model, compiled once into maps from its parameters to a `Problem` and back.

The problem has n variables, p equalities A x = b, and m rows h − G x in the cones. CVXPY holds all
of those in one matrix [−A b; −G h], with p + m rows and n + 1 columns.

Since the model is DPP, each entry of its data is affine in the parameters. A *tensor* is a sparse
matrix with those coefficients: a row for each entry of the data, and a last column for the constant
term. There are two kinds here:

- CVXPY's tensor has a row for every place in a matrix, column by column, and its columns are
  CVXPY's stacked parameters.
- Our tensor has a row only for each entry that can be nonzero, and its columns are the layer's flat
  arguments (see `leaves.py`). Multiplying by `_stacking` turns CVXPY's columns into ours.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import cvxpy.settings as keys
import numpy as np
import scipy.sparse

from hyperjax._arrays.trees import Array, Indices, has_tracer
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
from hyperjax._cvxpy.twins import Twins, find_twins
from hyperjax._linalg.sparse import Pattern, Sparse, as_sparse, identity, selection
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution
from hyperjax._prepare.rounding import without_rounding
from hyperjax._projectors.choice import SMALL, has_sum_of_squares


class _Compiler(BoundsAsRows):
    """A solver that only compiles. It never reads the parameters, so they need no values."""

    REQUIRES_PARAM_TENSORS = True

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        _, data, inverse = self._prepare_data_and_inv_data(problem)
        return data, inverse


class _ParametricEntries(NamedTuple):
    """The entries of a matrix that can be nonzero, row by row."""

    rows: Indices
    columns: Indices
    tensor: scipy.sparse.csr_array  # ours, with a row for each of these entries


class _ParametricMatrix(NamedTuple):
    """One of A, G and P, before it is decided whether it will be dense."""

    pattern: Pattern
    tensor: scipy.sparse.csr_array  # ours, with a row for each entry of the pattern


class CompiledModel:
    """The maps that a `Layer` needs. CVXPY runs only in the constructor.

    `arguments` check the parameters' values, `problem` makes a `Problem` of them, and `outputs`
    read the variables from its x, once `twins` has equalised that. `small` says that the problem is
    small enough for dense matrices.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        allow_P: bool,
    ) -> None:
        """`allow_P` says whether a quadratic objective may stay a matrix P, or becomes a cone."""
        # Compile a copy, so that the user's problem keeps its cache.
        copy = cp.Problem(problem.objective, problem.constraints)
        data, chain, _ = copy.get_problem_data(
            _Compiler(), enforce_dpp=True, solver_opts={"use_quad_obj": allow_P}
        )
        program = data[keys.PARAM_PROB]
        reductions = chain.reductions[:-1]  # The last is the solver.
        self._was_complex = data[WAS_COMPLEX]
        self.arguments = [Argument(parameter) for parameter in parameters]
        self.outputs = outputs_of(variables, reductions, program)
        self._sizes = [argument.size for argument in self.arguments]
        self._stacking = _stacking_matrix(self.arguments, reductions, program)

        n = program.x.size
        p = program.cone_dims.zero
        # CVXPY has negated an objective that is maximised. `Problem` reports sign·(c·x + ½ xᵀPx) +
        # offset, so c and P stay negated, and only the offset is negated back.
        self._sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        objective = scipy.sparse.csr_array(program.q) @ self._stacking  # n rows for c, then offset
        self._c = Affine(objective[:n], self._sizes, (n,))
        self._offset = Affine(self._sign * objective[n:], self._sizes, ())

        cones, entries, self._restatement = self._constraints(program)
        m = sum(cone.dim for cone in cones)
        self._cone = Product(*cones)
        A, self._b = self._matrix_and_right_side(entries, first_row=0, height=p, n=n)
        G, self._h = self._matrix_and_right_side(entries, first_row=p, height=m, n=n)
        P = self._quadratic(program.P, n)

        # A small model gets dense matrices, unless the solver can use their structure. CVXPY states
        # ‖F x − v‖² by new variables t = F x − v, which a projector can eliminate. They show only
        # in the patterns, so such a model stays sparse here. The driver may make it dense later.
        self.small = max(n, p, m) <= SMALL
        dense = self.small and (P is None or not has_sum_of_squares(A.pattern, G.pattern))
        G_has_structure = G.pattern.is_diagonal or (P is None and _favours_low_rank(G.pattern, p))
        self._P = None if P is None else self._matrix_map(P, dense and not P.pattern.is_diagonal)
        self._A = self._matrix_map(A, dense and p > 0)
        self._G = self._matrix_map(G, dense and not G_has_structure)

        self.twins = self._twins(objective[:n], [A, G] if P is None else [A, G, P])

    def _constraints(
        self, program: Any
    ) -> tuple[list[Cone], _ParametricEntries, Restatement | None]:
        """Return the cones and the entries of [−A b; −G h] after `restate`, and what that did."""
        n = program.x.size
        p = program.cone_dims.zero
        cones = cones_of(program)
        if cones:
            tensor, restatement = _restate_tensor(scipy.sparse.coo_array(program.A), cones, p, n)
            height = p + sum(cone.dim for cone in restatement.cones)
            return restatement.cones, self._entries(tensor, height), restatement

        # A `Problem` needs a cone, so add the row 0 ≤ 1, whose only entry is a constant 1 in h.
        entries = self._entries(scipy.sparse.coo_array(program.A) if p else None, p)
        constant_one = self._stacking[[program.total_param_size]]  # its last row
        entries = _ParametricEntries(
            rows=np.append(entries.rows, p),
            columns=np.append(entries.columns, n),
            tensor=scipy.sparse.vstack([entries.tensor, constant_one], format="csr"),
        )
        return [Nonnegative(1)], entries, None

    def _entries(self, cvxpy_tensor: Any, height: int) -> _ParametricEntries:
        """Return the entries of a matrix of this height, from CVXPY's tensor, or None for zero.

        That tensor has a row for every place in the matrix, so it is too tall to compress by rows.
        The places in use are numbered first.
        """
        width = self._stacking.shape[0]
        terms = scipy.sparse.coo_array((0, width) if cvxpy_tensor is None else cvxpy_tensor)
        columns, rows = np.divmod(terms.row.astype(np.int64), max(height, 1))
        stride = columns.max(initial=0) + 1
        places, entry_of_term = np.unique(rows * stride + columns, return_inverse=True)
        tensor = scipy.sparse.csr_array(
            (terms.data, (entry_of_term, terms.col)), (places.size, width)
        )
        # An entry can vanish here: no argument maps to a `ConeTag`, which so becomes zero.
        tensor = tensor @ self._stacking
        nonzero = np.flatnonzero(np.diff(tensor.indptr))
        return _ParametricEntries(
            rows=places[nonzero] // stride, columns=places[nonzero] % stride, tensor=tensor[nonzero]
        )

    def _matrix_and_right_side(
        self, entries: _ParametricEntries, first_row: int, height: int, n: int
    ) -> tuple[_ParametricMatrix, Affine]:
        """Return A and b, or G and h, from their band of rows of [−A b; −G h]."""
        rows, columns, tensor = entries
        in_band = (first_row <= rows) & (rows < first_row + height)
        in_matrix = np.flatnonzero(in_band & (columns < n))
        in_side = np.flatnonzero(in_band & (columns == n))
        # The right side is dense, so its entries are scattered to their rows.
        scatter = scipy.sparse.csr_array(
            (np.ones(in_side.size), (rows[in_side] - first_row, in_side)), (height, rows.size)
        )
        pattern = Pattern(rows[in_matrix] - first_row, columns[in_matrix], (height, n))
        matrix = _ParametricMatrix(pattern, -tensor[in_matrix])
        return matrix, Affine(scatter @ tensor, self._sizes, (height,))

    def _quadratic(self, cvxpy_tensor: Any, n: int) -> _ParametricMatrix | None:
        """Return P, or None if it is zero. A P without parameters is repaired as for a solve."""
        rows, columns, tensor = self._entries(cvxpy_tensor, n)
        pattern = Pattern(rows, columns, (n, n))
        is_constant = not tensor[:, :-1].nnz
        if is_constant:
            values = tensor[:, [-1]].toarray().ravel()
            P = semidefinite(scipy.sparse.csr_array((values, (rows, columns)), (n, n)))
            if P is None:
                return None
            repaired = as_sparse(P)
            pattern = repaired.pattern
            constant_one = self._stacking[[-1]]
            tensor = scipy.sparse.csr_array(repaired.values[:, None]) @ constant_one
        if (pattern.rows == pattern.columns).all():
            # Pad it to a whole diagonal, whose products need no indices.
            padding = selection(pattern.rows, n).to_scipy().T
            return _ParametricMatrix(identity(n).pattern, padding @ tensor)
        return _ParametricMatrix(pattern, tensor)

    def _matrix_map(self, matrix: _ParametricMatrix, dense: bool) -> AffineMatrix:
        return AffineMatrix(matrix.pattern, matrix.tensor, self._sizes, dense)

    def _twins(self, c_tensor: Any, matrices: list[_ParametricMatrix]) -> Twins:
        """Return the variables that are twins for all values of the parameters.

        Columns that are equal at random values are almost surely equal at all values.
        """
        random_values = np.append(np.random.default_rng(0).uniform(1, 2, sum(self._sizes)), 1)
        samples = [Sparse(tensor @ random_values, pattern) for pattern, tensor in matrices]
        return find_twins(c_tensor @ random_values, *samples)

    def problem(self, values: Sequence[Array]) -> Problem:
        """Return the problem for one checked value of each parameter. They may be traced."""
        pairs = zip(self.arguments, values, strict=True)
        flat = [argument.flat(value) for argument, value in pairs]
        problem = Problem(
            c=self._c(flat),
            cone=self._cone,
            A=self._A(flat),
            b=self._b(flat),
            G=self._G(flat),
            h=self._h(flat),
            P=None if self._P is None else self._P(flat),
            offset=self._offset(flat),
            sign=self._sign,
        )
        if self._was_complex:  # The imaginary part of an equality may hold only rounding.
            return without_rounding(problem, warn=not has_tracer(problem), was_complex=True)
        return problem

    def restore(self, solution: Solution) -> Solution:
        """Return the solution with the s and z of the second-order cones as CVXPY compiled them.

        Hermitian blocks stay folded, since the solution may be traced and `Fold.undo` cannot be.
        """
        return self._restatement.undo_rotation(solution) if self._restatement else solution


def _stacking_matrix(
    arguments: list[Argument], reductions: Sequence[Any], program: Any
) -> scipy.sparse.csr_array:
    """Return the map from all flat arguments and a 1, to CVXPY's stacked parameters and a 1."""
    last = program.total_param_size
    columns = [argument.stacking(reductions, program) for argument in arguments]
    columns.append(scipy.sparse.csr_array(([1.0], ([last], [0])), (last + 1, 1)))
    return scipy.sparse.hstack(columns, format="csr")


def _restate_tensor(tensor: Any, cones: list[Cone], p: int, n: int) -> tuple[Any, Restatement]:
    """Apply `restate` to CVXPY's tensor of [−A b; −G h], and return a tensor of the same kind.

    `restate` combines rows of the matrix, so the tensor is first laid out with those as its rows.
    Each column of that layout is a *pair*: a column of the matrix, and a column of the tensor. Only
    the pairs in use are kept, in order, so those of the right side come last.

    The rows that `restate` gets as G are those of −G. That is harmless: its changes are linear in
    the rows, and it finds the same blocks for either sign.

    A `ConeTag` still has its column here, with a 1 in every row of its cone, since `_entries` drops
    it only later. That column is no embedding, so a layer does not fold a tagged block, such as the
    one of a complex `log_det`. Rotation reads only G, so a tag does not affect it.
    """
    height = p + sum(cone.dim for cone in cones)
    width = tensor.shape[1]
    columns, rows = np.divmod(tensor.row.astype(np.int64), height)
    pairs, pair_of_term = np.unique(columns * width + tensor.col, return_inverse=True)
    by_rows = scipy.sparse.csr_array((tensor.data, (rows, pair_of_term)), (height, pairs.size))

    cone_rows = by_rows[p:]
    right_side_start = np.searchsorted(pairs, n * width)
    restatement = restate(
        cones, cone_rows[:, :right_side_start].sorted_indices(), cone_rows[:, right_side_start:]
    )

    # Put the equalities back on top, and return to CVXPY's layout. Folding has removed rows.
    cone_rows = scipy.sparse.hstack([restatement.G, restatement.h])
    terms = scipy.sparse.coo_array(scipy.sparse.vstack([by_rows[:p], cone_rows]))
    new_height = terms.shape[0]
    columns, tensor_columns = np.divmod(pairs[terms.col], width)
    tensor_rows = columns * new_height + terms.row
    shape = (n + 1) * new_height, width
    return scipy.sparse.coo_array((terms.data, (tensor_rows, tensor_columns)), shape), restatement


def _favours_low_rank(G: Pattern, equalities: int) -> bool:
    """Return whether the low-rank projector would have a smaller system than n to solve.

    It eliminates each variable that is alone in some row of G, together with one such row. That
    leaves the equalities, the other rows of G, and the other variables.
    """
    m, n = G.shape
    is_alone_in_row = np.bincount(G.rows, minlength=m)[G.rows] == 1
    eliminated = np.unique(G.columns[is_alone_in_row]).size
    return equalities + (m - eliminated) + (n - eliminated) < n
