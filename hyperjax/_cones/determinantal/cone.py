"""The public cone of p(x) = det(Vᵀ diag(x) V).

V has a row for each of the `dim` weights, and `degree` columns. Any other basis of its columns'
span gives the same cone, and p up to a constant factor. So most of the work is done on an
orthonormal basis Q, which loses no digits. The solvers see the cone as a matrix inequality, or
through `DeterminantalBlock`; `_lower` chooses.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_array, require_finite, spoilt_unless
from hyperjax._arrays.trees import Flag, Matrix, Scalar, Vector, has_tracer, namespace
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.determinantal.block import DeterminantalBlock, relative_matrix, weighted_gram
from hyperjax._cones.packing import ROOT_TWO, place_of, size_of
from hyperjax._cones.psd.cone import PSD
from hyperjax._cones.pullback import Pullback
from hyperjax._linalg import dense
from hyperjax._linalg.sparse import Pattern, Sparse, as_sparse, is_scipy, ranges
from hyperjax._platform.memory import require_room
from hyperjax._platform.unpooled import unpooled

# Up to this many entries, a matrix inequality is as fast as the closed forms.
_FEW_ENTRIES = 1e6
# A sparse V is used as it is while VᵀV, with its diagonal scaled to 1, has no eigenvalue below
# this power of the rounding: 1.5e-8. Vᵀ diag(x) V then keeps half of the digits. Otherwise it is
# replaced by a dense orthonormal basis, which loses none.
_LEAST_EIGENVALUE_POWER = 0.5
# What the error advises if the dense V does not fit in memory.
_ADVICE = "a sparse V stays so only if its columns are far from dependent, so drop or centre some"


class Determinantal(Cone):
    """The weights x for which Vᵀ diag(x) V is positive semidefinite: the cone of its determinant.

    V is dense or `scipy.sparse`, and has full column rank. The direction is (1, …, 1). For a
    graph's incidence matrix without one vertex's column, p is the spanning-tree polynomial.

    >>> triangle = Determinantal([[1.0, 0.0], [0.0, 1.0], [1.0, -1.0]])
    >>> float(triangle.polynomial([1.0, 1.0, 1.0]).round(9))
    3.0
    """

    _block = DeterminantalBlock
    _overflows = False
    _is_orthonormal = False  # True for the copy that `_lower` makes, whose V is already Q

    def __init__(self, V: Any) -> None:
        V = as_sparse(V) if is_scipy(V) else real_array(V, "V")
        if len(V.shape) != 2 or not V.shape[0] >= V.shape[1] > 0:
            raise ValueError(
                f"V has shape {V.shape}, but needs a row for each weight, and no more columns "
                "than rows; check whether it is transposed"
            )
        require_finite(V.values if isinstance(V, Sparse) else V, "V")
        self.dim, self.degree = V.shape
        self._V = V
        if has_tracer(V):
            has_full_rank = _rank(xp.constant(self._dense())) == self.degree
            self._V = self._spoilt_unless(has_full_rank)
        elif not (isinstance(V, Sparse) and _is_well_conditioned(V)):
            require_room(4 * self.dim * self.degree, "V as a dense matrix", _ADVICE)
            self._V = self._dense()
            _require_full_rank(self._V)

    def _spoilt_unless(self, is_valid: Flag) -> Matrix | Sparse:
        """Return V, spoilt unless `is_valid`, since a trace cannot raise on its numbers."""
        return jax.tree.map(lambda values: spoilt_unless(is_valid, values), self._V)

    def __repr__(self) -> str:
        return f"Determinantal(dim={self.dim}, degree={self.degree})"

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        return np.ones(self.dim)

    def _dense(self) -> Matrix:
        """Return V as a dense matrix; in a stack, one for each block."""
        V = self._V
        if not isinstance(V, Sparse):
            return V
        zeros = xp.full((*V.values.shape[:-1], *V.shape), 0, V.values)
        return xp.put(zeros, (..., V.pattern.rows, V.pattern.columns), V.values)

    def _basis(self) -> tuple[Matrix, Scalar]:
        """Return the Q of V = QR, and log p(1, …, 1), which is log det(R)²."""
        V = self._dense()
        Q = dense.orthonormal(V)
        diagonal_of_r = (Q * V).sum(axis=0)
        return Q, 2 * xp.log(abs(diagonal_of_r)).sum()

    def log_polynomial(self, x: Vector) -> Scalar:
        Q, log_p_at_ones = (self._V, 0.0) if self._is_orthonormal else self._basis()
        sign, log_size = jnp.linalg.slogdet(weighted_gram(Q.astype(x.dtype), x))
        return log_p_at_ones + log_size + jnp.log(sign)

    def _log_abs_polynomial(self, x: Vector) -> Scalar:
        Q, log_p_at_ones = self._basis()
        factor = dense.cholesky(weighted_gram(Q, x))
        return log_p_at_ones + 2 * xp.log(xp.diagonal(factor)).sum()

    def _polynomial(self, x: Vector) -> Scalar:
        Q, log_p_at_ones = self._basis()
        sign, log_size = jnp.linalg.slogdet(weighted_gram(Q, x))
        return sign * jnp.exp(log_p_at_ones + log_size)

    def _eigenvalues(self, x: Vector, e: Vector) -> Vector:
        Q, _ = self._basis()
        return dense.eigvalsh(relative_matrix(Q, x, e))

    def _derivative(self, order: int) -> Cone:
        """x ↦ Qᵀ diag(x) Q maps the direction to I, so the PSD cone's derivative is pulled back."""
        Q, _ = self._basis()
        T = _outer_products(as_sparse(Q))
        return Pullback(PSD(self.degree)._derivative(order), T, self.direction)

    def _lower(self) -> Lowering:
        """Return a matrix inequality, if its map is small or has no more entries than the Hessian.

        The dual is then a matrix, which keeps more digits where many eigenvalues meet. Otherwise
        it returns this cone on an orthonormal basis, as a block with closed forms.
        """
        stays_sparse = isinstance(self._V, Sparse)
        if stays_sparse and has_tracer(self._V):
            # The traced numbers may not be those that `__init__` checked.
            V = self._spoilt_unless(_is_well_conditioned(self._V))
        else:
            stays_sparse = stays_sparse and _is_well_conditioned(self._V)
            V = self._V if stays_sparse else self._basis()[0]

        # A row of V with c entries gives the map c(c + 1)/2 of them.
        counts = np.bincount(V.pattern.rows) if stays_sparse else np.full(self.dim, self.degree)
        map_entries = counts @ (counts + 1) // 2
        if map_entries <= max(self.dim**2, _FEW_ENTRIES):
            return Lowering((PSD(self.degree),), _outer_products(as_sparse(V)))

        lowered = object.__new__(Determinantal)  # the checks of `__init__` have run already
        lowered._V = self._basis()[0] if stays_sparse else V
        lowered.dim = self.dim
        lowered.degree = self.degree
        lowered._is_orthonormal = True
        return Lowering((lowered,))

    def _gradient_cost(self) -> float:
        return 400.0 * self.dim * self.degree**2


def _outer_products(V: Sparse) -> Sparse:
    """Return the matrix that maps x to svec(Vᵀ diag(x) V). Column r packs row r's outer product.

    V's entries must be sorted by row, and by column within a row. Pairing each with itself and
    with the later ones of its row then gives the upper triangle of that product.
    """
    weight_count, order = V.shape
    rows = V.pattern.rows
    columns = V.pattern.columns.astype(np.int64)
    entries = np.arange(rows.size)
    partner_counts = np.searchsorted(rows, rows, side="right") - entries
    first = entries.repeat(partner_counts)
    second = ranges(entries, partner_counts)

    i, j = columns[first], columns[second]
    places = place_of(i, j, order)
    values = V.values[first] * V.values[second] * np.where(i == j, 1, ROOT_TWO)
    return Sparse(values, Pattern(places, rows[first], (size_of(order), weight_count)))


def _is_well_conditioned(V: Sparse) -> Flag:
    """Return whether VᵀV stays definite once a small share of its diagonal is taken off.

    Each column is first divided by its largest entry, which keeps the products in range.
    """
    V = xp.constant(V)
    column_sizes = -xp.least_by(-abs(V.values), V.pattern.columns, V.shape[1])
    V = Sparse(V.values / xp.take(column_sizes, V.pattern.columns), V.pattern)
    share = xp.eps(V.values) ** _LEAST_EIGENVALUE_POWER
    if has_tracer(V):
        gram = V.to_dense().T @ V.to_dense()
        return unpooled(dense.is_definite)(gram - share * jnp.diag(gram.diagonal()))[0]
    gram = V.to_scipy().T @ V.to_scipy()
    gram = scipy.sparse.csc_matrix(gram - share * scipy.sparse.diags_array(gram.diagonal()))
    try:
        _, pivots, _ = qdldl.Solver(gram).factors()
        return bool((pivots > 0).all())
    except (RuntimeError, ValueError):  # a pivot is zero
        return False


@unpooled
def _rank(V: Matrix) -> Scalar:
    """Return the rank of V with each column over its largest entry, so that units do not count."""
    return namespace(V).linalg.matrix_rank(V / xp.positive_or(abs(V).max(axis=0), 1))


def _require_full_rank(V: Matrix) -> None:
    rank = _rank(V)
    if rank < V.shape[1]:
        raise ValueError(
            f"V has rank {rank} but {V.shape[1]} columns, so the determinant is always zero; drop "
            "the dependent columns: for a graph, that of one vertex in each connected part"
        )
