"""The geometry of one round: the inner product of the Hessian at e, and projection in it."""

from typing import NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.interface.stacked import StackedFrame
from hyperjax._methods.radial import RadialMap
from hyperjax._platform.loops import each
from hyperjax._prepare.program import Program
from hyperjax._prepare.task import Task
from hyperjax._projectors.base import Saddle


class Projected(NamedTuple):
    """A functional, its projection and A's multipliers. All three are linear in the first."""

    functional: Array
    move: Array
    multipliers: Array

    def minus(self, weight: Array, other: "Projected") -> "Projected":
        return jax.tree.map(lambda a, b: a - weight * b, self, other)


def projected(factor: Saddle, program: Program, functional: Array) -> Projected:
    """Within A dx = 0."""
    return Projected(functional, *factor.solve(functional, xp.zeros_like(program.b)))


@record
class LevelSet(RadialMap):
    """The moves from e that keep A x and the objective as they are."""

    frame: StackedFrame
    factor: Saddle
    objective: Projected

    @property
    def slope_squared(self) -> Array:
        return xp.maximum(self.objective.functional @ self.objective.move, 0)

    @property
    def downhill(self) -> Array:
        """The steepest move, of length 1."""
        return -self.objective.move / xp.sqrt(self.slope_squared)

    def frame_at_e(self) -> StackedFrame:
        return self.frame

    def share(self, dx: Array) -> Array:
        """How much of the projected objective there is in dx."""
        squared = self.slope_squared
        return self.objective.functional @ dx / xp.where(squared > 0, squared, np.inf)

    def flatten(self, dx: Array) -> Array:
        return dx - self.share(dx) * self.objective.move

    def pull_back(self, z: Array) -> Projected:
        """The functional z·s as one on x."""
        return projected(self.factor, self.program, -(self.program.G.T @ z))

    def reduce(self, whole: Projected) -> tuple[Array, Array]:
        """The functional less its part along the objective and A's rows, and its projection."""
        rest = whole.minus(self.share(whole.move), self.objective)
        return rest.functional - self.program.A.T @ rest.multipliers, self.flatten(rest.move)

    def along_level(self, z: Array) -> tuple[Array, Array]:
        """The paper's P_L of a gradient in the slack, after that gradient as a functional on x."""
        return self.reduce(self.pull_back(z))

    def decrement(self, barrier: Projected) -> Array:
        """δ: the length of Newton's step within the level set."""
        reduced, step = self.reduce(barrier)
        return xp.sqrt(abs(reduced @ step))


class Centre(NamedTuple):
    """A level set, with the barrier's terms at its e."""

    level: LevelSet
    gradient: Array  # ∇log p(s)
    unit_trace: Array  # ∇log p(direction): its product with s is the sum of s's eigenvalues
    barrier: Projected
    trace: Projected
    repair: Array  # the shortest move that restores A x = b
    drift: Array  # its length


def factor_at(task: Task, e: Array, objective: Array, regularisation_scale: Array) -> Centre:
    program = task.program
    frame = program.cone.frame(program.slack(e))
    factor = task.projector.factor(program.A, program.G, frame, regularisation_scale)
    gradient, unit_trace, missed = frame.gradient(), program.cone.trace(), program.b - program.A @ e
    pulled = (-(program.G.T @ z) for z in (gradient, unit_trace))
    tops = xp.stack([objective, *pulled, xp.zeros_like(e)])
    bottoms = xp.stack([*(xp.zeros_like(missed),) * 3, missed])
    moves, multipliers = each(factor.solve, tops, bottoms)
    objective, barrier, trace = (Projected(tops[k], moves[k], multipliers[k]) for k in range(3))
    level, drift = LevelSet(program, e, frame, factor, objective), multipliers[3] @ missed
    return Centre(level, gradient, unit_trace, barrier, trace, moves[3], xp.sqrt(abs(drift)))
