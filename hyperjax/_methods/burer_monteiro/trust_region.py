"""Improve R by a Riemannian trust-region step on the augmented Lagrangian.

The method is that of Absil, Baker and Gallivan. R stays on the manifold of the *held* constraints.
Each of the others has a multiplier ȳ, and adds a term in its violation v = 𝒜(X) − b, for X = R Rᴴ.
That term is ȳ·v + σ/2·v² while ȳ + σ·v is above the floor. Below, it goes on as a straight line
whose slope is the floor.

So at R a penalised constraint has the multiplier y = max(ȳ + σ·v, floor), the slope of its term. A
held one has the y that makes S R tangent to the manifold, for the dual slack S = C + 𝒜ᵀy. S R is
then half the gradient. Gradients and Hessians are all halved here, but gains are not.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Matrix, Scalar, Vector
from hyperjax._linalg.hermitian import Hermitian, inner
from hyperjax._methods.burer_monteiro.model import LowRankModel
from hyperjax._platform.loops import while_loop

# Conjugate gradients stop once the residual has fallen to this share. A smaller one means fewer
# steps, with more products in each.
_FORCING = 0.15
# The radius shrinks if a step gains less than this share of what the quadratic model predicted.
_POOR_RATIO = 0.25
# It doubles if a step to the region's edge gains more than this share.
_GOOD_RATIO = 0.75


class Penalty(NamedTuple):
    """The parameters of the augmented Lagrangian."""

    y: Vector  # ȳ, which is 0 for the constraints on the manifold
    sigma: Scalar


class FactorPoint(NamedTuple):
    """R, with all that the step and the checks need to know there."""

    R: Matrix
    entries: Vector  # the packed values of R Rᴴ at the model's `places`
    value: Scalar  # C·R Rᴴ
    unclipped_y: Vector  # ȳ + σ·(𝒜(X) − b) for a penalised constraint, and 0 for a held one
    y: Vector  # of all constraints
    constraint_term: Hermitian  # 𝒜ᵀy
    gradient: Matrix  # S R

    def slack_times(self, model: LowRankModel, U: Matrix) -> Matrix:
        """Return S U."""
        return model.cost @ U + self.constraint_term @ U


def evaluate(model: LowRankModel, R: Matrix, penalty: Penalty) -> FactorPoint:
    """Compute the multipliers and the gradient at an R on the manifold."""
    places, A = model.places, model.A
    entries = places.sample(R, R)
    cost_times_R = model.cost @ R
    free_gradient = cost_times_R  # as it would be with no manifold
    unclipped_y = y = penalty.y
    if model.penalised:
        violations = A @ entries - model.b
        unclipped_y = xp.where(model.held > 0, 0, penalty.y + penalty.sigma * violations)
        y = xp.maximum(unclipped_y, model.floor)
        free_gradient = cost_times_R + places.matrix(A.T @ y) @ R
    # The held constraints' multipliers cancel the part of that which is normal to the manifold. In
    # the model's units their normals 𝒜ᵢR are orthonormal, so each multiplier is one inner product.
    # A constraint that is stated several times shares it out, by the weights in `held`.
    y = y - model.held * (A @ places.sample(free_gradient, R))
    constraint_term = places.matrix(A.T @ y)
    return FactorPoint(
        R=R,
        entries=entries,
        value=inner(R, cost_times_R),
        unclipped_y=unclipped_y,
        y=y,
        constraint_term=constraint_term,
        gradient=cost_times_R + constraint_term @ R,
    )


class _TruncatedGradients(NamedTuple):
    """The state of Steihaug and Toint's conjugate gradients."""

    U: Matrix  # the step so far
    residual: Matrix
    direction: Matrix
    residual_square: Scalar  # its product with the preconditioned residual
    # U·U, U·direction and direction·direction in the weights' inner product, kept by recurrences.
    inner_products: tuple[Scalar, Scalar, Scalar]
    predicted_gain: Scalar  # how far the quadratic model falls along U
    count: Scalar  # of the products with the Hessian
    at_edge: Flag  # whether U has reached the edge of the trust region


def trust_region_step(
    model: LowRankModel, point: FactorPoint, penalty: Penalty, radius: Scalar, most_products: Scalar
) -> tuple[Matrix, Scalar, Scalar]:
    """Return the next R, the next radius, and the number of products with the Hessian.

    Conjugate gradients minimise the quadratic model over the tangent steps U, until the residual
    is small, U reaches the region's edge, or the products run out. The radius bounds the weighted
    root mean square of U's rows. R + U is taken back to the manifold, and is accepted if the
    augmented Lagrangian has fallen at all.
    """
    R, places, A, sigma = point.R, model.places, model.A, penalty.sigma
    project = model.manifold.tangent_at(R)
    weights = model.row_weights(sigma)
    # An inequality whose multiplier is at its floor adds no curvature.
    penalty_curvatures = 2 * sigma * ((model.held == 0) & (point.unclipped_y > model.floor))
    edge_square = radius**2 * weights.sum()
    preconditioner = 1 / weights

    def hessian(U: Matrix) -> Matrix:
        image = point.slack_times(model, U)
        if model.penalised:
            y_change = penalty_curvatures * (A @ places.sample(R, U))
            image += places.matrix(A.T @ y_change) @ R
        return project(image)

    def advance(old: _TruncatedGradients) -> _TruncatedGradients:
        image = hessian(old.direction)
        curvature = inner(old.direction, image)
        uu, ud, dd = old.inner_products
        to_edge = (xp.sqrt(ud**2 + dd * (edge_square - uu)) - ud) / dd
        # The edge comes first if the minimum lies beyond it, or if the curvature is not positive.
        at_edge = ~(curvature * to_edge > old.residual_square)
        alpha = xp.where(at_edge, to_edge, old.residual_square / curvature)
        residual = old.residual - alpha * image
        preconditioned = preconditioner * residual
        residual_square = inner(residual, preconditioned)
        beta = residual_square / old.residual_square
        gain = alpha * (2 * old.residual_square - alpha * curvature)
        return _TruncatedGradients(
            U=old.U + alpha * old.direction,
            residual=residual,
            direction=preconditioned + beta * old.direction,
            residual_square=residual_square,
            inner_products=(
                uu + alpha * (2 * ud + alpha * dd),
                beta * (ud + alpha * dd),
                residual_square + beta**2 * dd,
            ),
            predicted_gain=old.predicted_gain + gain,
            count=old.count + 1,
            at_edge=at_edge,
        )

    downhill = -project(point.gradient)
    first_square = inner(downhill, preconditioner * downhill)
    zero = 0 * first_square

    def unfinished(search: _TruncatedGradients) -> Flag:
        is_inaccurate = search.residual_square > _FORCING**2 * first_square
        return is_inaccurate & (search.count < most_products) & ~search.at_edge

    search = while_loop(
        unfinished,
        advance,
        _TruncatedGradients(
            U=0 * R,
            residual=downhill,
            direction=preconditioner * downhill,
            residual_square=first_square,
            inner_products=(zero, zero, first_square),
            predicted_gain=zero,
            count=np.int32(0),
            at_edge=np.False_,
        ),
    )

    trial = model.manifold.nearest(R + search.U)
    # With no product there is no prediction. The ratio that stands in leaves the radius as it is.
    ratio = _actual_gain(model, point, sigma, trial) / search.predicted_gain
    ratio = xp.where(search.count > 0, ratio, _POOR_RATIO)
    step_square, _, _ = search.inner_products
    step_length = xp.sqrt(step_square / weights.sum())
    radius = xp.where(search.at_edge & (ratio > _GOOD_RATIO), 2 * radius, radius)
    radius = xp.where(ratio >= _POOR_RATIO, radius, step_length / 3)
    return xp.where(ratio > 0, trial, R), radius, search.count


def _actual_gain(model: LowRankModel, point: FactorPoint, sigma: Scalar, trial: Matrix) -> Scalar:
    """Return how far the augmented Lagrangian falls from `point` to `trial`.

    Subtracting its two values would lose the gain in their rounding. But X changes by exactly the
    Hermitian part of (trial − R)(trial + R)ᴴ, and the function changes by S times that, plus a
    second-order term from the penalty. The held constraints' multipliers in S add nothing to that
    product, since both points meet those constraints.
    """
    difference = trial - point.R
    total = trial + point.R
    linear_gain = -inner(difference, point.slack_times(model, total))
    if not model.penalised:
        return linear_gain
    unclipped_change = (
        sigma * (model.held == 0) * (model.A @ model.places.sample(difference, total))
    )
    # How far each unclipped multiplier was above its floor, and how far below it the new one is.
    above = point.unclipped_y - model.floor
    below = xp.maximum(-(above + unclipped_change), 0)
    y_change = xp.where(
        above > 0, unclipped_change + below, xp.maximum(above + unclipped_change, 0)
    )
    # Past the floor the penalty is a straight line, so its gap to the tangent grows only linearly.
    second_order = y_change**2 + 2 * xp.where(below > 0, xp.maximum(above, 0), 0) * below
    return linear_gain - second_order.sum() / (2 * sigma)
