"""From a method's final state to the user's `Solution`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Array, has_tracer, namespace, to_host
from hyperjax._cones.interior import depth
from hyperjax._differentiate import Answer, Context, Ending, differentiable, gated, has_derivatives
from hyperjax._methods.stage import Progress
from hyperjax._model.solution import History, Solution, Stats, Status
from hyperjax._platform.loops import rarely
from hyperjax._prepare.lowering import Lowered
from hyperjax._prepare.presolve import in_units
from hyperjax._prepare.task import Task


class Traced(NamedTuple):
    """What the derivatives come from. They and x compile no proof of a ray."""

    ending: Ending
    unproven: Progress  # as it was before a last candidate ray was examined
    only_optimal: bool  # whether every other status has derivatives of zero


def conclude(
    lowered: Lowered,
    task: Task,
    progress: Progress,
    history: History,
    traced: Traced | None = None,
    likely: Status | None = None,
) -> Solution:
    """Undo the scaling and the stacking. Concrete results stay in NumPy, and compile nothing."""
    xp = namespace(progress)
    units, program, sign = task.units, task.program, lowered.sign
    c, b, h = program.c, program.b, program.h
    status = xp.where(progress.certified, Status.OPTIMAL, progress.status).astype(np.int32)
    infeasible, unbounded = status == Status.INFEASIBLE, status == Status.UNBOUNDED
    # The vectors are a ray if it proves the status, and also if it only makes that likely.
    has_dual_ray = infeasible | (likely == Status.INFEASIBLE)
    has_ray = unbounded | (likely == Status.UNBOUNDED)
    found = traced.unproven if traced else progress
    invalid = found.status == Status.INVALID_DATA
    ended = xp.where(found.certified, Status.OPTIMAL, found.status)
    answer = Answer(found.x, found.y, found.z, None, task.value(found.x), found.bound)
    if traced:
        usable = has_derivatives(ended, found.bound, traced.only_optimal)
        usable &= found.certified | ~found.suspected.any()
        lowered = gated(usable, lowered)
        scaled = in_units(lowered.program, units)
        answer = differentiable(scaled, answer, Context(task, traced.ending, usable))

    x, offset = xp.where(invalid, 0, answer.x) * units.x, sign * lowered.program.offset
    s = lowered.h - lowered.G @ x
    # A ray of either kind is scaled so that it gains exactly 1. Its parts weigh as they did.
    gain = xp.where(has_dual_ray, -(b @ progress.y + h @ (progress.z * units.live_rows)), 1)
    y = xp.where(has_dual_ray, progress.y / (gain * units.equality), answer.y * units.y)
    z = xp.where(has_dual_ray, progress.z * units.live_rows / (gain * units.s), answer.z * units.z)
    ray = progress.ray * units.x / units.objectives.x / xp.where(has_ray, -c @ progress.ray, np.nan)

    def value(scaled: Array) -> Array:
        minimised = xp.where(infeasible, np.inf, xp.where(unbounded, -np.inf, scaled))
        return sign * units.objective * minimised + offset

    def valid(array: Array) -> Array:
        return xp.where(invalid, np.nan, array)

    violation = _violation(lowered, s, found.shift > 0, units.live_rows)
    stats = Stats(progress.gradients, progress.rounds, progress.barrier_gradients)
    history = history._replace(
        objective=sign * history.objective + offset,
        bound=sign * history.bound + offset,
    )
    numbers = {
        "x": x,
        "s": s,
        "objective": value(answer.objective),
        "y": y,
        "z": lowered.map.T @ z,
        "bound": value(answer.bound),
        "violation": violation,
    }
    numbers = {name: valid(array) for name, array in numbers.items()}
    if traced:
        numbers = gated(usable, numbers)
    solution = Solution(
        **numbers,
        ray=ray,
        stats=stats,
        history=history,
        _code=status,
        _is_optimal=ended == Status.OPTIMAL,
        _block_duals=z,
        _method=progress.method,
        _likely=np.int32(-1 if likely is None else likely),
    )
    return to_host(solution)


def _violation(lowered: Lowered, s: Array, shifted: Array, live_rows: Array) -> Any:
    """−λ_min(s). An unshifted point passed the barrier's own test, but for rows switched off."""
    cone, stacked = lowered.program.cone, lowered.map @ s
    if has_tracer((cone, s, shifted)):
        cone, stacked = jax.lax.stop_gradient((cone, stacked))
        idle = jnp.min(jnp.where(live_rows, 0, stacked))
        if lowered.own_start and lowered.hints.e is not None:  # it starts inside, and stays
            return jnp.zeros_like(idle)
        return jnp.maximum(-rarely(shifted, lambda: depth(cone, stacked), idle), 0)
    smallest = depth(cone, stacked) if shifted else np.min(stacked[~live_rows], initial=0)
    return np.maximum(-np.float64(smallest), 0) + 0.0
