"""Run one of Renegar's methods, which need a linear objective, on a quadratic one.

With P = FᵀF, they see ½ xᵀPx as a variable t with 2t ≥ ‖F x‖². That is the *lifted* task,
`task.epigraph`. It has t as its last variable, and one more rotated second-order block,
(t, 1, F x), as the last rows of its cone. The other variables and rows keep the task's units, so
their scaled vectors carry over as they are. t has the unit of cost, `units.objective`.
`epigraph_in_units` in `_prepare/presolve.py` scales the new block so that 2t ≥ ‖F x‖² holds for
the scaled t, F and x too. The lifted task gives every part the weight 1. So its objective stands
for the task's `program.value`, which differs from `task.value` if parts differ in their units.

`around` wraps a stage. The inner stage runs on the lifted task, and what it finds is checked again
on the task itself. The driver sees only the latter.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector
from hyperjax._certify import rays
from hyperjax._methods import best
from hyperjax._methods.stage import RUNNING, Progress, Stage, first_progress
from hyperjax._model.solution import Status
from hyperjax._prepare.task import Hints, Task

# The lifted duals give P x only as nearly as the root of the gap. So the lifted task aims at a gap
# up to this many times smaller,
_MOST_TIGHTENING = 100
# but it is not tightened below this power of the precision: 4e-10 in float64.
_LEAST_AIM_POWER = 0.6


class LiftedState(NamedTuple):
    progress: Progress  # in the variables of the task itself
    inner: Any  # the inner stage's state, on the lifted task


def _lifted_task(task: Task) -> Task:
    assert task.epigraph is not None
    aim = task.settings.aim
    aim = xp.clip(xp.eps(aim) ** _LEAST_AIM_POWER, aim / _MOST_TIGHTENING, aim)
    settings = dataclasses.replace(task.settings, aim=aim)
    return dataclasses.replace(task.epigraph, settings=settings, is_epigraph=True)


def _lifted_start(task: Task, hints: Hints, before: Progress) -> tuple[Hints, Progress]:
    """Return the hints and the progress so far, as the inner stage must see them."""
    lifted = _lifted_task(task)
    units = task.units
    rows = task.direction.size  # of the task's own cone

    def times_F(x: Vector) -> Vector:
        """Read the scaled F x off the new block's slack, after its entries t and 1."""
        return lifted.program.slack(xp.append(x, 0))[rows + 2 :]

    def with_interior_t(x: Vector) -> Vector:
        """Append a t that meets 2t ≥ ‖F x‖² with room to spare."""
        return xp.append(x, 1 + times_F(x) @ times_F(x))

    # e and the warm start are in the user's units. `hints.metric` needs no lifting, since
    # `for_renegar` in `_prepare/lowering.py` gave it a row and a column for t.
    e = hints.e
    if e is not None:
        e = with_interior_t(e / units.x) * lifted.units.x
    warm = hints.warm
    if warm is not None:
        # At an optimum, with u = F x, t is ½‖u‖² and the new block's dual is (1, ½‖u‖², −u).
        x, y, z = warm
        u = times_F(x / units.x)
        block_dual = xp.concatenate([xp.stack([xp.full((), 1, u), u @ u / 2]), -u])
        lifted_z = xp.concatenate([z, block_dual * lifted.units.z[rows:]])
        warm = (xp.append(x, units.objective * (u @ u) / 2), y, lifted_z)

    # The best point and the counts carry over, but no duals or ray. If the stage before was lifted
    # too, `handed_over` is its e, with t and already scaled. Otherwise it is None, as only `around`
    # sets `hand_over`. `certified` carries over without its duals, so `_outer_state` tests it anew.
    blank = first_progress(lifted.program, with_interior_t(before.x), before.shift)
    progress = before._replace(
        x=blank.x,
        e=with_interior_t(before.e) if hints.handed_over is None else hints.handed_over,
        y=blank.y,
        z=blank.z,
        bound=blank.bound,
        ray=blank.ray,
    )
    return Hints(e, warm, hints.metric), progress


def _outer_state(task: Task, inner: Any, is_strict: bool) -> LiftedState:
    """Drop t and the new block from the inner stage's progress, and check it on the task itself.

    The lifted dual equation has −Fᵀw in place of P x, where w is the dual of the rows F x. The two
    may be too far apart for y and z to pass that check. Then the bound is `task.value` less the
    lifted gap, and if `is_strict` OPTIMAL becomes STALLED.

    That bound is still proven. As t ≥ ½ xᵀPx, the lifted gap is at least the sum of the parts' own
    gaps. None of those is negative, and `task.value` gives each a weight of at most 1.

    y and z stay as the inner stage has them, even if they fail the check here.
    The check is given no excess, since Renegar's methods keep their slacks in the cone.
    """
    lifted = inner.progress
    x = lifted.x[:-1]
    z = lifted.z[: task.direction.size]
    checked = best.check(task, x, xp.zeros_like(z), lifted.y, z)
    lifted_gap = _lifted_task(task).value(lifted.x) - lifted.bound
    certified = lifted.certified & checked.certified
    is_unproven = is_strict & (lifted.status == Status.OPTIMAL) & ~certified
    progress = lifted._replace(
        x=x,
        e=lifted.e[:-1],
        z=z,
        bound=xp.where(xp.isfinite(checked.bound), checked.bound, task.value(x) - lifted_gap),
        ray=lifted.ray[:-1],
        status=xp.where(is_unproven, np.int32(Status.STALLED), lifted.status),
        certified=certified,
    )
    return LiftedState(progress, inner)


def _inner_state(state: LiftedState) -> Any:
    """Return the inner stage's state, with what the driver has decided since the last step."""
    outer, lifted = state.progress, state.inner.progress
    ray = xp.append(outer.ray, 0 * outer.ray[0])  # t stays still along a ray; NaN if there is none
    # The first conclusion stands, as in `Progress.conclude`.
    status = xp.where(lifted.status == RUNNING, outer.status, lifted.status)
    return state.inner._replace(
        progress=lifted._replace(ray=ray, suspected=outer.suspected, status=status)
    )


def _lifted_e(state: LiftedState) -> Vector:
    """Return e for the next stage. Its t is well centred, and the outer e has no place for that."""
    return state.inner.progress.e


@functools.cache
def around(stage: Stage) -> Stage:
    """Return the stage that runs `stage` on the lifted task.

    Stages are compared by their functions, so the cache lets a later solve reuse compiled code.
    The wrapper drops `closing`, `seeks_e`, `respond`, `close` and `resume`, which none of Renegar's
    stages sets.
    """
    # The paper's stages have no anchor. They stop by their own rule, which needs no certificate.
    is_strict = stage.anchor is not None

    def init(task: Task, hints: Hints, before: Progress) -> LiftedState:
        inner = stage.init(_lifted_task(task), *_lifted_start(task, hints, before))
        return _outer_state(task, inner, is_strict)

    def step(task: Task, state: LiftedState) -> LiftedState:
        inner = stage.step(_lifted_task(task), _inner_state(state))
        return _outer_state(task, inner, is_strict)

    def candidate_ray(task: Task, state: LiftedState) -> rays.CandidateRay:
        assert stage.candidate_ray is not None
        lifted = stage.candidate_ray(_lifted_task(task), state.inner)
        return lifted._replace(x=lifted.x[:-1], slack=lifted.slack[: task.direction.size])

    def finished(state: LiftedState) -> Flag:
        return stage.finished and stage.finished(state.inner)

    def anchor(task: Task, state: LiftedState) -> tuple[Vector, Scalar]:
        assert stage.anchor is not None
        point, mu = stage.anchor(_lifted_task(task), state.inner)
        # `recentered/` has one μ for all rows, so only the point needs cutting.
        return point[: task.direction.size], mu

    return Stage(
        name=f"{stage.name} on the epigraph",
        method=stage.method,
        init=init,
        step=step,
        # Each of these three is None if the inner stage's is.
        candidate_ray=stage.candidate_ray and candidate_ray,
        finished=stage.finished and finished,
        anchor=stage.anchor and anchor,
        in_numpy=stage.in_numpy,
        hand_over=_lifted_e,
    )
