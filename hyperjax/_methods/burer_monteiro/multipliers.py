"""The outer loop of the augmented Lagrangian, for the constraints that are not on the manifold.

An *update* replaces the penalty's multipliers ȳ by the point's y = ȳ + σ·(𝒜(X) − b), clipped at
their floors, and adapts the weight σ. So the *change* of the multipliers is σ times the violation.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar
from hyperjax._methods.burer_monteiro.model import LowRankModel
from hyperjax._methods.burer_monteiro.trust_region import FactorPoint, Penalty

# An update is due once the gradient is below this share of the multipliers' change. A smaller share
# gives better multipliers for more gradients.
_GRADIENT_SHARE = 0.3
# The violation falls slowly if it has kept more than this share since the last update.
_SLOW_DECREASE = 0.7
# σ then doubles, but only if the minimisation took fewer gradients than this. Left to the violation
# alone, σ would grow until no minimisation ends.
_FEW_GRADIENTS = 50
# σ halves after a minimisation that took more gradients than this.
_MANY_GRADIENTS = 300


class Update(NamedTuple):
    """What is remembered of the last update."""

    violation: Scalar
    least_change: Scalar  # of all updates so far. Every later minimisation must resolve it too
    gradients: Scalar  # the solve's count at the time


def no_update(like: Scalar) -> Update:
    return Update(violation=np.inf * like, least_change=np.inf * like, gradients=np.int32(0))


def _change(model: LowRankModel, point: FactorPoint, penalty: Penalty) -> Scalar:
    """Return the length of y − ȳ over the root of X's order, which makes it compare with S R."""
    return xp.length((model.held == 0) * (point.y - penalty.y)) / len(point.R) ** 0.5


def update_threshold(
    model: LowRankModel, point: FactorPoint, penalty: Penalty, last: Update
) -> Scalar:
    """Return the size of the gradient below which an update is due."""
    return _GRADIENT_SHARE * xp.minimum(_change(model, point, penalty), last.least_change)


def updated(
    model: LowRankModel, point: FactorPoint, penalty: Penalty, last: Update, gradients: Scalar
) -> tuple[Penalty, Update]:
    """Return the penalty after an update at this point, and the record of that update."""
    change = _change(model, point, penalty)
    violation = change / penalty.sigma
    gradients_spent = gradients - last.gradients
    is_slow = violation > _SLOW_DECREASE * last.violation
    sigma = xp.where(is_slow & (gradients_spent < _FEW_GRADIENTS), 2 * penalty.sigma, penalty.sigma)
    sigma = xp.where(gradients_spent > _MANY_GRADIENTS, sigma / 2, sigma)
    return (
        Penalty(xp.where(model.held > 0, 0, point.y), sigma),
        Update(violation, xp.minimum(last.least_change, change), gradients),
    )
