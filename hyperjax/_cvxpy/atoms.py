"""The concave functions of a hyperbolic polynomial, as CVXPY atoms.

p is the polynomial of the atom's cone. This file gives each atom's shape, curvature, value and
gradient, which CVXPY uses to check a model and to evaluate it at a point. A solve uses none of the
values: it replaces the atom by its conic form, from `forms.py`.

To add an atom, subclass `ConeAtom`, write its form, and enter the two in `_FORMS` of `patches.py`.
CVXPY copies an atom by calling its class with its argument and then `get_data()`, so that list must
follow the order of the constructor. Export the atom from `hyperjax/cvxpy.py`, and list it in
`docs/api.md` and `docs/cvxpy.md`.
"""

import math
from abc import abstractmethod
from typing import Any

import jax
import numpy as np
import scipy.sparse
from cvxpy.atoms.atom import Atom
from cvxpy.constraints.constraint import Constraint

from hyperjax._arrays.trees import Array, Scalar, Vector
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

# A point counts as on the boundary while its λ_min is at least minus this, relative to its size.
_BOUNDARY_TOLERANCE = 1e-6


def _log_and_gradient_kernel(cone: Cone, x: Vector) -> tuple[Scalar, Vector]:
    # `_log` may leave out a constant, so it serves for the gradient but not for the value.
    return cone._log_abs_polynomial(x), jax.grad(cone._log)(x)


@precise
def _interior_log_and_gradient(cone: Cone, x: Vector) -> tuple[Scalar, Vector]:
    """Return log |p(x)| and its gradient, for an x that is known to be interior."""
    # `with_current_traces` makes `call` compile again if the user has edited the cone's class.
    return call(_log_and_gradient_kernel, with_current_traces(cone), x)


def _log_and_gradient(cone: Cone, x: Vector) -> tuple[float, Vector | None]:
    """Return log |p(x)| and its gradient: −∞ and None on the boundary, NaN and None outside."""
    depth = depth_in(cone, x)
    if depth > 0:
        log_p, gradient = _interior_log_and_gradient(cone, x)
        return float(log_p), gradient
    on_boundary = depth >= -_BOUNDARY_TOLERANCE * (1 + np.abs(x).max())
    return (-np.inf if on_boundary else np.nan), None


def _root_from_log(
    log_f: float, log_gradient: Vector | None, order: int
) -> tuple[float, Vector | None]:
    """Return f^(1/order) and its gradient, from log f and the gradient of log f."""
    value = np.exp(log_f / order)
    return value, None if log_gradient is None else value / order * log_gradient


class ConeAtom(Atom):
    """A concave function of what `InCone` takes. With an axis, it has a value for each point."""

    axis: int | None = None  # the default serves atoms that were pickled without an axis

    def __init__(self, expression: Any, cone: Cone, axis: int | None) -> None:
        points = checked_points(expression, cone, axis, type(self).__name__)
        cone._require_polynomial(type(self).__name__)
        self.cone = cone
        self.axis = axis
        super().__init__(points)

    @abstractmethod
    def _value_and_gradient(self, x: Vector) -> tuple[float, Vector | None]:
        """Return the value at one point, and the gradient, or None where there is none."""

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

    def _value_at(self, x: Vector) -> float:
        return self._value_and_gradient(x)[0]

    def numeric(self, values: list[Array]) -> Array:
        results = [self._value_at(x) for x in values_by_row(values[0], self.axis)]
        return results[0] if self.axis is None else np.array(results)

    def _grad(self, values: list[Array]) -> list[Any]:
        """Return the gradients as CVXPY wants them: one sparse matrix, or None if one is missing.

        It has a row for each entry of the argument, taken by columns, and a column for each point.
        """
        gradients = [self._value_and_gradient(x)[1] for x in values_by_row(values[0], self.axis)]
        if any(gradient is None for gradient in gradients):
            return [None]
        argument = self.args[0]
        numbered_argument = np.arange(argument.size).reshape(argument.shape, order="F")
        entry_numbers = as_rows(numbered_argument, self.axis)  # (points, cone.dim)
        point_numbers = np.indices(entry_numbers.shape)[0]
        places = entry_numbers.ravel(), point_numbers.ravel()
        return [scipy.sparse.csc_array((np.ravel(np.array(gradients)), places))]


class RootAtom(ConeAtom):
    """An atom whose conic form uses `Root(cone)`, which holds the (u, x) with u ≤ the root of p.

    CVXPY's copies of the atom pass that cone on as `epigraph`, so they share its compiled programs.
    That cone is the set below the graph of the root. It has nothing to do with the epigraph of P.
    """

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

    def _value_and_gradient(self, x: Vector) -> tuple[float, Vector | None]:
        log_p, gradient = _log_and_gradient(self.cone, x)
        return _root_from_log(log_p, gradient, self.cone.degree)


class log_polynomial(RootAtom):
    """log |p(expression)|, for an affine expression. It implies `InCone`."""

    def _value_and_gradient(self, x: Vector) -> tuple[float, Vector | None]:
        return _log_and_gradient(self.cone, x)


class min_eigenvalue(ConeAtom):
    """λ_min(expression), relative to the cone's direction. It implies no constraint."""

    def __init__(self, expression: Any, cone: Cone, axis: int | None = None) -> None:
        super().__init__(expression, cone, axis)

    def get_data(self) -> Any:
        return [self.cone, self.axis]

    def _domain(self) -> list[Constraint]:
        return []

    def _value_at(self, x: Vector) -> float:
        return lowest.min_eigenvalue(self.cone, x) if np.isfinite(x).all() else np.nan

    def _value_and_gradient(self, x: Vector) -> tuple[float, Vector | None]:
        with jax.enable_x64(True):
            value, gradient = jax.value_and_grad(lowest.min_eigenvalue, 1)(self.cone, x)
        return float(value), np.asarray(gradient)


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
        unclosed = super().name()[:-1]
        return f"{unclosed}, order={self.order})"

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def _log_of_last_derivative(self) -> float:
        """Return log q where the order is the degree: q is the constant degree!·p(direction)."""
        direction = np.asarray(self.cone.direction, float)
        log_p, _ = _log_and_gradient(self.cone, direction)
        return log_p + math.lgamma(self.cone.degree + 1)

    def _value_and_gradient(self, x: Vector) -> tuple[float, Vector | None]:
        log_p, log_p_gradient = _log_and_gradient(self.cone, x)
        if log_p_gradient is None:
            return _root_from_log(log_p, None, self.order)
        if self.order == self.cone.degree:
            log_q = self._log_of_last_derivative()
            return _root_from_log(log_p - log_q, log_p_gradient, self.order)
        log_q, log_q_gradient = _interior_log_and_gradient(Derivative(self.cone, self.order), x)
        return _root_from_log(log_p - log_q, log_p_gradient - log_q_gradient, self.order)
