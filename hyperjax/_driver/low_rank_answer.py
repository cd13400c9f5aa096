"""From the end of Burer and Monteiro's method to the user's `Solution`, and its derivative."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._differentiate import gated
from hyperjax._methods.burer_monteiro import whole
from hyperjax._methods.burer_monteiro.statement import Statement
from hyperjax._methods.stage import Progress
from hyperjax._model.problem import Problem
from hyperjax._model.solution import History, Solution, Stats, Status
from hyperjax._platform.precision import without_tf32
from hyperjax._platform.refusal import underived
from hyperjax._prepare.task import Task

_NO_DERIVATIVE = (
    'method="burer-monteiro" has first derivatives of a solution\'s objective and bound only, not '
    'of x, s, y, z or factor; wrap those in jax.lax.stop_gradient, or pass method="auto"'
)


def conclude(
    problem: Problem,
    statement: Statement,
    task: Task,
    progress: Progress,
    factor: Array,
    history: History,
    margin: Array,
) -> Solution:
    """`problem` has the margin in its h. NumPy scales the long vectors in place."""
    units, program, sign, block = task.units, task.program, problem.sign, statement.outline.block
    status = xp.where(progress.certified, Status.OPTIMAL, progress.status).astype(np.int32)
    infeasible, unbounded = status == Status.INFEASIBLE, status == Status.UNBOUNDED
    valid = xp.where(status == Status.INVALID_DATA, np.nan, 1)
    gain = xp.where(infeasible, units.objective * program.dual_value(progress.y, progress.z), 1)
    progress = progress._replace(
        x=valid * progress.x, y=valid * progress.y / gain, z=valid * progress.z / gain
    )
    R = valid * task.low_rank.scales[:, None] * factor
    x, y, z = whole.vectors(problem, statement, units, progress, R)
    s = x.copy()
    if problem._G is not None:
        s = problem._G @ -x
        s += problem.h
    if xp.traced(margin) or margin:
        s = s + margin * problem.cone.direction
    ray = np.broadcast_to(np.nan, x.shape)
    if statement.lmi:
        ray = progress.ray * units.x
        ray = ray / xp.where(unbounded, -problem.c @ ray, np.nan)

    def value(scaled: Array) -> Array:
        minimised = xp.where(infeasible, np.inf, xp.where(unbounded, -np.inf, scaled))
        return valid * (sign * units.objective * minimised + problem.offset)

    # Beside the inequalities, only the entries that h fixes can differ from those of R Rᴴ.
    outside = xp.highest(-s[statement.outline.plain], 0.0)
    if (bare := statement.positions[statement.pinned]).size:
        X = task.low_rank.places.sample(R, R)[statement.pinned]
        outside = xp.maximum(outside, xp.length(X - problem.h[block][bare]) - margin)
    history = history._replace(
        objective=sign * history.objective + problem.offset,
        bound=sign * history.bound + problem.offset,
        x=history.x if history.x is None or statement.lmi else history.x[:, :-1],
    )
    # The other methods stack all inequalities where the first of them is.
    stacked = z
    if block.start > 0 and block.stop < z.size:
        stacked = xp.concatenate([z[: block.start], z[block.stop :], z[block]])
    return Solution(
        x, s, value(task.value(progress.x)), y, z, value(progress.bound), valid * outside, ray,
        Stats(progress.gradients, progress.rounds, progress.barrier_gradients), history,
        status[()], stacked, progress.method, R, _is_optimal=status == Status.OPTIMAL,
    )  # fmt: skip


def with_derivatives(
    problem: Problem, margin: Array, solution: Solution, only_optimal: bool
) -> Solution:
    """Those of the objective and the bound, by the envelope theorem. The others are refused."""
    usable = jnp.isfinite(solution.bound) & (
        (solution._code == Status.OPTIMAL) | (not only_optimal)
    )
    shift = margin * problem.cone.direction if xp.traced(margin) else None
    data = (problem.c, problem._A, problem.b, problem._G, problem.h, shift)
    data, offset = gated(usable, (data, problem.offset))
    names = ("x", "s", "y", "z", "violation", "factor", "_block_duals")
    marked = underived({name: getattr(solution, name) for name in names}, data, _NO_DERIVATIVE)
    point = [jnp.where(usable, marked[name], 0) for name in "xyz"]
    change = problem.sign * _envelope(data, point) + (offset - jax.lax.stop_gradient(offset))
    values = {name: getattr(solution, name) + change for name in ("objective", "bound")}
    return dataclasses.replace(solution, **marked, **values)


@jax.custom_jvp
def _envelope(data: Any, point: list[Array]) -> Array:
    """Zero, with the derivative of the Lagrangian at a fixed point."""
    return jnp.zeros((), point[0].dtype)


@_envelope.defjvp
@without_tf32
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (c, A, b, G, h, shift), (x, y, z) = tangents[0], primals[1]
    change = c @ x if shift is None else c @ x + z @ shift
    for matrix, side, duals in ((A, b, y), (G, h, z)):
        if matrix is not None:
            change += duals @ (matrix @ x - side)
    return _envelope(*primals), change
