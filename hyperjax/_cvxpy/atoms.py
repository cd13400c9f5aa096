"""A hyperbolic polynomial in a CVXPY expression: its root and its logarithm, both concave."""

import copy
from typing import Any

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints.constraint import Constraint
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from hyperjax._backend.arrays import Array, precise
from hyperjax._backend.kernels import call
from hyperjax._cones.base import Cone
from hyperjax._cones.edits import as_it_stands
from hyperjax._cones.interior import depth_in
from hyperjax._cones.psd import PSD
from hyperjax._cones.root import Root, unit_of
from hyperjax._cvxpy.constraint import InCone
from hyperjax._cvxpy.hooks import is_ours

# A point counts as on the boundary down to this eigenvalue, relative to its size.
_ROUNDING = 1e-6


def _value_and_slope(cone: Cone, x: Array) -> tuple[Array, Array]:
    return cone._log_size(x), jax.grad(cone._log)(x)


@precise
def _log_of(cone: Cone, x: Array) -> tuple[Array, Array]:
    return call(_value_and_slope, as_it_stands(cone), x)


class _OfPolynomial(Atom):
    """The expression is what `InCone` takes, and the atom implies that constraint."""

    def __init__(self, expression: Any, cone: Cone, epigraph: Root | None = None) -> None:
        vector = InCone(expression, cone).args[0]
        self.cone, self._root = cone, epigraph or Root(cone)
        super().__init__(vector)

    def get_data(self) -> Any:
        return [self.cone, self._root]

    def name(self) -> str:
        return f"{type(self).__name__}({self.args[0]}, {self.cone!r})"

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _domain(self) -> list[Constraint]:
        return [InCone(self.args[0], self.cone)]

    def _log(self, value: Array) -> tuple[float, Array]:
        """log |p| and its gradient. They are −∞ and None on the boundary, and NaN outside."""
        x = np.asarray(value, float).ravel()
        if (depth := depth_in(self.cone, x)) > 0:
            found, slope = _log_of(self.cone, x)
            return float(found), slope
        return -np.inf if depth >= -_ROUNDING * (1 + np.abs(x).max()) else np.nan, None

    def _column(self, slope: Array, factor: float) -> list[Any]:
        return [None if slope is None else scipy.sparse.csc_array(factor * slope[:, None])]


class root(_OfPolynomial):
    """|p(expression)|^(1/degree), for an affine expression in the hyperbolic `cone`."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def numeric(self, values: list[Array]) -> float:
        return np.exp(self._log(values[0])[0] / self.cone.degree)

    def _grad(self, values: list[Array]) -> list[Any]:
        return self._column(self._log(values[0])[1], self.numeric(values) / self.cone.degree)


class log_polynomial(_OfPolynomial):
    """log |p(expression)|, for an affine expression in the hyperbolic `cone`."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def numeric(self, values: list[Array]) -> float:
        return self._log(values[0])[0]

    def _grad(self, values: list[Array]) -> list[Any]:
        return self._column(self._log(values[0])[1], 1)


def _below_root(atom: _OfPolynomial, args: Any, **context: Any) -> tuple[Any, list[Constraint]]:
    u = cp.Variable()
    inside = InCone(cp.hstack([u, args[0]]), atom._root)
    return u, [CANON_METHODS[InCone](inside, inside.args, **context)[0]]


def _below_log(atom: _OfPolynomial, args: Any, **context: Any) -> tuple[Any, list[Constraint]]:
    """u is taken in units of the root at the direction, which may be far from 1."""
    (u, rules), t, unit = _below_root(atom, args, **context), cp.Variable(), unit_of(atom.cone)[0]
    return atom.cone.degree * (t + np.log(unit)), [*rules, cp.ExpCone(t, 1, u / unit)]


_doubled = CANON_METHODS[cp.log_det]


def _log_det(atom: Any, args: Any, **context: Any) -> tuple[Any, list[Constraint]]:
    """CVXPY's own form has a matrix of twice the order. Other solvers keep it."""
    if not is_ours(context.get("solver_context")) or args[0].ndim != 2:
        return _doubled(atom, args, **context)
    own = log_polynomial(args[0], PSD(args[0].shape[0]))
    return _below_log(own, own.args, **context)


_support_by_duality = CANON_METHODS[SuppFuncAtom]


def _support(atom: Any, args: Any, **context: Any) -> tuple[Any, list[Constraint]]:
    """CVXPY dualises only its own cones, so a `log_det` in the set must keep CVXPY's form."""
    if is_ours(context.get("solver_context")):
        context["solver_context"] = copy.copy(context["solver_context"])
        context["solver_context"].solver_name = None
    return _support_by_duality(atom, args, **context)


_CANONICAL_FORMS: Any = {
    root: _below_root,
    log_polynomial: _below_log,
    cp.log_det: _log_det,
    SuppFuncAtom: _support,
}
CANON_METHODS.update(_CANONICAL_FORMS)
