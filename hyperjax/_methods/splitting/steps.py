"""The splitting as a stage for the driver. `halpern.py` has the iteration, and its letters.

One step is a *round*: some iterations, one exact projection, the checks, and perhaps a restart.
Only that last projection takes eigenvalues. The others follow its first-order change, or *slope*,
at the cost of a few products in single precision. A round is as long as their error stays below r.

An iteration counts as one gradient in `Progress`. An e is a strictly feasible point. A point's
*merit* is its largest error as a multiple of what `tol` allows, so 1 or less is a proof.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._arrays.xp import join
from hyperjax._certify import optimum, rays
from hyperjax._cones.interface.block import Block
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

# Rounds double in length while the error of a followed projection is below this share of ‖r‖,
_SMALL_PROJECTION_ERROR = 0.25
# and halve once it is above this share.
_LARGE_PROJECTION_ERROR = 1.0
# A radial projection costs as much as an exact one. Far from the end, it waits this many rounds.
_ROUNDS_BETWEEN_RADIAL = 8
# Errors fall with ‖r‖. The next check is due at this share of the ‖r‖ that would just pass.
_TARGET_MARGIN = 0.7
# A round has gained if it brings the merit below this share of the best.
_GAIN = 0.9
# After more rounds in a row than this with r at rounding level and no gain, the solve has stalled.
_MOST_IDLE_ROUNDS = 8
# From this round on, a poor candidate ray is tried whenever the count of rounds is a power of two.
_FIRST_ROUND_FOR_POOR_RAYS = 64
# With this share of the digits found, an optimum is far likelier than a ray.
_DIGITS_OF_AN_OPTIMUM = 0.25
# The share of its budget that the splitting may spend before it has found any digits.
_FREE_BUDGET_SHARE = 0.15
# A smaller relative change of μ is not worth new factors.
_LEAST_MU_CHANGE = 0.15


class Outlook(NamedTuple):
    """What the checks have shown of the way to the end."""

    merit: Scalar  # the least so far. It ranks the points while there is no e.
    target_norm: Scalar  # the ‖r‖ at which the next check should pass; 0 before the first check
    near_at: Scalar  # the count of iterations when ‖r‖ first came near that; 0 until then
    idle_rounds: Scalar  # those in a row in which r was rounding, and the merit did not gain


class SplittingState(NamedTuple):
    progress: Progress
    point: SplittingPoint  # after the first round, its s and z come from an exact projection
    slopes: list[Any]  # each stack's derivative of that projection
    mu: Vector  # one for each stack
    system: SplittingSystem
    must_refactor: Flag  # before the next round
    factored_at: Scalar  # the count of iterations at the last factorisation
    epoch: Epoch
    round_length: Scalar  # the most iterations in the next round; at most `settings.stride`
    outlook: Outlook
    # True once a ray of unboundedness is proven, so that only a feasible point is missing.
    seeks_feasible_point: Flag
    gives_way: Flag  # to the next stage


def _may_refactor(task: Task) -> bool:
    """Whether a new μ can need new factors. With one stack and no P it only rescales the system."""
    return task.program.P is not None or len(task.program.cone.stacks) > 1


def init(task: Task, hints: Hints, before: Progress) -> SplittingState:
    """Factor the system, look for an e if none is given, and start from zero or a warm start."""
    task = with_layouts(task)
    program = task.program
    # `find_interior` needs factors without P. If there is a P, the first round factors again.
    system = factor(task, halpern.first_mu(program), with_P=False)
    point = SplittingPoint(*map(xp.zeros_like, (program.c, program.b, program.h, program.h)))
    if hints.warm is not None:
        x, y, z = (xp.where(xp.isfinite(v), v, 0) for v in task.units.scaled(*hints.warm))
        point = SplittingPoint(x, y, program.slack(x), z)
    if hints.e is None:
        e = radial.find_interior(task, system)
        before = select(xp.isfinite(e[0]), before._replace(x=e, e=e, shift=0 * e[0]), before)

    zero = np.int32(0)
    infinite = xp.full((), np.inf, point.x)
    return SplittingState(
        progress=before,
        point=point,
        slopes=_blank_slopes(task, point, system.mu),
        mu=system.mu,
        system=system,
        must_refactor=np.bool_(program.P is not None),
        factored_at=before.gradients,
        epoch=halpern.epoch_from(point, infinite),
        round_length=np.int32(1),
        outlook=Outlook(merit=infinite, target_norm=1 / infinite, near_at=zero, idle_rounds=zero),
        seeks_feasible_point=before.has_ray,
        gives_way=np.False_,
    )


def _blank_slopes(task: Task, point: SplittingPoint, mu: Vector) -> list[Any]:
    """Return stand-ins for the first round, which takes one iteration and so needs no slopes.

    That round's followed projection only sets the length of the next. A trace's loop needs arrays
    of the right shapes even so, and gets zeros.
    """
    if not xp.traced(point.s):
        return [None] * len(mu)

    def slopes() -> list[Any]:
        _, _, spectra = _project(task, point.s)
        return _slopes(task, spectra, mu)

    return jax.tree.map(
        lambda leaf: jax.lax.full(leaf.shape, 0, leaf.dtype), jax.eval_shape(slopes)
    )


def step(task: Task, state: SplittingState) -> SplittingState:
    """Run one round."""
    task = with_layouts(task)
    program, settings = task.program, task.settings
    progress = state.progress
    mu = state.mu
    goal_program = replace(program, c=xp.where(state.seeks_feasible_point, 0, program.c))
    system = state.system
    if _may_refactor(task):
        system = branch(state.must_refactor, lambda: factor(task, mu), lambda: system)
    run = halpern.iterate(
        program=goal_program,
        system=system,
        mu=mu,
        point=state.point,
        slopes=state.slopes,
        epoch=state.epoch,
        iterations_before=progress.gradients,
        most=xp.minimum(state.round_length, settings.max_gradients - progress.gradients),
        target_norm=state.outlook.target_norm,
    )

    # Project exactly. How far the followed projection had strayed sets the next round's length.
    s, mu_z, spectra = _project(task, run.v)
    row_mu = on_rows(program.cone, mu)
    norm = run.epoch.last_norm
    error = xp.sqrt(xp.sum((s - run.s) ** 2 / row_mu)) / norm
    longer = xp.maximum(2 * run.count, state.round_length)
    length = xp.where(error < _SMALL_PROJECTION_ERROR, longer, state.round_length)
    length = xp.where(error > _LARGE_PROJECTION_ERROR, run.count // 2, length)
    state = state._replace(
        progress=progress._replace(
            gradients=progress.gradients + run.count, rounds=progress.rounds + 1
        ),
        point=SplittingPoint(run.x, run.y, s, mu_z / row_mu),
        system=system,
        epoch=run.epoch,
        round_length=xp.clip(length, 1, settings.stride),
    )

    merit_before = state.outlook.merit
    state = _check(task, state)
    # Beside a huge entry r looks like rounding, while the other rows may still gain. So a round is
    # idle only if the merit has not gained either.
    is_rounding = norm <= rounding(norm) * xp.sqrt(xp.sum(run.v**2 / row_mu))
    has_gained = state.outlook.merit < _GAIN * merit_before
    state = _report_ray_or_stall(task, state, is_idle=is_rounding & ~has_gained)
    state = _restart_if_due(task, state)
    return state._replace(slopes=_slopes(task, spectra, state.mu / mu))


def _project(task: Task, v: Vector) -> tuple[Vector, Vector, list[Any]]:
    """Return v's exact projection s, then s − v, which is μz, and each stack's spectrum of v."""
    s, mu_z, spectra = zip(*task.program.cone.over(lambda block, v: block.parts(v), v), strict=True)
    return join(s), join(mu_z), list(spectra)


def _slopes(task: Task, spectra: list[Any], mu_growth: Vector) -> list[Any]:
    """Return each stack's derivative of the projection at v = s − μz, after μ has changed.

    A new μ stretches v's negative part and leaves its eigenvectors, so the spectra still serve.
    """

    def slope(block: Block, spectrum: Any, growth: Scalar) -> Any:
        return block.slope(spectrum, growth, np.float32)

    return task.program.cone.over(slope, spectra, list(mu_growth))


def _check(task: Task, state: SplittingState) -> SplittingState:
    """Check the iterate, or its radial projection from e. Keep it if best, and end if it passes.

    With the user's e (`known.has_e`), only a strictly feasible point ends the solve. An e that was
    only found may prolong the solve to twice its length, and no more.
    """
    program, settings = task.program, task.settings
    old, outlook = state.progress, state.outlook
    x, y, s, z = state.point
    norm = state.epoch.last_norm

    may_prolong = (outlook.near_at == 0) | (old.gradients < 2 * outlook.near_at + settings.stride)
    must_be_inside = old.has_e & (may_prolong | settings.known.has_e)
    is_last_round = settings.hurry | (old.gradients >= settings.max_gradients)
    is_near = norm < 2 * outlook.target_norm
    is_periodic = old.rounds % _ROUNDS_BETWEEN_RADIAL == 0
    radial_is_due = is_last_round | (must_be_inside & (is_near | is_periodic))
    x = branch(old.has_e & radial_is_due, lambda: radial.pulled_inside(task, old.e, x), lambda: x)

    # The excess is what must be added to h − G x to bring it into the cone.
    one = xp.full((), 1, x)
    z = z * task.units.live_rows
    excess = program.cone.over(
        lambda block, slack, s: block.excess(slack, s, one, None), program.slack(x), s
    )
    new = best.check(task, x, join(excess), y, z)
    # A problem from `project` goes on to its aim, which is tighter than `tol`.
    merit = new.errors.remaining(task) if program.is_distance else new.errors.merit(task)
    primal_merit = new.errors.primal / optimum.residual_tolerance(settings.tol)
    merit = xp.nan_to_num(xp.where(state.seeks_feasible_point, primal_merit, merit), nan=np.inf)

    # With an e the best point is feasible, and only a feasible one of lower value improves on it.
    is_done = (merit <= 1) & (new.feasible | ~must_be_inside)
    has_lower_value = new.feasible & (task.value(x) < task.value(old.x))
    is_better = is_done | xp.where(old.has_e, has_lower_value, merit < outlook.merit)
    new = new._replace(certified=is_done & ~state.seeks_feasible_point)
    progress, _ = best.keep(old, new, is_better)
    status = xp.where(state.seeks_feasible_point, Status.UNBOUNDED, Status.OPTIMAL)
    progress = progress.conclude(is_done, status)
    outlook = outlook._replace(
        merit=xp.minimum(merit, outlook.merit),
        target_norm=xp.where(merit > 1, _TARGET_MARGIN * norm / merit, outlook.target_norm),
        near_at=xp.where((outlook.near_at == 0) & is_near, old.gradients, outlook.near_at),
    )
    return state._replace(progress=progress, outlook=outlook)


def _report_ray_or_stall(task: Task, state: SplittingState, is_idle: Flag) -> SplittingState:
    """Report the iterate as a candidate ray if it nearly is one, and stop if it is too slow.

    With no optimum, μ runs off and the iterate with it, along a ray. `settings.budget` is the count
    of iterations that cost as much as the next stage would. It is infinite if there is none.
    """
    program, settings = task.program, task.settings
    progress = state.progress
    x, y, s, z = state.point
    idle_rounds = (state.outlook.idle_rounds + 1) * is_idle
    has_stalled = (idle_rounds > _MOST_IDLE_ROUNDS) | ~xp.isfinite(state.epoch.last_norm)
    # The share of the digits found: 0 at a relative error of 1, and 1 at a merit of 1.
    digits = 1 + xp.log(state.outlook.merit) / xp.log(optimum.residual_tolerance(settings.tol))

    infeasibility = rays.infeasibility_ratio(program, y, z * task.units.live_rows)
    infeasibility = xp.where(progress.has_e | progress.certified, np.inf, infeasibility)
    unboundedness = xp.where(progress.certified, np.inf, rays.unboundedness_ratio(program, x, s))
    # A ray on the cone's boundary is neared slowly, so a poor candidate is tried as the rounds
    # double. A false one can cost more than the whole solve, so none is tried near an optimum.
    is_power_of_two = progress.rounds & (progress.rounds - 1) == 0
    has_doubled = (progress.rounds >= _FIRST_ROUND_FOR_POOR_RAYS) & is_power_of_two
    tries_poor_ray = has_stalled | (has_doubled & (digits < _DIGITS_OF_AN_OPTIMUM))
    progress = progress.suspect(infeasibility, unboundedness, last=tries_poor_ray)

    # The splitting may spend as large a share of its budget as it has found of the digits.
    is_over_budget = progress.gradients > settings.budget * xp.clip(digits, _FREE_BUDGET_SHARE, 1)
    gives_way = (has_stalled | is_over_budget) & ~progress.suspected.any()
    is_last_stage = settings.budget == np.inf
    return state._replace(
        progress=progress.conclude(has_stalled & is_last_stage, Status.STALLED),
        outlook=state.outlook._replace(idle_rounds=idle_rounds),
        gives_way=gives_way & ~is_last_stage,
    )


def _restart_if_due(task: Task, state: SplittingState) -> SplittingState:
    """If the epoch is over, move the anchor to the present point and rebalance μ.

    A μ that needs new factors waits until `settings.inner_steps` iterations have passed since the
    last ones. So many iterations cost half as much as a factorisation. Once a ray has been proven,
    the search for a feasible point begins from zero, with μ = 1.
    """
    progress, epoch, mu = state.progress, state.epoch, state.mu
    has_new_ray = progress.has_ray & ~state.seeks_feasible_point
    point = select(has_new_ray, jax.tree.map(xp.zeros_like, state.point), state.point)

    mu_alike, mu_by_stack = halpern.rebalanced(task.program, mu, epoch, point)
    mu_for_old_factors = mu_alike if task.program.P is None else mu
    is_affordable = progress.gradients - state.factored_at >= task.settings.inner_steps
    is_worthwhile = xp.largest(xp.log(mu_by_stack / mu_for_old_factors)) > _LEAST_MU_CHANGE
    wants_factors = has_new_ray | (epoch.is_over & is_affordable & is_worthwhile)
    must_refactor = wants_factors & _may_refactor(task)
    new_mu = xp.where(must_refactor, mu_by_stack, mu_for_old_factors)

    new_epoch = halpern.epoch_from(point, epoch.last_norm)
    return state._replace(
        point=point,
        mu=xp.where(has_new_ray, 1, xp.where(epoch.is_over, new_mu, mu)),
        must_refactor=must_refactor,
        factored_at=xp.where(must_refactor, progress.gradients, state.factored_at),
        epoch=select(epoch.is_over | has_new_ray, new_epoch, epoch),
        round_length=xp.where(has_new_ray, 1, state.round_length),
        outlook=state.outlook._replace(merit=xp.where(has_new_ray, np.inf, state.outlook.merit)),
        seeks_feasible_point=progress.has_ray,
    )


def candidate_ray(task: Task, state: SplittingState) -> rays.CandidateRay:
    x, y, s, z = state.point
    return rays.CandidateRay(y=y, z=z, witness=None, x=x, slack=s)


def finished(state: SplittingState) -> Flag:
    return state.gives_way


def respond(task: Task, state: SplittingState, changes: Vectors, usable: Flag) -> Vectors:
    """Return how the solution moves with the data, as `derivative.respond` explains."""
    task = with_layouts(task)
    # The state's μ may still be waiting for its factors. Any μ has the same solution.
    mu = state.system.mu if _may_refactor(task) else state.mu
    return derivative.respond(task, state.system, mu, state.point, changes, usable)


STAGE = Stage(
    name="splitting",
    method="splitting",
    init=init,
    step=step,
    candidate_ray=candidate_ray,
    finished=finished,
    closing=1,
    in_numpy=True,
    respond=respond,
)
