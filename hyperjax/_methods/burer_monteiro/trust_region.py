"""A Riemannian trust-region step on the augmented Lagrangian (Absil, Baker and Gallivan).

With the multipliers y that make it tangent, S R is half the gradient, for S = C + 𝒜ᵀy.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._linalg.hermitian import Hermitian, inner
from hyperjax._methods.burer_monteiro.model import LowRankModel
from hyperjax._platform.loops import while_loop

# Conjugate gradients stop once the residual has fallen to this share.
_FORCING = 0.15
# The shares of the predicted gain below which the radius shrinks, and above which it may grow.
_POOR, _GOOD = 0.25, 0.75


class Penalty(NamedTuple):
    y: Array  # of the constraints that are not on the manifold
    sigma: Array


class FactorPoint(NamedTuple):
    R: Array
    entries: Array  # of R Rᴴ, where constraints touch it
    value: Array  # C·R Rᴴ
    pushed: Array  # the penalty's y + σ·(𝒜(X) − b)
    y: Array  # of all constraints
    pull: Hermitian  # 𝒜ᵀy
    gradient: Array  # S R

    def slack_times(self, model: LowRankModel, U: Array) -> Array:
        return model.cost @ U + self.pull @ U


def evaluate(model: LowRankModel, R: Array, penalty: Penalty) -> FactorPoint:
    places, A = model.places, model.A
    entries, loose = places.sample(R, R), (product := model.cost @ R)
    pushed = y = penalty.y
    if model.penalised:
        pushed = xp.where(model.held > 0, 0, penalty.y + penalty.sigma * (A @ entries - model.b))
        y = xp.maximum(pushed, model.floor)
        loose = product + places.matrix(A.T @ y) @ R
    y = y - model.held * (A @ places.sample(loose, R))
    pull = places.matrix(A.T @ y)
    return FactorPoint(R, entries, inner(R, product), pushed, y, pull, product + pull @ R)


class _TruncatedGradients(NamedTuple):
    """Steihaug and Toint's conjugate gradients. Lengths are in the preconditioner's norm."""

    U: Array
    residual: Array
    move: Array
    size: Array  # the residual's square
    lengths: tuple[Array, Array, Array]  # U·U, U·move and move·move
    gain: Array  # what the quadratic model predicts
    count: Array
    at_edge: Array


def improve(
    model: LowRankModel, point: FactorPoint, penalty: Penalty, radius: Array, most: Array
) -> tuple[Array, Array, Array]:
    """The next R and radius, and how many products it took: at most `most`."""
    R, places, A, sigma = point.R, model.places, model.A, penalty.sigma
    project, weights = model.manifold.tangent_at(R), model.weights(sigma)
    springs = 2 * sigma * ((model.held == 0) & (point.pushed > model.floor))
    limit, inverse = radius**2 * weights.sum(), 1 / weights

    def hessian(U: Array) -> Array:
        image = point.slack_times(model, U)
        if model.penalised:
            image += places.matrix(A.T @ (springs * (A @ places.sample(R, U)))) @ R
        return project(image)

    def advance(old: _TruncatedGradients) -> _TruncatedGradients:
        image, (uu, um, mm) = hessian(old.move), old.lengths
        curvature = inner(old.move, image)
        to_edge = (xp.sqrt(um**2 + mm * (limit - uu)) - um) / mm
        at_edge = ~(curvature * to_edge > old.size)
        step = xp.where(at_edge, to_edge, old.size / curvature)
        residual = old.residual - step * image
        fresh = inverse * residual
        size = inner(residual, fresh)
        beta = size / old.size
        lengths = uu + step * (2 * um + step * mm), beta * (um + step * mm), size + beta**2 * mm
        gain = old.gain + step * (2 * old.size - step * curvature)
        U, move = old.U + step * old.move, fresh + beta * old.move
        return _TruncatedGradients(U, residual, move, size, lengths, gain, old.count + 1, at_edge)

    downhill = -project(point.gradient)
    first = inner(downhill, inverse * downhill)
    zero = 0 * first
    found = while_loop(
        lambda now: (now.size > _FORCING**2 * first) & (now.count < most) & ~now.at_edge,
        advance,
        _TruncatedGradients(
            0 * R, downhill, inverse * downhill, first, (zero, zero, first), zero, np.int32(0),
            np.False_,
        ),
    )  # fmt: skip
    moved = model.manifold.nearest(R + found.U)
    ratio = xp.where(found.count > 0, _gain(model, point, sigma, moved) / found.gain, _POOR)
    taken = xp.sqrt(found.lengths[0] / weights.sum())
    radius = xp.where(found.at_edge & (ratio > _GOOD), 2 * radius, radius)
    return xp.where(ratio > 0, moved, R), xp.where(ratio >= _POOR, radius, taken / 3), found.count


def _gain(model: LowRankModel, point: FactorPoint, sigma: Array, moved: Array) -> Array:
    """The fall of the augmented Lagrangian, with no difference of its large values."""
    step, middle = moved - point.R, moved + point.R
    gain = -inner(step, point.slack_times(model, middle))
    if not model.penalised:
        return gain
    change = sigma * (model.held == 0) * (model.A @ model.places.sample(step, middle))
    # How far each multiplier was above its floor, and how far below it the new one is pushed.
    above = point.pushed - model.floor
    below = xp.maximum(-(above + change), 0)
    rise = xp.where(above > 0, change + below, xp.maximum(above + change, 0))
    bent = rise**2 + 2 * xp.where(below > 0, xp.maximum(above, 0), 0) * below
    return gain - bent.sum() / (2 * sigma)
