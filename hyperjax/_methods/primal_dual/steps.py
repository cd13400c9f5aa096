"""A primal–dual predictor–corrector on the homogeneous embedding, for every cone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, all_finite, select
from hyperjax._backend.batching import in_groups, rarely
from hyperjax._backend.operators import largest
from hyperjax._blocks.base import Block
from hyperjax._blocks.stacked import join
from hyperjax._certify import optimum, rays
from hyperjax._certify.dikin import witness_of
from hyperjax._methods.patience import Patience, fresh_patience
from hyperjax._methods.primal_dual import best, line_search, newton, start
from hyperjax._methods.primal_dual.best import Best, Checked
from hyperjax._methods.primal_dual.landing import (
    MOST_RESTS,
    SETTLED_FOR_DERIVATIVES,
    SHORT,
    Landing,
)
from hyperjax._methods.primal_dual.newton import Mode, Point
from hyperjax._methods.stage import Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._prepare.box import Box, box_of
from hyperjax._prepare.program import separable_rows
from hyperjax._prepare.sizes import far_ratio
from hyperjax._prepare.task import Hints, Task
from hyperjax._projectors.base import AFTER_FAILURE, CAREFUL, HASTY

# The goals: the optimum; a feasible point, to go with a ray; and for one of Renegar's methods, an e
# anywhere, or near a warm start.
_OPTIMUM, _POINT, _INTERIOR, _NEARBY = range(4)
# The error of a direction above which it is computed again with more regularisation.
_WORTHLESS = 1e6
# A sound solve hardly ever takes five steps in a row that gain nothing.
_MOST_IDLE = 8
# At a stall τ/κ counts as this much of a ray's ratio. z has vanished once its trace is below it.
_SMALL = 1e-3


class State(NamedTuple):
    progress: Progress
    point: Point
    goal: Array
    best: Best
    landing: Landing
    patience: Patience
    caution: Array
    centring: Array  # whether the last step was short, for want of centrality in a general block
    origin: Point | None  # the start of each goal, unless that is cheap to make again
    box: Box | None  # where the cone is an orthant


def _afresh(progress: Progress, point: Point, goal: Array, *kept: Point | Box | None) -> State:
    infinite, no, zero = jnp.inf * point.v.tau, jnp.array(False), jnp.int32(0)
    return State(
        progress, point, jnp.int32(goal), Best(infinite, progress.has_e),
        Landing(infinite, no, zero, ~no, ~no), fresh_patience(infinite),
        HASTY * point.v.tau, no, *kept,  # type: ignore[arg-type]
    )  # fmt: skip


def init(task: Task, hints: Hints, before: Progress) -> State:
    """From a given e, every iterate is feasible. One that was found is too near the boundary."""
    program, known, wants_e = task.program, before.has_e, task.settings.wants_e
    goal = wants_e * _INTERIOR
    if program.cone.standard and hints.e is None:
        point = origin = start.cold(task, ~wants_e)
        unit = start.cold(task, jnp.array(False))
    else:
        x = jnp.zeros_like(program.c) if hints.e is None else before.e
        s = task.direction if hints.e is None else program.slack(x)
        point = origin = unit = start.central(task, x, s)
    if hints.warm is not None and hints.e is None:
        point, goal = start.warm(task, unit, *hints.warm), wants_e * _NEARBY
    first = before._replace(
        x=point.v.x, shift=optimum.shift_for(task, point.v.s - program.slack(point.v.x))
    )
    box = box_of(program) if separable_rows(program.cone).all() else None
    kept = None if program.cone.standard else origin, box
    return _afresh(select(known, before, first), point, goal, *kept)


def step(task: Task, state: State) -> State:
    state = _change_goal(task, state)
    mode, hurried = _mode(task, state)
    mode = jax.lax.optimization_barrier(mode)
    aimless = task.without_objective((state.goal == _POINT) | (state.goal == _INTERIOR))
    direction = newton.direction(aimless, state.point, mode)
    moved, length = line_search.move(task.program.cone, state.point, direction)

    accurate = direction.error < newton.INACCURATE
    failed = ~(length + direction.error < _WORTHLESS)
    again = ~accurate & (state.caution < CAREFUL)
    # A step that multiplies τ has gone far, whatever its length, and centring would undo it.
    short = length * jnp.maximum(direction.change.tau / state.point.v.tau, 1) < SHORT
    state = state._replace(
        point=select(failed | again, state.point, moved),
        caution=jnp.where(again, CAREFUL, state.caution * jnp.where(failed, AFTER_FAILURE, 1)),
        centring=short & ~state.centring & (not task.program.cone.standard),
    )
    settled = ~again & state.landing.settles(length, direction.size, state.box is not None)
    checked = best.check(task, state.point, state.box, state.progress)
    state, merit = _keep(task, state, checked, jnp.where(again, 1, length), hurried, settled)
    return _watch(task, state, merit, accurate)


def _change_goal(task: Task, state: State) -> State:
    """With a ray in hand only a point is missing. Without an interior this method must finish.

    Either is sought from the start again.
    """
    v, progress = state.point.v, state.progress
    spent = v.mu(task.program.cone) < jnp.finfo(v.tau.dtype).eps ** 0.8 * v.tau**2
    no_interior = (state.goal == _INTERIOR) & (spent | _is_stuck(state))
    goal = jnp.where(progress.has_ray, _POINT, jnp.where(no_interior, _OPTIMUM, state.goal))
    goal = jnp.where((goal == _NEARBY) & (state.patience.steps >= MOST_RESTS), _INTERIOR, goal)

    kept = {"progress": progress, "origin": state.origin, "box": state.box}
    blank: dict[str, Any] = dict.fromkeys(kept)  # or the branch would copy them

    def restarted() -> State:
        origin = state.origin or start.cold(task, goal == _OPTIMUM)
        return _afresh(progress, origin, goal, None, None)._replace(**blank)

    return rarely(goal != state.goal, restarted, state._replace(**blank))._replace(**kept)


def _mode(task: Task, state: State) -> tuple[Mode, Array]:
    """Also whether a limit is near. The last steps then go to feasibility."""
    settings, landing = task.settings, state.landing
    left = settings.max_gradients - state.progress.gradients
    hurried = settings.hurry | (left <= jnp.minimum(MOST_RESTS, settings.max_gradients // 2 + 1))
    factor = jnp.where(
        landing.near, landing.factor(), hurried & ~state.best.feasible | (state.goal == _NEARBY)
    )
    if state.box:  # with no interior, rest only if μ is already as low as it need be
        factor = jnp.where(state.box.flat & ~hurried & (factor < 1), 0, factor)
    # A general block's digits are few, so its steps do not overshoot the aim.
    sparing = 0 if task.program.cone.standard else jnp.minimum(0.3 / landing.remaining, 0.3)
    least_sigma = jnp.where(factor > 0, 0, jnp.where(state.centring, 1, sparing))
    thorough = landing.near & landing.eager & landing.thorough
    return Mode(state.caution, factor, thorough, least_sigma), hurried


def _keep(
    task: Task, state: State, new: Checked, length: Array, hurried: Array, settled: Array
) -> tuple[State, Array]:
    """Take the iterate if it is the best, and end if the goal is reached. Also its merit."""
    v, settings, errors, seeking = state.point.v, task.settings, new.errors, state.goal == _OPTIMUM
    new = new._replace(errors=errors._replace(gap=jnp.where(seeking, errors.gap, jnp.inf)))
    of_point = errors.primal / optimum.residual_tolerance(settings.tol)
    merit, remaining = jnp.where(seeking, errors.merit(task), of_point), new.errors.remaining(task)
    merit, remaining, new = jax.lax.optimization_barrier((merit, remaining, new))
    progress, held, taken = best.keep(task, state.progress, state.best, new, merit, hurried)

    left = jnp.max(jnp.stack(list(map(largest, newton.residuals(task.program, v))))) / v.tau
    # A general block has no digits to spend on residuals that a step at rest will remove.
    left *= task.program.cone.standard
    roughly = new.errors._replace(primal=left, dual=left).remaining(task)
    landing = state.landing.after(length, remaining <= 1, remaining, roughly)
    # A huge x is the mark of a dual with no interior. Without its residual, x would run off.
    sound = errors.dual <= optimum.residual_tolerance(settings.aim)
    landing = landing._replace(thorough=~sound | (largest(new.x) < far_ratio(new.x) ** 2))
    polished = (held.feasible & settled & taken) | (landing.rests >= MOST_RESTS)
    polished |= state.box.flat if state.box else False
    progress = progress.conclude(landing.done & polished & progress.certified, Status.OPTIMAL)
    progress = progress.conclude((state.goal == _POINT) & (merit <= 1), Status.UNBOUNDED)

    # With no objective, z vanishes just where there is an interior.
    vanished = (state.goal == _INTERIOR) & (task.direction @ v.z < _SMALL * v.tau)
    inside = new.feasible & (vanished | ((state.goal == _NEARBY) & (length == 1)))
    progress = select(inside, progress._replace(x=new.x, shift=new.shift, e=new.x), progress)
    progress = progress._replace(rounds=progress.rounds + 1, gradients=progress.gradients + 1)
    return state._replace(progress=progress, best=held, landing=landing), merit


def _is_stuck(state: State) -> Array:
    return state.patience.is_spent(_MOST_IDLE) | (state.caution > _WORTHLESS)


def _watch(task: Task, state: State, merit: Array, accurate: Array) -> State:
    """Report a lead on a ray, or a stall."""
    program, v, progress = task.program, state.point.v, state.progress
    refuting = rays.infeasibility_ratio(program, v.y, v.z * task.units.live_rows)
    endless = rays.unboundedness_ratio(program, v.x, v.s)
    ratios = jnp.stack([refuting, jnp.where(state.goal == _OPTIMUM, endless, jnp.inf)])
    # An inaccurate direction can lower μ for ever, and get nowhere.
    mu = jnp.maximum(
        jnp.where(accurate, v.mu(program.cone), jnp.inf), jnp.finfo(merit.dtype).eps ** 2
    )
    state = state._replace(patience=state.patience.after(*ratios, merit, mu))
    # A ray whose gain is tiny beside the data has a poor ratio, but τ/κ still points to it.
    # It also dips on the way to a huge solution, so it counts for little while steps still gain.
    sign = v.tau / v.kappa * jnp.where(_is_stuck(state), _SMALL, 1)
    leads = jnp.where(ratios < jnp.inf, jnp.minimum(ratios, sign), ratios)
    leads = jnp.where(progress.certified, jnp.inf, leads)
    progress = progress.suspect(leads[0], leads[1], last=_is_stuck(state))
    stalled = _is_stuck(state) & (state.goal < _INTERIOR)
    return state._replace(progress=progress.conclude(stalled, Status.STALLED))


def finished(state: State) -> Array:
    return (state.goal >= _INTERIOR) & state.progress.has_e


def lead(task: Task, state: State) -> rays.Lead:
    (v, pairs), cone = state.point, task.program.cone
    parts = zip(*cone.over(witness_of, v.s, v.z, pairs), strict=True)
    return rays.Lead(v.y, v.z, None if cone.standard else rays.Witness(*map(join, parts)), v.x, v.s)


def _settled(task: Task, point: Point, caution: Array, wanted: Array) -> Point:
    """After steps at rest, until it is near enough to the central path for a derivative."""
    mode = Mode(caution, jnp.ones_like(caution), jnp.array(False), jnp.zeros_like(caution))

    def settle(carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        point, _, count = carry
        direction = newton.direction(task, point, mode)
        moved = line_search.move(task.program.cone, point, direction)[0]
        sound = all_finite(moved.v)
        going = sound & (direction.size > SETTLED_FOR_DERIVATIVES)
        return select(sound, moved, point), going, count + 1

    first = (point, wanted, jnp.int32(0))
    return jax.lax.while_loop(lambda c: c[1] & (c[2] < MOST_RESTS), jax.jit(settle), first)[0]


def anchor(task: Task, state: State) -> tuple[Array, Array]:
    """The scaling's point. On an orthant it gives the exact derivative, centred or not."""
    point, cone = state.point, task.program.cone
    if not separable_rows(cone).all():
        point = in_groups(_settled, task, point, state.caution, state.progress.certified)

    def own(block: Block, s: Array, z: Array) -> Array:
        if block.standard:
            return block.scaling(s, z, None).metric.point()
        return s * jax.lax.rsqrt(s @ z / block.degree)

    v = point.v
    mu = cone.general_weight * v.s @ v.z / (cone.parameter * v.tau**2)
    return jnp.sqrt(mu) * join(cone.over(own, v.s, v.z)), mu


STAGE = Stage("primal-dual", "primal-dual", init, step, lead, finished, anchor, MOST_RESTS, True)
