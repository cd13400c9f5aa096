"""Renegar's methods need a linear objective. They see ½ xᵀPx as a variable t with 2t ≥ ‖F x‖².

That is one more rotated second-order block, (t, 1, F x), at the end of the cone. A stage runs on
the lifted task, and what it finds is checked again on the task itself.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from hyperjax._backend.arrays import Array
from hyperjax._certify import optimum, rays
from hyperjax._certify.dikin import Witness
from hyperjax._methods.stage import RUNNING, Progress, Stage
from hyperjax._model.solution import Status
from hyperjax._prepare.task import Hints, Task


class State(NamedTuple):
    progress: Progress
    inner: Any


def _lifted(task: Task) -> Task:
    assert task.epigraph is not None
    settings = dataclasses.replace(task.settings, central_duals=True)
    return dataclasses.replace(task.epigraph, settings=settings)


def _lift_hints(task: Task, hints: Hints) -> Hints:
    lifted, units, m = _lifted(task), task.units, task.direction.size

    def image(x: Array) -> Array:
        """F x, in the lifted program's units."""
        return lifted.program.slack(jnp.append(x / units.x, 0))[m + 2 :]

    e, warm = hints.e, hints.warm
    if e is not None:
        e = jnp.append(e, units.objective * (1 + image(e) @ image(e)))
    if warm is not None:
        (x, y, z), u = warm, image(warm[0])
        own = jnp.concatenate([jnp.stack([1.0, u @ u / 2]), -u]) * lifted.units.z[m:]
        warm = (jnp.append(x, units.objective * (u @ u) / 2), y, jnp.concatenate([z, own]))
    return Hints(e, warm, hints.metric)


def _lower(task: Task, inner: Any, strict: bool) -> State:
    """Unless `strict`, the lifted duals stand even where Fᵀ of theirs is not yet P x."""
    own, settings, m = inner.progress, task.settings, task.direction.size
    x, y, z, excess = own.x[:-1], own.y, own.z[:m], own.shift * task.direction
    sound = optimum.dual_feasible(task, x, y, z)
    lifted_gap = _lifted(task).value(own.x) - own.bound
    bound = jnp.where(sound, task.bound(x, y, z), task.value(x) - lifted_gap)
    gap = optimum.gap(task, x, excess, y, z, bound)
    certified = own.certified & sound & optimum.optimal(task, x, excess, gap, settings.tol)
    unproven = strict & (own.status == Status.OPTIMAL) & ~certified
    status = jnp.where(unproven, jnp.int32(Status.STALLED), own.status)
    progress = own._replace(
        x=x, z=z, bound=bound, ray=own.ray[:-1], certified=certified, status=status
    )
    return State(progress.conclude(~task.is_valid(), Status.INVALID_DATA), inner)


def _raise(state: State) -> Any:
    """Pass on what the driver has decided."""
    outer, own = state.progress, state.inner.progress
    ray = jnp.append(outer.ray, 0 * outer.ray[0])
    status = jnp.where(own.status == RUNNING, outer.status, own.status)
    return state.inner._replace(
        progress=own._replace(ray=ray, suspected=outer.suspected, status=status)
    )


@functools.cache
def around(stage: Stage) -> Stage:
    strict = stage.anchor is not None

    def init(task: Task, hints: Hints, before: State | None) -> State:
        inner = stage.init(_lifted(task), _lift_hints(task, hints), before and _raise(before))
        return _lower(task, inner, strict)

    def step(task: Task, state: State) -> State:
        return _lower(task, stage.step(_lifted(task), _raise(state)), strict)

    def lead(task: Task, state: State) -> rays.Lead:
        assert stage.lead is not None
        y, z, witness, x, slack = stage.lead(_lifted(task), state.inner)
        m = task.direction.size
        witness = witness and Witness(witness.point[:m], witness.move[:m])
        return rays.Lead(y, z[:m], witness, x[:-1], slack[:m])

    def finished(state: State) -> Array:
        return stage.finished and stage.finished(state.inner)

    def anchor(task: Task, state: State) -> tuple[Array, Array]:
        assert stage.anchor is not None
        point, mu = stage.anchor(_lifted(task), state.inner)
        return point[: task.direction.size], mu

    return Stage(
        f"{stage.name} on the epigraph", init, step, lead,
        stage.finished and finished, stage.anchor and anchor,
    )  # fmt: skip
