"""A round: one trust-region step, the checks, and perhaps a new rank or new multipliers.

The *slope* is ‖S R‖/‖R‖. It is in the units of S's eigenvalues, as is a radial step.
"""

import functools
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._linalg.hermitian import inner
from hyperjax._methods.burer_monteiro import certificate, multipliers, rank
from hyperjax._methods.burer_monteiro.model import LowRankModel
from hyperjax._methods.burer_monteiro.trust_region import FactorPoint, Penalty, evaluate, improve
from hyperjax._methods.stage import Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._platform.loops import rarely, select
from hyperjax._prepare.task import Hints, Task

# The most products in one step are all those so far over this, within these limits.
_SHARE, _PRODUCTS = 8, (80, 400)
_SEARCH_STEPS = 8  # of LOBPCG, while no factorisation has failed
_MOST_DOUBT = 32
_LAST_TRIES = 30  # of radial steps, which then span all sizes
# A stall is so many rounds in which only rounding moved, or in which no error was halved.
_IDLE_ROUNDS, _FRUITLESS_ROUNDS = 8, 400
# The first radius, and the least one after the function has changed.
_RADIUS, _FRESH_RADIUS = 0.25, 0.01
# An eigenvalue is told from noise at this multiple of the slope. The rank is looked at each time
# that the slope has fallen by as much.
_CLEAR = 3


class LowRankState(NamedTuple):
    progress: Progress
    factor: Array  # the R that the point in `progress`, or its duals, come from
    R: Array
    radius: Array
    penalty: Penalty
    update: multipliers.Update
    probes: Array
    look: Array  # the slope at which the rank is next looked at
    doubt: Array  # in the estimates of λ_min. It doubles with each factorisation that fails
    proven: Array  # the best y whose S is known to be in the cone
    idle: Array  # the rounds in a row in which only rounding moved
    records: Array  # the dual error and the violation, as they were when last halved
    record_at: Array  # the round of the later


def init(task: Task, hints: Hints, before: Progress) -> LowRankState:
    model: LowRankModel = task.low_rank
    R, y = model.noise, xp.zeros_like(model.b)
    if hints.warm is not None:
        R, y = hints.warm[0], xp.where(model.held > 0, 0, hints.warm[1])
    R = model.manifold.nearest(model.manifold.nearest(rank.fitted(model, R)))
    one, zero = xp.full((), 1, y), np.int32(0)
    point = evaluate(model, R, penalty := Penalty(y, one))
    proven = certificate.dominant(task, point)
    progress, factor = certificate.recorded(task, before, R, point, proven)
    progress = progress._replace(certified=np.False_)
    progress = progress.conclude(~xp.isfinite(proven.sum()), Status.INVALID_DATA)
    return LowRankState(
        progress, factor, R, _RADIUS * one, penalty, multipliers.no_update(one),
        model.noise[::-1, : rank.PROBES], one / 30, zero + 1, proven, zero,
        xp.full(2, np.inf, one), zero,
    )  # fmt: skip


def step(task: Task, state: LowRankState) -> LowRankState:
    model, settings, old, penalty = task.low_rank, task.settings, state.progress, state.penalty
    most = xp.clip(old.gradients // _SHARE, *_PRODUCTS)
    most = xp.minimum(most, settings.max_gradients - old.gradients - 1)
    R, radius, count = improve(
        model, evaluate(model, state.R, penalty), penalty, state.radius, most
    )
    point, gradients = evaluate(model, R, penalty), old.gradients + count + 1
    slope = xp.sqrt(inner(point.gradient, point.gradient) / (len(R) * rank.row_square(R)))
    rounding = (slope < 30 * xp.eps(slope) * (1 + xp.largest(point.y))) | (radius < xp.eps(radius))
    progress = old._replace(gradients=gradients, rounds=old.rounds + 1)
    state = state._replace(progress=progress, R=R, radius=radius, idle=(state.idle + 1) * rounding)
    stalled = (state.idle > _IDLE_ROUNDS) | (gradients > settings.budget) | ~xp.isfinite(slope)
    stalled |= progress.rounds > state.record_at + _FRUITLESS_ROUNDS
    last = stalled | (gradients >= settings.max_gradients)

    room, lowest = certificate.room(task, point), _lowest(model, point, R)
    accuracy = multipliers.accuracy(model, point, penalty, state.update)
    looks = (slope < xp.maximum(state.look, accuracy)) | (-lowest < room / 2) | last
    state, lowest = rarely(looks, lambda: _search(model, state, point), (state, lowest))
    state = _certify(task, state, point, lowest, room, last)
    state = rarely(looks, lambda: _adapt(model, state, point, slope, room), state)
    if model.penalised:
        # With room, X is feasible enough, and all that is left is to minimise.
        due = (xp.maximum(slope, -lowest / 10) < accuracy) & (room < 0)
        penalty, update = multipliers.updated(model, point, penalty, state.update, gradients)
        radius = xp.maximum(state.radius, xp.minimum(accuracy, _FRESH_RADIUS))
        idle = state.idle * (update.violation < xp.eps(radius) ** 0.5)
        moved = state._replace(penalty=penalty, update=update, radius=radius, idle=idle)
        state = select(due, moved, state)
    errors = xp.stack([xp.maximum(slope, -lowest), state.update.violation])
    halved = errors < state.records / 2
    return state._replace(
        progress=state.progress.conclude(stalled, Status.STALLED),
        records=xp.where(halved, errors, state.records),
        record_at=xp.where(halved.any(), progress.rounds, state.record_at),
    )


def close(task: Task, state: LowRankState) -> LowRankState:
    """The best bound that R gives, for a solve that the clock or the keyboard has ended."""
    point = evaluate(task.low_rank, state.R, state.penalty)
    state, lowest = _search(task.low_rank, state, point)
    room = certificate.room(task, point)
    return _certify(task, state, point, lowest, room, np.True_)


def _lowest(model: LowRankModel, point: FactorPoint, columns: Array) -> Array:
    times = functools.partial(point.slack_times, model)
    return xp.minimum(rank.lowest_within(times, columns), 0)


def _search(
    model: LowRankModel, state: LowRankState, point: FactorPoint
) -> tuple[LowRankState, Array]:
    """Better probes, and the estimate of λ_min(S) that they give."""
    R, times = point.R, functools.partial(point.slack_times, model)
    # Probes that have joined R, or have settled on other eigenvectors, need something new.
    fresh = xp.sin(1e3 * model.noise[:, : rank.PROBES].real * (state.progress.rounds + 1))
    probes = state.probes + fresh / (100 * len(R) ** 0.5)
    weights = model.weights(state.penalty.sigma)
    probes = rank.search(times, R, probes, weights, _SEARCH_STEPS * state.doubt)
    return state._replace(probes=probes), _lowest(model, point, xp.concatenate([R, probes]))


def _certify(
    task: Task, state: LowRankState, point: FactorPoint, lowest: Array, room: Array, last: Array
) -> LowRankState:
    """Factor S if that should end the solve, or if it is the `last` chance of a good bound."""
    model, radial, doubt = task.low_rank, task.low_rank.radial, state.doubt.astype(lowest.dtype)
    # Where there is no X, y runs off along a ray, beside which the cost is small.
    ray = xp.where(model.floor > -np.inf, xp.maximum(point.y, 0), point.y)
    clear = 2 * doubt * (model.reach - lowest + 1)
    of_ray = certificate.gains(task, ray + clear * radial.y) & ~last
    near = -lowest * doubt < room / 2
    length = xp.minimum(xp.maximum(-4 * lowest, room / 4) * doubt, 0.9 * room)
    length = xp.where(near, length, xp.maximum(-1.5 * lowest, xp.eps(lowest) ** 0.85))
    tries = xp.where(last, _LAST_TRIES, 1 * (near | of_ray))
    start, length = select(of_ray, (ray, clear), (point.y, length))
    y, holds = certificate.prove(task, start, length, tries, of_ray)

    proven = xp.where(holds & ~of_ray & (model.b @ y < model.b @ state.proven), y, state.proven)
    progress, factor = certificate.recorded(task, state.progress, state.factor, point, proven)
    done = progress.certified & (last | (holds & near))
    progress = progress._replace(certified=done).conclude(done, Status.OPTIMAL)
    progress = rarely(holds & of_ray, lambda: certificate.refuted(task, progress, y), progress)
    doubt = xp.where((tries > 0) & ~holds, xp.minimum(2 * state.doubt, _MOST_DOUBT), state.doubt)
    return state._replace(progress=progress, factor=factor, proven=proven, doubt=doubt)


def _adapt(
    model: LowRankModel, state: LowRankState, point: FactorPoint, slope: Array, room: Array
) -> LowRankState:
    times, noise = functools.partial(point.slack_times, model), xp.maximum(_CLEAR * slope, room / 4)
    weights = model.weights(state.penalty.sigma)
    R, grown = rank.adapted(model, times, point.R, state.probes, weights, noise)
    return state._replace(
        R=R,
        radius=xp.where(grown, xp.maximum(state.radius, _FRESH_RADIUS), state.radius),
        look=xp.where(grown, xp.maximum(_CLEAR * slope, state.look), slope / _CLEAR),
    )


STAGE = Stage("burer-monteiro", "burer-monteiro", init, step, None, in_numpy=True, close=close)
