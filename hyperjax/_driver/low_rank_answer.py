"""From the end of Burer and Monteiro's method to the user's `Solution`, and its derivative.

The method holds one PSD matrix as R Rᴴ. That is the slack of a *matrix variable*, or the dual z of
an *LMI* (a linear matrix inequality). This module does for it what `answer.py` does for the others.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Matrix, Scalar, Vector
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
    factor: Matrix,
    history: History,
    margin: Scalar,
) -> Solution:
    """Return the `Solution` at full size and in the user's units, without derivatives.

    `problem` already has the margin in its h. x, s and z may take hundreds of megabytes each. So
    factors go on the short vectors before these are formed, and NumPy works on them in place.
    """
    units = task.units
    sign = problem.sign
    psd_rows = statement.outline.block

    status = xp.where(progress.certified, Status.OPTIMAL, progress.status).astype(np.int32)
    infeasible = status == Status.INFEASIBLE
    unbounded = status == Status.UNBOUNDED
    one_or_nan = xp.where(status == Status.INVALID_DATA, np.nan, 1)
    # A dual ray is normalised to b·y + h·z = −1.
    # Only a matrix variable ends INFEASIBLE, so R is never part of that ray.
    dual_value = units.objective * task.program.dual_value(progress.y, progress.z)
    gain = xp.where(infeasible, dual_value, 1)
    progress = progress._replace(
        x=one_or_nan * progress.x,
        y=one_or_nan * progress.y / gain,
        z=one_or_nan * progress.z / gain,
    )
    # The method works on the matrix with its rows and columns divided by `scales`.
    R = one_or_nan * task.low_rank.scales[:, None] * factor

    x, y, z = whole.vectors(problem, statement, units, progress, R)
    s = x.copy()  # with no G, x itself is in the cone
    if problem._G is not None:
        s = problem._G @ -x
        s += problem.h
    if xp.traced(margin) or margin:
        s = s + margin * problem.cone.direction
    # A matrix variable has a bounded trace, so only an LMI can be unbounded.
    ray = np.broadcast_to(np.nan, x.shape)
    if statement.lmi:
        ray = progress.ray * units.x
        ray = ray / xp.where(unbounded, -problem.c @ ray, np.nan)

    def users_value(scaled: Scalar) -> Scalar:
        minimised = xp.where(infeasible, np.inf, xp.where(unbounded, -np.inf, scaled))
        return one_or_nan * (sign * units.objective * minimised + problem.offset)

    # R Rᴴ is in the cone. So s can be outside only by its inequalities, and by the entries that h
    # alone fixes, which may differ from those of R Rᴴ. `plain` lists the rows of the inequalities.
    # `positions` lists the packed entries that constraints touch, `sample` gives R Rᴴ at those, and
    # `pinned` picks the fixed ones from among them.
    violation = xp.highest(-s[statement.outline.plain], 0.0)
    fixed_positions = statement.positions[statement.pinned]
    if fixed_positions.size:
        from_factor = task.low_rank.places.sample(R, R)[statement.pinned]
        mismatch = xp.length(from_factor - problem.h[psd_rows][fixed_positions])
        violation = xp.maximum(violation, mismatch - margin)

    history = history._replace(
        objective=sign * history.objective + problem.offset,
        bound=sign * history.bound + problem.offset,
        # For a matrix variable, the summary's last variable is not one of the user's.
        x=history.x if history.x is None or statement.lmi else history.x[:, :-1],
    )
    # Any method may take this as a warm start. The others stack all inequalities where the first
    # of them is, so a PSD block that lies between inequalities goes last.
    stacked_z = z
    if psd_rows.start > 0 and psd_rows.stop < z.size:
        stacked_z = xp.concatenate([z[: psd_rows.start], z[psd_rows.stop :], z[psd_rows]])
    return Solution(
        x=x,
        s=s,
        objective=users_value(task.value(progress.x)),
        y=y,
        z=z,
        bound=users_value(progress.bound),
        violation=one_or_nan * violation,
        ray=ray,
        stats=Stats(progress.gradients, progress.rounds, progress.barrier_gradients),
        history=history,
        _code=status[()],
        _block_duals=stacked_z,
        _method=progress.method,
        factor=R,
        _is_optimal=status == Status.OPTIMAL,
    )


def with_derivatives(
    problem: Problem, margin: Scalar, solution: Solution, only_optimal: bool
) -> Solution:
    """Attach first derivatives to the objective and the bound, by the envelope theorem.

    The other fields are marked so that a derivative through them raises `_NO_DERIVATIVE`, or is NaN
    in forward mode. Without a finite bound, all derivatives are zero.
    """
    has_bound = jnp.isfinite(solution.bound)
    usable = has_bound & ((solution._code == Status.OPTIMAL) | (not only_optimal))
    shift = margin * problem.cone.direction if xp.traced(margin) else None
    data = (problem.c, problem._A, problem.b, problem._G, problem.h, shift)
    data, offset = gated(usable, (data, problem.offset))

    names = ("x", "s", "y", "z", "violation", "factor", "_block_duals")
    refused = underived({name: getattr(solution, name) for name in names}, data, _NO_DERIVATIVE)
    point = [jnp.where(usable, refused[name], 0) for name in ("x", "y", "z")]
    # This is zero, and has the derivative of the optimal value.
    change = problem.sign * _envelope(data, point) + (offset - jax.lax.stop_gradient(offset))
    return dataclasses.replace(
        solution, **refused, objective=solution.objective + change, bound=solution.bound + change
    )


@jax.custom_jvp
def _envelope(data: Any, point: list[Vector]) -> Scalar:
    """Return zero, with the derivative of the Lagrangian in the data, at a fixed (x, y, z).

    The Lagrangian is c·x + y·(A x − b) + z·(G x − h + shift), where the shift is the margin's.
    """
    return jnp.zeros((), point[0].dtype)


@_envelope.defjvp
@without_tf32
def _envelope_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    _, (x, y, z) = primals
    (dc, dA, db, dG, dh, d_shift), _ = tangents
    change = dc @ x if d_shift is None else dc @ x + z @ d_shift
    for d_matrix, d_side, duals in ((dA, db, y), (dG, dh, z)):
        if d_matrix is not None:
            change += duals @ (d_matrix @ x - d_side)
    return _envelope(*primals), change
