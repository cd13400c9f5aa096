"""What a method is given."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, all_finite, record, static
from hyperjax._linalg.operators import Operator, entrywise
from hyperjax._model.quadratic import is_convex
from hyperjax._prepare.foresight import Rays
from hyperjax._prepare.program import Program, Units
from hyperjax._projectors.base import Projector
from hyperjax._projectors.euclidean import Euclidean


class Known(NamedTuple):
    """What is known of a problem beforehand, and so is neither sought nor checked."""

    is_convex: bool  # P is concrete, and has been checked
    has_e: bool
    e_is_inside: bool  # if there is one
    has_optimum: bool  # as a projection has. Its e is then well inside, and asks for no method
    rays: Rays


@record
class Settings:
    """Numbers are data, so changing one compiles nothing."""

    tol: Array
    aim: Array  # the gap to stop at, at most tol
    max_gradients: Array
    inner_steps: Array  # gradients in a round; for the splitting, those that a factor costs
    stride: Array  # the most gradients between two checks, in the methods that seldom factor
    budget: Array  # the gradients that cost as much as the method which could take over
    hurry: Array  # whether the clock or the keyboard is about to end the solve
    differentiated: Array  # whether a derivative will be taken, which needs a better centred point
    # Whether one of Renegar's methods is to go on from a strictly feasible point.
    wants_e: bool = static()
    via: str = static()
    inner: Any = static()
    known: Known = static()


@record
class Task:
    program: Program
    units: Units
    projector: Projector
    settings: Settings
    direction: Array  # the cone's
    epigraph: "Task | None" = None  # the same with a linear objective, for the methods that need it
    is_epigraph: bool = static(default=False)  # its duals give P x only at the e they belong to
    euclidean: Euclidean | None = None  # the splitting's projector
    low_rank: Any = None  # Burer and Monteiro's model, of which `program` is then a summary

    def is_valid(self) -> Array:
        """What a trace cannot raise: whether every number is finite, and P is convex."""
        finite, P = all_finite(self.program), self.program.P
        return finite if P is None or self.settings.known.is_convex else finite & is_convex(P)

    def value(self, x: Array) -> Array:
        """The user's objective, in the unit `units.objective` and without its offset."""
        return self.program.value(x, self.units.weights.x)

    def bound(self, x: Array, y: Array, z: Array) -> Array:
        """The bound on `value` that duals with c + P x + Aᵀy + Gᵀz = 0 prove."""
        program, weights = self.program, self.units.weights
        linear = program.dual_value(weights.y * y, weights.z * self.units.live_rows * z)
        return linear if program.P is None else linear - (weights.x * x) @ (program.P @ x) / 2

    def without_objective(self, dropped: Array) -> "Task":
        if xp.never(dropped):
            return self

        def drop(values: Array) -> Array:
            return xp.where(dropped, 0, values)

        c, P = drop(self.program.c), self.program.P
        P = None if P is None else entrywise(drop, P)
        return replace(self, program=replace(self.program, c=c, P=P))


class Hints(NamedTuple):
    """What the caller knows beforehand, in the user's units. Any of it may be None."""

    e: Array
    warm: tuple[Array, ...] | None  # an earlier x, y and z; or a low-rank model's own R and y
    metric: tuple[Projector, Operator] | None  # R, for the inner product (Ru)·(Rv)
    large_start: Array = np.False_  # whether the primal–dual method begins with a large slack
    handed_over: Any = None  # by the stage before, in its own units
