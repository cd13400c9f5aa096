"""A scaling: the W with W s = z in which the primal–dual method linearises z = μ∇log p(s).

A direction meets dz + W ds = −z + σμ∇log p(s) − corrector. An *inverse step* is the reciprocal of the step
to the cone's boundary.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from hyperjax._arrays.trees import Array
from hyperjax._cones.interface.metric import Metric


class Prediction(NamedTuple):
    """The first two are estimates of the least and the largest eigenvalue of ds, relative to s.

    Mehrotra's predictor has dz = −z − W ds, so its inverse step in z is 1 + `high`.
    """

    low: Array
    high: Array
    corrector: Array


class Scaling(ABC):
    metric: Metric  # W
    gradient: Array  # ∇log p(s)

    def scale(self, ds: Array) -> Array:
        """W ds."""
        return self.metric.hessian(ds)

    def scale_roughly(self, ds: Array) -> Array:
        """The same for a ds as small as μ, whose rounding does no harm."""
        return self.scale(ds)

    @abstractmethod
    def predict(self, ds: Array, target: Array) -> Prediction:
        """For the predictor with dz = target·∇log p(s) − z − W ds."""

    @abstractmethod
    def inverse_step(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        """Of both moves, from above; and the largest relative change of an eigenvalue, roughly."""
