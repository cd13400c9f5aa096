"""A CVXPY constraint for any hyperjax cone.

CVXPY's set of cones is closed: it drops a constraint of any other type in silence. So in the
reduction to cones, an `InCone` becomes a plain `NonNeg` with a `ConeTag` added to its expression.
`HyperJAX` reads the cone from the tag. Any other solver asks for the tag's value, which raises.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints.constraint import Constraint
from cvxpy.utilities import scopes

from hyperjax._arrays.trees import Array, Scalar, Vector
from hyperjax._cones.base import Cone
from hyperjax._cones.interior import depth_in
from hyperjax._cones.product import Product
from hyperjax._cvxpy.points import checked_points, values_by_row


class ConeTag(cp.Parameter):
    """A parameter that stands for zero, and names a cone."""

    def __init__(self, cone: Cone) -> None:
        super().__init__()
        self.cone = cone

    @property
    def value(self) -> Any:
        raise cp.SolverError(
            f"only hyperjax can solve over {self.cone!r}; pass solver=hyperjax.cvxpy.HyperJAX(). "
            "With canon_backend='DIFFENGINE', or inside suppfunc, such a cone is not supported"
        )

    @value.setter
    def value(self, value: Any) -> None:
        raise AttributeError("a cone's tag has no value")


def cone_of(constraint: Constraint) -> Cone | None:
    """Return the cone of a compiled constraint that began as an `InCone`, or else None."""
    return next((tag.cone for tag in constraint.parameters() if isinstance(tag, ConeTag)), None)


class InCone(Constraint):
    """The constraint that an affine expression lies in a hyperjax cone.

    The expression is a vector of the cone's dimension, or a square matrix. That is packed as by
    `svec`, or as by `hvec` if it is complex or the cone is Hermitian. `dual_value` is a vector of
    the dual cone.

    With `axis=1`, each row of a matrix is a point of the cone, and with `axis=0` each column.
    `dual_value` then has the shape of the matrix, and `residual` an entry for each point.
    """

    axis: int | None = None  # the default serves constraints that were pickled without an axis

    def __init__(
        self, expression: Any, cone: Cone, constr_id: int | None = None, axis: int | None = None
    ) -> None:
        points = checked_points(expression, cone, axis, "InCone")
        self.cone = cone
        self.axis = axis
        super().__init__([points], constr_id)

    def name(self) -> str:
        prefix = {None: "", 0: "each column of ", 1: "each row of "}[self.axis]
        return f"{prefix}{self.args[0]} in {self.cone!r}"

    def get_data(self) -> Any:
        return [self.cone, self.id, self.axis]

    @property
    def _order(self) -> Any:
        """The order of flattening, "C" or "F", that lists the points one after another."""
        return "C" if self.axis == 1 else "F"

    def save_dual_value(self, value: Array) -> None:
        if value is not None and self.axis is not None:
            value = np.reshape(value, self.shape, order=self._order)
        super().save_dual_value(value)

    def is_dcp(self, dpp: bool = False) -> bool:
        if dpp:
            with scopes.dpp_scope():
                return self.args[0].is_affine()
        return True

    def is_dgp(self, dpp: bool = False) -> bool:
        return False

    def is_dqcp(self) -> bool:
        return True

    @property
    def residual(self) -> Array:
        """How far the expression's value lies outside the cone: −λ_min, or 0."""
        value = self.args[0].value
        if value is None:
            return None
        depths = np.array([self._depth(point) for point in values_by_row(value, self.axis)])
        return np.maximum(-depths[0] if self.axis is None else -depths, 0)

    def _depth(self, point: Vector) -> Scalar:
        """Return how far inside the cone a point is, which is λ_min for a hyperbolic cone."""
        cone = self.cone
        return cone.eigenvalues(point)[0] if cone._hyperbolic else depth_in(cone, point)

    def _tagged(self, expression: cp.Expression | None = None) -> Constraint:
        """Return the `NonNeg` that stands for this constraint in a compiled model.

        `expression` is the constraint's argument as CVXPY has reduced it. The id stays the same,
        so that the dual value finds its way back.
        """
        expression = self.args[0] if expression is None else expression
        cone = self.cone
        if self.axis is not None:
            cone = Product(*[cone] * (expression.size // cone.dim))
            expression = cp.vec(expression, self._order)
        return cp.NonNeg(expression + ConeTag(cone), constr_id=self.id)


def tagged_form(constraint: InCone, args: Any, **context: Any) -> tuple[Constraint, list[Any]]:
    """Return the conic form of an `InCone`: its tagged `NonNeg`, and no further constraints.

    The reduction for `qcp=True` names no solver in `context`. The models that it makes are compiled
    again for each solve, so there the constraint stays an `InCone`.
    """
    if "solver_context" in context:
        return constraint._tagged(*args), []
    return constraint.copy(args), []
