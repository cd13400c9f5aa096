"""The tests behind OPTIMAL: a primal error, a dual error and a gap, all within tolerance.

The program is to minimise c·x + ½ xᵀPx subject to A x = b and h − G x in the cone, with duals y and
z. All vectors here are those of the equilibrated program, and `Units` turns them into the user's.
A point is x with its *excess*: a vector that brings h − G x into the cone when added to it.
A unit times an equilibrated number is the user's number. `units.live_rows` is false for the rows
that presolve has switched off because they cannot bind.

Each row, in every cone, and each column is judged against its own data, so that no large number
excuses another's error. A size has the usual form 1 + |terms|. That 1 is the smaller of the user's
and the equilibrated one, so that small data cannot hide behind it. Every test fails on NaN.

`tol` is what a proof must meet. The *aim* is what a method tries for, and is at most `tol`.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Mask, Scalar, Vector
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.stacked import separable_rows
from hyperjax._linalg.operators import entrywise
from hyperjax._platform.loops import when
from hyperjax._prepare.program import Program, Units
from hyperjax._prepare.sizes import far_ratio
from hyperjax._prepare.task import Task

# A looser `tol` than this loosens only the gap, and not the residuals.
_LOOSEST_RESIDUAL_TOL = 1e-5
# Residuals must be this many times smaller than `tol`,
_RESIDUAL_MARGIN = 10
# but need never be below this many roundings.
_LEAST_RESIDUAL_ROUNDINGS = 100
# The rounding allowed for in a huge entry's terms, as a power of the precision: 5e-14 in float64.
_TERM_ROUNDING_POWER = 0.85
# In a curved block, the excess times the slack may be this many times the residual tolerance,
# relative to the square of the block's data. See `primal_error`.
_STRAY_ALLOWANCE = 1000.0
# Costs are often in units far from 1, so a column's floor is the user's 1 over this.
_COST_UNIT = 1 / 8
# The most that a small objective tightens the aim. At an optimum of x = 0 it has no size at all.
_LEAST_AIM_SHARE = 1e-3
# Nor does it tighten the aim below this power of the precision: 4e-11 in float64.
_LEAST_AIM_POWER = 2 / 3
# A distance is never sought to a smaller share of itself than this, unless `tol` is smaller.
_LEAST_DISTANCE_AIM = 1e-10
# A block of z may lie outside its cone by this power of the precision, beside its largest entry.
# That is 2e-12 in double precision, which leaves room for an eigendecomposition's error.
_OUTSIDE_POWER = 0.75


def residual_tolerance(tol: Scalar) -> Scalar:
    """Return the largest relative residual, primal or dual, that passes at this `tol`."""
    wanted = xp.minimum(tol, _LOOSEST_RESIDUAL_TOL) / _RESIDUAL_MARGIN
    return xp.maximum(wanted, _LEAST_RESIDUAL_ROUNDINGS * xp.eps(tol))


def _capped_sizes(v: Vector, unit: Vector, tolerance: Scalar) -> Vector:
    """Return how large each entry of v may count in the size of a residual's terms.

    Huge entries that cancel would excuse anything. So an entry counts only up to `far_ratio` (90 in
    float64) times its 1, and beyond that only its rounding is allowed for. The test multiplies
    sizes by `tolerance`, so the rounding is divided by it here.
    """
    one = _one(unit, small=True)
    rounding = xp.eps(v) ** _TERM_ROUNDING_POWER
    return xp.minimum(abs(v), far_ratio(v) * one) + rounding / tolerance * (abs(v) + one)


def _one(unit: Vector, small: bool) -> Vector:
    """Return the user's 1 in equilibrated units; if `small`, the lesser of that and 1."""
    return 1 / (xp.maximum(unit, 1) if small else unit)


def row_sizes(
    program: Program, units: Units, x: Vector, tolerance: Scalar, small: bool = True
) -> tuple[Vector, Vector]:
    """Return what the residual of each equality, and of each row of the cone, is relative to.

    Without `small` the floor is the user's own 1, as `verify` has it.
    """
    x_sizes = _capped_sizes(x, units.x, tolerance)
    # `program.sizes` is (|A|, |G|).
    equality_sizes = abs(program.b) + program.sizes[0] @ x_sizes + _one(units.equality, small)
    cone_sizes = abs(program.h) + program.sizes[1] @ x_sizes + _one(units.s, small)
    return equality_sizes, cone_sizes


def column_sizes(
    program: Program,
    units: Units,
    x: Vector,
    y: Vector,
    z: Vector,
    tolerance: Scalar,
    small: bool = True,
) -> Vector:
    """Return what each entry of the dual residual is relative to. `small` is as in `row_sizes`."""
    cost_units = units.objectives.x / units.x * (_COST_UNIT if small else 1)
    sizes = abs(program.c) + _one(cost_units, small)
    sizes += program.sizes[0].T @ _capped_sizes(y, units.y, tolerance)
    sizes += program.sizes[1].T @ _capped_sizes(z, units.z, tolerance)
    if program.P is None:
        return sizes
    x_sizes = _capped_sizes(x, units.x, tolerance)
    return sizes + abs(program.P @ x) + entrywise(abs, program.P) @ x_sizes


def dual_error(task: Task, x: Vector, y: Vector, z: Vector) -> Scalar:
    """Return the largest relative residual of c + P x + Aᵀy + Gᵀz = 0."""
    program = task.program
    tolerance = residual_tolerance(task.settings.tol)
    residual = program.gradient(x) + program.dual_image(y, z)
    return xp.largest(residual / column_sizes(program, task.units, x, y, z, tolerance))


def in_dual_cone(task: Task, z: Vector) -> Flag:
    """Whether z is in the dual cone, up to rounding, in the blocks whose dual has a closed form.

    For any other block it is the method that must show this, by how it made z. So must Burer and
    Monteiro's, whose program holds only some entries of its matrix.
    """

    def holds(block: Block, piece: Vector) -> Mask:
        if not block.closed_form:
            return np.True_
        if block.separable:
            return piece >= 0
        largest = abs(piece).max(axis=-1, keepdims=True)
        room = xp.eps(z) ** _OUTSIDE_POWER * largest
        if block.standard:
            return (largest == 0) | block.contains(piece + room * block.direction)
        return block.dual_holds(piece, room + 0 * piece)

    if task.low_rank is not None:  # Burer and Monteiro's model; `low_rank.py` is unrelated
        return np.True_
    return xp.every(xp.join(task.program.cone.over(holds, z)))


def primal_error(task: Task, x: Vector, excess: Vector) -> Scalar:
    """Return the largest relative residual of A x = b and of the cone's constraint."""
    program, units, cone = task.program, task.units, task.program.cone
    equality_sizes, cone_sizes = row_sizes(program, units, x, residual_tolerance(task.settings.tol))
    outside = abs(excess) * units.live_rows
    cone_errors = outside / cone_sizes
    is_orthant_row = separable_rows(cone)
    if not is_orthant_row.all():
        # Off the orthant, an excess t beside an eigenvalue λ lets an entry stray by √(tλ). A
        # problem with a duality gap reaches its dual's value in just that way. So tλ is limited
        # too, with the block's largest entry for λ.
        slack_sizes = cone.by_block(abs(program.slack(x)), "max")
        data_sizes = 1 + cone.by_block(abs(program.h), "max")
        stray_weights = slack_sizes / (_STRAY_ALLOWANCE * data_sizes**2)
        cone_errors = xp.maximum(cone_errors, xp.where(is_orthant_row, 0, outside * stray_weights))
    equality_error = xp.largest((program.A @ x - program.b) / equality_sizes)
    return xp.maximum(equality_error, xp.largest(cone_errors))


def shift_for(task: Task, excess: Vector) -> Scalar:
    """Return the size of the eigenvalues of `excess`, which serves as `Progress.shift`.

    Off the orthant it is twice a block's norm. That bounds the eigenvalues of a standard block. For
    a general block it is only an estimate, since it takes no account of the direction.
    """

    def block_bound(block: Block, piece: Vector) -> Vector:
        return abs(piece) if block.separable else 2 * xp.norm(piece)

    return xp.highest(*task.program.cone.over(block_bound, excess))


def primal_feasible(task: Task, x: Vector, excess: Vector, tol: Scalar) -> Flag:
    return primal_error(task, x, excess) <= residual_tolerance(tol)


def gap(task: Task, x: Vector, excess: Vector, y: Vector, z: Vector, bound: Scalar) -> Scalar:
    """Return the objective less the bound, plus what the residuals could be worth.

    A residual is worth its product with the variable that is dual to it.

    Presolve gives each independent part of a problem its own unit of cost. In the user's gap, a
    part with tiny costs could be far from solved and not show. So the equilibrated gap, in which
    all parts weigh alike, is measured too, and the larger of the two counts. It is held only to its
    own objective, though the user's may allow less.

    `program.value` is the equilibrated objective. `task.value` and `bound` are the user's, over the
    largest part's unit of cost, `units.objective`. `units.weights` turns the terms of the first
    into those of the second.
    """
    program = task.program
    gradient = program.gradient(x)
    residual_terms = (
        x * (gradient + program.dual_image(y, z)),
        y * (program.A @ x - program.b),
        excess * z,
    )
    weighted = zip(task.units.weights, residual_terms, strict=True)
    users_gap = abs(task.value(x) - bound)
    users_gap += sum(abs(weights @ terms) for weights, terms in weighted)

    equilibrated_gap = abs(gradient @ x - program.dual_value(y, z * task.units.live_rows))
    equilibrated_gap += sum(abs(xp.total(terms)[0]) for terms in residual_terms)
    # After this, comparing it with `gap_allowed` holds it to tol·(1 + |equilibrated objective|).
    equilibrated_gap *= gap_allowed(task, x, 1.0) / (1 + abs(program.value(x)))
    return xp.where(xp.isfinite(bound), xp.maximum(users_gap, equilibrated_gap), np.inf)


def gap_allowed(task: Task, x: Vector, tol: Scalar) -> Scalar:
    """Return tol·(1 + |objective|), in the user's units or the equilibrated: whichever is less."""
    users_size = 1 / task.units.objective + abs(task.value(x) + task.program.offset)
    return tol * xp.minimum(users_size, 1 + abs(task.program.value(x)))


def gap_aimed(task: Task, x: Vector) -> Scalar:
    """Return the gap to stop at. Where the objective's own terms are small, it shrinks with them.

    Equilibration cannot see to that. No scaling shows the size of t ≥ x² for a small x, since the
    constant 1 shares its block.
    """
    program, aim = task.program, task.settings.aim
    allowed = gap_allowed(task, x, aim)
    cost_sizes = abs(program.c) + abs(program.curvature(x))
    share = xp.clip(aim * (cost_sizes @ abs(x)) / allowed, _LEAST_AIM_SHARE, 1)
    floor = xp.minimum(allowed, xp.eps(x) ** _LEAST_AIM_POWER)
    has_objective = xp.largest(cost_sizes) != 0
    return xp.where(has_objective, xp.maximum(share * allowed, floor), allowed)


class Errors(NamedTuple):
    """How far a point and its duals are from optimal."""

    primal: Scalar  # the largest relative residual
    dual: Scalar  # the same; infinite for a z that is found outside the dual cone
    bound: Scalar  # on the optimum, from below, if the duals pass
    gap: Scalar
    allowed: Scalar  # the gap that `tol` allows
    aimed: Scalar  # the gap to stop at

    def merit(self, task: Task) -> Scalar:
        """Return the largest error, as a multiple of what `tol` allows. 1 or less is a proof."""
        residual = xp.maximum(self.primal, self.dual) / residual_tolerance(task.settings.tol)
        return xp.maximum(residual, self.gap / self.allowed)

    def remaining(self, task: Task) -> Scalar:
        """Return the largest error, as a multiple of what the aim allows."""
        residual = xp.maximum(self.primal, self.dual) / residual_tolerance(task.settings.aim)
        return xp.maximum(residual, self.gap / self.aimed)


def dual_shortfall(task: Task, x: Vector, y: Vector, z: Vector) -> Scalar:
    """Return the `dual_error`; or ∞ if that would pass, but z is outside the dual cone.

    The bound on a distance needs no dual equation, so there only the cone is tested.
    """
    error = xp.full((), 0, z)[()] if task.program.is_distance else dual_error(task, x, y, z)
    may_prove = error <= residual_tolerance(task.settings.tol)
    return when(may_prove, lambda: xp.where(in_dual_cone(task, z), error, np.inf), error)


def assess(
    task: Task, x: Vector, excess: Vector, y: Vector, z: Vector, dual: Scalar = None
) -> Errors:
    """Measure all the errors of a point. `dual` is its `dual_shortfall`, if that is known."""
    primal = primal_error(task, x, excess)
    if dual is None:
        dual = dual_shortfall(task, x, y, z)
    if task.program.is_distance:
        bound, distance_gap, (allowed, aimed) = _distance_gap(task, x, z)
        return Errors(
            primal=primal,
            dual=dual + 0 * bound,  # NaN duals make the bound NaN, and must prove nothing
            bound=bound,
            gap=distance_gap + abs(excess @ z),
            allowed=allowed,
            aimed=aimed,
        )
    bound = task.bound(x, y, z)
    return Errors(
        primal=primal,
        dual=dual,
        bound=bound,
        gap=gap(task, x, excess, y, z, bound),
        allowed=gap_allowed(task, x, task.settings.tol),
        aimed=gap_aimed(task, x),
    )


def _distance_gap(task: Task, x: Vector, z: Vector) -> tuple[Scalar, Scalar, Vector]:
    """For the objective ½‖x‖², return a bound, the gap, and the gaps that `tol` and the aim allow.

    Any z of the dual cone bounds the distance ‖x‖ by −h·z/‖Gᵀz‖, so no residual is left to check.
    The gaps are those of the distance, multiplied by it to give them the objective's units.
    """
    program, settings = task.program, task.settings
    distance = xp.length(x)
    image_length = xp.length(program.G.T @ z)
    # The last argument is 0 for a zero image, and keeps a NaN.
    least_distance = xp.where(
        image_length > 0, xp.maximum(-program.h @ z / image_length, 0), image_length
    )
    one = xp.minimum(1 / xp.sqrt(task.units.objective), 1)
    # The aim is an absolute error in the distance, as far as rounding lets it be.
    least_share = xp.minimum(settings.tol, _LEAST_DISTANCE_AIM)
    aimed = xp.maximum(settings.aim * one, least_share * (one + distance))
    allowed_and_aimed = xp.stack([settings.tol * (one + distance), aimed])
    weight = xp.where(distance > 0, distance, 1)
    bound = least_distance**2 / 2
    return bound, weight * abs(distance - least_distance), weight * allowed_and_aimed
