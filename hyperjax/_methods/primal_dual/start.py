"""The first iterate."""

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, all_finite, select
from hyperjax._backend.operators import largest
from hyperjax._cones.psd import PSD
from hyperjax._methods.primal_dual import newton
from hyperjax._methods.primal_dual.newton import Iterate
from hyperjax._prepare.task import Task


def _central(task: Task, size: float) -> Iterate:
    """A point at μ = 1, whose slack has eigenvalues of this size."""
    program, one = task.program, jnp.ones((), task.direction.dtype)
    x, y = jnp.zeros_like(program.c), jnp.zeros_like(program.b)
    return Iterate(x, y, size * task.direction, program.cone.trace() / size, one, one)


def cold(task: Task) -> Iterate:
    """An LMI starts with a large slack.

    Its dual has all the equalities, and these often leave that no interior. Then the good slacks
    are huge, and from a small one τ would fall as fast as μ. A sound LMI pays a few steps.
    """
    program = task.program
    has_matrix = any(isinstance(stack.block, PSD) for stack in program.cone.stacks)
    is_lmi = has_matrix and program.P is None and not program.b.size
    return _central(task, float(jnp.finfo(task.direction.dtype).eps) ** -0.2 if is_lmi else 1.0)


def warm(task: Task, x: Array, y: Array, z: Array) -> Iterate:
    """The earlier solution, moved towards the unit start by as much as the data have changed."""
    program, units, unit = task.program, task.units, _central(task, 1.0)
    x, y, z = units.scaled(x, y, z)
    s, frame = program.slack(x), program.cone.frame(task.direction)
    outside = jnp.maximum(-jnp.minimum(frame.min_eigenvalue(s), frame.min_eigenvalue(z)), 0)
    s, z = s + outside * task.direction, z + outside * task.direction
    earlier = Iterate(x, y, s, z, unit.tau, 0 * unit.kappa)
    misfits = [*map(largest, newton.residuals(program, earlier)), s @ z / program.cone.degree]
    share = jnp.clip(jnp.max(jnp.stack(misfits)), task.settings.aim, 1)
    mixed = jax.tree.map(lambda old, new: old + share * (new - old), earlier, unit)
    mixed = mixed._replace(kappa=mixed.s @ mixed.z / program.cone.degree)
    return select(all_finite(mixed), mixed, unit)
