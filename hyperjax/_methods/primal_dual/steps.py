"""A primal–dual predictor–corrector on the homogeneous embedding, for every cone."""

from typing import Any, NamedTuple

import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array
from hyperjax._backend.loops import rarely, select
from hyperjax._backend.xp import join
from hyperjax._blocks.base import Block
from hyperjax._certify import optimum, rays
from hyperjax._certify.dikin import Witness, witness_of
from hyperjax._methods.primal_dual import best, line_search, newton, start
from hyperjax._methods.primal_dual.best import Best
from hyperjax._methods.primal_dual.endgame import MOST_CENTRINGS, Endgame
from hyperjax._methods.primal_dual.newton import Point, Target, residuals
from hyperjax._methods.primal_dual.recovery import Recovery, fresh_recovery
from hyperjax._methods.primal_dual.system import INACCURATE
from hyperjax._methods.stage import Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._prepare.program import Vectors
from hyperjax._prepare.sizes import far_ratio
from hyperjax._prepare.task import Hints, Task

# The goals: the optimum; a feasible point, to go with a ray; and for one of Renegar's methods, an e
# anywhere, or near a warm start.
_OPTIMUM, _POINT, _INTERIOR, _NEARBY = map(np.int32, range(4))
# An iterate is checked once its complementarity is within this many times the gap allowed.
_WORTH_CHECKING = 100
# At a stall τ/κ counts as this much of a ray's ratio. z has vanished once its trace is below it.
_SMALL = 1e-3


class State(NamedTuple):
    progress: Progress
    point: Point
    residuals: Vectors
    goal: Array
    may_restart: Array  # whether a stall leads to another start
    best: Best
    endgame: Endgame
    recovery: Recovery
    origin: Point | None  # the cold start, unless that is cheap to make again


def _aimed(task: Task, goal: Array) -> Task:
    return task.without_objective((goal == _POINT) | (goal == _INTERIOR))


def _afresh(task: Task, progress: Progress, point: Point, goal: Array, origin: Any) -> State:
    infinite, no, yes = np.inf * point.v.tau, np.False_, np.True_
    return State(
        progress, point, residuals(_aimed(task, goal).program, point.v), goal, no,
        Best(infinite, progress.has_e), Endgame(infinite, no, np.int32(0), yes, yes),
        fresh_recovery(infinite), origin,
    )  # fmt: skip


def _restarts_large(task: Task) -> bool:
    """A plain call has its second start from the driver. A trace must take it within the loop."""
    return xp.traced(task.direction, task.program.c) and start.may_need_a_large_start(task.program)


def init(task: Task, hints: Hints, before: Progress) -> State:
    """From a given e, every iterate is feasible. One that was found is too near the boundary."""
    program, wants_e = task.program, task.settings.wants_e
    goal, is_warm = _INTERIOR if wants_e else _OPTIMUM, hints.warm is not None and hints.e is None
    if program.cone.standard and hints.e is None:
        point, origin = start.cold(task, np.bool_(task.settings.large_start)), None
    else:
        x = xp.zeros_like(program.c) if hints.e is None else before.e
        point = origin = start.central(
            task, x, task.direction if hints.e is None else program.slack(x)
        )
    if is_warm:
        point = start.warm(task, origin or start.cold(task, np.False_), *hints.warm)  # type: ignore[misc]
        goal = _NEARBY if wants_e else goal
    may_restart = is_warm or (origin is None and not wants_e and _restarts_large(task))
    state = _afresh(task, before, point, goal, origin)._replace(may_restart=np.bool_(may_restart))
    return state._replace(progress=select(before.has_e, before, _unchecked(task, state)))


def step(task: Task, state: State) -> State:
    state, cone = _restarted(task, state), task.program.cone
    aimed, hurried = _aimed(task, state.goal), _is_hurried(task, state.progress)
    target = _target(task, state, hurried)

    direction = newton.direction(
        aimed, state.point, state.residuals, target, state.recovery.caution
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
    progress, held, endgame, merit = rarely(
        hurried | _is_worth_checking(task, state),
        lambda: _checked(task, state, xp.where(again, 1, length), hurried, centred),
        (_unchecked(task, state), state.best, state.endgame, np.inf * point.v.tau),
    )
    state = state._replace(progress=progress, best=held, endgame=endgame)
    return _watched(task, state, merit, direction.error < INACCURATE)


def _restarted(task: Task, state: State) -> State:
    """With a ray in hand only a point is missing. Without an interior this method must finish.

    Either is sought from the cold start, as is what a first start has failed to find.
    """
    if task.settings.own_start:
        return state
    v, progress, stalled = state.point.v, state.progress, state.recovery.has_stalled
    goal = xp.where(progress.has_ray, _POINT, state.goal)
    if task.settings.wants_e:
        spent = v.mu(task.program.cone) < xp.eps(v.tau) ** 0.8 * v.tau**2
        goal = xp.where((goal == _INTERIOR) & (spent | stalled), _OPTIMUM, goal)
        far = (goal == _NEARBY) & (state.recovery.patience.steps >= MOST_CENTRINGS)
        goal = xp.where(far, _INTERIOR, goal)
    kept = {"progress": progress, "origin": state.origin}
    blank: dict[str, Any] = dict.fromkeys(kept)  # or the branch would copy them

    def afresh() -> State:
        origin = state.origin or start.cold(task, (goal == _OPTIMUM) & _restarts_large(task))
        return _afresh(task, progress, origin, goal, None)._replace(**blank)

    due = (goal != state.goal) | (stalled & state.may_restart)
    return rarely(due, afresh, state._replace(**blank))._replace(**kept)


def _is_hurried(task: Task, progress: Progress) -> Array:
    """Whether a limit is near. The last steps then go to feasibility."""
    most = task.settings.max_gradients
    return task.settings.hurry | (
        most - progress.gradients <= xp.minimum(MOST_CENTRINGS, most // 2 + 1)
    )


def _target(task: Task, state: State, hurried: Array) -> Target:
    endgame = state.endgame
    needs_a_point = (hurried & ~state.best.feasible) | (state.goal == _NEARBY)
    centring = xp.where(endgame.near, endgame.factor(), needs_a_point)
    dual = xp.where(endgame.near & endgame.early & endgame.with_dual, 1, 1 - centring)
    if task.program.cone.standard:
        return Target(centring, dual, 0.0)
    # A general block's digits are few, so its steps do not overshoot the aim.
    least = xp.where(state.recovery.recentre, 1, xp.minimum(0.3 / endgame.remaining, 0.3))
    return Target(centring, dual, xp.where(centring > 0, 0, least))


def _is_worth_checking(task: Task, state: State) -> Array:
    """The certificate costs a good part of a step, so it waits until it may pass or be needed."""
    v, settings = state.point.v, task.settings
    if settings.has_start or settings.wants_e:
        return np.True_
    allowed = optimum.gap_allowed(task, v.x / v.tau, settings.tol)
    near = v.s @ v.z < _WORTH_CHECKING * allowed * v.tau**2
    return (
        near
        | (state.best.merit < np.inf)
        | (state.recovery.patience.idle > 0)
        | (state.goal != _OPTIMUM)
    )


def _unchecked(task: Task, state: State) -> Progress:
    """Until one has been checked, the latest iterate counts as the best."""
    v, progress = state.point.v, state.progress
    shift = optimum.shift_for(task, state.residuals.z) / v.tau
    return select(progress.has_e, progress, progress._replace(x=v.x / v.tau, shift=shift))


def _checked(
    task: Task, state: State, length: Array, hurried: Array, centred: Array
) -> tuple[Progress, Best, Endgame, Array]:
    """Take the iterate if it is the best, and end if the goal is reached. Also its merit."""
    v, settings, seeking = state.point.v, task.settings, state.goal == _OPTIMUM
    new = best.check(task, state.point, state.progress, state.endgame.done)
    errors = new.errors._replace(gap=xp.where(seeking, new.errors.gap, np.inf))
    merit = xp.where(
        seeking, errors.merit(task), errors.primal / optimum.residual_tolerance(settings.tol)
    )
    progress, held, taken = best.keep(
        task, state.progress, state.best, new._replace(errors=errors), merit, hurried
    )

    # A huge x is the mark of a dual with no interior. Without its residual, x would run off.
    with_dual = ~(errors.dual <= optimum.residual_tolerance(settings.aim))
    with_dual |= xp.largest(new.x) < far_ratio(new.x) ** 2
    # Nor has it, or a general block, digits to spend on residuals that centring will remove.
    left = xp.highest(*map(abs, state.residuals)) / v.tau * (with_dual & task.program.cone.standard)
    roughly = errors._replace(primal=left, dual=left).remaining(task)
    endgame = state.endgame.after(length, errors.remaining(task), roughly, with_dual)
    polished = (held.feasible & centred & taken) | endgame.gives_up(task)
    progress = progress.conclude(endgame.done & polished & progress.certified, Status.OPTIMAL)
    progress = progress.conclude((state.goal == _POINT) & (merit <= 1), Status.UNBOUNDED)
    if settings.wants_e:  # with no objective, z vanishes just where there is an interior
        vanished = (state.goal == _INTERIOR) & (task.direction @ v.z < _SMALL * v.tau)
        inside = new.feasible & (vanished | ((state.goal == _NEARBY) & (length == 1)))
        progress = select(inside, progress._replace(x=new.x, shift=new.shift, e=new.x), progress)
    return progress, held, endgame, merit


def _watched(task: Task, state: State, merit: Array, accurate: Array) -> State:
    """Report a lead on a ray, or a stall."""
    program, v, progress = task.program, state.point.v, state.progress
    seeking = state.goal == _OPTIMUM
    ratios = rarely(
        v.tau < v.kappa / _SMALL,
        lambda: xp.stack([
            rays.infeasibility_ratio(program, v.y, v.z * task.units.live_rows),
            xp.where(seeking, rays.unboundedness_ratio(program, v.x, v.s), np.inf),
        ]),
        xp.full(2, np.inf, v.tau),
    )  # fmt: skip
    # An inaccurate direction can lower μ for ever, and get nowhere.
    mu = xp.maximum(xp.where(accurate, v.mu(program.cone), np.inf), xp.eps(v.tau) ** 2)
    recovery = state.recovery._replace(patience=state.recovery.patience.after(*ratios, merit, mu))
    # A ray whose gain is tiny beside the data has a poor ratio, but τ/κ still points to it.
    # It also dips on the way to a huge solution, so it counts for little while steps still gain.
    stalled = recovery.has_stalled
    leads = xp.minimum(ratios, v.tau / v.kappa * xp.where(stalled, _SMALL, 1))
    leads = xp.where((ratios < np.inf) & ~progress.certified, leads, np.inf)
    progress = progress.suspect(leads[0], leads[1], last=stalled)
    stalled &= (state.goal < _INTERIOR) & (progress.certified | ~state.may_restart)
    return state._replace(progress=progress.conclude(stalled, Status.STALLED), recovery=recovery)


def finished(state: State) -> Array:
    return (state.goal >= _INTERIOR) & state.progress.has_e


def lead(task: Task, state: State) -> rays.Lead:
    (v, pairs), cone = state.point, task.program.cone
    parts = zip(*cone.over(witness_of, v.s, v.z, pairs), strict=True)
    return rays.Lead(v.y, v.z, None if cone.standard else Witness(*map(join, parts)), v.x, v.s)


def anchor(task: Task, state: State) -> tuple[Array, Array]:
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
    "primal-dual", "primal-dual", init, step, lead, finished, anchor, MOST_CENTRINGS,
    seeks_e=True, in_numpy=True,
)  # fmt: skip
