"""A first point, and what linear algebra alone can already prove."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, all_finite, select
from hyperjax._certify import optimum, rays
from hyperjax._methods.stage import Progress, first_progress
from hyperjax._model.solution import Status
from hyperjax._prepare.program import separable_rows
from hyperjax._prepare.task import Hints, Task
from hyperjax._projectors.base import Saddle

_PASSES = 3
# The first penalty and the first soft bound on the slack, as multiples of the least-squares sizes.
# Both grow when they bind. The orthant starts lower, as its rows have been scaled one by one.
_CURVED, _POLYHEDRAL = (1e3, 300.0), (30.0, 10.0)


class Start(NamedTuple):
    progress: Progress
    lead: rays.Lead
    penalty: Array
    damping: Array
    seeking: Array  # whether the objective still matters, or any feasible point settles the matter


def start(task: Task, hints: Hints) -> Start:
    """The x of least slack, shifted well into the cone. The least duals tell the penalty's size."""
    program, direction = task.program, task.direction
    A, G, c, b = program.A, program.G, program.c, program.b
    if task.settings.own_start:
        return _given(task, hints.e / task.units.x)
    frame = program.cone.frame(direction)
    factor = task.projector.factor(A, G, frame, jnp.ones((), c.dtype))

    # Minimise cost·x + ‖h − G x‖²/2 over A x = b; once with (0, b, h) and once with (c, 0, 0).
    def least_squares(cost: Array, b: Array, h: Array) -> tuple[Array, ...]:
        def refine(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, y, _, _, _ = carry
            z = frame.hessian(G @ x - h)
            dx, dy = factor.solve(-(cost + program.dual_image(y, z)), b - A @ x)
            return x + dx, y + dy, z, dx, dy

        return jax.lax.fori_loop(0, _PASSES, refine, tuple(map(jnp.zeros_like, (c, b, h, c, b))))

    pairs = (jnp.stack([0 * c, c]), jnp.stack([b, 0 * b]), jnp.stack([program.h, 0 * program.h]))
    (x, pull), (_, y), (_, z), (_, free_ray), (row_ray, _) = jax.vmap(least_squares)(*pairs)

    degree, given = program.cone.degree, hints.e is not None
    dual_size = jnp.maximum(1, jnp.sqrt(jnp.abs(c @ pull) / degree))
    price, extent = _POLYHEDRAL if separable_rows(program.cone).all() else _CURVED
    penalty, room, valid = price * degree * dual_size, 1.0, task.is_valid()
    if given:
        x = hints.e / task.units.x
        valid &= program.meets_equalities(x)
    elif hints.warm is not None:
        warm = _warm_start(task, factor, *hints.warm)
        x, room, penalty = select(all_finite(warm), warm, (x, room, penalty))
    s = program.slack(x)
    smallest = frame.min_eigenvalue(s)
    size = jnp.maximum(1, jnp.sqrt(s @ frame.hessian(s) / degree))
    inside = given | (smallest > 0.1 * room * size)
    shift = jnp.where(inside, 0, room * size - 2 * jnp.minimum(smallest, 0))
    mean = program.cone.trace() @ s / degree + shift

    progress, no_z = first_progress(program, x, shift), jnp.zeros_like(z)
    constant = optimum.dual_error(task, x, y, no_z) <= 100 * jnp.finfo(c.dtype).eps
    trivial = progress._replace(y=y, z=no_z, bound=task.bound(x, y, no_z))
    progress = select(constant, trivial, progress)
    progress = progress.conclude(~valid | (given & ~(smallest > 0)), Status.INVALID_DATA)
    # Regularisation turns a system with no solution into iterates that run off along a ray.
    progress = progress.suspect(
        rays.infeasibility_ratio(program, row_ray, no_z),
        rays.unboundedness_ratio(program, free_ray, no_z),
    )
    witness = None if program.cone.standard else rays.Witness(direction, direction)
    lead = rays.Lead(row_ray, no_z, witness, free_ray, no_z)
    return Start(progress, lead, penalty, 1 / (extent * jnp.maximum(mean, 1)), ~constant)


def _given(task: Task, x: Array) -> Start:
    """Nothing is left to find, so nothing is factored."""
    program, zero = task.program, jnp.zeros((), x.dtype)
    progress = first_progress(program, x, zero).conclude(~task.is_valid(), Status.INVALID_DATA)
    mean = program.cone.trace() @ program.slack(x) / program.cone.degree
    witness = None if program.cone.standard else rays.Witness(task.direction, task.direction)
    lead = rays.Lead(progress.y, progress.z, witness, x, progress.z)
    return Start(progress, lead, zero, 1 / (_CURVED[1] * jnp.maximum(mean, 1)), jnp.array(True))


def _warm_start(task: Task, factor: Saddle, x: Array, y: Array, z: Array) -> tuple[Array, ...]:
    """x moved onto the new equalities, its shift as a share of the slack's size, and a penalty.

    The shift is as large as the change in the data, which the old solution's residuals measure.
    """
    program, units = task.program, task.units
    x, y, z = units.scaled(x, y, z)
    x += factor.solve(jnp.zeros_like(x), program.b - program.A @ x)[0]
    s = program.slack(x)
    dual = jnp.linalg.norm(program.c + program.dual_image(y, z)) / (1 + jnp.linalg.norm(program.c))
    gap = jnp.abs(s @ z) / (1 + jnp.abs(s) @ jnp.abs(z))
    room = jnp.clip(dual + gap, task.settings.aim, 1)
    return x, room, 3 * (task.direction @ z + room * program.cone.degree)
