"""The primal–dual predictor–corrector on the homogeneous embedding, as a stage for the driver.

The driver calls `init`, and then `step` and `resume` in turn until there is a status. In between
it examines any *candidate ray* that a step has reported: an iterate that nearly proves the problem
infeasible or unbounded. `newton.py` defines the embedding and its letters.

An e is a strictly feasible point. The *aim* is the accuracy to stop at, which is at most `tol`. A
point's *merit* is its largest error as a multiple of what `tol` allows, so 1 or less is a proof.
"""

from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._arrays.xp import join
from hyperjax._certify import optimum, rays
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.oracles import Witness
from hyperjax._methods.primal_dual import goals, line_search, newton, phases, ranking, start
from hyperjax._methods.primal_dual.endgame import MOST_CENTRINGS, Endgame
from hyperjax._methods.primal_dual.goals import ANY_E, FEASIBLE_POINT, NEARBY_E, OPTIMUM, Search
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
# Rays are looked for once κ/τ is above this. On the way to an optimum it tends to 0.
_LEAST_KAPPA_OVER_TAU = 1e-3
# In a search for an e, z/τ has vanished once its trace is below this.
_VANISHED_TRACE = 1e-3


class PrimalDualState(NamedTuple):
    progress: Progress  # the best point so far, which need not be the iterate
    point: Point
    residuals: Vectors  # at `point`
    best: Best
    endgame: Endgame
    recovery: Recovery
    search: Search | None

    @property
    def goal(self) -> Scalar:
        return (self.search or goals.ONLY_SEARCH).goal


def init(task: Task, hints: Hints, before: Progress) -> PrimalDualState:
    """Start from the user's e, else from a warm start, else cold.

    From an e, every iterate is feasible. The driver puts the user's e in `before.e`, scaled, and
    the first-order path may have replaced it since. If the user gave none, an e that an earlier
    stage found is not used, since it is too near the boundary.
    """
    program = task.program
    if program.cone.standard and hints.e is None:
        origin = None  # this start is cheap to make again
        point = start.cold(task, hints.large_start)
    elif hints.e is None:
        point = origin = start.central(task, xp.zeros_like(program.c), task.direction)
    else:
        point = origin = start.central(task, before.e, program.slack(before.e))
    is_warm = hints.warm is not None and hints.e is None
    if is_warm:
        cold_start = origin or start.cold(task, np.False_)
        point = start.warm(task, cold_start, *hints.warm)  # type: ignore[misc]
    state = _begin_search(task, before, point, goals.first_search(task, origin, is_warm))
    return state._replace(progress=_take_unchecked(task, state))


def _begin_search(
    task: Task, progress: Progress, point: Point, search: Search | None
) -> PrimalDualState:
    """Return the state at a new start. It remembers nothing but `progress`."""
    infinite = np.inf * point.iterate.tau
    goal_task = goals.task_for(task, (search or goals.ONLY_SEARCH).goal)
    return PrimalDualState(
        progress=progress,
        point=point,
        residuals=residuals(goal_task.program, point.iterate),
        best=Best(merit=infinite, feasible=progress.has_e),
        endgame=Endgame(
            remaining=infinite,
            has_met_aim=np.False_,
            centrings=np.int32(0),
            may_centre_early=np.True_,
            removes_dual_residual=np.True_,
        ),
        recovery=fresh_recovery(infinite),
        search=search,
    )


def step(task: Task, state: PrimalDualState) -> PrimalDualState:
    """Choose a phase, move, check the new point, and look for a ray or a stall."""
    cone = task.program.cone
    goal_task = goals.task_for(task, state.goal)
    is_hurried = _is_hurried(task, state.progress)
    measured = phases.Measurements(
        is_near=state.endgame.is_near,
        needs_a_point=(is_hurried & ~state.best.feasible) | (state.goal == NEARBY_E),
        was_short=np.False_ if cone.standard else state.recovery.must_recentre,
    )
    target = phases.target_of(phases.next_phase(measured), state.endgame, cone.standard)

    direction = newton.direction(
        goal_task, state.point, state.residuals, target, state.recovery.regularisation_scale
    )
    moved, length = line_search.move(cone, state.point, direction)
    recovery, is_repeated, is_rejected = state.recovery.after(cone, state.point, direction, length)
    point = select(is_rejected, state.point, moved)
    progress = state.progress
    state = state._replace(
        progress=progress._replace(rounds=progress.rounds + 1, gradients=progress.gradients + 1),
        point=point,
        residuals=residuals(goal_task.program, point.iterate),
        recovery=recovery,
    )

    is_centred = ~is_repeated & state.endgame.is_centred(task, length, direction.eigenvalue_change)
    # A step that is to be repeated counts as a full one, so that the endgame sees no failure.
    progress, best, endgame, merit = when(
        is_hurried | _is_worth_checking(task, state),
        lambda: _check(task, state, xp.where(is_repeated, 1, length), is_hurried, is_centred),
        (_take_unchecked(task, state), state.best, state.endgame, np.inf * point.iterate.tau),
    )
    state = state._replace(progress=progress, best=best, endgame=endgame)
    return _report_ray_or_stall(task, state, merit)


def resume(task: Task, state: PrimalDualState) -> PrimalDualState:
    """Begin a new search from a cold start, if the goal has changed or a first start has failed."""
    search = state.search
    if search is None:
        return state
    progress = state.progress
    has_stalled = state.recovery.has_stalled
    if xp.never(progress.has_ray | has_stalled | task.settings.wants_e):
        return state
    goal = goals.next_goal(task, search.goal, progress, has_stalled)
    is_running = progress.status == RUNNING
    # A new goal overrules STALLED, since the step that stalled may also have yielded a ray.
    has_new_goal = (goal != search.goal) & (is_running | (progress.status == Status.STALLED))
    has_failed = has_stalled & search.may_retry & is_running

    def restarted() -> PrimalDualState:
        running = progress._replace(status=np.int32(RUNNING))
        point = goals.cold_start(task, search, goal)
        next_search = Search(goal, may_retry=np.False_, origin=search.origin)
        return _begin_search(task, running, point, next_search)

    # The driver has yet to examine a candidate ray, or is about to pass an e to the next stage.
    is_waiting = progress.suspected.any() | finished(state)
    return when(xp.computed_once((has_new_goal | has_failed) & ~is_waiting), restarted, state)


def _is_hurried(task: Task, progress: Progress) -> Flag:
    """Whether a limit on time or steps is near. The last steps then go to feasibility."""
    limit = task.settings.max_gradients
    steps_left = limit - progress.gradients
    return task.settings.hurry | (steps_left <= xp.minimum(MOST_CENTRINGS, limit // 2 + 1))


def _is_worth_checking(task: Task, state: PrimalDualState) -> Flag:
    """Whether the certificate may pass or be needed. It costs a good part of a step."""
    iterate, settings = state.point.iterate, task.settings
    # Only a check can find an e, or replace the best point once there is one.
    if settings.known.has_e or settings.wants_e:
        return np.True_
    allowed = optimum.gap_allowed(task, iterate.x / iterate.tau, settings.tol)
    is_near = iterate.s @ iterate.z < _WORTH_CHECKING * allowed * iterate.tau**2
    has_begun_checking = state.best.merit < np.inf
    return is_near | has_begun_checking | (state.goal != OPTIMUM)


def _take_unchecked(task: Task, state: PrimalDualState) -> Progress:
    """Make the iterate the best point, unless there is an e. This holds until checks begin."""
    iterate, progress = state.point.iterate, state.progress
    shift = optimum.shift_for(task, state.residuals.z) / iterate.tau
    latest = progress._replace(x=iterate.x / iterate.tau, shift=shift)
    return select(progress.has_e, progress, latest)


def _check(
    task: Task, state: PrimalDualState, length: Scalar, is_hurried: Flag, is_centred: Flag
) -> tuple[Progress, Best, Endgame, Scalar]:
    """Check the iterate, keep it if it is the best, and conclude if the goal is reached.

    The last result is the iterate's merit. Unless the goal is the optimum, only the primal error
    counts in it.
    """
    iterate, settings = state.point.iterate, task.settings
    seeks_optimum = state.goal == OPTIMUM
    new = ranking.check(task, state.point, clips_x=state.endgame.has_met_aim)
    # An infinite gap keeps any other search out of the endgame.
    errors = new.errors._replace(gap=select(seeks_optimum, new.errors.gap, np.inf * iterate.tau))
    new = new._replace(errors=errors, certified=new.certified & seeks_optimum)
    primal_merit = errors.primal / optimum.residual_tolerance(settings.tol)
    merit = select(seeks_optimum, errors.merit(task), primal_merit)
    progress, best, is_taken = ranking.keep(
        task, state.progress, state.best, new, merit, is_hurried
    )

    # A huge x is the mark of a dual with no interior. If centring removed the dual residual there,
    # x would run off. So that residual is left, provided that it already meets the aim.
    # Huge means above `far_ratio` squared, which is about 8,000 in float64.
    removes_dual_residual = ~(errors.dual <= optimum.residual_tolerance(settings.aim))
    removes_dual_residual |= xp.largest(new.x) < far_ratio(new.x) ** 2
    # Centring will remove the residuals, so it waits only for their plain size to be small. It does
    # not wait at all if the dual has no interior or a block is general: both run out of digits.
    residual = 0.0
    if task.program.cone.standard:
        residual = xp.highest(*map(abs, state.residuals)) / iterate.tau * removes_dual_residual
    lenient_remaining = errors._replace(primal=residual, dual=residual).remaining(task)
    endgame = state.endgame.after(
        length, errors.remaining(task), lenient_remaining, removes_dual_residual
    )

    centring_is_over = (best.feasible & is_centred & is_taken) | endgame.gives_up(task)
    is_optimal = endgame.has_met_aim & centring_is_over & progress.certified
    progress = progress.conclude(is_optimal, Status.OPTIMAL)
    progress = progress.conclude((state.goal == FEASIBLE_POINT) & (merit <= 1), Status.UNBOUNDED)
    if settings.wants_e:
        # With no objective, an optimal z is orthogonal to every feasible slack. So z tends to 0 if
        # some slack is interior.
        found_any = (state.goal == ANY_E) & (
            task.direction @ iterate.z < _VANISHED_TRACE * iterate.tau
        )
        found_nearby = (state.goal == NEARBY_E) & (length == 1)
        is_an_e = new.feasible & (found_any | found_nearby)
        progress = select(is_an_e, progress._replace(x=new.x, shift=new.shift, e=new.x), progress)
    return progress, best, endgame, merit


def _ray_ratios(task: Task, state: PrimalDualState) -> Vector:
    """Return how far the iterate is from proving infeasibility, and from proving unboundedness.

    `known.rays` says which of the two are still possible. One that is ruled out has the ratio ∞.
    """
    program, iterate = task.program, state.point.iterate
    possible = task.settings.known.rays
    infeasibility = unboundedness = np.inf * iterate.tau
    if possible.infeasible:
        z = iterate.z * task.units.live_rows
        infeasibility = rays.infeasibility_ratio(program, iterate.y, z)
    if possible.unbounded:
        ratio = rays.unboundedness_ratio(program, iterate.x, iterate.s)
        unboundedness = select(state.goal == OPTIMUM, ratio, unboundedness)
    return xp.stack([infeasibility, unboundedness])


def _report_ray_or_stall(task: Task, state: PrimalDualState, merit: Scalar) -> PrimalDualState:
    """Report the iterate as a candidate ray if it nearly is one, and conclude on a stall.

    A step has gained if it lowers either ray's ratio, the merit or μ.
    """
    iterate, progress = state.point.iterate, state.progress
    may_have_a_ray = any(task.settings.known.rays)
    ratios = np.array([np.inf, np.inf], iterate.tau.dtype)
    if may_have_a_ray:
        is_worth_testing = iterate.tau < iterate.kappa / _LEAST_KAPPA_OVER_TAU
        ratios = when(is_worth_testing, lambda: _ray_ratios(task, state), ratios)

    # The floor keeps a μ that falls for ever from counting as a gain.
    mu = xp.maximum(iterate.mu(task.program.cone), xp.eps(iterate.tau) ** 2)
    recovery = state.recovery._replace(patience=state.recovery.patience.after(*ratios, merit, mu))
    has_stalled = recovery.has_stalled
    if may_have_a_ray and not xp.never((ratios[0] < np.inf) | (ratios[1] < np.inf)):
        ratios = xp.where(progress.certified, np.inf, ratios)
        progress = progress.suspect(ratios[0], ratios[1], last=has_stalled)
    if state.search is not None:
        # The solve goes on if `resume` will begin another search.
        has_stalled &= (state.goal < ANY_E) & (progress.certified | ~state.search.may_retry)
    progress = progress.conclude(has_stalled, Status.STALLED)
    return state._replace(progress=progress, recovery=recovery)


def finished(state: PrimalDualState) -> Flag:
    """Whether this stage has found the e that it sought for the next one."""
    return (state.goal >= ANY_E) & state.progress.has_e


def candidate_ray(task: Task, state: PrimalDualState) -> rays.CandidateRay:
    """Return the iterate as it is, since a ray's scale does not matter."""
    cone = task.program.cone
    iterate, pairs = state.point
    witnesses = cone.over(
        lambda block, s, z, pair: block.witness(s, z, pair), iterate.s, iterate.z, pairs
    )
    points, moves = zip(*witnesses, strict=True)
    witness = None if cone.standard else Witness(join(points), join(moves))
    return rays.CandidateRay(
        y=iterate.y, z=iterate.z, witness=witness, x=iterate.x, slack=iterate.s
    )


def anchor(task: Task, state: PrimalDualState) -> tuple[Vector, Vector]:
    """Return a point and each row's μ, such that s and z move as dz = −μ H(point) ds.

    The solution's derivatives come from that. H is the barrier's Hessian.

    - On an orthant, s and μᵢ = sᵢzᵢ are exact, whether or not the iterate is centred.
    - Other standard blocks take the scaling point of Nesterov and Todd.
    - A general block has no such point, so it takes s. On a smooth part of its boundary, the
      curvature is that of the μ with z = μ∇log p(s). Centring can jam, and s·z is then far above
      that. So μ is fitted to z by least squares.
    """
    iterate, pairs = state.point

    def block_anchor(block: Block, s: Vector, z: Vector, pair: Any) -> tuple[Vector, Vector]:
        point = s
        mu = s * z if block.separable else xp.dot(s, z) / block.degree
        if not block.standard:
            gradient = block.scaling(s, z, pair).gradient
            size = abs(gradient).max(axis=-1, keepdims=True)
            gradient = gradient / size  # so that its square cannot overflow
            mu = xp.positive_or(xp.dot(gradient, z) / xp.dot(gradient, gradient) / size, mu)
        elif not block.separable:
            # W is H at the metric's point. H falls as the square of its point, so W = μ H(point).
            point = xp.sqrt(mu) * block.scaling(s, z, None).metric.point()
        return point / iterate.tau, xp.broadcast_to(mu / iterate.tau**2, point.shape)

    anchors = task.program.cone.over(block_anchor, iterate.s, iterate.z, pairs)
    points, mus = zip(*anchors, strict=True)
    return join(points), join(mus)


STAGE = Stage(
    name="primal-dual",
    method="primal-dual",
    init=init,
    step=step,
    candidate_ray=candidate_ray,
    finished=finished,
    anchor=anchor,
    closing=MOST_CENTRINGS,
    seeks_e=True,
    in_numpy=True,
    resume=resume,
)
