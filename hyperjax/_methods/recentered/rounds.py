"""AGM, with e and the inner product chosen afresh in every round."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, select
from hyperjax._certify import optimum, rays
from hyperjax._methods.recentered import optax_inner, radial, standing, steering
from hyperjax._methods.recentered.centring import Centred, centre
from hyperjax._methods.recentered.certificate import Duals, decrement, dikin_duals
from hyperjax._methods.recentered.geometry import Geometry, relaxed_slack
from hyperjax._methods.recentered.start import start
from hyperjax._methods.recentered.survey import Survey, survey
from hyperjax._methods.stage import RUNNING, Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._prepare.task import Hints, Task
from hyperjax._projectors.base import CAREFUL

# The decrement above which a round only centres: from farther off, the search's direction is poor.
# Once centring has been found to claim too much, the bar is that of Dikin's certificate.
_OFF_CENTRE, _OFF_CENTRE_STRICTLY = 3.0, 0.9
# Evaluations of the barrier in one centring. Beyond them a fresh metric is the better buy.
_CENTRING_BUDGET = 30
# The decrement of the last centring. The derivatives assume the central path, and err by as much.
_POLISHED = 1e-5
# Centring only estimates that, so it is repeated, this often at most, while off by ten times.
_MOST_POLISHES = 4
# A dual residual that only an inaccurate solve explains.
_ROUGH_DUALS = 1e-4
# The ratio at which duals are worth sharpening into a proof of infeasibility.
_NEAR_PROOF = 1e-4
# The last move aims at this share of the gap allowed, and no move leaves more than this share.
_LANDING = 0.3


class State(NamedTuple):
    progress: Progress
    point: Array  # e, as (x, t)
    y: Array  # the latest multipliers, checked or not
    mu: Array  # the best x is near the point of the central path at which z = μ∇log p(s)
    seeking: Array  # whether the objective still matters
    steering: steering.Steering
    reach: radial.Reach
    origin: tuple[Array, steering.Steering]  # the first point and steering
    lead: rays.Lead
    decrement: Array
    polishes: Array  # the last rounds that only centred a certified point
    patience: standing.Patience


class _Position(NamedTuple):
    """Where e stands, in its own metric."""

    view: Survey
    cost: Array  # the objective in force
    delta: Array  # the distance to the centre of e's level set
    tau: Array  # the weight of the objective at which that centre is on the central path
    centred: Array
    gap: Array  # ν/τ, or NaN if e is too far off centre to tell
    allowed: Array  # the gap to aim at


def init(task: Task, hints: Hints, before: None) -> State:
    first = start(task, hints)
    progress = first.progress
    point, one = jnp.append(progress.x, progress.shift), jnp.ones((), progress.x.dtype)
    gamma = one * task.program.cone.degree**-0.5
    knobs = steering.initial(jnp.where(progress.shift > 0, first.penalty, 0), first.damping)
    return State(
        progress=progress,
        point=point,
        y=jnp.zeros_like(task.program.b),
        mu=one,
        seeking=first.seeking,
        steering=knobs,
        reach=radial.Reach(point, gamma, gamma, gamma, jnp.int32(0)),
        origin=(point, knobs),
        lead=first.lead,
        decrement=one,
        polishes=jnp.int32(0),
        patience=standing.Patience(jnp.int32(0), jnp.inf * one, jnp.int32(0)),
    )


def step(task: Task, state: State) -> State:
    """One round. Its certificate comes second, as it needs the factors at the last round's e."""
    state = _give_up_objective(state)
    at = _factor(task, state)
    duals, verdict = _certify(task, state, at)
    reach, moving = _search(task, state, at, verdict)
    centring = _move_and_centre(task, state, at, verdict, reach, moving)
    return _take_stock(task, state, at, duals, verdict, reach, moving, centring)


def _give_up_objective(state: State) -> State:
    """With a ray in hand, only a feasible point is missing. It is sought from the start again."""
    point, knobs = state.origin
    afresh = state._replace(point=point, steering=knobs, y=0 * state.y, seeking=jnp.array(False))
    return select(state.seeking & state.progress.has_ray, afresh, state)


def _factor(task: Task, state: State) -> _Position:
    """Take the inner product of the Hessian at e, and factor the projector in it."""
    program, knobs = task.program, state.steering
    cost = jnp.where(state.seeking & ~knobs.probing, program.c, 0)
    objective = jnp.append(cost + program.A.T @ state.y, knobs.penalty)
    view = survey(task, state.point, knobs.penalty > 0, objective, knobs.caution)
    barrier = view.barrier.minus(knobs.damping, view.trace)
    delta, tau = decrement(view.level, barrier), view.level.share(barrier.move)
    centred = delta < jnp.where(knobs.distrustful, _OFF_CENTRE_STRICTLY, _OFF_CENTRE)
    gap = jnp.where(centred & (tau > 0), program.cone.degree / tau, jnp.nan)
    allowed = optimum.gap_aimed(task, state.point[:-1])
    return _Position(view, cost, delta, tau, centred, gap, allowed)


def _certify(task: Task, state: State, at: _Position) -> tuple[Duals, standing.Verdict]:
    """Make duals from Dikin's ellipsoid at e, and judge them."""
    knobs = state.steering
    duals = dikin_duals(task, at.view, knobs.damping, state.y, at.cost)
    verdict = standing.judge(task, state.progress, state.point, duals)
    enough = ~verdict.done | (at.delta < 10 * _POLISHED) | (state.polishes >= _MOST_POLISHES)
    finished = jnp.where(state.polishes > 0, enough, verdict.done & (at.delta < _POLISHED))
    # Duals that lack only accuracy get a second, careful try: a further move would make it harder.
    rough = duals.in_cone & ~(verdict.dual_error <= _ROUGH_DUALS) & (at.gap < at.allowed)
    return duals, verdict._replace(
        progress=verdict.progress.conclude(finished, Status.OPTIMAL),
        retry=rough & (knobs.caution < CAREFUL),
    )


def _search(
    task: Task, state: State, at: _Position, verdict: standing.Verdict
) -> tuple[radial.Reach, Array]:
    """Minimise γ by AGM. Also whether there is a move to make."""
    settings, level, progress = task.settings, at.view.level, verdict.progress
    moving = (progress.status == RUNNING) & at.centred & ~verdict.done & ~verdict.retry
    moving &= level.slope_squared > 0
    budget = jnp.minimum(settings.inner_steps, settings.max_gradients - progress.gradients)
    search = radial.search if settings.inner is None else optax_inner.search
    reach = search(level, settings, state.reach, jnp.where(moving, budget, 0))
    return reach, moving & (reach.gamma < jnp.inf)


def _move_and_centre(
    task: Task,
    state: State,
    at: _Position,
    verdict: standing.Verdict,
    reach: radial.Reach,
    moving: Array,
) -> Centred:
    """Go most of the way to the radial projection, and centre on that level set."""
    knobs, running = state.steering, verdict.progress.status == RUNNING
    shrink = jnp.clip(jnp.nan_to_num(_LANDING * at.allowed / at.gap), knobs.shrink, _LANDING)
    return centre(
        at.view.level,
        knobs.damping * at.view.unit_trace,
        _move(at.view, reach, jnp.where(moving, shrink, 1)),
        # Near the boundary the inverse Hessian falls as the square of the distance to it.
        scale=jnp.where(moving, 2 * shrink**2, 1),
        target=jnp.where(verdict.done, _POLISHED, knobs.target),
        budget=jnp.where(running, _CENTRING_BUDGET, 0).astype(jnp.int32),
    )


def _move(view: Survey, reach: radial.Reach, shrink: Array) -> Array:
    """e, taken all but `shrink` of the way to the radial projection, and back onto A x = b."""
    geometry = view.level.geometry
    # γ is about ν^(−1/2) at a centred e. A far smaller one hints at a ray, and is not followed out.
    length = (1 - shrink) / jnp.maximum(reach.gamma, 1e-2 * geometry.program.cone.degree**-0.5)
    # The repair stays within the room that the move leaves.
    repair = view.repair * jnp.minimum(1, _LANDING * shrink / view.repair_length)
    onwards = jnp.where(shrink < 1, length * reach.move, 0)
    return geometry.point + onwards + jnp.where(view.repair_length > 0, repair, 0)


def _drop_shift(geometry: Geometry, point: Array, wanted: Array) -> Array:
    """Set t to 0 by the shortest move, if twice that move stays inside the cone."""
    lift = jnp.where(geometry.relaxed, geometry.lift, jnp.zeros_like(point).at[-1].set(1))
    descent = point[-1] / lift[-1] * lift

    def has_room() -> Array:
        beyond = relaxed_slack(geometry.program, geometry.direction, point - 2 * descent)
        return geometry.frame.contains(beyond)

    possible = jax.lax.cond(wanted & (point[-1] > 0), has_room, lambda: False)
    return jnp.where(possible, (point - descent).at[-1].set(0), point)


def _take_stock(
    task: Task,
    state: State,
    at: _Position,
    duals: Duals,
    verdict: standing.Verdict,
    reach: radial.Reach,
    moving: Array,
    centring: Centred,
) -> State:
    """Keep the best point, report any lead, and steer the next round."""
    program, view, done = task.program, at.view, verdict.done
    failed = ~(centring.value > -jnp.inf) | ~jnp.isfinite(at.delta)
    new = jnp.where(failed, state.point, centring.point)
    if not task.settings.own_start:
        new = _drop_shift(view.level.geometry, new, ~done)
    slack = relaxed_slack(program, task.direction, new)
    progress = standing.adopt(task, verdict.progress, new)._replace(
        gradients=state.progress.gradients + reach.gradients,
        rounds=state.progress.rounds + 1,
        barrier_gradients=state.progress.barrier_gradients + centring.evaluations,
    )

    refuting = rays.infeasibility_ratio(program, duals.y, duals.z)
    endless, x, along = standing.best_ray(view.level.geometry, reach, new[:-1], slack)
    progress = progress.suspect(
        jnp.where(duals.in_cone & (state.point[-1] > 0), refuting, jnp.inf),
        jnp.where(state.seeking, endless, jnp.inf),
    )
    excess = progress.shift * task.direction
    feasible = optimum.primal_feasible(task, progress.x, excess, task.settings.tol)
    progress = progress.conclude(progress.has_ray & feasible, Status.UNBOUNDED)

    patience = state.patience.after(
        verdict.gap / at.allowed, at.gap / at.allowed, moving & ~failed, view.repair_length
    )
    suspect = (refuting <= _NEAR_PROOF) & (new[-1] > 0)
    seen = steering.Round(
        delta=at.delta,
        gap=at.gap,
        worth=task.direction @ duals.z,
        drift=view.repair_length,
        shift=state.point[-1],
        suspect=jnp.where(duals.in_cone | (new[-1] == 0), suspect, state.steering.probing),
        retry=verdict.retry,
        moved=moving,
        failed=failed,
        evaluations=centring.evaluations,
        point=new,
        trace=view.unit_trace @ slack,
    )
    return State(
        progress=progress.conclude(patience.spent(progress.rounds), Status.STALLED),
        point=new,
        y=jnp.where(jnp.isfinite(at.gap) & jnp.isfinite(duals.y).all(), duals.y, state.y),
        mu=jnp.where(verdict.taken, jnp.where(at.tau > 0, 1 / at.tau, 1), state.mu),
        seeking=state.seeking,
        steering=select(done, state.steering, steering.steer(task, state.steering, seen)),
        reach=select(moving & (reach.gamma > 0), reach, state.reach),
        origin=state.origin,
        lead=rays.Lead(duals.y, duals.z, duals.witness, x, along),
        decrement=at.delta,
        polishes=jnp.where(done, state.polishes + 1, 0),
        patience=patience,
    )


def lead(task: Task, state: State) -> rays.Lead:
    return state.lead


def anchor(task: Task, state: State) -> tuple[Array, Array]:
    progress = state.progress
    return task.program.slack(progress.x) + progress.shift * task.direction, state.mu


STAGES = (Stage("recentered", init, step, lead, anchor=anchor),)
