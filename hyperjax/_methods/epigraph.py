"""Renegar's methods need a linear objective. They see ½ xᵀPx as a variable t with 2t ≥ ‖F x‖².

That is one more rotated second-order block, (t, 1, F x), at the end of the cone. A stage runs on
the lifted task, and what it finds is checked again on the task itself.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._certify import rays
from hyperjax._methods import best
from hyperjax._methods.stage import RUNNING, Progress, Stage, first_progress
from hyperjax._model.solution import Status
from hyperjax._prepare.task import Hints, Task


class LiftedState(NamedTuple):
    progress: Progress
    inner: Any


def _lifted(task: Task) -> Task:
    """Its duals give P x only as nearly as the root of the gap, so it aims lower."""
    assert task.epigraph is not None
    aim = task.settings.aim
    aim = xp.clip(xp.eps(aim) ** 0.6, aim / 100, aim)
    settings = dataclasses.replace(task.settings, aim=aim)
    return dataclasses.replace(task.epigraph, settings=settings, is_epigraph=True)


def _lift(task: Task, hints: Hints, before: Progress) -> tuple[Hints, Progress]:
    lifted, units, m = _lifted(task), task.units, task.direction.size

    def image(x: Array) -> Array:
        """F x."""
        return lifted.program.slack(xp.append(x, 0))[m + 2 :]

    def inside(x: Array) -> Array:
        return xp.append(x, 1 + image(x) @ image(x))

    e, warm = hints.e, hints.warm
    if e is not None:
        e = inside(e / units.x) * lifted.units.x
    if warm is not None:
        (x, y, z), u = warm, image(warm[0] / units.x)
        own = xp.concatenate([xp.stack([xp.full((), 1, u), u @ u / 2]), -u]) * lifted.units.z[m:]
        warm = (xp.append(x, units.objective * (u @ u) / 2), y, xp.concatenate([z, own]))
    blank = first_progress(lifted.program, inside(before.x), before.shift)
    lifted_e = inside(before.e) if hints.handed_over is None else hints.handed_over
    e_and_duals = {"e": lifted_e, "y": blank.y, "z": blank.z, "bound": blank.bound}
    return Hints(e, warm, hints.metric), before._replace(x=blank.x, ray=blank.ray, **e_and_duals)


def _lower(task: Task, inner: Any, strict: bool) -> LiftedState:
    """Unless `strict`, the lifted duals stand even where Fᵀ of theirs is not yet P x."""
    own, m = inner.progress, task.direction.size
    x, y, z = own.x[:-1], own.y, own.z[:m]
    checked = best.check(task, x, xp.zeros_like(z), y, z)
    lifted_gap = _lifted(task).value(own.x) - own.bound
    bound = xp.where(xp.isfinite(checked.bound), checked.bound, task.value(x) - lifted_gap)
    certified = own.certified & checked.certified
    unproven = strict & (own.status == Status.OPTIMAL) & ~certified
    status = xp.where(unproven, np.int32(Status.STALLED), own.status)
    shorter = {"x": x, "e": own.e[:-1], "z": z, "ray": own.ray[:-1]}
    return LiftedState(
        own._replace(bound=bound, certified=certified, status=status, **shorter), inner
    )


def _raise(state: LiftedState) -> Any:
    """Pass on what the driver has decided."""
    outer, own = state.progress, state.inner.progress
    ray = xp.append(outer.ray, 0 * outer.ray[0])
    status = xp.where(own.status == RUNNING, outer.status, own.status)
    return state.inner._replace(
        progress=own._replace(ray=ray, suspected=outer.suspected, status=status)
    )


def _centred_point(state: LiftedState) -> Array:
    """The lifted e. Its t is well centred, and `Progress.e` has no place for that."""
    return state.inner.progress.e


@functools.cache
def around(stage: Stage) -> Stage:
    strict = stage.anchor is not None

    def init(task: Task, hints: Hints, before: Progress) -> LiftedState:
        return _lower(task, stage.init(_lifted(task), *_lift(task, hints, before)), strict)

    def step(task: Task, state: LiftedState) -> LiftedState:
        return _lower(task, stage.step(_lifted(task), _raise(state)), strict)

    def candidate_ray(task: Task, state: LiftedState) -> rays.CandidateRay:
        assert stage.candidate_ray is not None
        found = stage.candidate_ray(_lifted(task), state.inner)
        return found._replace(x=found.x[:-1], slack=found.slack[: task.direction.size])

    def finished(state: LiftedState) -> Array:
        return stage.finished and stage.finished(state.inner)

    def anchor(task: Task, state: LiftedState) -> tuple[Array, Array]:
        assert stage.anchor is not None
        point, mu = stage.anchor(_lifted(task), state.inner)
        return point[: task.direction.size], mu

    return Stage(
        name=f"{stage.name} on the epigraph",
        method=stage.method,
        init=init,
        step=step,
        candidate_ray=stage.candidate_ray and candidate_ray,
        finished=stage.finished and finished,
        anchor=stage.anchor and anchor,
        in_numpy=stage.in_numpy,
        hand_over=_centred_point,
    )
