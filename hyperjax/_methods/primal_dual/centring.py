"""The minimiser of the objective plus the barrier, in the user's units: one point of the path.

All steps are centring steps, so τ stays at 1. They start from an optimum that has been moved
inside, or from e.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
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

MOST_STEPS = 100
# The factors by which a whole step may lower μ, and raise it.
_DOWN, _UP = 0.2, 4.0
# Without an interior the primal residual can only shrink. It is left at this share of a slack.
_THIN = 1e-5
# A step that changes no eigenvalue by more than this is the last, if rounding keeps it from less.
_NOISE = 1e-3


@record
class _Unweighted(StackedCone):
    general_weight = 1.0  # type: ignore[assignment]


class CentringState(NamedTuple):
    progress: Progress
    point: Point
    recovery: Recovery
    length: Array  # of the last step
    size: Array  # the relative change that it made, if it was a whole one at the final μ
    thin: Array  # whether the primal residual is left as it is


def _even(task: Task) -> Task:
    """With one unit of cost for all parts and one weight for all barriers, so that one μ serves."""
    program, units = task.program, task.units
    weights, ones = units.weights.x, Vectors(*(xp.full_like(v, 1) for v in units.weights))
    P = None if program.P is None else rescale(program.P, weights, ones.x)
    program = replace(program, c=weights * program.c, P=P, cone=_Unweighted(program.cone.stacks))
    objectives = Vectors(*(units.objective * one for one in ones))
    return replace(task, program=program, units=replace(units, objectives=objectives, weights=ones))


def init(task: Task, hints: Hints, before: Progress) -> CentringState:
    task, mu = _even(task), 1 / task.units.objective
    program = task.program
    if hints.warm is None:
        s = program.slack(before.e)
        point = start.central(task, before.e, s, xp.maximum(mu, s @ s / program.cone.degree))
    else:
        unit = start.central(task, xp.zeros_like(program.c), task.direction, xp.maximum(mu, 1))
        inward = replace(task.settings, aim=xp.minimum(mu, 1))
        point = start.warm(replace(task, settings=inward), unit, *hints.warm)
    return CentringState(
        before, point, fresh_recovery(mu), xp.full_like(mu, 1), np.inf * mu, np.False_
    )


def step(task: Task, state: CentringState) -> CentringState:
    even, goal, v = _even(task), 1 / task.units.objective, state.point.v
    cone, mu = even.program.cone, v.s @ v.z / task.program.cone.degree
    point = state.point._replace(v=v._replace(kappa=mu))
    r = residuals(even.program, point.v)
    left = xp.highest(abs(r.y), abs(r.z))
    thin = state.thin | ((left < _THIN * xp.minimum(goal, 1)) & (state.length < 1))
    r = select(thin, r._replace(y=0 * r.y, z=0 * r.z), r)
    factor = xp.clip(goal / mu, 1 - (1 - _DOWN) * state.length**2, 1 + (_UP - 1) * state.length)

    direction = newton.direction(
        even, point, r, Target(factor, 1.0, 0.0), state.recovery.regularisation_scale
    )
    moved, length = line_search.move(cone, point, direction)
    recovery, again, rejected = state.recovery.after(cone, point, direction, length)
    whole = (length == 1) & (factor == goal / mu) & ~rejected
    size = xp.where(whole, xp.maximum(direction.size, direction.inverse_step), np.inf)
    found = (size < xp.eps(mu) ** 0.3) | ((size < _NOISE) & (size > state.size / 4))

    point, old, weights = select(rejected, point, moved), state.progress, task.units.weights
    x, y, z = point.v.x, point.v.y / weights.y, point.v.z / weights.z
    progress = old._replace(
        x=x, y=y, z=z, shift=0 * mu, bound=0 * mu, certified=found,
        rounds=old.rounds + 1, gradients=old.gradients + 1,
    )  # fmt: skip
    progress = progress.conclude(found, Status.OPTIMAL)
    progress = progress.conclude(recovery.has_stalled, Status.STALLED)
    return CentringState(
        progress, point, recovery, xp.where(again, state.length, length), size, thin
    )


def anchor(task: Task, state: CentringState) -> tuple[Array, Array]:
    """If no minimiser was found, the derivatives are NaN."""
    s = xp.where(state.progress.certified, state.point.v.s, np.nan)
    return s, 1 / task.units.objectives.z


STAGE = Stage(
    "centring", "primal-dual", init, step, None, anchor=anchor, seeks_e=True, in_numpy=True
)
