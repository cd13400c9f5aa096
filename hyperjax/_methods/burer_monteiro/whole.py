"""Convert between the user's full-size vectors and the method's thin R and short y.

A warm start goes one way, and the answer the other. X = R Rᴴ is the user's slack s for a matrix
variable, and the user's dual z for an LMI. The *touched* entries of X and the *summary* are
defined in `statement.py`.
"""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.checks import real_vector
from hyperjax._arrays.trees import Matrix, Vector
from hyperjax._linalg import dense
from hyperjax._methods.burer_monteiro.model import LowRankModel
from hyperjax._methods.burer_monteiro.places import scaled_matrix
from hyperjax._methods.burer_monteiro.statement import Statement
from hyperjax._methods.stage import Progress
from hyperjax._model.problem import Problem
from hyperjax._model.solution import Solution
from hyperjax._prepare.program import Units, Vectors

_WRONG_SHAPE = "; it belongs to a problem of another shape"
# A warm X's eigenvalues below about this share of the largest give R no column.
_NEGLIGIBLE_EIGENVALUE = 1e-6
# A warm R is perturbed by this much. A row of zeros has no nearest point on its sphere, nor has a
# frame with too few columns.
_PERTURBATION = 1e-5


def warm_start(
    earlier: Solution, problem: Problem, statement: Statement, model: LowRankModel, units: Units
) -> tuple[Matrix, Vector]:
    """Return R and y, in the model's units, from an earlier solution by any method."""
    sizes = {"x": problem.c.size, "y": units.equality.size, "z": problem.cone.dim}
    for name, size in sizes.items():
        if np.shape(getattr(earlier, name)) != (size,):  # the call below is made for its error
            real_vector(getattr(earlier, name), f"warm_start.{name}", size, _WRONG_SHAPE)
    y = _warm_multipliers(earlier, statement, model, units)
    return _warm_factor(earlier, statement, model), y


def _warm_multipliers(
    earlier: Solution, statement: Statement, model: LowRankModel, units: Units
) -> Vector:
    if statement.lmi:
        y = earlier.x / units.x
    else:
        block_size = model.entries_to_summary.size
        inequality_duals = earlier.z[statement.outline.plain] / units.z[block_size:]
        y = xp.concatenate([earlier.y / units.y, inequality_duals])
        y = xp.pad(y, pad_width=(0, model.b.size - y.size))  # with 0 for each pinned entry
    return xp.where(xp.isfinite(y), y / model.y_to_summary, 0)


def _warm_factor(earlier: Solution, statement: Statement, model: LowRankModel) -> Matrix:
    """Return the earlier factor, or one of the earlier X if another method found that."""
    outline = statement.outline
    order, first_rank = model.random_factor.shape
    if earlier.factor is not None and np.shape(earlier.factor)[:-1] == (order,):
        R = earlier.factor / model.scales[:, None]
    else:
        # Nyström's approximation X ≈ X Ω (Ωᵀ X Ω)⁺ (X Ω)ᴴ needs only products with a random Ω.
        packed = (earlier.z if statement.lmi else earlier.s)[outline.block]
        omega = np.random.default_rng(0).normal(size=(order, model.max_rank))
        sketch = scaled_matrix(packed, outline.shape, 1 / model.scales) @ omega
        values, rotation = dense.eigh(omega.T @ sketch)
        inverse_roots = xp.where(values > _NEGLIGIBLE_EIGENVALUE * values[-1], values**-0.5, 0)
        R = sketch @ (rotation * inverse_roots)
    R = xp.where(xp.isfinite(R), R, 0)

    width = max(R.shape[1], first_rank)
    R = xp.pad(R, pad_width=((0, 0), (0, width - R.shape[1])))
    noise = xp.pad(model.random_factor, pad_width=((0, 0), (0, width - first_rank)))
    # If nothing of R is usable, the start is the random one.
    return R + xp.where(xp.largest(R) > 0, _PERTURBATION, 1) * noise


def vectors(
    problem: Problem, statement: Statement, units: Units, progress: Progress, R: Matrix
) -> Vectors:
    """Return the user's full x, y and z, from the summary's point and an R in the user's units.

    If (y, z) is a ray, this does not normalise it. NumPy changes the long vectors in place.
    """
    outline, variables, positions = statement.outline, statement.variables, statement.positions
    touched_count = positions.size
    X = outline.shape.pack_product(R)
    # The summary's z has the touched entries, one row for all the others, and the inequalities.
    summary_z = progress.z * units.z
    if statement.lmi:
        x = progress.x * units.x
        z = X
        z *= xp.where(xp.isnan(summary_z[touched_count]), np.nan, 1)  # NaN if it proves no bound
    else:
        x = X
        if variables is not None:
            x = variables.from_slack * xp.take(X - problem.h[outline.block], variables.rows)
        # The untouched entries of S are C's, times their row's dual: 1, or 0 in a ray. The touched
        # ones are then cleared and filled in, by additions since those work in place.
        z = statement.cost * summary_z[touched_count]
        z = xp.add_at(z, positions, -z[positions])
        z = xp.add_at(z, positions, summary_z[:touched_count])
    if z.size < problem.cone.dim:
        around = xp.put(
            xp.full(problem.cone.dim, 0, summary_z), outline.plain, summary_z[touched_count + 1 :]
        )
        z = xp.concatenate([around[: outline.block.start], z, around[outline.block.stop :]])
    return Vectors(x, progress.y * units.y, z)
