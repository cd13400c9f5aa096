"""Between the user's whole vectors and the method's thin ones: a warm start, and the answer."""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_vector
from hyperjax._arrays.trees import Array
from hyperjax._linalg import dense
from hyperjax._methods.burer_monteiro.model import LowRankModel
from hyperjax._methods.burer_monteiro.places import matrix_of
from hyperjax._methods.burer_monteiro.statement import Statement
from hyperjax._methods.stage import Progress
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution
from hyperjax._prepare.program import Units, Vectors

_OTHER = "; it belongs to a problem of another shape"


def warm_start(
    earlier: Solution, problem: Problem, statement: Statement, model: LowRankModel, units: Units
) -> tuple[Array, Array]:
    """R and y. After another method, R comes from the matrix's products with a few vectors."""
    outline, (order, rank), p = statement.outline, model.noise.shape, units.equality.size
    sizes = {"x": problem.c.size, "y": p, "z": problem.cone.dim}
    for name, size in sizes.items():
        if np.shape(getattr(earlier, name)) != (size,):
            real_vector(getattr(earlier, name), f"warm_start.{name}", size, _OTHER)
    if statement.lmi:
        y = earlier.x / units.x
    else:
        y = xp.concatenate(
            [earlier.y / units.y, earlier.z[outline.plain] / units.z[model.of_entries.size :]]
        )
        y = xp.pad(y, pad_width=(0, model.b.size - y.size))
    y = xp.where(xp.isfinite(y), y / model.of_duals, 0)

    if earlier.factor is not None and np.shape(earlier.factor)[:-1] == (order,):
        R = earlier.factor / model.scales[:, None]
    else:
        packed = (earlier.z if statement.lmi else earlier.s)[outline.block]
        vectors = np.random.default_rng(0).normal(size=(order, model.width))
        image = matrix_of(packed, outline.shape, 1 / model.scales) @ vectors
        values, turn = dense.eigh(vectors.T @ image)
        R = image @ (turn * xp.where(values > 1e-6 * values[-1], values**-0.5, 0))
    R = xp.where(xp.isfinite(R), R, 0)
    # A row of zeros has no nearest point on its sphere, nor has a frame with too few columns.
    width = max(R.shape[1], rank)
    R, noise = (xp.pad(v, pad_width=((0, 0), (0, width - v.shape[1]))) for v in (R, model.noise))
    return R + xp.where(xp.largest(R) > 0, 1e-5, 1) * noise, y


def vectors(
    problem: Problem, statement: Statement, units: Units, progress: Progress, R: Array
) -> Vectors:
    """x, y and z, for the user's R. Any ray (y, z) is not yet scaled."""
    outline, variables, count = statement.outline, statement.variables, statement.positions.size
    X, z = outline.shape.pack_product(R), progress.z * units.z
    if statement.lmi:
        x, block = progress.x * units.x, X
        block *= xp.where(xp.isnan(z[count]), np.nan, 1)
    else:
        x = X
        if variables is not None:
            x = variables.shares * xp.take(X - problem.h[outline.block], variables.rows)
        # The row for all other entries has z = 1, or 0 in a ray.
        block = statement.cost * z[count]
        block = xp.add_at(block, statement.positions, -block[statement.positions])
        block = xp.add_at(block, statement.positions, z[:count])
    if block.size < problem.cone.dim:
        others = xp.put(xp.full(problem.cone.dim, 0, z), outline.plain, z[count + 1 :])
        block = xp.concatenate([others[: outline.block.start], block, others[outline.block.stop :]])
    return Vectors(x, progress.y * units.y, block)
