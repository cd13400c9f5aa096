"""What a method is given: the scaled program, its projector, the settings, and any hints.

A *gradient* is the unit in which methods count their work. e is a strictly feasible x.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Scalar, Vector, all_finite, record, static
from hyperjax._linalg.operators import Operator, entrywise
from hyperjax._model.quadratic import is_convex
from hyperjax._prepare.foresight import Rays
from hyperjax._prepare.program import Program, Units
from hyperjax._projectors.base import Projector
from hyperjax._projectors.euclidean import Euclidean


class Known(NamedTuple):
    """What is known of a problem before it is solved, and so is neither sought nor checked."""

    is_convex: bool  # P is concrete or absent, and so has been checked already
    has_e: bool  # the caller gave an e
    e_is_inside: bool  # any such e is known to be strictly feasible
    # The optimum is attained, as a projection's is. Its e is then well inside, and does not mean
    # that one of Renegar's methods is wanted.
    has_optimum: bool
    rays: Rays  # the statuses that a ray may still have to prove


@record
class Settings:
    """A solve's limits and options. The numbers are data, so changing one compiles nothing."""

    tol: Scalar  # the accuracy that earns OPTIMAL
    aim: Scalar  # the gap to stop at, which is at most tol
    max_gradients: Scalar
    # The gradients of one re-centred search. For the splitting, it is the least number of
    # iterations between two factorisations. That many cost about half of a factorisation.
    inner_steps: Scalar
    stride: Scalar  # the most gradients between two checks, in the methods that seldom factor
    budget: Scalar  # the gradients that cost as much as the method which could take over
    hurry: Flag  # whether the clock or the keyboard is about to end the solve
    differentiated: Flag  # whether a derivative will be taken, which needs a better centred point
    # Whether one of Renegar's methods is to go on from a strictly feasible point.
    wants_e: bool = static()
    via: str = static()  # how the gradient of the smoothed λ_min is computed
    # The re-centred search's optax transformation, or None for the accelerated gradient method.
    inner: Any = static()
    known: Known = static()


@record
class Task:
    """All that a method reads and never changes. Its numbers are in the scaled program's units."""

    program: Program
    units: Units
    projector: Projector
    settings: Settings
    direction: Vector  # the cone's, in the stacked order
    epigraph: "Task | None" = None  # the same with a linear objective, for the methods that need it
    # Whether this task is such an epigraph. Its last block's dual then stands in for P x, and is
    # checked against P e. So the duals must be e's own, not those of a point farther down the path.
    is_epigraph: bool = static(default=False)
    euclidean: Euclidean | None = None  # the splitting's projector
    # Burer and Monteiro's `LowRankModel`. `program` is then its summary, `projector` is None, and
    # `direction` is only a filler.
    low_rank: Any = None

    def is_valid(self) -> Flag:
        """Whether every number is finite and P is convex. A trace cannot raise if they are not."""
        is_finite = all_finite(self.program)
        if self.program.P is None or self.settings.known.is_convex:
            return is_finite
        return is_finite & is_convex(self.program.P)

    def value(self, x: Vector) -> Scalar:
        """Return the user's objective, in the unit `units.objective` and without its offset."""
        return self.program.value(x, self.units.weights.x)

    def bound(self, x: Vector, y: Vector, z: Vector) -> Scalar:
        """Return the bound on `value` that duals with c + P x + Aᵀy + Gᵀz = 0 prove."""
        program, weights = self.program, self.units.weights
        linear = program.dual_value(weights.y * y, weights.z * self.units.live_rows * z)
        return linear if program.P is None else linear - (weights.x * x) @ (program.P @ x) / 2

    def without_objective(self, dropped: Flag) -> "Task":
        """Return the task with zeros for c and P if `dropped`, which may be traced."""
        if xp.never(dropped):
            return self

        def drop(values: Array) -> Array:
            return xp.where(dropped, 0, values)

        c = drop(self.program.c)
        P = None if self.program.P is None else entrywise(drop, self.program.P)
        return replace(self, program=replace(self.program, c=c, P=P))


class Hints(NamedTuple):
    """What the caller offers a method to start from, in the user's units."""

    e: Vector  # or None
    # An earlier x, y and z, with z in the stacked order; or R and y in a low-rank model's units.
    warm: tuple[Array, ...] | None
    metric: tuple[Projector, Operator] | None  # with R, for the inner product (R u)·(R v)
    large_start: Flag = np.False_  # whether the primal–dual method begins with a large slack
    handed_over: Any = None  # what the stage before left for this one, in that stage's units
