"""A scaling: a block's part of one primal–dual step.

s is the slack, z the dual vector, and p the block's polynomial. The method linearises the central
path's equation z = μ∇log p(s) with a positive semidefinite matrix W, for which W s = z. With σ for
Mehrotra's centring factor, a direction (ds, dz) then meets

    dz + W ds = −z + σμ∇log p(s) − corrector.

The caller has already multiplied a block's μ by its entry of `StackedCone.weights`.

An *inverse step* is the reciprocal of the step to the cone's boundary. It is zero or negative if
the move never leaves the cone, and the largest over the blocks bounds the whole step.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from hyperjax._arrays.trees import Array, Scalar, Vector
from hyperjax._cones.interface.metric import Metric


class Prediction(NamedTuple):
    """What a block makes of Mehrotra's predictor ds.

    The predictor's inverse step in s is −`low`. If it aims at μ = 0 it has dz = −z − W ds, so its
    inverse step in z is 1 + `high`. The caller takes the extreme of all entries, so those two may
    have any shape.
    """

    low: Array  # an estimate of the least eigenvalue of ds, relative to s
    high: Array  # an estimate of the largest
    corrector: Vector  # the second-order term of the equation above


class Scaling(ABC):
    """W at one iterate, for each block of a stack."""

    metric: Metric  # W
    gradient: Vector  # ∇log p(s)

    def scale(self, ds: Vector) -> Vector:
        """W ds."""
        return self.metric.hessian(ds)

    def scale_roughly(self, ds: Vector) -> Vector:
        """W ds for a ds as small as μ, where a cheaper formula's rounding does no harm.

        The primal–dual method calls it on the residual of the cone's rows.
        """
        return self.scale(ds)

    @abstractmethod
    def predict(self, ds: Vector, target: Scalar) -> Prediction:
        """Examine the predictor that has this ds, and dz = target·∇log p(s) − z − W ds.

        `target` is the μ that the predictor aims at. It is 0, except in a centring step.
        """

    @abstractmethod
    def inverse_step(self, ds: Vector, dz: Vector) -> tuple[Array, Array]:
        """Return two arrays: upper bounds on the inverse steps, and the rough size of the move.

        The first covers both ds and dz. The size is the largest relative change of an eigenvalue.
        The caller takes the largest entry of each array, so they may have any shape.
        """
