"""The stage of Burer and Monteiro's method: its start, its round, and its last certificate.

X = R Rᴴ is optimal if it is feasible, S R = 0 and S is PSD, for the dual slack S = C + 𝒜ᵀy. Three
numbers steer a round, and all are in the units of S's eigenvalues:

- the *slope* ‖S R‖/‖R‖, which measures how far R is from stationary;
- *lowest*, an estimate of λ_min(S), capped at 0. The true value may be lower;
- the *affordable step*: by how much the radial step may raise S's eigenvalues before the gap
  exceeds the one aimed at. It is −∞ while X is too far off.

The solve ends when a radial step that is affordable makes S definite, as a Cholesky factor shows.
The thresholds here only decide when work is done. None of them can make a claim false.
"""

import functools
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Matrix, Scalar, Vector
from hyperjax._linalg.hermitian import inner
from hyperjax._methods.burer_monteiro import certificate, multipliers, rank
from hyperjax._methods.burer_monteiro.model import LowRankModel
from hyperjax._methods.burer_monteiro.trust_region import (
    FactorPoint,
    Penalty,
    evaluate,
    trust_region_step,
)
from hyperjax._methods.stage import Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._platform.loops import rarely, select
from hyperjax._prepare.task import Hints, Task

# A trust-region step may take as many products as the solve has so far, over this. Longer steps
# converge faster, but leave the rank, the multipliers and the clock waiting.
_PRODUCTS_DIVISOR = 8
# That limit on the products is kept within this range.
_PRODUCTS_RANGE = (80, 400)
# The first trust radius, beside rows of R whose lengths are about 1.
_FIRST_RADIUS = 0.25
# A new column or new multipliers move the minimum, so a smaller radius may then grow back to this.
_RESTART_RADIUS = 0.01

# The steps of LOBPCG in one search for S's lowest eigenvectors, while no factorisation has failed.
_SEARCH_STEPS = 8
# The cap on `distrust`, which multiplies those steps.
_MOST_DISTRUST = 32
# An eigenvalue is told from noise at this multiple of the slope. So the rank is reviewed each time
# that the slope has fallen by this factor.
_NOISE_MULTIPLE = 3
# The first review waits until the slope has fallen to 1 over this.
_FIRST_REVIEW_DIVISOR = 30
# An update of the multipliers also waits until −lowest is within this multiple of its threshold.
_CURVATURE_ALLOWANCE = 10

# The last round may try this many growing radial steps, which then span all sizes.
_LAST_ATTEMPTS = 30
# The first of them is at least this power of the precision, so that it can grow.
_LEAST_STEP_POWER = 0.85

# A slope below this many units of y's rounding is only noise.
_SLOPE_ROUNDING = 30
# The solve has stalled after more rounds in a row than this in which only rounding moved.
_MOST_IDLE_ROUNDS = 8
# It has also stalled after more rounds than this in which no error was halved.
_MOST_FRUITLESS_ROUNDS = 400


class LowRankState(NamedTuple):
    progress: Progress
    factor: Matrix  # the R, in the model's units, behind the point or the duals in `progress`
    R: Matrix  # the iterate
    radius: Scalar  # of the trust region
    penalty: Penalty
    last_update: multipliers.Update
    probes: Matrix  # estimates of S's lowest eigenvectors outside R's span
    review_slope: Scalar  # the slope at which the rank is next reviewed
    # An integer that doubles with each factorisation that fails, since `lowest` was then too high.
    # It lengthens the searches for eigenvectors, and widens the margin that the next proof needs.
    distrust: Scalar
    proven_y: Vector  # the best y whose S is known to be PSD
    idle_rounds: Scalar  # the rounds in a row in which only rounding moved
    # Two errors, each as it was when last halved: the larger of the slope and −lowest, and the
    # violation at the last update of the multipliers.
    halved_errors: Vector
    halved_at: Scalar  # the last round in which either was halved


def init(task: Task, hints: Hints, before: Progress) -> LowRankState:
    """Start from a random or a warm R on the manifold, with a bound that needs no factorisation.

    `hints.warm` is not the usual x, y and z, but the R and y of `whole.warm_start`. No stage runs
    before this one, so `before` is the driver's blank progress on the summary.
    """
    model: LowRankModel = task.low_rank
    R = model.random_factor
    y = xp.zeros_like(model.b)
    if hints.warm is not None:
        R, warm_y = hints.warm
        y = xp.where(model.held > 0, 0, warm_y)
    # One projection leaves a nearly singular frame inexact, so there are two.
    R = model.manifold.nearest(model.manifold.nearest(rank.orthogonalised(model, R)))
    one, zero = xp.full((), 1, y), np.int32(0)
    penalty = Penalty(y, sigma=one)
    point = evaluate(model, R, penalty)

    proven_y = certificate.diagonally_dominant_y(task, point)
    progress, factor = certificate.record_point(task, before, R, point, proven_y)
    # The driver reports a certified point as OPTIMAL, and that is for `_certify` to decide.
    progress = progress._replace(certified=np.False_)
    # Traced code cannot raise if the data is not finite, or if nothing bounds tr X. Both give NaN.
    progress = progress.conclude(~xp.isfinite(proven_y.sum()), Status.INVALID_DATA)
    return LowRankState(
        progress=progress,
        factor=factor,
        R=R,
        radius=_FIRST_RADIUS * one,
        penalty=penalty,
        last_update=multipliers.no_update(one),
        probes=model.random_factor[::-1, : rank.PROBES],  # reversed, to differ from R's columns
        review_slope=one / _FIRST_REVIEW_DIVISOR,
        distrust=zero + 1,
        proven_y=proven_y,
        idle_rounds=zero,
        halved_errors=xp.full(2, np.inf, one),
        halved_at=zero,
    )


def step(task: Task, state: LowRankState) -> LowRankState:
    """Run one round: improve R, try for a proof, and perhaps change the rank or the multipliers."""
    model, settings, penalty = task.low_rank, task.settings, state.penalty

    # Take a trust-region step.
    gradients = state.progress.gradients
    most_products = xp.clip(gradients // _PRODUCTS_DIVISOR, *_PRODUCTS_RANGE)
    most_products = xp.minimum(most_products, settings.max_gradients - gradients - 1)
    R, radius, products = trust_region_step(
        model, evaluate(model, state.R, penalty), penalty, state.radius, most_products
    )
    point = evaluate(model, R, penalty)
    gradients = gradients + products + 1
    rounds = state.progress.rounds + 1
    slope = xp.sqrt(inner(point.gradient, point.gradient) / (len(R) * rank.mean_row_square(R)))
    slope_is_noise = slope < _SLOPE_ROUNDING * xp.eps(slope) * (1 + xp.largest(point.y))
    is_idle = slope_is_noise | (radius < xp.eps(radius))
    state = state._replace(
        progress=state.progress._replace(gradients=gradients, rounds=rounds),
        R=R,
        radius=radius,
        idle_rounds=(state.idle_rounds + 1) * is_idle,
    )

    # Tell whether this is the last round. A spent budget is a stall, after which "auto" hands over.
    stalled = (state.idle_rounds > _MOST_IDLE_ROUNDS) | (gradients > settings.budget)
    stalled |= ~xp.isfinite(slope)
    stalled |= rounds > state.halved_at + _MOST_FRUITLESS_ROUNDS
    is_last = stalled | (gradients >= settings.max_gradients)

    # R's span gives a cheap estimate of λ_min(S). A review also searches outside that span, and
    # then adapts the rank. One comes before any update of the multipliers or proof of a bound.
    affordable = certificate.affordable_step(task, point)
    lowest = _lowest_in_span(model, point, R)
    update_threshold = multipliers.update_threshold(model, point, penalty, state.last_update)
    is_nearly_stationary = slope < xp.maximum(state.review_slope, update_threshold)
    reviews = is_nearly_stationary | (-lowest < affordable / 2) | is_last
    state, lowest = rarely(reviews, lambda: _search_lowest(model, state, point), (state, lowest))
    state = _certify(task, state, point, lowest, affordable, is_last)
    state = rarely(reviews, lambda: _adapt_rank(model, state, point, slope, affordable), state)

    if model.penalised:
        is_minimised = xp.maximum(slope, -lowest / _CURVATURE_ALLOWANCE) < update_threshold
        # Once a step is affordable, X is feasible enough, and all that is left is to minimise.
        is_due = is_minimised & (affordable < 0)
        penalty, update = multipliers.updated(model, point, penalty, state.last_update, gradients)
        updated_state = state._replace(
            penalty=penalty,
            last_update=update,
            radius=xp.maximum(state.radius, xp.minimum(update_threshold, _RESTART_RADIUS)),
            # An update from a violation above rounding is progress, even if R did not move.
            idle_rounds=state.idle_rounds * (update.violation < xp.eps(radius) ** 0.5),
        )
        state = select(is_due, updated_state, state)

    errors = xp.stack([xp.maximum(slope, -lowest), state.last_update.violation])
    is_halved = errors < state.halved_errors / 2
    # The first conclusion stands, so a stall does not undo a status that `_certify` has set.
    return state._replace(
        progress=state.progress.conclude(stalled, Status.STALLED),
        halved_errors=xp.where(is_halved, errors, state.halved_errors),
        halved_at=xp.where(is_halved.any(), rounds, state.halved_at),
    )


def close(task: Task, state: LowRankState) -> LowRankState:
    """Prove the best bound that R gives, in a solve that the clock or the keyboard has ended."""
    point = evaluate(task.low_rank, state.R, state.penalty)
    state, lowest = _search_lowest(task.low_rank, state, point)
    affordable = certificate.affordable_step(task, point)
    return _certify(task, state, point, lowest, affordable, is_last=np.True_)


def _lowest_in_span(model: LowRankModel, point: FactorPoint, columns: Matrix) -> Scalar:
    """Estimate λ_min(S) on the span of these columns, capped at 0."""
    slack_times = functools.partial(point.slack_times, model)
    return xp.minimum(rank.lowest_within(slack_times, columns), 0)


def _search_lowest(
    model: LowRankModel, state: LowRankState, point: FactorPoint
) -> tuple[LowRankState, Scalar]:
    """Return the state with better probes, and the estimate of λ_min(S) that they and R give."""
    R = point.R
    # Probes that have joined R, or have settled on other eigenvectors, need something new. The sine
    # of a large angle is noise that differs in each round, and it changes a probe by about 1%.
    noise = xp.sin(1e3 * model.random_factor[:, : rank.PROBES].real * (state.progress.rounds + 1))
    probes = rank.refine_probes(
        slack_times=functools.partial(point.slack_times, model),
        R=R,
        probes=state.probes + noise / (100 * len(R) ** 0.5),
        weights=model.row_weights(state.penalty.sigma),
        steps=_SEARCH_STEPS * state.distrust,
    )
    return state._replace(probes=probes), _lowest_in_span(model, point, xp.concatenate([R, probes]))


def _certify(
    task: Task,
    state: LowRankState,
    point: FactorPoint,
    lowest: Scalar,
    affordable: Scalar,
    is_last: Flag,
) -> LowRankState:
    """Record the point with the best proven bound, and conclude if that or a ray ends the solve.

    A factorisation is costly, so one is tried in only three cases: y looks like a ray; an
    affordable step should make S definite; or this is the last chance of a good bound.
    """
    model, radial = task.low_rank, task.low_rank.radial
    distrust = state.distrust.astype(lowest.dtype)

    # Where no X is feasible, y runs off along a ray, beside which the cost is small. As
    # 𝒜ᵀy = S − C, a step well above ‖C‖ − λ_min(S) should make 𝒜ᵀy definite. A ray must not be
    # negative where y has a floor, whatever that floor is. The 1 is the size of a typical row of C,
    # and keeps the step positive if C is 0. The last round spends its attempts on the bound alone.
    ray = xp.where(model.floor > -np.inf, xp.maximum(point.y, 0), point.y)
    ray_step = 2 * distrust * (model.cost_radius - lowest + 1)
    is_ray = certificate.raises_the_bound(task, ray + ray_step * radial.y) & ~is_last

    # If `is_near`, the first step has a wide margin over the estimate, but stays affordable.
    # Otherwise it is just above the estimate. Only the last round goes on to longer steps after a
    # failure. The factors are only margins, which trade a failed factorisation against a looser
    # bound.
    is_near = -lowest * distrust < affordable / 2
    near_step = xp.minimum(xp.maximum(-4 * lowest, affordable / 4) * distrust, 0.9 * affordable)
    far_step = xp.maximum(-1.5 * lowest, xp.eps(lowest) ** _LEAST_STEP_POWER)
    bound_step = xp.where(is_near, near_step, far_step)

    attempts = xp.where(is_last, _LAST_ATTEMPTS, 1 * (is_near | is_ray))
    start, first_step = select(is_ray, (ray, ray_step), (point.y, bound_step))
    y, is_proven = certificate.prove_definite(task, start, first_step, attempts, is_ray)

    improves_bound = is_proven & ~is_ray & (model.b @ y < model.b @ state.proven_y)
    proven_y = xp.where(improves_bound, y, state.proven_y)
    progress, factor = certificate.record_point(task, state.progress, state.factor, point, proven_y)
    # Meeting tol is enough only in the last round. Before that, the solve goes on to the aim.
    is_optimal = progress.certified & (is_last | (is_proven & is_near))
    progress = progress._replace(certified=is_optimal).conclude(is_optimal, Status.OPTIMAL)
    progress = rarely(
        is_proven & is_ray, lambda: certificate.conclude_from_ray(task, progress, y), progress
    )
    has_failed = (attempts > 0) & ~is_proven
    distrust = xp.where(has_failed, xp.minimum(2 * state.distrust, _MOST_DISTRUST), state.distrust)
    return state._replace(progress=progress, factor=factor, proven_y=proven_y, distrust=distrust)


def _adapt_rank(
    model: LowRankModel, state: LowRankState, point: FactorPoint, slope: Scalar, affordable: Scalar
) -> LowRankState:
    """Add and drop columns of R, and set the slope at which that is next considered.

    If R has grown, that slope is above the present one, so the next review comes soon. Otherwise
    the slope must fall by `_NOISE_MULTIPLE` first.
    """
    slack_times = functools.partial(point.slack_times, model)
    # An eigenvalue earns no column if it may be noise, or if the radial step can easily absorb it.
    noise = xp.maximum(_NOISE_MULTIPLE * slope, affordable / 4)
    weights = model.row_weights(state.penalty.sigma)
    R, has_grown = rank.adapted(model, slack_times, point.R, state.probes, weights, noise)
    return state._replace(
        R=R,
        radius=xp.where(has_grown, xp.maximum(state.radius, _RESTART_RADIUS), state.radius),
        review_slope=xp.where(
            has_grown,
            xp.maximum(_NOISE_MULTIPLE * slope, state.review_slope),
            slope / _NOISE_MULTIPLE,
        ),
    )


STAGE = Stage(
    name="burer-monteiro",
    method="burer-monteiro",
    init=init,
    step=step,
    candidate_ray=None,  # `_certify` proves its rays itself
    in_numpy=True,
    close=close,
)
