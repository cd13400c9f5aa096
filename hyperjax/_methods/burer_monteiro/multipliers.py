"""The outer loop of the augmented Lagrangian, for the constraints that are not on the manifold."""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._methods.burer_monteiro.model import LowRankModel
from hyperjax._methods.burer_monteiro.trust_region import FactorPoint, Penalty

# The multipliers move once the gradient is below this share of their change.
_RESOLVED = 0.3
# σ doubles if the violation kept more than this share, and the minimisation took few gradients.
# It halves after many. Left to the violation alone, it would grow until no minimisation ends.
_SLOW, _FEW, _MANY = 0.7, 50, 300


class Update(NamedTuple):
    """The last one of the multipliers."""

    violation: Array
    change: Array  # the least so far, which every later minimisation must resolve too
    gradients: Array


def no_update(like: Array) -> Update:
    return Update(np.inf * like, np.inf * like, np.int32(0))


def _change(model: LowRankModel, point: FactorPoint, penalty: Penalty) -> Array:
    return xp.length((model.held == 0) * (point.y - penalty.y)) / len(point.R) ** 0.5


def accuracy(model: LowRankModel, point: FactorPoint, penalty: Penalty, last: Update) -> Array:
    """The size of the gradient at which they are due."""
    return _RESOLVED * xp.minimum(_change(model, point, penalty), last.change)


def updated(
    model: LowRankModel, point: FactorPoint, penalty: Penalty, last: Update, gradients: Array
) -> tuple[Penalty, Update]:
    change, work = _change(model, point, penalty), gradients - last.gradients
    slow = (violation := change / penalty.sigma) > _SLOW * last.violation
    sigma = xp.where(slow & (work < _FEW), 2 * penalty.sigma, penalty.sigma)
    return (
        Penalty(xp.where(model.held > 0, 0, point.y), xp.where(work > _MANY, sigma / 2, sigma)),
        Update(violation, xp.minimum(last.change, change), gradients),
    )
