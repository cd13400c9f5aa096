"""A primal–dual predictor–corrector on the homogeneous embedding, for every cone."""

from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._arrays.xp import join
from hyperjax._certify import optimum, rays
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.oracles import Witness
from hyperjax._methods.primal_dual import goals, line_search, newton, phases, ranking, start
from hyperjax._methods.primal_dual.endgame import MOST_CENTRINGS, Endgame
from hyperjax._methods.primal_dual.goals import INTERIOR, NEARBY, OPTIMUM, POINT, Search
from hyperjax._methods.primal_dual.newton import Point, residuals
from hyperjax._methods.primal_dual.ranking import Best
from hyperjax._methods.primal_dual.recovery import Recovery, fresh_recovery
from hyperjax._methods.stage import RUNNING, Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._platform.loops import select, when
from hyperjax._prepare.program import Vectors
from hyperjax._prepare.sizes import far_ratio
from hyperjax._prepare.task import Hints, Task

# An iterate is checked once its complementarity is within this many times the gap allowed.
_WORTH_CHECKING = 100
# Rays are looked for once κ/τ is above this. z has vanished once its trace is below it.
_SMALL = 1e-3


class PrimalDualState(NamedTuple):
    progress: Progress
    point: Point
    residuals: Vectors
    best: Best
    endgame: Endgame
    recovery: Recovery
    search: Search | None

    @property
    def goal(self) -> Array:
        return (self.search or goals.ONLY_SEARCH).goal


def _afresh(task: Task, progress: Progress, point: Point, search: Search | None) -> PrimalDualState:
    infinite, no, yes = np.inf * point.v.tau, np.False_, np.True_
    aimed = goals.aimed_at(task, (search or goals.ONLY_SEARCH).goal)
    return PrimalDualState(
        progress=progress,
        point=point,
        residuals=residuals(aimed.program, point.v),
        best=Best(merit=infinite, feasible=progress.has_e),
        endgame=Endgame(infinite, done=no, centrings=np.int32(0), early=yes, with_dual=yes),
        recovery=fresh_recovery(infinite),
        search=search,
    )


def init(task: Task, hints: Hints, before: Progress) -> PrimalDualState:
    """From a given e, every iterate is feasible. One that was found is too near the boundary."""
    program, is_warm = task.program, hints.warm is not None and hints.e is None
    if program.cone.standard and hints.e is None:
        point, origin = start.cold(task, hints.large_start), None
    else:
        x = xp.zeros_like(program.c) if hints.e is None else before.e
        point = origin = start.central(
            task, x, task.direction if hints.e is None else program.slack(x)
        )
    if is_warm:
        point = start.warm(task, origin or start.cold(task, np.False_), *hints.warm)  # type: ignore[misc]
    state = _afresh(task, before, point, goals.first_search(task, origin, is_warm))
    return state._replace(progress=_unchecked(task, state))


def step(task: Task, state: PrimalDualState) -> PrimalDualState:
    """Choose a phase, move, check the new point, and look for a ray or a stall."""
    aimed, cone = goals.aimed_at(task, state.goal), task.program.cone
    hurried = _is_hurried(task, state.progress)
    measured = phases.Measurements(
        is_near=state.endgame.near,
        needs_a_point=(hurried & ~state.best.feasible) | (state.goal == NEARBY),
        was_short=np.False_ if cone.standard else state.recovery.recentre,
    )
    target = phases.target_of(phases.next_phase(measured), state.endgame, cone.standard)

    direction = newton.direction(
        aimed, state.point, state.residuals, target, state.recovery.regularisation_scale
    )
    moved, length = line_search.move(cone, state.point, direction)
    recovery, again, rejected = state.recovery.after(cone, state.point, direction, length)
    point, progress = select(rejected, state.point, moved), state.progress
    state = state._replace(
        progress=progress._replace(rounds=progress.rounds + 1, gradients=progress.gradients + 1),
        point=point,
        residuals=residuals(aimed.program, point.v),
        recovery=recovery,
    )

    centred = ~again & state.endgame.is_centred(task, length, direction.size)
    progress, held, endgame, merit = when(
        hurried | _is_worth_checking(task, state),
        lambda: _checked(task, state, xp.where(again, 1, length), hurried, centred),
        (_unchecked(task, state), state.best, state.endgame, np.inf * point.v.tau),
    )
    state = state._replace(progress=progress, best=held, endgame=endgame)
    return _watched(task, state, merit)


def resume(task: Task, state: PrimalDualState) -> PrimalDualState:
    """Start cold, if the goal has changed or a first start has failed."""
    if (search := state.search) is None:
        return state
    progress, has_stalled = state.progress, state.recovery.has_stalled
    if xp.never(progress.has_ray | has_stalled | task.settings.wants_e):
        return state
    goal = goals.next_goal(task, search.goal, progress, has_stalled)
    is_running = progress.status == RUNNING
    has_changed = (goal != search.goal) & (is_running | (progress.status == Status.STALLED))
    has_failed = has_stalled & search.may_retry & is_running

    def restarted() -> PrimalDualState:
        running = progress._replace(status=np.int32(RUNNING))
        point = goals.cold_start(task, search, goal)
        return _afresh(task, running, point, Search(goal, np.False_, search.origin))

    is_waiting = progress.suspected.any() | finished(state)
    return when(xp.computed_once((has_changed | has_failed) & ~is_waiting), restarted, state)


def _is_hurried(task: Task, progress: Progress) -> Array:
    """Whether a limit is near. The last steps then go to feasibility."""
    most = task.settings.max_gradients
    return task.settings.hurry | (
        most - progress.gradients <= xp.minimum(MOST_CENTRINGS, most // 2 + 1)
    )


def _is_worth_checking(task: Task, state: PrimalDualState) -> Array:
    """The certificate costs a good part of a step, so it waits until it may pass or be needed."""
    v, settings = state.point.v, task.settings
    if settings.known.has_e or settings.wants_e:
        return np.True_
    allowed = optimum.gap_allowed(task, v.x / v.tau, settings.tol)
    near = v.s @ v.z < _WORTH_CHECKING * allowed * v.tau**2
    return near | (state.best.merit < np.inf) | (state.goal != OPTIMUM)


def _unchecked(task: Task, state: PrimalDualState) -> Progress:
    """Until one has been checked, the latest iterate counts as the best."""
    v, progress = state.point.v, state.progress
    shift = optimum.shift_for(task, state.residuals.z) / v.tau
    return select(progress.has_e, progress, progress._replace(x=v.x / v.tau, shift=shift))


def _checked(
    task: Task, state: PrimalDualState, length: Array, hurried: Array, centred: Array
) -> tuple[Progress, Best, Endgame, Array]:
    """Take the iterate if it is the best, and end if the goal is reached. Also its merit."""
    v, settings, seeking = state.point.v, task.settings, state.goal == OPTIMUM
    new = ranking.check(task, state.point, state.endgame.done)
    errors = new.errors._replace(gap=select(seeking, new.errors.gap, np.inf * v.tau))
    new = new._replace(errors=errors, certified=new.certified & seeking)
    merit = select(
        seeking, errors.merit(task), errors.primal / optimum.residual_tolerance(settings.tol)
    )
    progress, held, taken = ranking.keep(task, state.progress, state.best, new, merit, hurried)

    # A huge x is the mark of a dual with no interior. Without its residual, x would run off.
    with_dual = ~(errors.dual <= optimum.residual_tolerance(settings.aim))
    with_dual |= xp.largest(new.x) < far_ratio(new.x) ** 2
    # Nor has it, or a general block, digits to spend on residuals that centring will remove.
    left = 0.0
    if task.program.cone.standard:
        left = xp.highest(*map(abs, state.residuals)) / v.tau * with_dual
    roughly = errors._replace(primal=left, dual=left).remaining(task)
    endgame = state.endgame.after(length, errors.remaining(task), roughly, with_dual)
    polished = (held.feasible & centred & taken) | endgame.gives_up(task)
    progress = progress.conclude(endgame.done & polished & progress.certified, Status.OPTIMAL)
    progress = progress.conclude((state.goal == POINT) & (merit <= 1), Status.UNBOUNDED)
    if settings.wants_e:  # with no objective, z vanishes just where there is an interior
        vanished = (state.goal == INTERIOR) & (task.direction @ v.z < _SMALL * v.tau)
        inside = new.feasible & (vanished | ((state.goal == NEARBY) & (length == 1)))
        progress = select(inside, progress._replace(x=new.x, shift=new.shift, e=new.x), progress)
    return progress, held, endgame, merit


def _ray_ratios(task: Task, state: PrimalDualState) -> Array:
    """How far the iterate is from proving infeasibility, and from proving unboundedness."""
    program, v, possible = task.program, state.point.v, task.settings.known.rays
    refuting = endless = np.inf * v.tau
    if possible.infeasible:
        refuting = rays.infeasibility_ratio(program, v.y, v.z * task.units.live_rows)
    if possible.unbounded:
        endless = select(
            state.goal == OPTIMUM, rays.unboundedness_ratio(program, v.x, v.s), endless
        )
    return xp.stack([refuting, endless])


def _watched(task: Task, state: PrimalDualState, merit: Array) -> PrimalDualState:
    """Report a candidate ray on a ray, or a stall."""
    v, progress, has_rays = state.point.v, state.progress, any(task.settings.known.rays)
    ratios = np.array([np.inf, np.inf], v.tau.dtype)
    if has_rays:
        ratios = when(v.tau < v.kappa / _SMALL, lambda: _ray_ratios(task, state), ratios)
    mu = xp.maximum(v.mu(task.program.cone), xp.eps(v.tau) ** 2)
    recovery = state.recovery._replace(patience=state.recovery.patience.after(*ratios, merit, mu))
    stalled = recovery.has_stalled
    if has_rays and not xp.never((ratios[0] < np.inf) | (ratios[1] < np.inf)):
        candidate_rays = xp.where(progress.certified, np.inf, ratios)
        progress = progress.suspect(candidate_rays[0], candidate_rays[1], last=stalled)
    if state.search is not None:
        stalled &= (state.goal < INTERIOR) & (progress.certified | ~state.search.may_retry)
    return state._replace(progress=progress.conclude(stalled, Status.STALLED), recovery=recovery)


def finished(state: PrimalDualState) -> Array:
    return (state.goal >= INTERIOR) & state.progress.has_e


def candidate_ray(task: Task, state: PrimalDualState) -> rays.CandidateRay:
    (v, pairs), cone = state.point, task.program.cone
    parts = zip(
        *cone.over(lambda block, *parts: block.witness(*parts), v.s, v.z, pairs), strict=True
    )
    return rays.CandidateRay(
        v.y, v.z, None if cone.standard else Witness(*map(join, parts)), v.x, v.s
    )


def anchor(task: Task, state: PrimalDualState) -> tuple[Array, Array]:
    """The scaling's point, and each row's μ. On an orthant they are exact, centred or not.

    On a smooth part of a boundary, the curvature is that of the μ with z = μ∇log p(s). Centring can
    jam, and s·z is then far above that. So without Nesterov and Todd's point, μ is fitted to z.
    """
    (v, pairs), cone = state.point, task.program.cone

    def own(block: Block, s: Array, z: Array, pair: Any) -> tuple[Array, Array]:
        mu = s * z if block.separable else xp.dot(s, z) / block.degree
        if not block.standard:
            g = block.scaling(s, z, pair).gradient
            g = g / (size := abs(g).max(axis=-1, keepdims=True))
            mu = xp.positive_or(xp.dot(g, z) / xp.dot(g, g) / size, mu)
        elif not block.separable:
            s = xp.sqrt(mu) * block.scaling(s, z, None).metric.point()
        return s / v.tau, xp.broadcast_to(mu / v.tau**2, s.shape)

    s, mu = zip(*cone.over(own, v.s, v.z, pairs), strict=True)
    return join(s), join(mu)


STAGE = Stage(
    "primal-dual", "primal-dual", init, step, candidate_ray, finished, anchor, MOST_CENTRINGS,
    seeks_e=True, in_numpy=True, resume=resume,
)  # fmt: skip
