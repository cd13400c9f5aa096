"""The concave functions of a hyperbolic polynomial, as CVXPY atoms, and their conic forms."""

import copy
import math
from abc import abstractmethod
from typing import Any

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints.constraint import Constraint
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from hyperjax._arrays.trees import Array
from hyperjax._cones import lowest
from hyperjax._cones.base import Cone, whole_number
from hyperjax._cones.derivative import Derivative
from hyperjax._cones.edits import as_it_stands
from hyperjax._cones.interior import depth_in
from hyperjax._cones.nonnegative import Nonnegative
from hyperjax._cones.psd import PSD
from hyperjax._cones.ratio import ratio_cone
from hyperjax._cones.root import Root, unit_of
from hyperjax._cvxpy.constraint import InCone
from hyperjax._cvxpy.hooks import is_ours
from hyperjax._cvxpy.points import as_rows, checked_points, values_by_row
from hyperjax._platform.kernels import call
from hyperjax._platform.precision import precise

# A point counts as on the boundary down to this eigenvalue, relative to its size.
_ROUNDING = 1e-6


def _value_and_slope(cone: Cone, x: Array) -> tuple[Array, Array]:
    return cone._log_size(x), jax.grad(cone._log)(x)


@precise
def _log_of(cone: Cone, x: Array) -> tuple[Array, Array]:
    return call(_value_and_slope, as_it_stands(cone), x)


def _log_size(cone: Cone, x: Array) -> tuple[float, Array]:
    """log |p| and its gradient. They are −∞ and None on the boundary, and NaN outside."""
    if (depth := depth_in(cone, x)) > 0:
        found, slope = _log_of(cone, x)
        return float(found), slope
    return -np.inf if depth >= -_ROUNDING * (1 + np.abs(x).max()) else np.nan, None


def _root_of(log_size: float, slope: Array, order: int) -> tuple[float, Array]:
    """From the logarithm of a number and its gradient, that root of the number and its gradient."""
    value = np.exp(log_size / order)
    return value, None if slope is None else value / order * slope


class ConeAtom(Atom):
    """A concave function of what `InCone` takes. With an axis, it has a value for each point."""

    axis: int | None = None  # also for atoms that were pickled without one

    def __init__(self, expression: Any, cone: Cone, axis: int | None) -> None:
        points = checked_points(expression, cone, axis, type(self).__name__)
        cone._require_polynomial(type(self).__name__)
        self.cone, self.axis = cone, axis
        super().__init__(points)

    @abstractmethod
    def _at(self, x: Array) -> tuple[float, Array]:
        """The value at one point, and the gradient or None."""

    def name(self) -> str:
        axis = "" if self.axis is None else f", axis={self.axis}"
        return f"{type(self).__name__}({self.args[0]}, {self.cone!r}{axis})"

    def shape_from_args(self) -> tuple[int, ...]:
        return () if self.axis is None else (self.args[0].shape[1 - self.axis],)

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _domain(self) -> list[Constraint]:
        return [InCone(self.args[0], self.cone, axis=self.axis)]

    def _value_at(self, x: Array) -> float:
        return self._at(x)[0]

    def numeric(self, values: list[Array]) -> Array:
        found = [self._value_at(x) for x in values_by_row(values[0], self.axis)]
        return found[0] if self.axis is None else np.array(found)

    def _grad(self, values: list[Array]) -> list[Any]:
        """A row for each entry of the argument, taken by columns, and a column for each point."""
        slopes = [self._at(x)[1] for x in values_by_row(values[0], self.axis)]
        if any(slope is None for slope in slopes):
            return [None]
        numbers = np.arange(self.args[0].size).reshape(self.args[0].shape, order="F")
        rows = as_rows(numbers, self.axis)
        return [
            scipy.sparse.csc_array(
                (np.ravel(slopes), (rows.ravel(), np.indices(rows.shape)[0].ravel()))
            )
        ]


class _OfRootCone(ConeAtom):
    """Copies share their `Root`, and so their compiled programs."""

    def __init__(
        self, expression: Any, cone: Cone, epigraph: Root | None = None, axis: int | None = None
    ) -> None:
        super().__init__(expression, cone, axis)
        self._root = epigraph or Root(cone)

    def get_data(self) -> Any:
        return [self.cone, self._root, self.axis]


class root(_OfRootCone):
    """|p(expression)|^(1/degree), for an affine expression. It implies `InCone`."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def _at(self, x: Array) -> tuple[float, Array]:
        return _root_of(*_log_size(self.cone, x), self.cone.degree)


class log_polynomial(_OfRootCone):
    """log |p(expression)|, for an affine expression. It implies `InCone`."""

    def _at(self, x: Array) -> tuple[float, Array]:
        return _log_size(self.cone, x)


class min_eigenvalue(ConeAtom):
    """λ_min(expression), relative to the cone's direction. It implies no constraint."""

    def __init__(self, expression: Any, cone: Cone, axis: int | None = None) -> None:
        super().__init__(expression, cone, axis)

    def get_data(self) -> Any:
        return [self.cone, self.axis]

    def _domain(self) -> list[Constraint]:
        return []

    def _value_at(self, x: Array) -> float:
        return lowest.min_eigenvalue(self.cone, x) if np.isfinite(x).all() else np.nan

    def _at(self, x: Array) -> tuple[float, Array]:
        with jax.enable_x64(True):
            value, slope = jax.value_and_grad(lowest.min_eigenvalue, 1)(self.cone, x)
        return float(value), np.asarray(slope)


class quotient(ConeAtom):
    """(p/q)^(1/order), where q is p's derivative of that order along the cone's direction.

    It implies `InCone`. On the PSD cone it runs from 1/trace(X⁻¹), at order 1, to a multiple of
    the determinant's root, at the degree.
    """

    def __init__(
        self, expression: Any, cone: Cone, order: int = 1, axis: int | None = None
    ) -> None:
        super().__init__(expression, cone, axis)
        self.order = whole_number(order, "the order of quotient", 1)
        if self.order > cone.degree:
            raise ValueError(
                f"the order of quotient must be at most the degree of {cone!r}, which is "
                f"{cone.degree}, not {order}"
            )

    def get_data(self) -> Any:
        return [self.cone, self.order, self.axis]

    def name(self) -> str:
        return f"{super().name()[:-1]}, order={self.order})"

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def _log_of_last_derivative(self) -> float:
        """The derivative whose order is the degree is a constant."""
        direction = np.asarray(self.cone.direction, float)
        return _log_size(self.cone, direction)[0] + math.lgamma(self.cone.degree + 1)

    def _at(self, x: Array) -> tuple[float, Array]:
        log_p, slope = _log_size(self.cone, x)
        if slope is None:
            return _root_of(log_p, None, self.order)
        if self.order == self.cone.degree:
            return _root_of(log_p - self._log_of_last_derivative(), slope, self.order)
        log_q, slope_of_q = _log_of(Derivative(self.cone, self.order), x)
        return _root_of(log_p - log_q, slope - slope_of_q, self.order)


# The conic forms. Each gives a variable that stands for the atom, and the constraints on it.

_Form = tuple[Any, list[Constraint]]


def _inside(pieces: list[Any], cone: Cone, axis: int | None, context: Any) -> Constraint:
    """Each point, made of the pieces in turn, is in the cone. With an axis the points are rows."""
    if axis is None:
        constraint = InCone(cp.hstack(pieces), cone)
    else:
        columns = [piece[:, None] if piece.ndim == 1 else piece for piece in pieces]
        constraint = InCone(cp.hstack(columns), cone, axis=1)
    return CANON_METHODS[InCone](constraint, constraint.args, **context)[0]


def _points(atom: ConeAtom, args: Any) -> Any:
    return args[0].T if atom.axis == 0 else args[0]


def _below_root(atom: _OfRootCone, args: Any, **context: Any) -> _Form:
    u = cp.Variable(atom.shape)
    return u, [_inside([u, _points(atom, args)], atom._root, atom.axis, context)]


def _below_log(atom: _OfRootCone, args: Any, **context: Any) -> _Form:
    """u is taken in units of the root at the direction, which may be far from 1."""
    u, rules = _below_root(atom, args, **context)
    t, unit = cp.Variable(atom.shape), unit_of(atom.cone)[0]
    below = cp.ExpCone(t, np.ones(atom.shape), u / unit)
    return atom.cone.degree * (t + np.log(unit)), [*rules, below]


def _below_eigenvalues(atom: min_eigenvalue, args: Any, **context: Any) -> _Form:
    t, direction = cp.Variable(atom.shape), np.asarray(atom.cone.direction, float)
    shift = t * direction if atom.axis is None else t[:, None] @ direction[None]
    return t, [_inside([_points(atom, args) - shift], atom.cone, atom.axis, context)]


def _below_quotient(atom: quotient, args: Any, **context: Any) -> _Form:
    """It is the geometric mean of the ratios of successive derivatives."""
    points, cone, axis = _points(atom, args), atom.cone, atom.axis
    u = cp.Variable(atom.shape)
    if atom.order == cone.degree:
        factor = np.exp(atom._log_of_last_derivative() / atom.order)
        return u, [_inside([factor * u, points], Root(cone), axis, context)]
    if atom.order == 1:
        return u, [_inside([points, u], ratio_cone(cone, 0), axis, context), cp.NonNeg(u)]
    ratios = [cp.Variable(atom.shape) for _ in range(atom.order)]
    rules = [_inside([points, t], ratio_cone(cone, j), axis, context) for j, t in enumerate(ratios)]
    return u, [*rules, _inside([u, *ratios], Root(Nonnegative(atom.order)), axis, context)]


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
    min_eigenvalue: _below_eigenvalues,
    quotient: _below_quotient,
    cp.log_det: _log_det,
    SuppFuncAtom: _support,
}
CANON_METHODS.update(_CANONICAL_FORMS)
