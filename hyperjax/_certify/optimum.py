"""The tests behind OPTIMAL.

Each row, in every cone, and each column is judged against its own data, so that no large number
excuses another's error. The 1 in a test is the smaller of the user's and the
equilibrated one, so that small data cannot hide behind it. Every test fails on NaN.

A point is x with its `excess`: a vector that brings h − G x into the cone.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.stacked import separable_rows
from hyperjax._linalg.operators import entrywise
from hyperjax._platform.loops import when
from hyperjax._prepare.program import Program, Units
from hyperjax._prepare.sizes import far_ratio
from hyperjax._prepare.task import Task

_STRAY = 1000.0
# Costs are often in units far from 1, so a column's floor is the user's 1 over this.
_COSTS = 1 / 8
# The most that a small objective tightens the aim. At an optimum of x = 0 it has no size at all.
_SMALLEST_SHARE = 1e-3
# A block of z may lie outside its cone by this power of the rounding, beside its largest entry.
# That is 2e-12 in double precision, which leaves room for an eigendecomposition's error.
_OUTSIDE = 0.75


def residual_tolerance(tol: Array) -> Array:
    return xp.maximum(xp.minimum(tol, 1e-5) / 10, 100 * xp.eps(tol))


def _counted(v: Array, unit: Array, tolerance: Array) -> Array:
    """How large each entry of v may count in the size of a residual's terms.

    Huge entries that cancel would excuse anything, so beyond a modest size only their rounding is
    allowed for.
    """
    one, rounding = _one(unit, small=True), xp.eps(v) ** 0.85
    return xp.minimum(abs(v), far_ratio(v) * one) + rounding / tolerance * (abs(v) + one)


def _one(unit: Array, small: bool) -> Array:
    """The user's 1, or if `small` the lesser of that and the equilibrated one."""
    return 1 / (xp.maximum(unit, 1) if small else unit)


def row_sizes(
    program: Program, units: Units, x: Array, tolerance: Array, small: bool = True
) -> tuple[Array, Array]:
    """What the residual of each equality, and of each row of the cone, is relative to."""
    counted = _counted(x, units.x, tolerance)
    of_A = abs(program.b) + program.sizes[0] @ counted + _one(units.equality, small)
    of_G = abs(program.h) + program.sizes[1] @ counted + _one(units.s, small)
    return of_A, of_G


def column_sizes(
    program: Program,
    units: Units,
    x: Array,
    y: Array,
    z: Array,
    tolerance: Array,
    small: bool = True,
) -> Array:
    """What each entry of the dual residual is relative to."""
    sizes = abs(program.c) + _one(units.objectives.x / units.x * (_COSTS if small else 1), small)
    sizes += program.sizes[0].T @ _counted(y, units.y, tolerance)
    sizes += program.sizes[1].T @ _counted(z, units.z, tolerance)
    if program.P is None:
        return sizes
    return sizes + abs(program.P @ x) + entrywise(abs, program.P) @ _counted(x, units.x, tolerance)


def dual_error(task: Task, x: Array, y: Array, z: Array) -> Array:
    """The largest relative residual of c + P x + Aᵀy + Gᵀz = 0."""
    program, tolerance = task.program, residual_tolerance(task.settings.tol)
    residual = program.gradient(x) + program.dual_image(y, z)
    return xp.largest(residual / column_sizes(program, task.units, x, y, z, tolerance))


def in_dual_cone(task: Task, z: Array) -> Array:
    """For the blocks whose dual cone has a closed form, up to the rounding of their entries.

    For a general block it is the method that shows this, by how it made z. So does Burer and
    Monteiro's, whose program holds only some entries of its matrix.
    """

    def holds(block: Block, part: Array) -> Array:
        if not block.closed_form:
            return np.True_
        if block.separable:
            return part >= 0
        top = abs(part).max(axis=-1, keepdims=True)
        room = xp.eps(z) ** _OUTSIDE * top
        if block.standard:
            return (top == 0) | block.contains(part + room * block.direction)
        return block.dual_holds(part, room + 0 * part)

    if task.low_rank is not None:
        return np.True_
    return xp.every(xp.join(task.program.cone.over(holds, z)))


def primal_error(task: Task, x: Array, excess: Array) -> Array:
    """The largest relative residual of A x = b and of the cone's constraint."""
    program, units, cone = task.program, task.units, task.program.cone
    of_A, of_G = row_sizes(program, units, x, residual_tolerance(task.settings.tol))
    outside = abs(excess) * units.live_rows
    errors = outside / of_G
    if not (separable := separable_rows(cone)).all():
        # Off the orthant, an excess t beside an eigenvalue λ lets an entry stray by √(tλ). A
        # problem with a duality gap reaches its dual's value in just that way.
        heights = cone.by_block(abs(program.slack(x)), "max")
        stray = heights / (_STRAY * (1 + cone.by_block(abs(program.h), "max")) ** 2)
        errors = xp.maximum(errors, xp.where(separable, 0, outside * stray))
    return xp.maximum(xp.largest((program.A @ x - program.b) / of_A), xp.largest(errors))


def shift_for(task: Task, excess: Array) -> Array:
    """A bound on the eigenvalues of `excess`."""

    def own(block: Block, piece: Array) -> Array:
        return abs(piece) if block.separable else 2 * xp.norm(piece)

    return xp.highest(*task.program.cone.over(own, excess))


def primal_feasible(task: Task, x: Array, excess: Array, tol: Array) -> Array:
    return primal_error(task, x, excess) <= residual_tolerance(tol)


def gap(task: Task, x: Array, excess: Array, y: Array, z: Array, bound: Array) -> Array:
    """Objective less bound. What the residuals could be worth is counted as gap.

    It is the larger of the user's and the equilibrated one, in which all parts weigh alike. That
    is held only to its own objective, though the user's may allow less.
    """
    program, weights, pull = task.program, task.units.weights, task.program.gradient(x)
    terms = (x * (pull + program.dual_image(y, z)), y * (program.A @ x - program.b), excess * z)
    users = abs(task.value(x) - bound)
    users += sum(abs(own @ part) for own, part in zip(weights, terms, strict=True))
    even = abs(pull @ x - program.dual_value(y, z * task.units.live_rows))
    even += sum(abs(xp.total(part)[0]) for part in terms)
    even *= gap_allowed(task, x, 1.0) / (1 + abs(program.value(x)))
    return xp.where(xp.isfinite(bound), xp.maximum(users, even), np.inf)


def gap_allowed(task: Task, x: Array, tol: Array) -> Array:
    """tol·(1 + |objective|), in whichever units make that less."""
    users = 1 / task.units.objective + abs(task.value(x) + task.program.offset)
    return tol * xp.minimum(users, 1 + abs(task.program.value(x)))


def gap_aimed(task: Task, x: Array) -> Array:
    """The gap to stop at. It follows the objective's own terms where they are small.

    No scaling shows the size of t ≥ x² for a small x, since the constant 1 shares its block.
    """
    program, allowed = task.program, gap_allowed(task, x, task.settings.aim)
    sizes = abs(program.c) + abs(program.curvature(x))
    share = xp.clip(task.settings.aim * (sizes @ abs(x)) / allowed, _SMALLEST_SHARE, 1)
    floor = xp.minimum(allowed, xp.eps(x) ** (2 / 3))
    return xp.where(xp.largest(sizes) != 0, xp.maximum(share * allowed, floor), allowed)


class Errors(NamedTuple):
    """Of a point and its duals."""

    primal: Array
    dual: Array
    bound: Array
    gap: Array
    allowed: Array  # the gap that `tol` allows
    aimed: Array

    def merit(self, task: Task) -> Array:
        """The largest error, as a multiple of what `tol` allows. At 1 or less it is a proof."""
        residual = xp.maximum(self.primal, self.dual) / residual_tolerance(task.settings.tol)
        return xp.maximum(residual, self.gap / self.allowed)

    def remaining(self, task: Task) -> Array:
        """The same for the aim."""
        residual = xp.maximum(self.primal, self.dual) / residual_tolerance(task.settings.aim)
        return xp.maximum(residual, self.gap / self.aimed)


def dual_shortfall(task: Task, x: Array, y: Array, z: Array) -> Array:
    """The dual error, which is infinite for a z outside the dual cone. A distance has no other."""
    error = xp.full((), 0, z)[()] if task.program.is_distance else dual_error(task, x, y, z)
    may_prove = error <= residual_tolerance(task.settings.tol)
    return when(may_prove, lambda: xp.where(in_dual_cone(task, z), error, np.inf), error)


def assess(task: Task, x: Array, excess: Array, y: Array, z: Array, dual: Array = None) -> Errors:
    """`dual` is the `dual_shortfall`, if that is known."""
    primal = primal_error(task, x, excess)
    dual = dual_shortfall(task, x, y, z) if dual is None else dual
    if task.program.is_distance:
        bound, apart, (allowed, aimed) = _distance_gap(task, x, z)
        dual = dual + 0 * bound  # NaN duals prove nothing
        return Errors(primal, dual, bound, apart + abs(excess @ z), allowed, aimed)
    bound, allowed = task.bound(x, y, z), gap_allowed(task, x, task.settings.tol)
    return Errors(
        primal, dual, bound, gap(task, x, excess, y, z, bound), allowed, gap_aimed(task, x)
    )


def _distance_gap(task: Task, x: Array, z: Array) -> tuple[Array, Array, Array]:
    """For the least ½‖x‖²: a bound, the gap, and what `tol` and the aim allow of that.

    Any z of the dual cone bounds the distance ‖x‖ by −h·z/‖Gᵀz‖, so no residual is left to check.
    The gaps are those of the distance, and so are stated as multiples of it.
    """
    program, settings = task.program, task.settings
    distance, length = xp.length(x), xp.length(program.G.T @ z)
    least = xp.where(length > 0, xp.maximum(-program.h @ z / length, 0), length)
    # The aim is an error below tol in the distance itself, as far as rounding lets it be.
    one, floor = (
        xp.minimum(1 / xp.sqrt(task.units.objective), 1),
        xp.minimum(settings.tol, 1e-10),
    )
    aim = xp.maximum(settings.aim * one, floor * (one + distance))
    allowed = xp.stack([settings.tol * (one + distance), aim])
    weight = xp.where(distance > 0, distance, 1)
    return least**2 / 2, weight * abs(distance - least), weight * allowed
