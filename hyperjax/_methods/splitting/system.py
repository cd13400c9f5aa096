"""The least-squares half of an iteration.

For a given w, it minimises the objective plus ‖h − G x − w‖²/2μ subject to A x = b. Here μ is the
splitting's step size, not a barrier's weight. Each stack of like blocks has its own, so `mu` is a
vector with one entry for each stack. Without P, the factors stay right while all change alike.
"""

from dataclasses import replace

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Vector, record
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._cones.nonnegative import orthant_of
from hyperjax._linalg.operators import entrywise
from hyperjax._prepare.task import Task
from hyperjax._projectors.base import HASTY, Saddle


def with_layouts(task: Task) -> Task:
    """Return the same task, with its sparse matrices laid out for fast products."""
    assert task.euclidean is not None
    matrices = {
        name: replace(getattr(task.program, name), layouts=layouts)
        for name, layouts in zip(("A", "G", "P"), task.euclidean.layouts, strict=True)
        if layouts
    }
    return replace(task, program=replace(task.program, **matrices))


def on_rows(cone: StackedCone, values: Vector) -> Vector:
    """Repeat each stack's value on all of its rows. For one stack a scalar does, by broadcast."""
    if len(cone.stacks) == 1:
        return values[0]
    return join(xp.full(stack.size, values[k], values) for k, stack in enumerate(cone.stacks))


@record
class SplittingSystem:
    factors: Saddle
    mu: Vector  # the one that the factors were made for

    def solve(self, mu: Vector, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        """Return (x, y) with (P + GᵀG/μ) x + Aᵀy = top and A x = bottom, to about half the digits.

        `mu` must be a multiple of `self.mu`, and equal to it if there is a P.
        """
        scale = mu[0] / self.mu[0]
        x, y = self.factors.solve(scale * top, bottom)
        return x, y / scale


def factor(task: Task, mu: Vector, with_P: bool = True) -> SplittingSystem:
    """Factor the system for this μ. Unless `with_P`, P counts as zero."""
    assert task.euclidean is not None
    program = task.program
    # A projector wants its weights as a barrier's Hessian. An orthant's at √μ is the diagonal 1/μ.
    roots = xp.broadcast_to(on_rows(program.cone, xp.sqrt(mu)), program.h.shape)
    frame = orthant_of(roots.size).frame(roots)
    P = program.P
    if P is not None and not with_P:
        P = entrywise(xp.zeros_like, P)  # the projector was planned for P's pattern
    regularisation_scale = xp.full_like(mu[0], HASTY)
    factors = task.euclidean.projector.factor(program.A, program.G, frame, regularisation_scale, P)
    return SplittingSystem(factors, mu)
