"""From a method's final state to the user's `Solution`.

A method works on a scaled program: its numbers are in equilibrated `Units`, its cone's rows are
stacked by kind, and it always minimises. This module undoes all three. In a trace it also attaches
the derivatives.

A scaled quantity times its unit is the user's. `units.equality` and `units.s` are those of the rows
of A and G. The units of y and z are the unit of cost divided by those. Each independent part of the
problem has its own unit of cost, in `units.objectives`. The largest of those is the scalar
`units.objective`, which is the unit of `task.value` and of the bound.

`units.live_rows` is False for a row that presolve switched off, whose z must be 0. A point's
*shift* is the multiple of the cone's direction that its slack needs to be interior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays.trees import Array, Flag, Mask, Scalar, Vector, has_tracer, namespace, to_host
from hyperjax._cones.interior import depth
from hyperjax._differentiate import (
    Answer,
    DerivativeContext,
    Ending,
    differentiable,
    gated,
    has_derivatives,
)
from hyperjax._methods.stage import Progress
from hyperjax._model.solution import History, Solution, Stats, Status
from hyperjax._platform.loops import rarely
from hyperjax._prepare.lowering import Lowered
from hyperjax._prepare.presolve import in_units
from hyperjax._prepare.task import Task


class EndOfTrace(NamedTuple):
    """What a trace gives `conclude` beside its final progress, for x and the derivatives."""

    ending: Ending
    # The progress as the loop left it, before its candidate rays were examined. x and the
    # derivatives read only this, so XLA drops the proof of a ray if the caller reads no more.
    unproven: Progress
    only_optimal: bool  # whether every status but OPTIMAL has derivatives of zero


def conclude(
    lowered: Lowered,
    task: Task,
    progress: Progress,
    history: History,
    traced: EndOfTrace | None = None,
    likely: Status | None = None,
) -> Solution:
    """Return the `Solution` for a final `progress`, in the user's units and order of rows.

    `likely` is INFEASIBLE or UNBOUNDED if `progress` holds a ray that is nearly a proof of that.
    Concrete results stay in NumPy, and compile nothing.
    """
    space = namespace(progress)
    units = task.units
    sign = lowered.sign
    c, b, h = task.program.c, task.program.b, task.program.h

    status = space.where(progress.certified, Status.OPTIMAL, progress.status).astype(np.int32)
    infeasible = status == Status.INFEASIBLE
    unbounded = status == Status.UNBOUNDED
    # The solution holds a ray if that proves the status, and also if it only makes one likely.
    has_dual_ray = infeasible | (likely == Status.INFEASIBLE)
    has_primal_ray = unbounded | (likely == Status.UNBOUNDED)

    unproven = traced.unproven if traced else progress
    invalid = unproven.status == Status.INVALID_DATA
    unproven_status = space.where(unproven.certified, Status.OPTIMAL, unproven.status)
    answer = Answer(
        x=unproven.x,
        y=unproven.y,
        z=unproven.z,
        drift=None,
        objective=task.value(unproven.x),
        bound=unproven.bound,
    )
    if traced:
        usable = has_derivatives(unproven_status, unproven.bound, traced.only_optimal)
        # An uncertified solve that has met a candidate ray may have no optimum to differentiate.
        usable &= unproven.certified | ~unproven.suspected.any()
        lowered = gated(usable, lowered)
        # `task.program` has no derivatives, so the user's data are scaled again, with theirs.
        scaled = in_units(lowered.program, units)
        answer = differentiable(scaled, answer, DerivativeContext(task, traced.ending, usable))

    x = space.where(invalid, 0, answer.x) * units.x
    # The program always minimises, so its offset is the user's times the sign. `lowered.G` and
    # `lowered.h` are the user's own, with no margin, and `lowered.map` stacks their rows.
    offset = sign * lowered.program.offset
    s = lowered.h - lowered.G @ x

    # A ray is normalised to b·y + h·z = −1, or c·ray = −1. Each independent part of the problem
    # keeps the share of that gain which it had in the scaled program, whatever its unit of cost.
    # So a dual ray takes only the units of the rows, and a primal one is divided by that of cost.
    gain = space.where(has_dual_ray, -(b @ progress.y + h @ (progress.z * units.live_rows)), 1)
    y = space.where(has_dual_ray, progress.y / (gain * units.equality), answer.y * units.y)
    stacked_z = space.where(
        has_dual_ray, progress.z * units.live_rows / (gain * units.s), answer.z * units.z
    )
    ray = progress.ray * units.x / units.objectives.x
    ray = ray / space.where(has_primal_ray, -c @ progress.ray, np.nan)

    def users_value(scaled: Scalar) -> Scalar:
        minimised = space.where(infeasible, np.inf, space.where(unbounded, -np.inf, scaled))
        return sign * units.objective * minimised + offset

    def nan_if_invalid(array: Array) -> Array:
        return space.where(invalid, np.nan, array)

    violation = _violation(lowered, s, unproven.shift > 0, units.live_rows)
    history = history._replace(
        objective=sign * history.objective + offset,
        bound=sign * history.bound + offset,
    )
    fields = {
        "x": x,
        "s": s,
        "objective": users_value(answer.objective),
        "y": y,
        "z": lowered.map.T @ stacked_z,
        "bound": users_value(answer.bound),
        "violation": violation,
    }
    fields = {name: nan_if_invalid(array) for name, array in fields.items()}
    if traced:
        fields = gated(usable, fields)
    solution = Solution(
        **fields,
        ray=ray,
        stats=Stats(progress.gradients, progress.rounds, progress.barrier_gradients),
        history=history,
        _code=status,
        _is_optimal=unproven_status == Status.OPTIMAL,
        _block_duals=stacked_z,
        _method=progress.method,
        _likely=np.int32(-1 if likely is None else likely),
    )
    return to_host(solution)


def _violation(lowered: Lowered, s: Vector, is_shifted: Flag, live_rows: Mask) -> Scalar:
    """Return how far the user's slack s lies outside the cone: −λ_min(s), or 0.

    λ_min is expensive, so it is computed only if the method's point needed a shift to be interior.
    An unshifted point has passed the barrier's own test, except in the rows that presolve switched
    off. Those are plain inequalities, so their least entry is all that is left to check.
    """
    cone = lowered.program.cone
    stacked = lowered.map @ s
    if has_tracer((cone, s, is_shifted)):
        cone, stacked = jax.lax.stop_gradient((cone, stacked))
        least_idle = jnp.min(jnp.where(live_rows, 0, stacked))
        if lowered.has_trusted_e and lowered.hints.e is not None:
            return jnp.zeros_like(least_idle)  # a projection starts inside the cone and stays there
        smallest = rarely(is_shifted, lambda: depth(cone, stacked), least_idle)
        return jnp.maximum(-smallest, 0)
    smallest = depth(cone, stacked) if is_shifted else np.min(stacked[~live_rows], initial=0)
    return np.maximum(-np.float64(smallest), 0) + 0.0  # adding zero turns −0.0 into 0.0
