"""The public exponential and power cones, which have a barrier but no polynomial.

Their formulas are in the blocks of `exponential.py` and `power.py`. Root cones and dual cones share
the base class `WithoutPolynomial`.
"""

from typing import Any

import numpy as np

from hyperjax._arrays.checks import real_array, spoilt_unless
from hyperjax._arrays.trees import Array, Flag, Scalar, Vector, has_tracer, namespace
from hyperjax._cones.barriers import exponential, power
from hyperjax._cones.base import Cone, Lowering, whole_number

# Weights whose sum is this near to 1 are accepted, and are then divided by that sum.
_WEIGHT_SUM_TOLERANCE = 1e-6


class WithoutPolynomial(Cone):
    """The base of a cone that has only a barrier, which rules out Renegar's methods.

    Its `degree` is the barrier's parameter. Where it defines `_log`, that is minus the barrier.
    """

    _hyperbolic = False

    def log_polynomial(self, x: Vector) -> Scalar:
        raise self._lacks_a_polynomial("log_polynomial")


class Exponential(WithoutPolynomial):
    """`count` triples (x, y, z), one after another, with y·exp(x/y) ≤ z.

    >>> from hyperjax import Problem, solve
    >>> least_z = Problem([0.0, 0, 1], Exponential(), A=[[1.0, 0, 0], [0, 1, 0]], b=[1.0, 1])
    >>> float(solve(least_z).objective.round(4))
    2.7183
    """

    _block = exponential.ExponentialBlock

    def __init__(self, count: int = 1) -> None:
        self.count = whole_number(count, "count", 1)
        self.dim = self.degree = 3 * self.count

    def __repr__(self) -> str:
        return f"Exponential({self.count})"

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        """The interior point that equals minus the barrier's gradient there, for each triple."""
        return np.tile([-0.827838399, 0.805102005, 1.290927710], self.count)

    def _lower(self) -> Lowering:
        triple = self if self.count == 1 else Exponential()
        return Lowering((triple,) * self.count)

    def _log(self, x: Vector) -> Scalar:
        return exponential.log_barrier(x)

    def _gradient_cost(self) -> float:
        return 2e3 * self.dim


class Power(WithoutPolynomial):
    """The vectors (x, z) with ∏ xᵢ^αᵢ ≥ ‖z‖, where z has n entries.

    `alpha` holds positive weights that sum to 1. A number α stands for (α, 1 − α).

    >>> from hyperjax import Problem, solve
    >>> most_z = Problem([0.0, 0, -1], Power(1 / 3), A=[[1.0, 0, 0], [0, 1, 0]], b=[8.0, 1])
    >>> float(solve(most_z).x[2].round(4))
    2.0
    """

    _block = power.PowerBlock

    def __init__(self, alpha: Any, n: int = 1) -> None:
        alpha = real_array(alpha, "alpha")
        self.n = whole_number(n, "n", 1)
        if alpha.ndim > 1 or not alpha.size:
            raise ValueError(
                f"alpha has shape {alpha.shape}, but must be a number or a vector of weights; "
                "for several cones, use Product"
            )
        self.weights = alpha if alpha.ndim else namespace(alpha).stack([alpha, 1 - alpha])
        if has_tracer(alpha):  # a trace cannot raise on its numbers
            self.weights = spoilt_unless(_are_weights(self.weights), self.weights)
        else:
            _require_weights(alpha)
        self.weights = self.weights / self.weights.sum()
        self.dim = self.weights.size + self.n
        self.degree = self.weights.size + 1

    def __repr__(self) -> str:
        return f"Power({self.degree - 1} weights, n={self.n})"

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        return (np.arange(self.dim) < self.dim - self.n).astype(float)

    def _log(self, x: Vector) -> Scalar:
        return power.log_barrier(self.weights, x)

    def _gradient_cost(self) -> float:
        return 1e3 * self.dim**2


def _are_weights(alpha: Vector) -> Flag:
    return (alpha > 0).all() & (abs(alpha.sum() - 1) <= _WEIGHT_SUM_TOLERANCE)


def _require_weights(alpha: Array) -> None:
    if not alpha.ndim and not 0 < alpha < 1:
        raise ValueError(
            f"alpha must lie strictly between 0 and 1, not {alpha}; for t ≥ |z|^p with p > 1, "
            "put (t, 1, z) in Power(1 / p)"
        )
    if alpha.ndim and not _are_weights(alpha):
        raise ValueError(
            f"the weights must be positive and sum to 1, but the least is {alpha.min():.6g} and "
            f"their sum is {alpha.sum():.9g}; leave out any zero, and divide them by their sum"
        )
