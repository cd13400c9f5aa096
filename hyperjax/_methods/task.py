"""What a method is given, what it must offer, and the part of its state that others read."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from hyperjax._arrays import Array, all_finite, record, static
from hyperjax._certify.rays import Lead, first_bar
from hyperjax._operators import Operator
from hyperjax._program import Program, Units
from hyperjax._projectors.base import Projector
from hyperjax._quadratic import is_convex

RUNNING = -1
# After a lead has failed, the next must be this much better. Cleaning costs more than a step.
_BETTER_LEAD = 30.0
# A method that has stalled has nothing to lose by a poor lead.
_LAST_BAR = 1e-3


@record
class Settings:
    """Numbers are data, so changing one compiles nothing."""

    tol: Array
    aim: Array  # the gap to stop at, at most tol
    max_gradients: Array
    inner_steps: Array  # gradients in a round
    stride: Array  # gradients between two certificates of the paper's methods
    worth: Array  # the gradients that cost as much as the rounds which could take over
    hurry: Array  # whether the clock or the keyboard is about to end the solve
    via: str = static()
    inner: Any = static()
    checked: bool = static()  # whether the data were concrete, and so have been checked
    # Whether e is a projection's own: strictly feasible, in a problem that has an optimum.
    own_start: bool = static(default=False)
    distance: bool = static(
        default=False
    )  # whether the objective is ½‖x‖², and tol is meant for ‖x‖


@record
class Task:
    program: Program
    units: Units
    projector: Projector
    settings: Settings
    direction: Array  # the cone's
    epigraph: "Task | None" = None  # the same with a linear objective, for the methods that need it

    def is_valid(self) -> Array:
        """What a trace cannot raise: whether every number is finite, and P is convex."""
        finite, P = all_finite(self.program), self.program.P
        return finite if P is None or self.settings.checked else finite & is_convex(P)

    def without_objective(self, dropped: Array) -> "Task":
        return replace(self, program=replace(self.program, c=jnp.where(dropped, 0, self.program.c)))


class Progress(NamedTuple):
    """The best point and the best checked duals so far, in the scaled program."""

    x: Array
    shift: Array  # h − G x + shift·direction is interior
    y: Array
    z: Array
    bound: Array
    ray: Array  # a proven one, or NaN
    status: Array
    gradients: Array
    rounds: Array
    barrier_gradients: Array
    certified: Array  # whether x, y and z have passed the test for OPTIMAL
    suspected: Array  # whether the method has a lead on infeasibility, and on unboundedness
    bars: Array  # the ratios that such leads must beat

    def conclude(self, condition: Array, status: Any) -> "Progress":
        """The first conclusion stands."""
        reached = condition & (self.status == RUNNING)
        return self._replace(status=jnp.where(reached, status, self.status).astype(jnp.int32))

    def suspect(
        self, infeasibility: Array, unboundedness: Array, last: Array = False
    ) -> "Progress":
        """Ask the driver to examine the method's lead, if one of these ratios is good enough."""
        ratios = jnp.stack([infeasibility, jnp.where(self.has_ray, jnp.inf, unboundedness)])
        suspected = ratios < jnp.where(last, _LAST_BAR, self.bars)
        bars = jnp.where(suspected, ratios / _BETTER_LEAD, self.bars)
        return self._replace(suspected=suspected, bars=bars)

    @property
    def has_ray(self) -> Array:
        return jnp.isfinite(self.ray[0])


def first_progress(program: Program, x: Array, shift: Array) -> Progress:
    """A point, and nothing proven."""
    zero, nothing = jnp.int32(0), (jnp.full_like(v, jnp.nan) for v in (program.b, program.h, x))
    y, z, ray = nothing
    return Progress(
        x, shift, y, z, jnp.full_like(shift, -jnp.inf), ray, jnp.int32(RUNNING), zero, zero, zero,
        jnp.array(False), jnp.zeros(2, bool), jnp.full(2, first_bar(x), x.dtype),
    )  # fmt: skip


class Hints(NamedTuple):
    """What the caller knows beforehand, in the user's units. Any of it may be None."""

    e: Array
    warm: tuple[Array, Array, Array] | None  # an earlier x, y and z
    metric: tuple[Projector, Operator] | None  # R, for the inner product (Ru)·(Rv)


class Stage(NamedTuple):
    """A method is one stage or several. A state is a named tuple with a field `progress`."""

    name: str
    init: Callable[[Task, Hints, Any], Any]  # from the previous stage's state, or None
    step: Callable[[Task, Any], Any]
    lead: Callable[[Task, Any], Lead] | None
    finished: Callable[[Any], Array] | None = None  # whether the next stage may begin
    # (point, μ) such that the final s and z move as dz = −μ H(point) ds. It gives the derivatives.
    anchor: Callable[[Task, Any], tuple[Array, Array]] | None = None
    closing: int = 0  # the steps that it needs before a limit, to make its point feasible

    @property
    def fingerprint(self) -> str:
        return self.name
