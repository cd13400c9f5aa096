"""What the first-order path sets up once: its metric, and its first point.

The *metric* is a diagonal matrix M, factored together with A. `metric.solve(g, 0)` returns M⁻¹g
projected on A dx = 0, and A's multipliers. That turns a gradient into a move.
"""

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Vector
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.metric import guess_hessian_diagonal
from hyperjax._linalg.operators import diagonal_of, entrywise
from hyperjax._prepare.task import Hints, Task
from hyperjax._projectors.base import Saddle
from hyperjax._projectors.bordered import factor_bordered

# A variable that is in no row of the cone gets this share of the mean weight, so M is definite.
_FREE_VARIABLE_SHARE = 1e-2


def row_weights(task: Task) -> Vector:
    """Return a guess at the diagonal of the barrier's Hessian at the cone's direction.

    A projection takes ones instead, as its distance does.
    """
    if task.program.is_distance:
        return xp.full_like(task.direction, 1)
    cone = task.program.cone
    return join(cone.over(lambda _, gradient: guess_hessian_diagonal(gradient), cone.trace()))


def factor_metric(task: Task, weights: Vector) -> Saddle:
    """Factor M: the diagonal of P where that is positive, and else that of Gᵀ·diag(weights)·G."""
    program = task.program
    diagonal = entrywise(xp.square, program.G).T @ weights
    diagonal = xp.where(diagonal > 0, diagonal, _FREE_VARIABLE_SHARE * xp.mean(diagonal))
    if program.P is not None:
        curvatures = diagonal_of(program.P)
        to_units_of_P = xp.where(curvatures.any(), curvatures.sum() / diagonal.sum(), 1)
        diagonal = xp.where(curvatures > 0, curvatures, diagonal * to_units_of_P)
    # M has no low-rank part, so that part's vectors and signs are empty.
    no_vectors = diagonal[None][:0]
    no_signs = diagonal[:0]
    return factor_bordered(diagonal, no_vectors, no_signs, program.A, xp.full((), 1, diagonal))


def first_point(task: Task, hints: Hints, metric: Saddle, weights: Vector) -> Vector:
    """Return the user's e, else an earlier solution, else an x of small slack. Each has A x = b."""
    program = task.program
    hinted_x = hints.e
    if hinted_x is None and hints.warm is not None:
        hinted_x = hints.warm[0]
    if hinted_x is None:
        # From the shortest solution of A x = b, take one descent step on the slack's weighted norm.
        x = metric.solve(xp.zeros_like(program.c), program.b)[0]
        s = program.slack(x)
        move = metric.solve(program.G.T @ (weights * s), xp.zeros_like(program.b))[0]
        image = program.G @ move
        length = xp.nan_to_num(image @ (weights * s) / (image @ (weights * image)))
        x = x + xp.clip(length, 0, 1) * move
    else:
        x = xp.nan_to_num(hinted_x / task.units.x)
    if not program.b.size:
        return x
    return x + metric.solve(xp.zeros_like(x), program.b - program.A @ x)[0]
