"""AGM, with e and the inner product chosen afresh in every round."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._certify import optimum, rays
from hyperjax._methods.patience import Patience, fresh_patience
from hyperjax._methods.recentered import best, optax_inner, radial
from hyperjax._methods.recentered.centring import Centred, centre
from hyperjax._methods.recentered.certificate import Duals, dikin_duals
from hyperjax._methods.recentered.level import Centre, factor_at
from hyperjax._methods.stage import RUNNING, Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Hints, Task
from hyperjax._projectors.base import AFTER_FAILURE, CAREFUL

# The decrement above which a round only centres: from farther off, the search's direction is poor.
_OFF_CENTRE = 3.0
# A move leaves this share of the way to the boundary, and centring aims at this decrement.
SHARE = 0.1
# Evaluations of the barrier in one centring, beyond which a fresh metric is the better buy; and the
# rounds in a row that a sound solve may spend on centring alone.
CENTRING_BUDGET = 30
# The last centrings aim at this decrement, since x and its derivatives err by as much. Rounding
# shows first as a drift from A x = b of this length.
_FINE, _MOST_POLISHES = 1e-5, 4
# The last move aims at this share of the gap allowed, and no move leaves more than this share.
_LANDING = 0.3


class RoundState(NamedTuple):
    progress: Progress  # its e is the round's
    y: Array  # the latest multipliers, checked or not
    mu: Array  # the best x is near the point of the central path at which z = μ∇log p(s)
    damping: Array  # the barrier's term −damping·trace(s), a soft bound on the size of s
    regularisation_scale: Array
    reach: radial.Reach
    ray: tuple[Array, Array]  # a candidate, and its slack
    polishes: Array  # the last rounds that only centred a certified point
    patience: Patience


class _Position(NamedTuple):
    """Where e stands, in its own metric."""

    centre: Centre
    delta: Array  # the distance to the centre of e's level set
    tau: Array  # the weight of the objective at which that centre is on the central path
    centred: Array
    gap: Array  # ν/τ over the gap to aim at, or NaN if e is too far off centre to tell


def first_damping(task: Task, e: Array) -> Array:
    cone = task.program.cone
    mean = cone.trace() @ task.program.slack(e) / cone.degree
    return SHARE**2 / xp.maximum(mean, 1)


def init(task: Task, hints: Hints, before: Progress) -> RoundState:
    program, e, one = task.program, before.e, xp.full((), 1, before.e)
    gamma, zero = one * program.cone.degree**-0.5, np.int32(0)
    return RoundState(
        before, xp.zeros_like(program.b), one, first_damping(task, e), one,
        radial.Reach(e, gamma, gamma, gamma, zero), (e, task.direction), zero,
        fresh_patience(one),
    )  # fmt: skip


def step(task: Task, state: RoundState) -> RoundState:
    """One round. Its certificate comes second, as it needs the factors at the last round's e."""
    at = _factor(task, state)
    duals, verdict = _certify(task, state, at)
    reach, moving = _search(task, state, at, verdict)
    shrink = jnp.clip(jnp.nan_to_num(_LANDING / at.gap), SHARE, _LANDING)
    moved = _move(at.centre, reach, jnp.where(moving, shrink, 1))
    centred = centre(
        at.centre.level,
        state.damping * at.centre.unit_trace,
        moved,
        # Near the boundary the inverse Hessian falls as the square of the distance to it.
        scale=jnp.where(moving, 2 * shrink**2, 1),
        target=jnp.where(verdict.done, _FINE, SHARE),
        budget=jnp.where(verdict.progress.status == RUNNING, CENTRING_BUDGET, 0),
    )
    return _next(task, state, at, duals, verdict, reach, moving, centred)


def _factor(task: Task, state: RoundState) -> _Position:
    """Take the inner product of the Hessian at e, and factor the projector in it."""
    program, e = task.program, state.progress.e
    at = factor_at(task, e, program.c + program.A.T @ state.y, state.regularisation_scale)
    barrier = at.barrier.minus(state.damping, at.trace)
    delta, tau = at.level.decrement(barrier), at.level.share(barrier.move)
    centred = delta < _OFF_CENTRE
    gap = jnp.where(centred & (tau > 0), program.cone.degree / tau, jnp.nan)
    return _Position(at, delta, tau, centred, gap / optimum.gap_aimed(task, e))


def _certify(task: Task, state: RoundState, at: _Position) -> tuple[Duals, best.RoundVerdict]:
    """Make duals from Dikin's ellipsoid at e, and judge them. A constant objective has z = 0."""
    e, duals = state.progress.e, dikin_duals(task, at.centre, state.damping, state.y)
    y, none = state.y - at.centre.level.objective.multipliers, jnp.zeros_like(duals.z)
    constant = optimum.dual_error(task, e, y, none) <= jnp.finfo(e.dtype).eps ** 0.8
    duals = select(constant, Duals(y, none, constant), duals)
    verdict = best.judge(task, state.progress, e, duals)
    enough = ~verdict.done | (SHARE * at.delta < _FINE) | (state.polishes >= _MOST_POLISHES)
    finished = jnp.where(state.polishes > 0, enough, verdict.done & (constant | (at.delta < _FINE)))
    # Duals that lack only accuracy get a second, careful try: a further move would make it harder.
    return duals, verdict._replace(
        progress=verdict.progress.conclude(finished, Status.OPTIMAL),
        rough=verdict.rough & (at.gap < 1) & (state.regularisation_scale < CAREFUL),
    )


def _search(
    task: Task, state: RoundState, at: _Position, verdict: best.RoundVerdict
) -> tuple[radial.Reach, Array]:
    """Minimise γ by AGM. Also whether there is a move to make."""
    settings, level, progress = task.settings, at.centre.level, verdict.progress
    moving = (progress.status == RUNNING) & at.centred & ~verdict.done & ~verdict.rough
    moving &= level.slope_squared > 0
    budget = jnp.minimum(settings.inner_steps, settings.max_gradients - progress.gradients)
    search = radial.search if settings.inner is None else optax_inner.search
    reach = search(level, settings, state.reach, jnp.where(moving, budget, 0))
    return reach, moving & (reach.gamma < jnp.inf)


def _move(at: Centre, reach: radial.Reach, shrink: Array) -> Array:
    """e, taken all but `shrink` of the way to the radial projection, and back onto A x = b."""
    # γ is about ν^(−1/2) at a centred e. A far smaller one hints at a ray, and is not followed out.
    length = (1 - shrink) / jnp.maximum(reach.gamma, SHARE**2 * at.level.program.cone.degree**-0.5)
    return repaired(at, shrink) + jnp.where(shrink < 1, length * reach.move, 0)


def repaired(at: Centre, shrink: Array) -> Array:
    """e, moved towards A x = b within the room that is left by a move of all but `shrink`."""
    repair = at.repair * xp.minimum(1, _LANDING * shrink / at.drift)
    return at.level.e + xp.where(at.drift > 0, repair, 0)


def _has_strayed(task: Task, before: Array, after: Array) -> Array:
    """Whether an inaccurate projection has led away from A x = b.

    Near the boundary there is too little room to repair that, so the round is better taken again.
    """
    A, b = task.program.A, task.program.b
    tolerance = optimum.residual_tolerance(task.settings.tol)
    sizes = optimum.row_sizes(task.program, task.units, before, tolerance)[0]
    return xp.some(abs(A @ after - b) > abs(A @ before - b) + tolerance * sizes)


def _next(
    task: Task,
    state: RoundState,
    at: _Position,
    duals: Duals,
    verdict: best.RoundVerdict,
    reach: radial.Reach,
    moving: Array,
    centred: Centred,
) -> RoundState:
    """Keep the best point, report any candidate ray, and loosen the soft bound if it binds."""
    program, level, old = task.program, at.centre.level, state.progress
    failed = ~(centred.value > -jnp.inf) | ~jnp.isfinite(at.delta)
    again = _has_strayed(task, old.e, centred.point) & (state.regularisation_scale < CAREFUL)
    e = jnp.where(failed | again, old.e, centred.point)
    progress = best.adopt(task, verdict.progress, e)._replace(
        gradients=old.gradients + reach.gradients,
        rounds=old.rounds + 1,
        barrier_gradients=old.barrier_gradients + centred.evaluations,
    )
    # A move that never leaves the cone is a ray, and so in the limit is a point that runs off.
    along = level.slack_step(reach.move) + jnp.maximum(reach.gamma, 0) * level.frame.point
    moves, slacks = jnp.stack([reach.move, e]), jnp.stack([along, program.slack(e)])
    ratios = jax.vmap(rays.unboundedness_ratio, (None, 0, 0))(program, moves, slacks)
    ratios = jnp.nan_to_num(ratios, nan=jnp.inf, posinf=jnp.inf)
    progress, nearer = progress.suspect(jnp.inf, jnp.min(ratios)), jnp.argmin(ratios)

    load = state.damping * (at.centre.unit_trace @ slacks[1]) / program.cone.degree
    damping = state.damping * jnp.where(moving & (load > 1), SHARE / load, 1)
    careful = CAREFUL * ((at.centre.drift > _FINE) | verdict.rough | again)
    estimate = jnp.where(at.centre.drift < 1, jnp.maximum(at.gap, SHARE), jnp.inf)
    patience = state.patience.after(verdict.gap, estimate, damping, jnp.min(ratios))
    return RoundState(
        progress=progress.conclude(patience.is_spent(CENTRING_BUDGET), Status.STALLED),
        y=jnp.where(jnp.isfinite(at.gap) & jnp.isfinite(duals.y).all(), duals.y, state.y),
        mu=jnp.where(verdict.taken, jnp.where(at.tau > 0, 1 / at.tau, 1), state.mu),
        damping=damping,
        regularisation_scale=jnp.maximum(
            state.regularisation_scale * jnp.where(failed, AFTER_FAILURE, 1), careful
        ),
        reach=select(moving & (reach.gamma > 0), reach, state.reach),
        ray=(moves[nearer], slacks[nearer]),
        polishes=jnp.where(verdict.done, state.polishes + 1, 0),
        patience=patience,
    )


def candidate_ray(task: Task, state: RoundState) -> rays.CandidateRay:
    return rays.CandidateRay(None, None, None, *state.ray)


def anchor(task: Task, state: RoundState) -> tuple[Array, Array]:
    return task.program.slack(state.progress.x), state.mu


STAGE = Stage("recentered", "recentered", init, step, candidate_ray, anchor=anchor)
