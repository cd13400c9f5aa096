"""The stage that finds one point of the central path: the minimiser of objective plus barrier.

That point has μ = 1 in the user's units, so a caller that wants another μ scales the objective.
Smoothed derivatives and the analytic centre are found in this way.

All steps are centring steps, so τ stays at 1. They start from an optimum that has been moved
inside, or from a strictly feasible point e, and each brings μ nearer to its final value.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector, record
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._linalg.operators import rescale
from hyperjax._methods.primal_dual import line_search, newton, start
from hyperjax._methods.primal_dual.newton import Point, Target, residuals
from hyperjax._methods.primal_dual.recovery import Recovery, fresh_recovery
from hyperjax._methods.stage import Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._platform.loops import select
from hyperjax._prepare.program import Vectors
from hyperjax._prepare.task import Hints, Task

# The limit that callers set. This stage does not count idle steps, so it needs one.
MOST_STEPS = 100
# After a full step, the next may multiply μ by as little as this. A short step allows less change.
_LEAST_MU_FACTOR = 0.2
# The same for raising μ.
_MOST_MU_FACTOR = 4.0
# Without an interior the primal residual can only shrink. It is left at this share of a slack.
_RESIDUAL_LEFT = 1e-5
# A full step that changes no eigenvalue by more than this power of the precision (2e-5 in float64)
# is the last.
_CONVERGED_POWER = 0.3
# So is one whose change is below this, if rounding keeps the changes from shrinking.
_NOISY_CHANGE = 1e-3
# Newton's steps shrink quadratically. One that is not this many times smaller has met rounding.
_LEAST_SHRINKING = 4


@record
class _Unweighted(StackedCone):
    """The same cone, in which a general block's barrier weighs no more than a standard one's."""

    general_weight = 1.0  # type: ignore[assignment]


class CentringState(NamedTuple):
    progress: Progress
    point: Point
    recovery: Recovery
    length: Scalar  # of the last step
    eigenvalue_change: Scalar  # that it made, if it was a full step at the final μ; else ∞
    leaves_residual: Flag  # whether the primal residual is left as it is, for want of an interior


def _with_one_mu(task: Task) -> Task:
    """Return the task with the weights undone that would give each part its own μ.

    Presolve gives each independent part of a problem its own unit of cost, and the cone weights
    general barriers. Neither moves the optimum, but both move the central path.
    """
    program, units = task.program, task.units
    weights = units.weights.x
    ones = Vectors(*(xp.full_like(vector, 1) for vector in units.weights))
    P = None if program.P is None else rescale(program.P, weights, ones.x)
    program = replace(program, c=weights * program.c, P=P, cone=_Unweighted(program.cone.stacks))
    objectives = Vectors(*(units.objective * one for one in ones))
    return replace(task, program=program, units=replace(units, objectives=objectives, weights=ones))


def init(task: Task, hints: Hints, before: Progress) -> CentringState:
    task = _with_one_mu(task)
    program = task.program
    final_mu = 1 / task.units.objective  # the user's μ = 1, in the scaled unit of cost
    if hints.warm is None:
        s = program.slack(before.e)
        point = start.central(task, before.e, s, xp.maximum(final_mu, s @ s / program.cone.degree))
    else:
        x = xp.zeros_like(program.c)
        cold_start = start.central(task, x, task.direction, xp.maximum(final_mu, 1))
        # A warm start moves inwards by at least the aim, which is here set to the final μ.
        settings = replace(task.settings, aim=xp.minimum(final_mu, 1))
        point = start.warm(replace(task, settings=settings), cold_start, *hints.warm)
    return CentringState(
        progress=before,
        point=point,
        recovery=fresh_recovery(final_mu),
        length=xp.full_like(final_mu, 1),
        eigenvalue_change=np.inf * final_mu,
        leaves_residual=np.False_,
    )


def step(task: Task, state: CentringState) -> CentringState:
    """Take one centring step towards the final μ, and end once such steps change nothing."""
    unweighted = _with_one_mu(task)
    cone = unweighted.program.cone
    final_mu = 1 / task.units.objective
    iterate = state.point.iterate
    mu = iterate.s @ iterate.z / task.program.cone.degree
    point = state.point._replace(iterate=iterate._replace(kappa=mu))  # so that τκ = μ

    # A tiny primal residual that still cuts steps short shows that there is no interior.
    r = residuals(unweighted.program, point.iterate)
    is_tiny = xp.highest(abs(r.y), abs(r.z)) < _RESIDUAL_LEFT * xp.minimum(final_mu, 1)
    leaves_residual = state.leaves_residual | (is_tiny & (state.length < 1))
    r = select(leaves_residual, r._replace(y=0 * r.y, z=0 * r.z), r)

    least_factor = 1 - (1 - _LEAST_MU_FACTOR) * state.length**2
    most_factor = 1 + (_MOST_MU_FACTOR - 1) * state.length
    mu_factor = xp.clip(final_mu / mu, least_factor, most_factor)
    target = Target(mu_factor, dual_share=1.0, least_sigma=0.0)
    direction = newton.direction(unweighted, point, r, target, state.recovery.regularisation_scale)
    moved, length = line_search.move(cone, point, direction)
    recovery, is_repeated, is_rejected = state.recovery.after(cone, point, direction, length)
    point = select(is_rejected, point, moved)

    is_full_and_final = (length == 1) & (mu_factor == final_mu / mu) & ~is_rejected
    change = xp.maximum(direction.eigenvalue_change, direction.inverse_step)
    change = xp.where(is_full_and_final, change, np.inf)
    is_noise = (change < _NOISY_CHANGE) & (change > state.eigenvalue_change / _LEAST_SHRINKING)
    has_converged = (change < xp.eps(mu) ** _CONVERGED_POWER) | is_noise

    # The duals go back to the task's own weights. This stage proves no bound.
    progress = state.progress._replace(
        x=point.iterate.x,
        y=point.iterate.y / task.units.weights.y,
        z=point.iterate.z / task.units.weights.z,
        shift=0 * mu,
        bound=0 * mu,
        certified=has_converged,
        rounds=state.progress.rounds + 1,
        gradients=state.progress.gradients + 1,
    )
    progress = progress.conclude(has_converged, Status.OPTIMAL)
    progress = progress.conclude(recovery.has_stalled, Status.STALLED)
    return CentringState(
        progress=progress,
        point=point,
        recovery=recovery,
        length=xp.where(is_repeated, state.length, length),
        eigenvalue_change=change,
        leaves_residual=leaves_residual,
    )


def anchor(task: Task, state: CentringState) -> tuple[Vector, Vector]:
    """Return the slack and each row's μ, for derivatives. With no minimiser, they come out NaN."""
    s = xp.where(state.progress.certified, state.point.iterate.s, np.nan)
    return s, 1 / task.units.objectives.z


STAGE = Stage(
    name="centring",
    method="primal-dual",
    init=init,
    step=step,
    candidate_ray=None,
    anchor=anchor,
    seeks_e=True,
    in_numpy=True,
)
