"""From a method's final state to the user's `Solution`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import Array, has_tracer, namespace, to_host
from hyperjax._cones.interior import depth
from hyperjax._implicit import Answer, Context, differentiable, undifferentiable
from hyperjax._lowering import Lowered
from hyperjax._methods.task import Progress, Task
from hyperjax._presolve import in_units
from hyperjax._solution import METHODS, History, Solution, Stats, Status


def conclude(
    lowered: Lowered,
    method: str,
    task: Task,
    progress: Progress,
    history: History,
    anchor: tuple[Array, Array] | None = None,
) -> Solution:
    """Undo the scaling and the stacking. Concrete results stay in NumPy, and compile nothing."""
    xp, traced = namespace(progress), has_tracer(progress)
    units, program, sign = task.units, task.program, lowered.sign
    c, b, h, offset = program.c, program.b, program.h, sign * lowered.program.offset
    status = xp.where(progress.certified, Status.OPTIMAL, progress.status).astype(np.int32)
    infeasible, unbounded = status == Status.INFEASIBLE, status == Status.UNBOUNDED
    invalid = status == Status.INVALID_DATA
    answer = Answer(progress.x, progress.y, progress.z, program.value(progress.x), progress.bound)
    if traced:
        usable = jnp.isfinite(progress.bound) & ~(infeasible | unbounded | invalid)
        scaled = in_units(lowered.program, units)
        if anchor is None:
            answer = undifferentiable(scaled, answer)
        else:
            answer = differentiable(scaled, answer, Context(task.projector, *anchor, usable))

    x = xp.where(invalid, 0, answer.x) * units.x
    s = lowered.h - lowered.G @ x
    # A ray of either kind is scaled so that it gains exactly 1.
    gain = -units.objective * (b @ progress.y + h @ (progress.z * units.live_rows))
    dual_scale = 1 / xp.where(infeasible, gain, 1)
    y, z = answer.y * units.y * dual_scale, answer.z * units.z * dual_scale
    ray = (
        progress.ray * units.x / xp.where(unbounded, -units.objective * (c @ progress.ray), np.nan)
    )

    def value(scaled: Array) -> Array:
        minimised = xp.where(infeasible, np.inf, xp.where(unbounded, -np.inf, scaled))
        return sign * units.objective * minimised + offset

    def valid(array: Array) -> Array:
        return xp.where(invalid, np.nan, array)

    violation = _violation(lowered, s, progress.shift > 0, units.live_rows)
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
    solution = Solution(
        **numbers,
        ray=ray,
        stats=stats,
        history=history,
        _code=status,
        _block_duals=z,
        _method=np.int32(METHODS.index(method)),
    )
    return to_host(solution)


def better_of(stalled: Solution, second: Solution) -> Solution:
    """The better of two tries, with the work and the history of both."""

    def shortfall(solution: Solution) -> tuple[float, float]:
        gap = abs(solution.objective - solution.bound) / (1 + abs(solution.objective))
        return max(gap, solution.violation), solution.violation

    certified = second.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)
    best = second if certified else min(stalled, second, key=shortfall)
    before, after = stalled.history, second.history
    counters = ("round", "gradients", "time")
    after = after._replace(**{k: getattr(after, k) + getattr(before, k)[-1] for k in counters})
    return dataclasses.replace(
        best,
        stats=jax.tree.map(np.add, stalled.stats, second.stats),
        history=jax.tree.map(lambda *rows: np.concatenate(rows), before, after),
        _code=second._code,
    )


def _violation(lowered: Lowered, s: Array, shifted: Array, live_rows: Array) -> Any:
    """−λ_min(s). An unshifted point passed the barrier's own test, but for rows switched off."""
    cone, stacked = lowered.program.cone, lowered.map @ s
    if has_tracer((cone, s, shifted)):
        cone, stacked = jax.lax.stop_gradient((cone, stacked))
        idle = jnp.min(jnp.where(live_rows, 0, stacked))
        return jnp.maximum(-jax.lax.cond(shifted, lambda: depth(cone, stacked), lambda: idle), 0)
    smallest = depth(cone, stacked) if shifted else np.min(stacked[~live_rows], initial=0)
    return np.maximum(-np.float64(smallest), 0) + 0.0
