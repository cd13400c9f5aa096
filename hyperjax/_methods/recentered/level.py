"""The geometry of one round: the inner product of the Hessian at e, and projections in it.

e is a strictly feasible x, and H is the Hessian of −log p at its slack. Moves dx have the inner
product of M = GᵀHG, and lengths are in its norm. A *functional* is a linear function of x, such as
a gradient. Its *projection* is the move with M dx + Aᵀy = functional and A dx = 0, which is the
steepest ascent that keeps the equalities. The *level set* also keeps the objective as it is.
"""

from typing import NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Scalar, Vector, record
from hyperjax._cones.interface.stacked import StackedFrame
from hyperjax._methods.radial import RadialMap
from hyperjax._platform.loops import each
from hyperjax._prepare.program import Program
from hyperjax._prepare.task import Task
from hyperjax._projectors.base import Saddle


class Projected(NamedTuple):
    """A functional, its projection and the multipliers y of A's rows.

    All three are linear in the first, so a combination of such records needs no new solve.
    """

    functional: Vector
    move: Vector
    multipliers: Vector

    def minus(self, weight: Scalar, other: "Projected") -> "Projected":
        """Return self − weight·other."""
        return jax.tree.map(lambda mine, theirs: mine - weight * theirs, self, other)


def projected(factor: Saddle, program: Program, functional: Vector) -> Projected:
    """Project a functional on the moves with A dx = 0."""
    return Projected(functional, *factor.solve(functional, xp.zeros_like(program.b)))


@record
class LevelSet(RadialMap):
    """The moves from e that keep A x and the objective as they are.

    `factor` knows only A. The objective is one more equation, which the methods here eliminate.
    `RadialMap` supplies `program`, `e` and `slack_step`, which is −G dx.
    """

    frame: StackedFrame  # the cone as seen from e's slack
    factor: Saddle
    objective: Projected

    @property
    def slope_squared(self) -> Scalar:
        """The squared length of the projected objective. It is 0 if the objective is constant."""
        return xp.maximum(self.objective.functional @ self.objective.move, 0)

    @property
    def downhill(self) -> Vector:
        """The move of length 1 that lowers the objective most."""
        return -self.objective.move / xp.sqrt(self.slope_squared)

    def frame_at_e(self) -> StackedFrame:
        return self.frame

    def objective_share(self, dx: Vector) -> Scalar:
        """Return the multiple of the projected objective in dx, or 0 if there is no slope."""
        slope_squared = self.slope_squared
        return self.objective.functional @ dx / xp.where(slope_squared > 0, slope_squared, np.inf)

    def flatten(self, dx: Vector) -> Vector:
        """Remove from a move the part that changes the objective."""
        return dx - self.objective_share(dx) * self.objective.move

    def pull_back(self, z: Vector) -> Projected:
        """State the functional z·s of the slack as one of x, and project it. This costs a solve."""
        return projected(self.factor, self.program, -(self.program.G.T @ z))

    def restrict(self, ascent: Projected) -> tuple[Vector, Vector]:
        """Restrict a projected functional to the level set.

        It returns the functional without its parts along the objective and A's rows, and then the
        projection of that on the level set.
        """
        remainder = ascent.minus(self.objective_share(ascent.move), self.objective)
        functional = remainder.functional - self.program.A.T @ remainder.multipliers
        return functional, self.flatten(remainder.move)

    def along_level(self, z: Vector) -> tuple[Vector, Vector]:
        """State a slack's gradient z as a functional on the level set, and project it there.

        The second result is the paper's P_L z.
        """
        return self.restrict(self.pull_back(z))

    def decrement(self, barrier: Projected) -> Scalar:
        """Return δ, the length of Newton's step within the level set, for a barrier's gradient."""
        functional, step = self.restrict(barrier)
        return xp.sqrt(abs(functional @ step))


class Centre(NamedTuple):
    """A level set, with the barrier's terms at its e. That e need not be well centred."""

    level: LevelSet
    gradient: Vector  # ∇log p at e's slack
    trace_gradient: Vector  # ∇log p(direction). Its product with s is the sum of s's eigenvalues
    barrier: Projected  # `gradient`, pulled back to x and projected on A dx = 0
    trace: Projected  # the same for `trace_gradient`
    repair: Vector  # the shortest move that restores A x = b
    drift: Scalar  # the length of that move


def factor_at(task: Task, e: Vector, objective: Vector, regularisation_scale: Scalar) -> Centre:
    """Factor the projection at e, and solve for the four right-hand sides that a round needs."""
    program = task.program
    frame = program.cone.frame(program.slack(e))
    factor = task.projector.factor(program.A, program.G, frame, regularisation_scale)
    gradient = frame.gradient()
    trace_gradient = program.cone.trace()
    residual = program.b - program.A @ e

    # Three functionals are projected, and the fourth solve repairs the equalities' residual.
    functionals = xp.stack(
        [objective, -(program.G.T @ gradient), -(program.G.T @ trace_gradient), xp.zeros_like(e)]
    )
    no_residual = xp.zeros_like(residual)
    residuals = xp.stack([no_residual, no_residual, no_residual, residual])
    moves, multipliers = each(factor.solve, functionals, residuals)
    projected_objective, barrier, trace = (
        Projected(functionals[k], moves[k], multipliers[k]) for k in range(3)
    )
    # M dx + Aᵀy = 0 and A dx = residual give dxᵀM dx = −y·residual.
    drift = xp.sqrt(abs(multipliers[3] @ residual))
    return Centre(
        level=LevelSet(
            program=program, e=e, frame=frame, factor=factor, objective=projected_objective
        ),
        gradient=gradient,
        trace_gradient=trace_gradient,
        barrier=barrier,
        trace=trace,
        repair=moves[3],
        drift=drift,
    )
