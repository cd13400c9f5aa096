"""The stage that finds the well-centred point from which the paper's methods take their duals.

Its rounds are those of `rounds.py` without the search and the move: they only factor and centre. So
the objective stays as it is at e. The *decrement* is the length of Newton's step towards the centre
of e's level set.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._certify import optimum
from hyperjax._methods.best import check, keep
from hyperjax._methods.recentered import best, rounds
from hyperjax._methods.recentered.centring import centre
from hyperjax._methods.recentered.level import factor_at
from hyperjax._methods.stage import Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._prepare.task import Hints, Task
from hyperjax._projectors.base import AFTER_FAILURE

# The stage ends below this decrement, since duals need one well below 1.
_CENTRED_DECREMENT = 0.3
# After this many rounds, the next stage makes do with the point as it is.
_MOST_ROUNDS = 12


class SetUpState(NamedTuple):
    progress: Progress  # its e is the point so far
    damping: Scalar  # the barrier has the term −damping·trace(s), a soft bound on the size of s
    regularisation_scale: Scalar
    decrement: Scalar  # as it was before the last round's centring
    count: Scalar  # of this stage's rounds


def init(task: Task, hints: Hints, before: Progress) -> SetUpState:
    one = xp.full((), 1, before.e)[()]
    return SetUpState(
        progress=before,
        damping=rounds.first_damping(task, before.e),
        regularisation_scale=one,
        decrement=np.inf * one,
        count=np.int32(0),
    )


def step(task: Task, state: SetUpState) -> SetUpState:
    """Factor at e, and centre it. After a failure e stays, and the regularisation grows."""
    old = state.progress
    at = factor_at(task, old.e, task.program.c, state.regularisation_scale)
    decrement = at.level.decrement(at.barrier.minus(state.damping, at.trace))
    one = xp.full((), 1, decrement)[()]
    centred = centre(
        at.level,
        damping=state.damping * at.trace_gradient,
        start=rounds.repaired(at, share_left=one),
        scale=one,
        target=rounds.CENTRING_TARGET,
        budget=rounds.CENTRING_BUDGET,
    )
    failed = ~(centred.value > -np.inf) | ~xp.isfinite(decrement)

    progress = _conclude_if_constant(task, old, y=-at.level.objective.multipliers)
    progress = best.adopt(task, progress, xp.where(failed, old.e, centred.point))
    progress = progress._replace(
        rounds=old.rounds + 1, barrier_gradients=old.barrier_gradients + centred.evaluations
    )
    return SetUpState(
        progress=progress,
        damping=state.damping,
        regularisation_scale=state.regularisation_scale * xp.where(failed, AFTER_FAILURE, 1),
        decrement=decrement,
        count=state.count + 1,
    )


def _conclude_if_constant(task: Task, progress: Progress, y: Vector) -> Progress:
    """End the solve as OPTIMAL if c + Aᵀy = 0, with the duals y and z = 0.

    Every feasible point is then optimal, and the paper's problem is not defined. The user's tol is
    the paper's ε and may be large, so this test has a strict tolerance of its own.
    """
    strict_tol = xp.full_like(task.settings.tol, xp.eps(y) ** 0.5)
    task = replace(task, settings=replace(task.settings, aim=strict_tol, tol=strict_tol))
    e = progress.e
    z = no_excess = xp.zeros_like(progress.z)
    checked = check(task, e, no_excess, y, z, optimum.dual_error(task, e, y, z))
    has_no_residual = checked.errors.dual <= xp.eps(y) ** rounds.CONSTANT_OBJECTIVE_POWER
    is_constant = checked.certified & has_no_residual
    progress, _ = keep(progress, checked, is_constant)
    return progress.conclude(is_constant, Status.OPTIMAL)


def finished(state: SetUpState) -> Flag:
    return (state.decrement < _CENTRED_DECREMENT) | (state.count >= _MOST_ROUNDS)


def stage_for(method: str) -> Stage:
    """Return this stage, reported under the name of the method that it prepares for."""
    return Stage(
        name=f"centring for {method}",
        method=method,
        init=init,
        step=step,
        candidate_ray=None,
        finished=finished,
        in_numpy=True,
    )
