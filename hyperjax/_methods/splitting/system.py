"""The least-squares half of an iteration: the objective plus ‖h − G x − w‖²/2μ, under A x = b.

Each stack has its own μ. Without P, the factors stay right while all of them change alike.
"""

from dataclasses import replace

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._cones.nonnegative import orthant_of
from hyperjax._linalg.operators import entrywise
from hyperjax._prepare.task import Task
from hyperjax._projectors.base import HASTY, Saddle


def with_layouts(task: Task) -> Task:
    """The same task, with matrices that are faster to multiply by."""
    assert task.euclidean is not None
    pairs = zip(("A", "G", "P"), task.euclidean.layouts, strict=True)
    laid = {name: replace(getattr(task.program, name), layouts=own) for name, own in pairs if own}
    return replace(task, program=replace(task.program, **laid))


def on_rows(cone: StackedCone, values: Array) -> Array:
    """Each stack's value on all of its rows."""
    if len(cone.stacks) == 1:
        return values[0]
    return join(xp.full(stack.size, values[k], values) for k, stack in enumerate(cone.stacks))


@record
class SplittingSystem:
    factors: Saddle
    mu: Array  # that they were made for

    def solve(self, mu: Array, top: Array, bottom: Array) -> tuple[Array, Array]:
        """(x, y) with (P + GᵀG/μ) x + Aᵀy = top and A x = bottom, to about half of the digits."""
        scale = mu[0] / self.mu[0]
        x, y = self.factors.solve(scale * top, bottom)
        return x, y / scale


def factor(task: Task, mu: Array, curved: bool = True) -> SplittingSystem:
    """Unless `curved`, P counts as zero."""
    assert task.euclidean is not None
    program, P = task.program, task.program.P
    roots = xp.broadcast_to(on_rows(program.cone, xp.sqrt(mu)), program.h.shape)
    frame = orthant_of(roots.size).frame(roots)
    P = P if curved or P is None else entrywise(xp.zeros_like, P)
    regularisation_scale = xp.full_like(mu[0], HASTY)
    return SplittingSystem(
        task.euclidean.projector.factor(program.A, program.G, frame, regularisation_scale, P), mu
    )
