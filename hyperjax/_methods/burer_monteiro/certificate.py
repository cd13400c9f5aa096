"""Prove that the dual slack S = C + 𝒜ᵀy is PSD, and record R and y as a checked point.

The multipliers y of a nearly optimal R leave S slightly indefinite. The *radial step* y + t·radial
raises its eigenvalues by at least t, and widens the gap by t·radial.trace. Estimates choose t, but
only a Cholesky factor shows that S is then in the cone.

The usual checks run on the *summary*, a small `Program` that `statement.py` builds. Its cone's rows
are X's touched entries, one row for all its other entries, and the inequalities. X is the summary's
slack for a matrix variable, and its dual z for an LMI.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Matrix, Scalar, Vector
from hyperjax._certify import optimum
from hyperjax._certify.definite import is_definite_sum
from hyperjax._cones.interface.face import rounding
from hyperjax._linalg.hermitian import discs
from hyperjax._linalg.operators import entrywise
from hyperjax._methods import best
from hyperjax._methods.burer_monteiro.trust_region import FactorPoint
from hyperjax._methods.stage import Progress
from hyperjax._model.solution import Status
from hyperjax._platform.loops import branch, select, while_loop
from hyperjax._prepare.task import Task

# The radial step grows by this factor after a factorisation has failed. A larger one needs fewer
# factorisations, and gives a looser bound.
_STEP_GROWTH = 4
# A radial step, or the gain of a ray, counts only above this multiple of its rounding.
_ABOVE_ROUNDING = 16


class SummaryPoint(NamedTuple):
    """A point of the summary and its duals, as `optimum.assess` takes them."""

    x: Vector
    excess: Vector  # what must be added to the slack h − G x to bring it into the cone
    y: Vector
    z: Vector


def summary_point(task: Task, point: FactorPoint, y: Vector) -> SummaryPoint:
    """State X = R Rᴴ and the multipliers y in the summary's terms.

    This takes S to be PSD, and so gives an LMI's block no excess. `record_point` has a proof of
    that. `affordable_step` has none, and asks only what the errors would be if it held.
    """
    model, program = task.low_rank, task.program
    untouched_value = point.value - model.touched_cost @ point.entries
    X = xp.append(point.entries, untouched_value) * model.entries_to_summary
    in_block = np.arange(program.h.size) < X.size
    X = xp.pad(X, pad_width=(0, program.h.size - X.size))  # with zeros for the inequalities
    row_squares = entrywise(xp.square, program.G) @ xp.full_like(program.c, 1)
    inverse_squares = xp.where(row_squares > 0, 1 / row_squares, 0)
    if model.lmi:
        x = y * model.y_to_summary
        y = program.b  # which is empty, as an LMI has no equalities
        # A bound's dual takes up the dual residual of its variable, if that has the right sign.
        bound_duals = -(program.G @ (program.c + program.G.T @ X)) * inverse_squares
        z = xp.where(in_block, X, xp.maximum(bound_duals, 0))
        block_excess = 0 * X
    else:
        # Each variable is in one row of the block, so this solves h − G x = X there. Only the rows
        # without a variable can miss.
        x = program.G.T @ (in_block * inverse_squares * (program.h - X))
        y, z = _variable_duals(task, y, cost_weight=1.0)
        block_excess = xp.where(row_squares > 0, 0, X - program.h)
    excess = xp.where(in_block, block_excess, xp.maximum(-program.slack(x), 0))
    return SummaryPoint(x=x, excess=excess, y=y, z=z)


def _variable_duals(task: Task, y: Vector, cost_weight: float) -> tuple[Vector, Vector]:
    """Return the summary's y and z for a matrix variable. The cost's weight is 0 in a ray."""
    model, equality_count = task.low_rank, task.program.b.size
    touched_S = cost_weight * model.touched_cost + model.A.T @ y
    S = xp.append(touched_S, cost_weight) / model.entries_to_summary
    y = y * model.y_to_summary
    inequalities = slice(equality_count, equality_count + task.program.h.size - S.size)
    return y[:equality_count], xp.concatenate([S, y[inequalities]])


def affordable_step(task: Task, point: FactorPoint) -> Scalar:
    """Return the longest radial step that keeps the gap within the one aimed at.

    It is −∞ while X is not feasible enough, or the gap is too wide even with no step. The gaps are
    absolute, and in the unit of cost that the model and the summary share. The step is at most 1,
    even if the trace's bound is tiny or not positive.
    """
    errors = optimum.assess(task, *summary_point(task, point, point.y))
    residual = xp.maximum(errors.primal, errors.dual)
    is_feasible = residual <= optimum.residual_tolerance(task.settings.aim)
    step = (errors.aimed - errors.gap) / xp.maximum(task.low_rank.radial.trace, errors.aimed)
    return xp.where(is_feasible & (step > _ABOVE_ROUNDING * xp.eps(step)), step, -np.inf)


def diagonally_dominant_y(task: Task, point: FactorPoint) -> Vector:
    """Return the point's y after a radial step so long that S's diagonal is dominant.

    Its bound is poor, but Gershgorin's discs prove it with no factorisation.
    """
    model = task.low_rank
    cost_centres, cost_radii = discs(model.cost)
    term_centres, term_radii = discs(point.constraint_term)
    row_sizes = abs(cost_centres) + abs(term_centres) + cost_radii + term_radii
    shortfalls = cost_radii + term_radii - cost_centres - term_centres
    margins = xp.eps(row_sizes) ** 0.5 * (row_sizes + 1)
    return point.y + xp.highest(shortfalls + margins, 0.0) * model.radial.y


class _RadialAttempt(NamedTuple):
    step: Scalar
    is_proven: Flag
    count: Scalar  # of the attempts so far


def prove_definite(
    task: Task, y: Vector, first_step: Scalar, most_attempts: Scalar, is_ray: Flag
) -> tuple[Vector, Flag]:
    """Try growing radial steps from y until S has a Cholesky factor.

    It returns y after the last step tried, and whether that succeeded. For a ray the cost is left
    out, so that the matrix is 𝒜ᵀy. With no attempts, nothing is factored.
    """
    model = task.low_rank

    def attempt(last: _RadialAttempt) -> _RadialAttempt:
        step = last.step * _STEP_GROWTH
        constraint_term = model.places.matrix(model.A.T @ (y + step * model.radial.y))
        is_proven = branch(
            is_ray,
            lambda: is_definite_sum(constraint_term),
            lambda: is_definite_sum(model.cost, constraint_term),
        )
        return _RadialAttempt(step, is_proven, last.count + 1)

    def unfinished(last: _RadialAttempt) -> Flag:
        return ~last.is_proven & (last.count < most_attempts)

    untried = _RadialAttempt(first_step / _STEP_GROWTH, is_proven=np.False_, count=np.int32(0))
    step, is_proven, _ = while_loop(unfinished, attempt, untried)
    return y + step * model.radial.y, is_proven


def raises_the_bound(task: Task, ray: Vector) -> Flag:
    """Whether b·ray is negative beyond rounding. If 𝒜ᵀray is definite too, no X is feasible."""
    b = task.low_rank.b
    return -b @ ray > _ABOVE_ROUNDING * rounding(b) * (abs(b) @ abs(ray))


def record_point(
    task: Task, old: Progress, old_factor: Matrix, point: FactorPoint, proven_y: Vector
) -> tuple[Progress, Matrix]:
    """Check the point with multipliers whose S is known to be PSD, and put both in the progress.

    The point replaces the old one even if it is worse. `progress.certified` then says whether it
    meets tol, and the caller decides whether that ends the solve.

    It also returns the R that the recorded point, or an LMI's duals, come from. An LMI's bound
    comes from X, and is infinite while X is infeasible. So an LMI keeps its last finite bound, with
    the duals and the R behind it, until it has another.
    """
    checked = best.check(task, *summary_point(task, point, proven_y))
    progress = checked.taken(old)
    keeps_old_bound = task.low_rank.lmi & ~xp.isfinite(checked.bound) & xp.isfinite(old.bound)
    with_old_bound = progress._replace(y=old.y, z=old.z, bound=old.bound)
    return select(keeps_old_bound, (with_old_bound, old_factor), (progress, point.R))


def conclude_from_ray(task: Task, progress: Progress, ray: Vector) -> Progress:
    """End the solve with a ray of multipliers, which proves that no X is feasible.

    A matrix variable is then infeasible. An LMI is unbounded, since a long enough radial step
    always gives it a feasible x.
    """
    model = task.low_rank
    progress = progress._replace(certified=np.False_)
    if model.lmi:
        return progress._replace(ray=ray * model.y_to_summary).conclude(np.True_, Status.UNBOUNDED)
    y, z = _variable_duals(task, ray, cost_weight=0.0)
    return progress._replace(y=y, z=z).conclude(np.True_, Status.INFEASIBLE)
