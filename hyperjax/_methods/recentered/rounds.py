"""The re-centred method: Renegar's radial search, with a new e and inner product in every round.

e is strictly feasible throughout. Its *level set* holds the feasible points with e's objective,
and the centre of that maximises the barrier log p(s). A round has five steps:

1. *Factor* the projection on A x = b, in the inner product of the barrier's Hessian at e.
2. *Certify*: make duals from Dikin's ellipsoid at e.
3. *Search* for the move that lowers the objective most before it leaves the cone.
4. *Move* e most of the way to the boundary along it.
5. *Centre* e on its new level set.

Once the gap is the one aimed at, a few *polishing* rounds only centre, and then the solve ends.

    ν  the cone's degree
    δ  Newton's decrement: the distance from e to its level set's centre, in the Hessian's norm
    τ  the objective's weight at which that centre is on the central path. The gap is about ν/τ
    γ  −λ_min of a move, so that e + move/γ is on the boundary

An unbounded level set has no centre, so the barrier has the *damping* term −damping·trace(s).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Matrix, Scalar, Vector
from hyperjax._certify import optimum, rays
from hyperjax._methods.patience import Patience, fresh_patience
from hyperjax._methods.recentered import best, optax_inner, radial
from hyperjax._methods.recentered.centring import Centred, centre
from hyperjax._methods.recentered.certificate import Duals, dikin_duals
from hyperjax._methods.recentered.level import Centre, LevelSet, factor_at
from hyperjax._methods.stage import RUNNING, Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._platform.loops import select
from hyperjax._prepare.task import Hints, Task
from hyperjax._projectors.base import AFTER_FAILURE, CAREFUL

# Above this δ a round only centres. From farther off, the search's direction is poor.
_OFF_CENTRE = 3.0

# A move leaves this share of the way to the boundary. Less would gain more in a round, but would
# leave more for the centring to do.
_USUAL_SHARE_LEFT = 0.1
# A move leaves more where that is enough to end at this share of the gap aimed at.
_FINAL_GAP_SHARE = 0.3
# But it never leaves more than this share of the way.
_MOST_SHARE_LEFT = 0.3
# The squares of a unit move's ν eigenvalues sum to 1, so a typical γ is ν^(−1/2). One below this
# share of that hints at a ray, and the move is not followed any farther out.
_LEAST_GAMMA_SHARE = 0.1**2
# The repair of A x = b may use this share of the room that a move has left to the boundary.
_REPAIR_SHARE = 0.3

# A centring aims at this δ.
CENTRING_TARGET = 0.1
# It may evaluate the barrier this often. Beyond that, new factors gain more for their cost.
CENTRING_BUDGET = 30
# Polishing aims at this δ, since x and its derivatives err by as much.
_POLISHED_DECREMENT = 1e-5
# The solve ends after this many rounds of polishing, even if δ is still larger.
_MOST_POLISHES = 4

# The damping in effect adds damping·trace(s)/τ to the objective. Its *load*, damping·trace(s)/ν, is
# that term over the gap ν/τ, so above 1 it holds the solve back. The load starts at no more than
# this, so that it seldom matters.
_FIRST_LOAD = 0.1**2
# A load above 1 is lowered to this.
_RELIEVED_LOAD = 0.1

# Rounding shows first as a drift from A x = b. Above this length, the projector must be careful.
_WORRYING_DRIFT = 1e-5
# A sound solve may spend this many rounds in a row on centring alone. After them it has stalled.
_MOST_IDLE_ROUNDS = 30
# An estimated gap below this share of the aim counts as no further progress.
_LEAST_COUNTED_GAP = 0.1
# The objective is constant if c + Aᵀy is below this power of the precision.
CONSTANT_OBJECTIVE_POWER = 0.8


class RoundState(NamedTuple):
    progress: Progress  # its e is the one that the next round starts from
    y: Vector  # the latest multipliers, checked or not
    # 1/τ of the last round whose e or duals `best.judge` took, for the anchor. It belongs to the
    # best x once that is certified. Until then `best.adopt` may move x on without it.
    mu: Scalar
    damping: Scalar
    regularisation_scale: Scalar  # the projector's. It never falls
    last_search: radial.BestMove  # the last that gave a move. The next takes its guesses from it
    ray: tuple[Vector, Vector]  # a candidate ray of unboundedness, and its slack
    polishes: Scalar  # the rounds in a row that began with the aim reached
    patience: Patience


class _Position(NamedTuple):
    """Where e stands, in its own inner product."""

    centre: Centre  # the factors at e
    delta: Scalar
    tau: Scalar
    is_centred: Flag  # whether δ is small enough for a search
    estimated_gap: Scalar  # ν/τ as a multiple of the aim, or NaN if e is too far off centre to tell


def first_damping(task: Task, e: Vector) -> Scalar:
    cone = task.program.cone
    mean_eigenvalue = cone.trace() @ task.program.slack(e) / cone.degree
    return _FIRST_LOAD / xp.maximum(mean_eigenvalue, 1)


def init(task: Task, hints: Hints, before: Progress) -> RoundState:
    program, e = task.program, before.e
    one = xp.full((), 1, e)
    gamma = one * program.cone.degree**-0.5  # typical of a move of length 1
    # e only gives its shape to the move and to the ray. Any positive `lipschitz` is valid, since
    # AGM halves or doubles its L at each trial.
    guess = radial.BestMove(
        move=e, gamma=gamma, first_gamma=gamma, lipschitz=gamma, gradients=np.int32(0)
    )
    return RoundState(
        progress=before,
        y=xp.zeros_like(program.b),
        mu=one,
        damping=first_damping(task, e),
        regularisation_scale=one,
        last_search=guess,
        ray=(e, task.direction),
        polishes=np.int32(0),
        patience=fresh_patience(one),
    )


def step(task: Task, state: RoundState) -> RoundState:
    """Run one round. It certifies the e that the last round left, as that needs the new factors.

    A round that should skip its search or its centring gives that loop a budget of 0.
    """
    position = _factor(task, state)
    duals, verdict = _certify(task, state, position)
    best_move, is_moving = _search(task, state, position, verdict)

    # The gap falls about in proportion to the share of the way that the move leaves.
    share_left = jnp.nan_to_num(_FINAL_GAP_SHARE / position.estimated_gap)
    share_left = jnp.clip(share_left, _USUAL_SHARE_LEFT, _MOST_SHARE_LEFT)
    moved = _move(position.centre, best_move, jnp.where(is_moving, share_left, 1))
    centred = centre(
        position.centre.level,
        damping=state.damping * position.centre.trace_gradient,
        start=moved,
        # Near the boundary the inverse Hessian falls as the square of the distance to it. This is
        # only a first guess, with a heuristic factor of 2: L-BFGS's first pair replaces it.
        scale=jnp.where(is_moving, 2 * share_left**2, 1),
        target=jnp.where(verdict.aim_reached, _POLISHED_DECREMENT, CENTRING_TARGET),
        budget=jnp.where(verdict.progress.status == RUNNING, CENTRING_BUDGET, 0),
    )
    return _next_state(task, state, position, duals, verdict, best_move, is_moving, centred)


def _factor(task: Task, state: RoundState) -> _Position:
    """Factor the projector in the Hessian's inner product at e, and measure how central e is."""
    program, e = task.program, state.progress.e
    # On A x = b this is the same objective as c, without most of its part along A's rows.
    objective = program.c + program.A.T @ state.y
    at = factor_at(task, e, objective, state.regularisation_scale)
    barrier = at.barrier.minus(state.damping, at.trace)
    delta = at.level.decrement(barrier)
    tau = at.level.objective_share(barrier.move)
    is_centred = delta < _OFF_CENTRE
    gap = jnp.where(is_centred & (tau > 0), program.cone.degree / tau, jnp.nan)
    return _Position(
        centre=at,
        delta=delta,
        tau=tau,
        is_centred=is_centred,
        estimated_gap=gap / optimum.gap_aimed(task, e),
    )


def _certify(task: Task, state: RoundState, position: _Position) -> tuple[Duals, best.RoundVerdict]:
    """Make duals at e and judge them. End the solve if the aim is reached and e is polished."""
    e, delta = state.progress.e, position.delta
    duals = dikin_duals(task, position.centre, state.damping, state.y)
    # If the objective is constant on A x = b, its projection's multipliers prove it with z = 0.
    y = state.y - position.centre.level.objective.multipliers
    z = jnp.zeros_like(duals.z)
    dual_error = optimum.dual_error(task, e, y, z)
    is_constant = dual_error <= jnp.finfo(e.dtype).eps ** CONSTANT_OBJECTIVE_POWER
    duals = select(is_constant, Duals(y, z, in_cone=is_constant), duals)
    verdict = best.judge(task, state.progress, e, duals)

    # When the aim is first reached, the solve ends only if e needs no polish. After a polish, it
    # ends within ten times that δ, when the polishes run out, or if the last one lost the aim.
    # OPTIMAL is sound even then, since `best.judge` replaces a certified point only by another.
    needs_no_polish = verdict.aim_reached & (is_constant | (delta < _POLISHED_DECREMENT))
    ends_polishing = (
        ~verdict.aim_reached
        | (0.1 * delta < _POLISHED_DECREMENT)
        | (state.polishes >= _MOST_POLISHES)
    )
    is_finished = jnp.where(state.polishes > 0, ends_polishing, needs_no_polish)

    # Duals that would meet the aim, and lack only accuracy, get a second try with careful factors.
    # A further move would make that harder. The flag is kept only for this case.
    deserves_retry = verdict.duals_inaccurate & (position.estimated_gap < 1)
    return duals, verdict._replace(
        progress=verdict.progress.conclude(is_finished, Status.OPTIMAL),
        duals_inaccurate=deserves_retry & (state.regularisation_scale < CAREFUL),
    )


def _search(
    task: Task, state: RoundState, position: _Position, verdict: best.RoundVerdict
) -> tuple[radial.BestMove, Flag]:
    """Return the move with the least γ that the search finds, and whether e should follow it."""
    settings, level, progress = task.settings, position.centre.level, verdict.progress
    wants_move = (progress.status == RUNNING) & position.is_centred
    wants_move = wants_move & ~verdict.aim_reached & ~verdict.duals_inaccurate
    wants_move &= level.slope_squared > 0
    budget = jnp.minimum(settings.inner_steps, settings.max_gradients - progress.gradients)
    search = radial.search if settings.inner is None else optax_inner.search
    best_move = search(level, settings, state.last_search, jnp.where(wants_move, budget, 0))
    return best_move, wants_move & (best_move.gamma < jnp.inf)


def _move(at: Centre, best_move: radial.BestMove, share_left: Scalar) -> Vector:
    """Return e, taken all but `share_left` of the way to the boundary, and towards A x = b."""
    least_gamma = _LEAST_GAMMA_SHARE * at.level.program.cone.degree**-0.5
    length = (1 - share_left) / jnp.maximum(best_move.gamma, least_gamma)
    return repaired(at, share_left) + jnp.where(share_left < 1, length * best_move.move, 0)


def repaired(at: Centre, share_left: Scalar) -> Vector:
    """Return e, moved as far towards A x = b as is safe beside a move that leaves `share_left`."""
    repair = at.repair * xp.minimum(1, _REPAIR_SHARE * share_left / at.drift)
    return at.level.e + xp.where(at.drift > 0, repair, 0)


def _has_strayed(task: Task, before: Vector, after: Vector) -> Flag:
    """Whether an inaccurate projection has led away from A x = b.

    Near the boundary there is too little room to repair that, so the round is better taken again.
    """
    A, b = task.program.A, task.program.b
    tolerance = optimum.residual_tolerance(task.settings.tol)
    equality_sizes, _ = optimum.row_sizes(task.program, task.units, before, tolerance)
    return xp.some(abs(A @ after - b) > abs(A @ before - b) + tolerance * equality_sizes)


def _next_state(
    task: Task,
    state: RoundState,
    position: _Position,
    duals: Duals,
    verdict: best.RoundVerdict,
    best_move: radial.BestMove,
    is_moving: Flag,
    centred: Centred,
) -> RoundState:
    """Accept or reject the centred point, and update all that the next round reads."""
    program, at, old = task.program, position.centre, state.progress

    # e stays if the round failed. It also stays if the round strayed, and careful factors may help.
    failed = ~(centred.value > -jnp.inf) | ~jnp.isfinite(position.delta)
    repeats = _has_strayed(task, old.e, centred.point) & (state.regularisation_scale < CAREFUL)
    e = jnp.where(failed | repeats, old.e, centred.point)
    progress = best.adopt(task, verdict.progress, e)._replace(
        gradients=old.gradients + best_move.gradients,
        rounds=old.rounds + 1,
        barrier_gradients=old.barrier_gradients + centred.evaluations,
    )
    needs_care = (at.drift > _WORRYING_DRIFT) | verdict.duals_inaccurate | repeats
    regularisation_scale = jnp.maximum(
        state.regularisation_scale * jnp.where(failed, AFTER_FAILURE, 1), CAREFUL * needs_care
    )

    # Offer the driver the better of two candidate rays of unboundedness. The ∞ is the ratio for
    # infeasibility, which a feasible e rules out.
    directions, slacks, ray_ratios = _candidate_rays(task, at.level, best_move, e)
    progress = progress.suspect(jnp.inf, jnp.min(ray_ratios))
    better_ray = jnp.argmin(ray_ratios)

    # Lower the damping if it holds the solve back.
    slack_of_e = slacks[1]
    load = state.damping * (at.trace_gradient @ slack_of_e) / program.cone.degree
    damping = state.damping * jnp.where(is_moving & (load > 1), _RELIEVED_LOAD / load, 1)

    # A round makes progress if any of four figures falls clearly below its record. Far from
    # A x = b, ν/τ says nothing.
    estimated_gap = jnp.maximum(position.estimated_gap, _LEAST_COUNTED_GAP)
    estimated_gap = jnp.where(at.drift < 1, estimated_gap, jnp.inf)
    patience = state.patience.after(verdict.gap, estimated_gap, damping, jnp.min(ray_ratios))

    has_usable_y = jnp.isfinite(position.estimated_gap) & jnp.isfinite(duals.y).all()
    mu = jnp.where(position.tau > 0, 1 / position.tau, 1)
    return RoundState(
        progress=progress.conclude(patience.is_spent(_MOST_IDLE_ROUNDS), Status.STALLED),
        y=jnp.where(has_usable_y, duals.y, state.y),
        mu=jnp.where(verdict.taken, mu, state.mu),
        damping=damping,
        regularisation_scale=regularisation_scale,
        last_search=select(is_moving & (best_move.gamma > 0), best_move, state.last_search),
        ray=(directions[better_ray], slacks[better_ray]),
        polishes=jnp.where(verdict.aim_reached, state.polishes + 1, 0),
        patience=patience,
    )


def _candidate_rays(
    task: Task, level: LevelSet, best_move: radial.BestMove, e: Vector
) -> tuple[Matrix, Matrix, Vector]:
    """Return the move and the new e as two candidate rays, with their slacks and their ratios.

    A move that never leaves the cone is a ray, and so in the limit is a point that runs off. The
    smaller a ratio, the nearer its candidate is to proving that the objective is unbounded.
    """
    program = task.program
    # Adding γ times e's slack brings the move's slack into the cone.
    move_slack = level.slack_step(best_move.move)
    move_slack = move_slack + jnp.maximum(best_move.gamma, 0) * level.frame.point
    directions = jnp.stack([best_move.move, e])
    slacks = jnp.stack([move_slack, program.slack(e)])
    ratios = jax.vmap(rays.unboundedness_ratio, (None, 0, 0))(program, directions, slacks)
    return directions, slacks, jnp.nan_to_num(ratios, nan=jnp.inf, posinf=jnp.inf)


def candidate_ray(task: Task, state: RoundState) -> rays.CandidateRay:
    """Return the candidate ray of unboundedness. A feasible e rules out the other kind."""
    direction, slack = state.ray
    return rays.CandidateRay(None, None, None, direction, slack)


def anchor(task: Task, state: RoundState) -> tuple[Vector, Scalar]:
    """Return the slack and the μ at which the derivatives linearise the central path."""
    return task.program.slack(state.progress.x), state.mu


STAGE = Stage(
    name="recentered",
    method="recentered",
    init=init,
    step=step,
    candidate_ray=candidate_ray,
    anchor=anchor,
)
