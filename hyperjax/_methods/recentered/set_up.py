"""The well-centred point from which the paper's methods take their duals.

It is found by rounds that only factor and centre, so the objective stays as it is at e.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._certify import optimum
from hyperjax._methods.best import check, keep
from hyperjax._methods.recentered import best, rounds
from hyperjax._methods.recentered.centring import centre
from hyperjax._methods.recentered.level import factor_at
from hyperjax._methods.stage import Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._prepare.task import Hints, Task
from hyperjax._projectors.base import AFTER_FAILURE

# Duals need a decrement well below 1. They do without one that these rounds have not reached.
_CENTRED, _MOST_ROUNDS = 0.3, 12


class SetUpState(NamedTuple):
    progress: Progress  # its e is the point so far
    damping: Array  # as in a whole round
    regularisation_scale: Array
    decrement: Array  # before the last round
    count: Array


def init(task: Task, hints: Hints, before: Progress) -> SetUpState:
    one = xp.full((), 1, before.e)[()]
    return SetUpState(before, rounds.first_damping(task, before.e), one, np.inf * one, np.int32(0))


def step(task: Task, state: SetUpState) -> SetUpState:
    program, old = task.program, state.progress
    at = factor_at(task, old.e, program.c, state.regularisation_scale)
    decrement = at.level.decrement(at.barrier.minus(state.damping, at.trace))
    one = xp.full((), 1, decrement)[()]
    centred = centre(
        at.level,
        state.damping * at.unit_trace,
        rounds.repaired(at, one),
        scale=one,
        target=rounds.SHARE,
        budget=rounds.CENTRING_BUDGET,
    )
    failed = ~(centred.value > -np.inf) | ~xp.isfinite(decrement)
    progress = _unless_constant(task, old, -at.level.objective.multipliers)
    progress = best.adopt(task, progress, xp.where(failed, old.e, centred.point))._replace(
        rounds=old.rounds + 1, barrier_gradients=old.barrier_gradients + centred.evaluations
    )
    regularisation_scale = state.regularisation_scale * xp.where(failed, AFTER_FAILURE, 1)
    return SetUpState(progress, state.damping, regularisation_scale, decrement, state.count + 1)


def _unless_constant(task: Task, progress: Progress, y: Array) -> Progress:
    """If c + Aᵀy = 0, every feasible point is optimal, and the paper's problem is not defined."""
    strict = xp.full_like(task.settings.tol, xp.eps(y) ** 0.5)
    task = replace(task, settings=replace(task.settings, aim=strict, tol=strict))
    e, z = progress.e, xp.zeros_like(progress.z)
    checked = check(task, e, z, y, z, optimum.dual_error(task, e, y, z))
    is_constant = checked.certified & (checked.errors.dual <= xp.eps(y) ** 0.8)
    return keep(progress, checked, is_constant)[0].conclude(is_constant, Status.OPTIMAL)


def finished(state: SetUpState) -> Array:
    return (state.decrement < _CENTRED) | (state.count >= _MOST_ROUNDS)


def stage_for(method: str) -> Stage:
    return Stage(f"centring for {method}", method, init, step, None, finished, in_numpy=True)
