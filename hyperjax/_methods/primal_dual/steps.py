"""A primal–dual predictor–corrector on the homogeneous embedding, for the standard cones.

Its iterates meet the constraints only in the limit, and stray from the central path. So it ends
with steps *at rest*, which aim at a fixed μ: they make the point feasible, and centre it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, all_finite, select
from hyperjax._backend.operators import largest
from hyperjax._certify import optimum, rays
from hyperjax._cones.base import Cone
from hyperjax._cones.stacked import join
from hyperjax._methods.primal_dual import newton, start
from hyperjax._methods.primal_dual.newton import Iterate
from hyperjax._methods.stage import Progress, Stage, first_progress
from hyperjax._model.solution import Status
from hyperjax._prepare.box import Box, box_of
from hyperjax._prepare.program import separable_rows
from hyperjax._prepare.task import Hints, Task
from hyperjax._projectors.base import CAREFUL, HASTY

# The share of the way to the boundary that a step goes: the more, the longer it is.
_TIMID, _BOLD = 0.9, 0.99
# Steps at rest. Each gains up to two digits of the residuals, so more would find no interior.
_MOST_RESTS = 5
# They begin once the errors are within this many times the aim, and head for this share of it.
_NEAR, _LANDING = 5.0, 0.5
# A full step at rest that changes no eigenvalue by more than this leaves about a thirtieth of its
# cube. Off the central path by δ, x errs by δ√μ on a curved cone, and its derivatives by δ.
_SETTLED, _SETTLED_FOR_DERIVATIVES = 0.6, 0.03
# The error of a direction above which it is computed again with care.
_INACCURATE = 0.5
_COLLAPSE = 1e-3
# A sound solve takes 6 to 60 steps, and hardly ever five in a row that gain nothing.
_MOST_STEPS, _MOST_IDLE = 200, 8


class State(NamedTuple):
    progress: Progress
    v: Iterate
    merit: Array  # of the best point: its largest error, as a multiple of what `tol` allows
    feasible: Array  # whether the best point is strictly so
    distance: Array  # the iterate's largest error, as a multiple of what the aim allows
    done: Array  # whether the best point has met the aim
    rests: Array  # the steps at rest since then
    tries: Array  # and in all
    eager: Array  # whether they may begin before, and be thorough: until one has been short
    caution: Array
    records: Array  # the least ratios of both leads, the least merit and the least μ
    idle: Array  # the steps since one of them last fell
    seeking: Array  # whether the objective still matters
    box: Box | None  # where the cone is an orthant


def init(task: Task, hints: Hints, before: None) -> State:
    program, v, valid = task.program, start.cold(task), task.is_valid()
    if hints.e is not None:
        x = hints.e / task.units.x
        v = v._replace(x=x, s=program.slack(x), z=program.cone.frame(program.slack(x)).gradient())
        valid &= program.meets_equalities(x) & ~_excess(task, v.s, v.s + 1).any()
    elif hints.warm is not None:
        v = start.warm(task, *hints.warm)
    r, given = newton.residuals(program, v), jnp.array(hints.e is not None)
    shift = jnp.where(given, 0, _shift(task, r.z))
    progress = first_progress(program, v.x, shift).conclude(~valid, Status.INVALID_DATA)
    infinite, no, zero = jnp.inf * v.tau, jnp.array(False), jnp.int32(0)
    records = jnp.full(4, infinite)
    box = box_of(program) if separable_rows(program.cone).all() else None
    return State(
        progress, v, merit=infinite, feasible=given, distance=infinite, done=no, rests=zero,
        tries=zero, eager=~no, caution=HASTY * v.tau, records=records, idle=zero, seeking=~no,
        box=box,
    )  # fmt: skip


def _excess(task: Task, slack: Array, inside: Array) -> Array:
    """What brings the slack into the cone. `inside` is a point that is."""

    def own(block: Cone, slack: Array, inside: Array) -> Array:
        if block._separable:
            return jnp.where(slack > 0, 0, jnp.finfo(slack.dtype).tiny ** 0.5 - slack)
        return jnp.where(block._frame(inside).contains(slack), 0, inside - slack)

    return join(task.program.cone.over(own, slack, inside))


def _shift(task: Task, excess: Array) -> Array:
    """A bound on the eigenvalues of `excess`."""

    def own(block: Cone, piece: Array) -> Array:
        return largest(piece) if block._separable else 2 * jnp.linalg.norm(piece)

    return jnp.max(join(task.program.cone.over(own, excess)))


def _moved(v: Iterate, direction: newton.Direction) -> tuple[Iterate, Array]:
    share = _TIMID + (_BOLD - _TIMID) / jnp.maximum(direction.reach, 1)
    length = 1 / jnp.maximum(direction.reach / share, 1)
    return jax.tree.map(lambda old, change: old + length * change, v, direction.change), length


def step(task: Task, state: State) -> State:
    settings, progress = task.settings, state.progress
    # With a ray in hand, only a feasible point is missing. It is sought from the start again.
    seeking, turning = ~progress.has_ray, state.seeking & progress.has_ray
    aimless = task.without_objective(~seeking)
    v = select(turning, start.cold(task), state.v)
    # A limit is near: the last steps go to feasibility, as no later one loses it.
    left = settings.max_gradients - progress.gradients
    hurried = settings.hurry | (left <= jnp.minimum(_MOST_RESTS, settings.max_gradients // 2 + 1))
    near = state.distance <= jnp.where(state.eager, _NEAR, 1)
    landing = jnp.where(
        near,
        jnp.clip(_LANDING / state.distance, jnp.where(state.eager, 0, 0.8), 1),
        hurried & ~state.feasible,
    )
    if state.box:
        landing = jnp.where(state.box.flat & ~hurried, 0, landing)

    direction = newton.direction(aimless, v, state.caution, landing, near & state.eager)
    moved, length = _moved(v, direction)
    failed = ~jnp.isfinite(length + direction.error)
    again = ~(direction.error < _INACCURATE) & (state.caution < CAREFUL)
    v = select(failed | again, v, moved)
    caution = jnp.where(again, CAREFUL, state.caution * jnp.where(failed, 100, 1))

    state = state._replace(
        v=v,
        rests=state.rests + (state.done & ~again),
        tries=state.tries + near,
        eager=state.eager
        & ~(near & ((length < 0.5) | (~state.done & (state.tries >= _MOST_RESTS)))),
        caution=caution,
        seeking=seeking,
        records=jnp.where(turning, jnp.inf, state.records),
        merit=jnp.where(turning, jnp.inf, state.merit),
    )
    # A point that a step at rest hardly moves is as central as it will get.
    central = ((length == 1) & (direction.size < _SETTLED)) | (length < 0.1)
    if state.box:  # only the residuals matter
        central = (length == 1) | ~state.eager | (state.rests >= 2)
    settled = near & ~again & central
    return _take_stock(task, state, hurried, settled, direction.error < _INACCURATE)


def _take_stock(task: Task, state: State, hurried: Array, settled: Array, sound: Array) -> State:
    """Check the iterate, keep it if it is the best, and report any lead."""
    program, settings, v, old = task.program, task.settings, state.v, state.progress
    x, y, z = v.x / v.tau, v.y / v.tau, v.z / v.tau * task.units.live_rows
    flat = state.box.flat if state.box else False
    if state.box:
        x = jnp.where(flat, jnp.clip(x, state.box.lower, state.box.upper), x)
    excess = _excess(task, program.slack(x), v.s / v.tau)
    primal, dual = optimum.primal_error(task, x, excess), optimum.dual_error(task, x, y, z)
    refuting = rays.infeasibility_ratio(program, y, z)
    bound = task.bound(x, y, z)
    gap = optimum.gap(task, x, excess, y, z, bound)
    if program.P is None:  # duals that rounding has spoilt give way to those in hand
        spoilt = jnp.isfinite(old.bound) & ~(dual <= optimum.residual_tolerance(settings.tol))
        held = (old.y, old.z, old.bound, 0 * dual)

        def with_those() -> tuple[Array, ...]:
            return *held, optimum.gap(task, x, excess, old.y, old.z, old.bound)

        y, z, bound, dual, gap = jax.lax.cond(spoilt, with_those, lambda: (y, z, bound, dual, gap))

    def merit_at(tol: Array, room: Array) -> Array:
        errors = jnp.maximum(primal, dual) / optimum.residual_tolerance(tol)
        return jnp.maximum(errors, gap / room)

    allowed = optimum.residual_tolerance(settings.tol)
    merit = merit_at(settings.tol, optimum.gap_allowed(task, x, settings.tol))
    merit = jnp.where(state.seeking, merit, primal / allowed)
    certified, feasible = state.seeking & (merit <= 1), ~excess.any() & (primal <= allowed)
    aimed = optimum.gap_aimed(task, x)
    distance = jnp.where(state.seeking, merit_at(settings.aim, aimed), jnp.inf)
    # Steps at rest remove the residuals whole, so they need not wait for the most exacting row.
    left = jnp.max(jnp.stack(list(map(largest, newton.residuals(program, v))))) / v.tau
    roughly = jnp.maximum(left / optimum.residual_tolerance(settings.aim), gap / aimed)
    roughly = jnp.where(state.eager & state.seeking, jnp.minimum(roughly, distance), distance)
    done, better = state.done | (distance <= 1), (merit < state.merit) | (distance <= 1)
    lower = program.value(x) < program.value(old.x)
    better |= feasible & state.feasible & lower & ~old.certified
    # Feasibility comes first among certified points, and when a limit is near.
    decisive = (hurried | (certified & old.certified)) & (feasible != state.feasible)
    better = jnp.where(decisive, feasible, better) & (certified | ~old.certified)

    proves = dual <= allowed
    y, z = (jnp.where(proves, part, jnp.nan) for part in (y, z))
    new = old._replace(
        x=x, shift=_shift(task, excess), y=y, z=z,
        bound=jnp.where(proves, bound, -jnp.inf), certified=certified,
    )  # fmt: skip
    progress = select(better, new, old)._replace(rounds=old.rounds + 1, gradients=old.gradients + 1)
    ratios = jnp.stack([refuting, rays.unboundedness_ratio(program, v.x / v.tau, v.s / v.tau)])

    feasible = jnp.where(better, feasible, state.feasible)
    polished = flat | (feasible & settled & better)
    progress = progress.conclude(done & (polished | (state.rests >= _MOST_RESTS)), Status.OPTIMAL)
    progress = progress.conclude(~state.seeking & (merit <= 1), Status.UNBOUNDED)

    # An inaccurate direction can lower μ for ever, and get nowhere.
    mu = jnp.where(sound, v.s @ v.z + v.tau * v.kappa, jnp.inf)
    figures = jnp.concatenate(
        [ratios, jnp.stack([merit, jnp.maximum(mu, jnp.finfo(mu.dtype).eps ** 2)])]
    )
    gained = figures < 0.9 * state.records
    idle = jnp.where(gained.any(), 0, state.idle + 1)
    stalled = (idle >= _MOST_IDLE) | (progress.rounds >= _MOST_STEPS) | (state.caution > 1e5)
    # A ray whose gain is tiny beside the data has a poor ratio, but τ/κ still points to it.
    leads = jnp.where(ratios < jnp.inf, jnp.minimum(ratios, _COLLAPSE * v.tau / v.kappa), ratios)
    progress = progress.suspect(*jnp.where(progress.certified, jnp.inf, leads), last=stalled)
    return state._replace(
        progress=progress.conclude(stalled, Status.STALLED),
        merit=jnp.where(better, merit, state.merit),
        feasible=feasible,
        distance=roughly,
        done=done,
        records=jnp.where(gained, figures, state.records),
        idle=idle,
    )


def lead(task: Task, state: State) -> rays.Lead:
    return rays.Lead(state.v.y, state.v.z, None, state.v.x, state.v.s)


def anchor(task: Task, state: State) -> tuple[Array, Array]:
    """The scaling's point w. On an orthant it gives the exact derivative, centred or not."""
    v = state.v

    def settle(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        v, _, count = carry
        direction = newton.direction(task, v, state.caution, jnp.ones_like(v.tau), False)
        moved = _moved(v, direction)[0]
        sound = all_finite(moved)
        return (
            select(sound, moved, v),
            sound & (direction.size > _SETTLED_FOR_DERIVATIVES),
            count + 1,
        )

    if not separable_rows(task.program.cone).all():
        first = (v, state.progress.certified, jnp.int32(0))
        v = jax.lax.while_loop(lambda c: c[1] & (c[2] < _MOST_RESTS), settle, first)[0]
    points = task.program.cone.over(lambda b, s, z: b._scaling(s, z).frame.point(), v.s, v.z)
    return join(points), jnp.ones_like(v.tau)


STAGES = (Stage("primal-dual", init, step, lead, anchor=anchor, closing=_MOST_RESTS),)
