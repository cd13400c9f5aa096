"""The concave functions of a hyperbolic polynomial, as CVXPY atoms."""

import math
from abc import abstractmethod
from typing import Any

import jax
import numpy as np
import scipy.sparse
from cvxpy.atoms.atom import Atom
from cvxpy.constraints.constraint import Constraint

from hyperjax._arrays.trees import Array
from hyperjax._cones import lowest
from hyperjax._cones.base import Cone, whole_number
from hyperjax._cones.derivative import Derivative
from hyperjax._cones.edits import with_current_traces
from hyperjax._cones.interior import depth_in
from hyperjax._cones.root.cone import Root
from hyperjax._cvxpy.constraint import InCone
from hyperjax._cvxpy.points import as_rows, checked_points, values_by_row
from hyperjax._platform.kernels import call
from hyperjax._platform.precision import precise

# A point counts as on the boundary down to this eigenvalue, relative to its size.
_ROUNDING = 1e-6


def _value_and_slope(cone: Cone, x: Array) -> tuple[Array, Array]:
    return cone._log_size(x), jax.grad(cone._log)(x)


@precise
def _log_of(cone: Cone, x: Array) -> tuple[Array, Array]:
    return call(_value_and_slope, with_current_traces(cone), x)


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


class RootAtom(ConeAtom):
    """Copies share their `Root`, and so their compiled programs."""

    def __init__(
        self, expression: Any, cone: Cone, epigraph: Root | None = None, axis: int | None = None
    ) -> None:
        super().__init__(expression, cone, axis)
        self._root = epigraph or Root(cone)

    def get_data(self) -> Any:
        return [self.cone, self._root, self.axis]


class root(RootAtom):
    """|p(expression)|^(1/degree), for an affine expression. It implies `InCone`."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def _at(self, x: Array) -> tuple[float, Array]:
        return _root_of(*_log_size(self.cone, x), self.cone.degree)


class log_polynomial(RootAtom):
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
