"""A CVXPY constraint for any hyperjax cone.

CVXPY's set of cones is closed: it drops a constraint of any other type in silence. So in the
reduction to cones, an `InCone` becomes a plain `NonNeg` with a `ConeTag` added to its expression.
`HyperJAX` reads the cone from the tag. Any other solver asks for the tag's value, which raises.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints.constraint import Constraint
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.utilities import scopes

from hyperjax._backend.arrays import Array
from hyperjax._blocks.packing import unpacking
from hyperjax._cones.base import Cone
from hyperjax._cones.interior import depth_in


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
    """The cone of a constraint that began as an `InCone`."""
    return next((tag.cone for tag in constraint.parameters() if isinstance(tag, ConeTag)), None)


def _packed(matrix: cp.Expression) -> cp.Expression:
    """`svec` of the symmetric part."""
    return unpacking(matrix.shape[0]).T @ cp.vec(matrix, order="F")


class InCone(Constraint):
    """The constraint that an affine expression lies in a hyperjax cone.

    The expression is a vector of the cone's dimension, or a square matrix, whose symmetric part is
    then packed as by `svec`. `dual_value` is a vector of the dual cone.
    """

    def __init__(self, expression: Any, cone: Cone, constr_id: int | None = None) -> None:
        if not isinstance(cone, Cone):
            raise TypeError(
                f"cone must be a hyperjax cone, not a {type(cone).__name__}; "
                "the order is InCone(expression, cone)"
            )
        if isinstance(expression, list | tuple):
            expression = cp.hstack(expression)
        expression = cp.Expression.cast_to_const(expression)
        if not expression.is_real():
            raise ValueError(
                f"InCone needs a real affine expression, but {expression} is complex; write "
                "X >> 0 for a Hermitian matrix, or stack its real and imaginary parts"
            )
        if not expression.is_affine():
            raise ValueError(
                f"InCone needs a real affine expression, but {expression} is not one; "
                "give it a variable of its own, and bound that in a separate constraint"
            )
        shape = expression.shape
        if len(shape) == 2 and shape[0] == shape[1] and shape[0] * (shape[0] + 1) == 2 * cone.dim:
            expression = _packed(expression)
        elif expression.size != cone.dim or max(shape, default=1) != cone.dim:
            raise ValueError(
                f"the expression has shape {shape}, but {cone!r} has dimension {cone.dim}; pass a "
                "vector of that length, or a symmetric matrix that packs to it"
            )
        self.cone = cone
        super().__init__(
            [expression if expression.ndim == 1 else cp.vec(expression, "F")], constr_id
        )

    def name(self) -> str:
        return f"{self.args[0]} in {self.cone!r}"

    def get_data(self) -> Any:
        return [self.cone, self.id]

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
        return None if value is None else np.maximum(-self._depth(value), 0)

    def _depth(self, value: Array) -> Array:
        cone = self.cone
        return cone.eigenvalues(value)[0] if cone._hyperbolic else depth_in(cone, value)

    def _tagged(self, expression: cp.Expression | None = None) -> Constraint:
        """The `NonNeg` that stands for this constraint in a compiled model."""
        expression = self.args[0] if expression is None else expression
        return cp.NonNeg(expression + ConeTag(self.cone), constr_id=self.id)


def _canonical(constraint: InCone, args: Any, **context: Any) -> tuple[Constraint, list[Any]]:
    """The reduction for `qcp=True` names no solver. Its models are solved anew, so take no tag."""
    if "solver_context" in context:
        return constraint._tagged(*args), []
    return constraint.copy(args), []


CANON_METHODS[InCone] = _canonical  # type: ignore[assignment]
