"""The tests behind OPTIMAL.

A residual or a gap must be small twice over: in the user's units, and in the equilibrated ones,
where no row or column can hide behind a larger one and small data cannot hide behind a 1. Every
test fails on NaN.

A point is x with its `excess`: a vector that brings h − G x into the cone.
"""

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array
from hyperjax._backend.operators import largest
from hyperjax._prepare.program import separable_rows
from hyperjax._prepare.task import Task

_STRAY = 1000.0
# The most that a small objective tightens the aim. At an optimum of x = 0 it has no size at all.
_SMALLEST_SHARE = 1e-3


def _relative(residual: Array, reference: Array, units: Array) -> Array:
    scaled = largest(residual) / (1 + largest(reference))
    return jnp.maximum(scaled, largest(residual * units) / (1 + largest(reference * units)))


def residual_tolerance(tol: Array) -> Array:
    return jnp.maximum(jnp.minimum(tol, 1e-5) / 10, 100 * jnp.finfo(tol.dtype).eps)


def dual_error(task: Task, x: Array, y: Array, z: Array) -> Array:
    """The relative residual of c + P x + Aᵀy + Gᵀz = 0."""
    program, units = task.program, task.units
    residual = program.gradient(x) + program.dual_image(y, z)
    reference = jnp.maximum(jnp.abs(program.c), jnp.abs(program.curvature(x)))
    return _relative(residual, reference, units.objective / units.x)


def dual_feasible(task: Task, x: Array, y: Array, z: Array) -> Array:
    """That z lies in the dual cone is for the caller to show."""
    return dual_error(task, x, y, z) <= residual_tolerance(task.settings.tol)


def primal_error(task: Task, x: Array, excess: Array) -> Array:
    """The relative residual of A x = b and of the cone's constraint."""
    program, units = task.program, task.units
    excess, sides = excess * units.live_rows, program.h * units.live_rows

    def size(equalities: Array, rows: Array) -> tuple[Array, Array]:
        scaled = jnp.maximum(largest(equalities), largest(rows))
        return scaled, jnp.maximum(largest(equalities * units.equality), largest(rows * units.s))

    residuals, references = size(program.A @ x - program.b, excess), size(program.b, sides)
    error = jnp.maximum(*(r / (1 + v) for r, v in zip(residuals, references, strict=True)))
    if not (separable := separable_rows(program.cone)).all():
        # Off the orthant, an excess t beside an eigenvalue λ lets an entry stray by √(tλ). A
        # problem with a duality gap reaches its dual's value in just that way.
        curved = [
            jnp.where(separable, 0, v) if separable.any() else v for v in (excess, program.slack(x))
        ]
        stray = largest(curved[0]) * largest(curved[1])
        error = jnp.maximum(error, stray / (_STRAY * (1 + references[0]) ** 2))
    return error


def primal_feasible(task: Task, x: Array, excess: Array, tol: Array) -> Array:
    return primal_error(task, x, excess) <= residual_tolerance(tol)


def gap(task: Task, x: Array, excess: Array, y: Array, z: Array, bound: Array) -> Array:
    """Objective less bound. What the residuals could be worth is counted as gap."""
    program = task.program
    primal = jnp.abs(y @ (program.A @ x - program.b)) + jnp.abs(excess @ z)
    dual = jnp.abs(x @ (program.gradient(x) + program.dual_image(y, z)))
    difference = jnp.abs(program.value(x) - bound)
    return jnp.where(jnp.isfinite(bound), difference + primal + dual, jnp.inf)


def gap_allowed(task: Task, x: Array, tol: Array) -> Array:
    """tol·(1 + |objective|), in whichever units make that less."""
    value = task.program.value(x)
    users = 1 / task.units.objective + jnp.abs(value + task.program.offset)
    return tol * jnp.minimum(users, 1 + jnp.abs(value))


def gap_aimed(task: Task, x: Array) -> Array:
    """The gap to stop at. It follows the objective's own terms where they are small.

    No scaling shows the size of t ≥ x² for a small x, since the constant 1 shares its block.
    """
    program, allowed = task.program, gap_allowed(task, x, task.settings.aim)
    sizes = jnp.abs(program.c) + jnp.abs(program.curvature(x))
    share = jnp.clip(task.settings.aim * (sizes @ jnp.abs(x)) / allowed, _SMALLEST_SHARE, 1)
    floor = jnp.minimum(allowed, jnp.finfo(x.dtype).eps ** (2 / 3))
    return jnp.where(sizes.any(), jnp.maximum(share * allowed, floor), allowed)


def optimal(task: Task, x: Array, excess: Array, gap: Array, tol: Array) -> Array:
    return primal_feasible(task, x, excess, tol) & (gap <= gap_allowed(task, x, tol))


def distance_gap(task: Task, x: Array, z: Array) -> tuple[Array, Array, Array]:
    """For the least ½‖x‖²: a bound, the gap, and what `tol` and the aim allow of that.

    Any z of the dual cone bounds the distance ‖x‖ by −h·z/‖Gᵀz‖, so no residual is left to check.
    The gaps are those of the distance, and so are stated as multiples of it.
    """
    program, settings = task.program, task.settings
    distance, length = jnp.linalg.norm(x), jnp.linalg.norm(program.G.T @ z)
    least = jnp.where(length > 0, jnp.maximum(-program.h @ z / length, 0), length)
    # The aim is an error below tol in the distance itself, as far as rounding lets it be.
    one, floor = (
        jnp.minimum(jax.lax.rsqrt(task.units.objective), 1),
        jnp.minimum(settings.tol, 1e-10),
    )
    aim = jnp.maximum(settings.aim * one, floor * (one + distance))
    allowed = jnp.stack([settings.tol * (one + distance), aim])
    weight = jnp.where(distance > 0, distance, 1)
    return least**2 / 2, weight * jnp.abs(distance - least), weight * allowed
