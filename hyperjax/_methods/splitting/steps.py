"""A round of the splitting: some iterations, one exact projection, the checks, maybe a restart.

Only the last projection of a round takes eigenvalues. The others follow its first-order change, at
the cost of a few products in single precision. A round is as long as that error stays below r.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._arrays.xp import join
from hyperjax._certify import optimum, rays
from hyperjax._cones.interface.face import rounding
from hyperjax._methods import best
from hyperjax._methods.splitting import derivative, halpern, radial
from hyperjax._methods.splitting.halpern import Epoch, SplittingPoint
from hyperjax._methods.splitting.system import SplittingSystem, factor, on_rows, with_layouts
from hyperjax._methods.stage import Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._platform.loops import branch, select
from hyperjax._prepare.program import Vectors
from hyperjax._prepare.task import Hints, Task

# The error of a followed projection, over ‖r‖, up to which rounds grow; and that where they shrink.
_FAITHFUL, _ASTRAY = 0.25, 1.0
# A radial projection costs as much as an exact one. Far from the end, it waits this many rounds.
_SELDOM = 8
# The share of its budget that it may spend without any headway.
_FIRST_SHARE = 0.15
# With this share of the digits found, an optimum is far likelier than a ray.
_HEADWAY = 0.25
# A round has made headway if it brings the merit below this share of the best.
_GAIN = 0.9
# A smaller relative change of μ is not worth new factors.
_LEAST_CHANGE = 0.15


class Outlook(NamedTuple):
    """What the checks have shown of the way to the end."""

    merit: Array  # of the best point, while that is not inside
    enough: Array  # the ‖r‖ at which the next check should pass
    near_at: Array  # the count of iterations when ‖r‖ first came near that
    floored: Array  # the rounds in a row in which r was rounding


class SplittingState(NamedTuple):
    progress: Progress
    point: SplittingPoint
    slopes: list[Any]
    mu: Array
    system: SplittingSystem
    stale: Array  # whether the system is to be factored again
    factored_at: Array
    epoch: Epoch
    length: Array  # the most iterations in the next round
    outlook: Outlook
    aimless: Array  # whether a ray is in hand, so that only a feasible point is missing
    gives_way: Array


def _refactors(task: Task) -> bool:
    return task.program.P is not None or len(task.program.cone.stacks) > 1


def _afresh(
    task: Task, progress: Progress, point: SplittingPoint, system: SplittingSystem
) -> SplittingState:
    zero, no = np.int32(0), np.False_
    infinite = xp.full((), np.inf, point.x)

    def slopes() -> list[Any]:
        return _slopes(task, _project(task, point.s)[2], system.mu)

    # The first round takes one iteration, and so follows no projection.
    blank: Any = [None] * len(system.mu)
    if xp.traced(point.s):
        blank = jax.tree.map(
            lambda kind: jax.lax.full(kind.shape, 0, kind.dtype), jax.eval_shape(slopes)
        )
    return SplittingState(
        progress, point, blank,
        system.mu, system, ~no, progress.gradients,
        halpern.epoch_from(point, infinite), zero + 1, Outlook(infinite, 1 / infinite, zero, zero),
        progress.has_ray, no,
    )  # fmt: skip


def init(task: Task, hints: Hints, before: Progress) -> SplittingState:
    task = with_layouts(task)
    program = task.program
    system = factor(task, halpern.first_mu(program), curved=False)
    point = SplittingPoint(*map(xp.zeros_like, (program.c, program.b, program.h, program.h)))
    if hints.warm is not None:
        x, y, z = (xp.where(xp.isfinite(v), v, 0) for v in task.units.scaled(*hints.warm))
        point = SplittingPoint(x, y, program.slack(x), z)
    if hints.e is None:
        e = radial.find_interior(task, system)
        before = select(xp.isfinite(e[0]), before._replace(x=e, e=e, shift=0 * e[0]), before)
    state = _afresh(task, before, point, system)
    return state._replace(stale=np.bool_(program.P is not None))


def step(task: Task, state: SplittingState) -> SplittingState:
    task, settings = with_layouts(task), task.settings
    program, old, mu = task.program, state.progress, state.mu
    aimed = replace(program, c=xp.where(state.aimless, 0, program.c))
    system = state.system
    if _refactors(task):
        system = branch(state.stale, lambda: factor(task, mu), lambda: system)
    most = xp.minimum(state.length, settings.max_gradients - old.gradients)
    run = halpern.iterate(
        aimed, system, mu, state.point, state.slopes, state.epoch, old.gradients, most,
        state.outlook.enough,
    )  # fmt: skip

    s, scaled_z, spectra = _project(task, run.v)
    each, size = on_rows(program.cone, mu), run.epoch.last
    error = xp.sqrt(xp.sum((s - run.s) ** 2 / each)) / size
    length = xp.where(error < _FAITHFUL, xp.maximum(2 * run.count, state.length), state.length)
    length = xp.clip(xp.where(error > _ASTRAY, run.count // 2, length), 1, settings.stride)
    state = state._replace(
        progress=old._replace(gradients=old.gradients + run.count, rounds=old.rounds + 1),
        point=SplittingPoint(run.x, run.y, s, scaled_z / each),
        system=system,
        epoch=run.epoch,
        length=length,
    )
    # Beside a huge entry r looks like rounding, while the other rows may still gain.
    floored = size <= rounding(size) * xp.sqrt(xp.sum(run.v**2 / each))
    before, state = state.outlook.merit, _certify(task, state)
    state = _watch(task, state, floored & ~(state.outlook.merit < _GAIN * before))
    state = _restart(task, state)
    return state._replace(slopes=_slopes(task, spectra, state.mu / mu))


def _project(task: Task, v: Array) -> tuple[Array, Array, list[Any]]:
    s, rest, spectra = zip(*task.program.cone.over(lambda block, v: block.parts(v), v), strict=True)
    return join(s), join(rest), list(spectra)


def _slopes(task: Task, spectra: list[Any], stretch: Array) -> list[Any]:
    """A new μ stretches v's negative part, and leaves its eigenvectors."""
    return task.program.cone.over(lambda b, *own: b.slope(*own, np.float32), spectra, list(stretch))


def _certify(task: Task, state: SplittingState) -> SplittingState:
    """Check the iterate, or its radial projection from e, and keep it if it is the best.

    An e that was only found may prolong the solve to twice its length, and no more.
    """
    program, settings, old, outlook = task.program, task.settings, state.progress, state.outlook
    (x, y, s, z), size = state.point, state.epoch.last
    patient = (outlook.near_at == 0) | (old.gradients < 2 * outlook.near_at + settings.stride)
    strict = old.has_e & (patient | settings.known.has_e)
    closing = settings.hurry | (old.gradients >= settings.max_gradients)
    due = closing | (strict & ((near := size < 2 * outlook.enough) | (old.rounds % _SELDOM == 0)))
    x = branch(old.has_e & due, lambda: radial.pulled_inside(task, old.e, x), lambda: x)

    one, z = xp.full((), 1, x), z * task.units.live_rows
    excess = program.cone.over(
        lambda block, *own: block.excess(*own, one, None), program.slack(x), s
    )
    new = best.check(task, x, join(excess), y, z)
    errors, tolerance = new.errors, optimum.residual_tolerance(settings.tol)
    merit = errors.remaining(task) if task.program.is_distance else errors.merit(task)
    merit = xp.nan_to_num(xp.where(state.aimless, errors.primal / tolerance, merit), nan=np.inf)
    done = (merit <= 1) & (new.feasible | ~strict)
    lower = new.feasible & (task.value(x) < task.value(old.x))
    better = done | xp.where(old.has_e, lower, merit < outlook.merit)
    progress, _ = best.keep(old, new._replace(certified=done & ~state.aimless), better)
    progress = progress.conclude(done, xp.where(state.aimless, Status.UNBOUNDED, Status.OPTIMAL))
    outlook = outlook._replace(
        merit=xp.minimum(merit, outlook.merit),
        enough=xp.where(merit > 1, 0.7 * size / merit, outlook.enough),
        near_at=xp.where((outlook.near_at == 0) & near, old.gradients, outlook.near_at),
    )
    return state._replace(progress=progress, outlook=outlook)


def _watch(task: Task, state: SplittingState, floored: Array) -> SplittingState:
    """Report a candidate ray, or a stall. With no optimum, μ runs off and the iterate with it, to a ray."""
    program, (x, y, s, z), progress = task.program, state.point, state.progress
    count = (state.outlook.floored + 1) * floored
    stalled = (count > _SELDOM) | ~xp.isfinite(state.epoch.last)
    refuting = rays.infeasibility_ratio(program, y, z * task.units.live_rows)
    refuting = xp.where(progress.has_e | progress.certified, np.inf, refuting)
    endless = xp.where(progress.certified, np.inf, rays.unboundedness_ratio(program, x, s))
    found = 1 + xp.log(state.outlook.merit) / xp.log(optimum.residual_tolerance(task.settings.tol))
    # A ray on the cone's boundary is neared slowly, so a poor candidate ray is tried as the rounds double.
    # A false one can cost more than the whole solve, so none is tried on the way to an optimum.
    doubled = (progress.rounds >= _SELDOM**2) & (progress.rounds & (progress.rounds - 1) == 0)
    progress = progress.suspect(refuting, endless, last=stalled | (doubled & (found < _HEADWAY)))
    # It may spend the share of its budget that it has found of the digits.
    late = progress.gradients > task.settings.budget * xp.clip(found, _FIRST_SHARE, 1)
    gives_way = (stalled | late) & ~progress.suspected.any()
    alone = task.settings.budget == np.inf
    return state._replace(
        progress=progress.conclude(stalled & alone, Status.STALLED),
        outlook=state.outlook._replace(floored=count),
        gives_way=gives_way & ~alone,
    )


def _restart(task: Task, state: SplittingState) -> SplittingState:
    """A μ that needs new factors waits until the iterations have cost as much as those do.

    With a ray in hand, the search for a feasible point begins from nothing.
    """
    progress, epoch, mu = state.progress, state.epoch, state.mu
    turned = progress.has_ray & ~state.aimless
    point = select(turned, jax.tree.map(xp.zeros_like, state.point), state.point)
    alike, apart = halpern.rebalanced(task.program, mu, epoch, point)
    paid = progress.gradients - state.factored_at >= task.settings.inner_steps
    free = alike if task.program.P is None else mu
    worth = xp.largest(xp.log(apart / free)) > _LEAST_CHANGE
    stale = (turned | (epoch.over & paid & worth)) & _refactors(task)
    new = xp.where(stale, apart, free)
    return state._replace(
        point=point,
        mu=xp.where(turned, 1, xp.where(epoch.over, new, mu)),
        stale=stale,
        factored_at=xp.where(stale, progress.gradients, state.factored_at),
        epoch=select(epoch.over | turned, halpern.epoch_from(point, epoch.last), epoch),
        length=xp.where(turned, 1, state.length),
        outlook=state.outlook._replace(merit=xp.where(turned, np.inf, state.outlook.merit)),
        aimless=progress.has_ray,
    )


def candidate_ray(task: Task, state: SplittingState) -> rays.CandidateRay:
    x, y, s, z = state.point
    return rays.CandidateRay(y, z, None, x, s)


def finished(state: SplittingState) -> Array:
    return state.gives_way


def respond(task: Task, state: SplittingState, changes: Vectors, usable: Array) -> Vectors:
    task, system = with_layouts(task), state.system
    mu = system.mu if _refactors(task) else state.mu
    return derivative.respond(task, system, mu, state.point, changes, usable)


STAGE = Stage(
    "splitting",
    "splitting",
    init,
    step,
    candidate_ray,
    finished,
    closing=1,
    in_numpy=True,
    respond=respond,
)
