"""From R and y to the summary's point and duals, and the proof that S is in the cone.

S is made feasible by the radial step y + t·radial. Only a Cholesky factor shows that it is.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._certify import optimum
from hyperjax._certify.definite import is_definite_sum
from hyperjax._cones.interface.face import rounding
from hyperjax._linalg.hermitian import discs
from hyperjax._linalg.operators import entrywise
from hyperjax._methods import best
from hyperjax._methods.burer_monteiro.trust_region import FactorPoint
from hyperjax._methods.stage import Progress
from hyperjax._model.solution import Status
from hyperjax._platform.loops import branch, select, while_loop
from hyperjax._prepare.task import Task

_GROWTH = 4  # of the radial step, after a factorisation has failed


class SummaryPoint(NamedTuple):
    """In the summary's terms."""

    x: Array
    excess: Array
    y: Array
    z: Array


def claim(task: Task, point: FactorPoint, y: Array) -> SummaryPoint:
    model, program = task.low_rank, task.program
    others = point.value - model.touched_cost @ point.entries
    X = xp.append(point.entries, others) * model.of_entries
    in_block, plain = np.arange(program.h.size) < X.size, program.h.size - X.size
    squares = entrywise(xp.square, program.G) @ xp.full_like(program.c, 1)
    inverse, X = xp.where(squares > 0, 1 / squares, 0), xp.pad(X, pad_width=(0, plain))
    if model.lmi:
        x, y = y * model.of_duals, program.b
        lacking = -(program.G @ (program.c + program.G.T @ X)) * inverse
        z, excess = xp.where(in_block, X, xp.maximum(lacking, 0)), 0 * X
    else:
        x, (y, z) = program.G.T @ (in_block * inverse * (program.h - X)), _duals(task, y, 1.0)
        excess = xp.where(squares > 0, 0, X - program.h)
    return SummaryPoint(x, xp.where(in_block, excess, xp.maximum(-program.slack(x), 0)), y, z)


def _duals(task: Task, y: Array, weight: float) -> tuple[Array, Array]:
    """Of a matrix variable, with this weight on the cost."""
    model, p = task.low_rank, task.program.b.size
    S = xp.append(weight * model.touched_cost + model.A.T @ y, weight) / model.of_entries
    y = y * model.of_duals
    return y[:p], xp.concatenate([S, y[p : p + task.program.h.size - S.size]])


def room(task: Task, point: FactorPoint) -> Array:
    """The radial step that the aim leaves room for. It is −∞ while X is too far off."""
    errors = optimum.assess(task, *claim(task, point, point.y))
    feasible = xp.maximum(errors.primal, errors.dual) <= optimum.residual_tolerance(
        task.settings.aim
    )
    step = (errors.aimed - errors.gap) / xp.maximum(task.low_rank.radial.trace, errors.aimed)
    return xp.where(feasible & (step > 16 * xp.eps(step)), step, -np.inf)


def dominant(task: Task, point: FactorPoint) -> Array:
    """A y whose S has a dominant diagonal. That is a poor bound, but costs no factor."""
    model = task.low_rank
    (centres, radii), (more, wider) = discs(model.cost), discs(point.pull)
    sizes = abs(centres) + abs(more) + radii + wider
    lacking = xp.highest(radii + wider - centres - more + xp.eps(sizes) ** 0.5 * (sizes + 1), 0.0)
    return point.y + lacking * model.radial.y


def prove(task: Task, y: Array, step: Array, tries: Array, of_ray: Array) -> tuple[Array, Array]:
    """y after the first of some growing radial steps that is proven; and whether one was."""
    model = task.low_rank

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step = carry[0] * _GROWTH
        pull = model.places.matrix(model.A.T @ (y + step * model.radial.y))
        proven = branch(
            of_ray, lambda: is_definite_sum(pull), lambda: is_definite_sum(model.cost, pull)
        )
        return step, proven, carry[2] + 1

    first = step / _GROWTH, np.False_, np.int32(0)
    step, proven, _ = while_loop(lambda carry: ~carry[1] & (carry[2] < tries), attempt, first)
    return y + step * model.radial.y, proven


def gains(task: Task, ray: Array) -> Array:
    """Whether b·ray is negative beyond rounding. If 𝒜ᵀray is definite too, there is no X."""
    b = task.low_rank.b
    return -b @ ray > 16 * rounding(b) * (abs(b) @ abs(ray))


def recorded(
    task: Task, old: Progress, old_factor: Array, point: FactorPoint, proven: Array
) -> tuple[Progress, Array]:
    """With this point, and a y that is proven. An LMI keeps its last bound until it has another.

    Also the R that the recorded point, or its duals, come from.
    """
    new = best.check(task, *claim(task, point, proven))
    progress = new.taken(old)
    kept = task.low_rank.lmi & ~xp.isfinite(new.bound) & xp.isfinite(old.bound)
    earlier = progress._replace(y=old.y, z=old.z, bound=old.bound)
    return select(kept, (earlier, old_factor), (progress, point.R))


def refuted(task: Task, old: Progress, ray: Array) -> Progress:
    """With no X, a matrix variable is infeasible. An LMI has a feasible x, so it is unbounded."""
    model, old = task.low_rank, old._replace(certified=np.False_)
    if model.lmi:
        return old._replace(ray=ray * model.of_duals).conclude(np.True_, Status.UNBOUNDED)
    y, z = _duals(task, ray, 0.0)
    return old._replace(y=y, z=z).conclude(np.True_, Status.INFEASIBLE)
