"""The cone of det(Vᵀ diag(x) V)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_array, require_finite, spoilt_unless
from hyperjax._arrays.trees import Array, has_tracer, namespace
from hyperjax._cones.base import Cone, Lowering
from hyperjax._cones.determinantal.block import DeterminantalBlock, relative, weighted
from hyperjax._cones.packing import ROOT_TWO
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
_LEAST_EIGENVALUE = 0.5
_CURE = "a sparse V stays so only if its columns are far from dependent, so drop or centre some"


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
    _is_orthonormal = False  # whether V is known to be, as that of a block is

    def __init__(self, V: Any) -> None:
        V = as_sparse(V) if is_scipy(V) else real_array(V, "V")
        if len(V.shape) != 2 or not V.shape[0] >= V.shape[1] > 0:
            raise ValueError(
                f"V has shape {V.shape}, but needs a row for each weight, and no more columns "
                "than rows; check whether it is transposed"
            )
        require_finite(V.values if isinstance(V, Sparse) else V, "V")
        (self.dim, self.degree), self._V = V.shape, V
        if has_tracer(V):
            self._V = self._spoilt_unless(_rank(xp.constant(self._dense())) == self.degree)
        elif not (isinstance(V, Sparse) and _is_well_conditioned(V)):
            require_room(4 * self.dim * self.degree, "V as a dense matrix", _CURE)
            self._V = self._dense()
            _require_full_rank(self._V)

    def _spoilt_unless(self, is_valid: Array) -> Any:
        return jax.tree.map(lambda values: spoilt_unless(is_valid, values), self._V)

    def __repr__(self) -> str:
        return f"Determinantal(dim={self.dim}, degree={self.degree})"

    @property
    def direction(self) -> Array:  # type: ignore[override]
        return np.ones(self.dim)

    def _dense(self) -> Array:
        """V, for each block of a stack too."""
        if not isinstance(V := self._V, Sparse):
            return V
        zeros = xp.full((*V.values.shape[:-1], *V.shape), 0, V.values)
        return xp.put(zeros, (..., V.pattern.rows, V.pattern.columns), V.values)

    def _basis(self) -> tuple[Array, Array]:
        """Orthonormal columns with the span of V, and log p at the direction."""
        Q = dense.orthonormal(V := self._dense())
        return Q, 2 * xp.log(abs((Q * V).sum(axis=0))).sum()

    def log_polynomial(self, x: Array) -> Array:
        Q, at_ones = (self._V, 0.0) if self._is_orthonormal else self._basis()
        sign, size = jnp.linalg.slogdet(weighted(Q.astype(x.dtype), x))
        return at_ones + size + jnp.log(sign)

    def _log_size(self, x: Array) -> Array:
        Q, at_ones = self._basis()
        return at_ones + 2 * xp.log(xp.diagonal(dense.cholesky(weighted(Q, x)))).sum()

    def _polynomial(self, x: Array) -> Array:
        Q, at_ones = self._basis()
        sign, size = jnp.linalg.slogdet(weighted(Q, x))
        return sign * jnp.exp(at_ones + size)

    def _eigenvalues(self, x: Array, e: Array) -> Array:
        return dense.eigvalsh(relative(self._basis()[0], x, e))

    def _derivative(self, order: int) -> Cone:
        T = _outer_products(as_sparse(self._basis()[0]))
        return Pullback(PSD(self.degree)._derivative(order), T, self.direction)

    def _lower(self) -> Lowering:
        """As a matrix inequality, if that is small or has no more entries than the Hessian.

        Its dual is then a matrix, which keeps more digits where many eigenvalues meet.
        """
        sparse = isinstance(self._V, Sparse)
        if sparse and has_tracer(self._V):  # its numbers may not be those that it was made with
            V = self._spoilt_unless(_is_well_conditioned(self._V))
        else:
            sparse = sparse and _is_well_conditioned(self._V)
            V = self._V if sparse else self._basis()[0]
        counts = np.bincount(V.pattern.rows) if sparse else np.full(self.dim, self.degree)
        if counts @ (counts + 1) // 2 <= max(self.dim**2, _FEW_ENTRIES):
            return Lowering((PSD(self.degree),), _outer_products(as_sparse(V)))
        own = object.__new__(Determinantal)
        own._V, own.dim, own.degree = self._basis()[0] if sparse else V, self.dim, self.degree
        own._is_orthonormal = True
        return Lowering((own,))

    def _gradient_cost(self) -> float:
        return 400.0 * self.dim * self.degree**2


def _outer_products(V: Sparse) -> Sparse:
    """The matrix that maps x to svec(Vᵀ diag(x) V). V's entries are sorted by rows."""
    rows, columns, (count, order) = V.pattern.rows, V.pattern.columns.astype(np.int64), V.shape
    own = np.arange(rows.size)
    lengths = np.searchsorted(rows, rows, side="right") - own
    first, second = own.repeat(lengths), ranges(own, lengths)
    low, high = columns[first], columns[second]
    places = low * (2 * order - low - 1) // 2 + high
    values = V.values[first] * V.values[second] * np.where(low == high, 1, ROOT_TWO)
    return Sparse(values, Pattern(places, rows[first], (order * (order + 1) // 2, count)))


def _is_well_conditioned(V: Sparse) -> Array:
    """Whether VᵀV stays definite once a share of its diagonal is taken off."""
    V = xp.constant(V)
    sizes = -xp.least_by(-abs(V.values), V.pattern.columns, V.shape[1])
    V = Sparse(V.values / xp.take(sizes, V.pattern.columns), V.pattern)
    share = xp.eps(V.values) ** _LEAST_EIGENVALUE
    if has_tracer(V):
        gram = V.to_dense().T @ V.to_dense()
        return unpooled(dense.is_definite)(gram - share * jnp.diag(gram.diagonal()))[0]
    gram = V.to_scipy().T @ V.to_scipy()
    gram = scipy.sparse.csc_matrix(gram - share * scipy.sparse.diags_array(gram.diagonal()))
    try:
        return bool((qdldl.Solver(gram).factors()[1] > 0).all())
    except (RuntimeError, ValueError):  # a pivot is zero
        return False


@unpooled
def _rank(V: Array) -> Array:
    """With each column in its own units."""
    return namespace(V).linalg.matrix_rank(V / xp.positive_or(abs(V).max(axis=0), 1))


def _require_full_rank(V: Array) -> None:
    rank = _rank(V)
    if rank < V.shape[1]:
        raise ValueError(
            f"V has rank {rank} but {V.shape[1]} columns, so the determinant is always zero; drop "
            "the dependent columns: for a graph, that of one vertex in each connected part"
        )
