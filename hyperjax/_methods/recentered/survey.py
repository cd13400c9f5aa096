"""The start of a round: factor at e, and project the few vectors that the rest is made of."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array
from hyperjax._methods.recentered.geometry import Geometry, LevelSet, relaxed_slack
from hyperjax._prepare.task import Task


class Projected(NamedTuple):
    """A functional, its projection and A's multipliers. All three are linear in the first."""

    functional: Array
    move: Array
    multipliers: Array

    def minus(self, weight: Array, other: "Projected") -> "Projected":
        return jax.tree.map(lambda a, b: a - weight * b, self, other)


class Survey(NamedTuple):
    level: LevelSet
    gradient: Array  # ∇log p(s)
    unit_trace: Array  # ∇log p(direction): its product with s is the sum of s's eigenvalues
    barrier: Projected
    trace: Projected
    repair: Array  # the shortest move that restores A x = b
    repair_length: Array


def survey(task: Task, point: Array, relaxed: Array, objective: Array, caution: Array) -> Survey:
    """`objective` is a functional on (x, t)."""
    program, direction = task.program, task.direction
    A, G, degree = program.A, program.G, program.cone.degree
    frame = program.cone.frame(relaxed_slack(program, direction, point))
    factor = task.projector.factor(A, G, frame, caution)
    nothing = jnp.zeros_like(program.b)
    flat = Geometry(
        program, direction, point, relaxed, frame, factor, jnp.zeros_like(point), nothing
    )

    gradient, unit_trace = frame.gradient(), program.cone.trace()
    stiffness = jax.lax.cond(flat.relaxed, frame.hessian, jnp.zeros_like, direction)
    border, barrier, trace = jax.vmap(flat.pull_back)(
        jnp.stack([stiffness, gradient, unit_trace]),
        jnp.stack([0, flat.over_t(degree), 0]),
    )
    functionals = jnp.stack([border, objective, barrier, trace, jnp.zeros_like(point)])
    drift = program.b - A @ point[:-1]
    residuals = jnp.zeros((5, drift.size), drift.dtype).at[4].set(drift)
    moves, multipliers = jax.vmap(factor.solve)(functionals[:, :-1], residuals)

    # The Schur complement of t. Rounding can spoil the difference, but not the term of t itself.
    corner = jnp.maximum(border[-1] - border[:-1] @ moves[0], 0) + flat.over_t(flat.over_t(degree))
    unit = jnp.where(flat.relaxed, 1 / jnp.sqrt(jnp.where(flat.relaxed, corner, 1)), 0)
    lift = unit * jnp.append(-moves[0], 1)
    geometry = Geometry(
        program, direction, point, relaxed, frame, factor, lift, -unit * multipliers[0]
    )
    steepest, barrier, trace = (
        Projected(functionals[k], *geometry.extend(functionals[k], moves[k], multipliers[k]))
        for k in (1, 2, 3)
    )
    length = jnp.sqrt(jnp.abs(multipliers[4] @ drift))
    level = LevelSet(geometry, *steepest)
    return Survey(level, gradient, unit_trace, barrier, trace, jnp.append(moves[4], 0), length)
