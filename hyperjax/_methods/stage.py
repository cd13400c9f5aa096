"""What a method must offer, and the part of its state that others read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._certify.rays import CandidateRay, first_bar
from hyperjax._prepare.program import Program, Vectors
from hyperjax._prepare.task import Hints, Task

RUNNING = -1
# After a candidate ray has failed, the next must be this much better. Cleaning costs more than a step.
_BETTER_CANDIDATE = 30.0
# A method that has stalled has nothing to lose by a poor candidate ray.
_LAST_BAR = 1e-3


class Progress(NamedTuple):
    """The best point and the best checked duals so far, in the scaled program."""

    x: Array
    shift: Array  # h − G x + shift·direction is interior
    e: Array  # a strictly feasible x that is well inside, or NaN
    y: Array
    z: Array
    bound: Array
    ray: Array  # a proven one, or NaN
    status: Array
    method: Array  # the place in `METHODS` of the one at work
    gradients: Array
    rounds: Array
    barrier_gradients: Array
    certified: Array  # whether x, y and z have passed the test for OPTIMAL
    suspected: (
        Array  # whether the method has a candidate ray on infeasibility, and on unboundedness
    )
    bars: Array  # the ratios that such candidate rays must beat

    def conclude(self, condition: Array, status: Any) -> "Progress":
        """The first conclusion stands."""
        reached = condition if xp.never(condition) else condition & (self.status == RUNNING)
        if xp.never(reached):
            return self
        return self._replace(status=xp.where(reached, status, self.status).astype(np.int32))

    def suspect(
        self, infeasibility: Array, unboundedness: Array, last: Array = False
    ) -> "Progress":
        """Ask the driver to examine the method's candidate ray, if one of these ratios is good enough."""
        ratios = xp.stack([infeasibility, xp.where(self.has_ray, np.inf, unboundedness)])
        suspected = ratios < xp.where(last, _LAST_BAR, self.bars)
        bars = xp.where(suspected, ratios / _BETTER_CANDIDATE, self.bars)
        return self._replace(suspected=suspected, bars=bars)

    @property
    def has_ray(self) -> Array:
        return xp.isfinite(self.ray[0])

    @property
    def has_e(self) -> Array:
        return xp.isfinite(self.e[0])


def first_progress(program: Program, x: Array, shift: Array) -> Progress:
    """A point, and nothing proven."""
    zero = np.int32(0)
    unknown = xp.full_like(x, np.nan)
    return Progress(
        x=x,
        shift=shift,
        e=unknown,
        y=xp.full_like(program.b, np.nan),
        z=xp.full_like(program.h, np.nan),
        bound=xp.full_like(shift, -np.inf),
        ray=unknown,
        status=np.int32(RUNNING),
        method=zero,
        gradients=zero,
        rounds=zero,
        barrier_gradients=zero,
        certified=np.False_,
        suspected=np.zeros(2, bool),
        bars=xp.full(2, first_bar(x), x),
    )


class Stage(NamedTuple):
    """A solve runs stages in turn, while it has no status. A state has a field `progress`."""

    name: str
    method: str  # as `Solution.method` reports it
    init: Callable[[Task, Hints, Progress], Any]
    step: Callable[[Task, Any], Any]
    candidate_ray: (
        Callable[[Task, Any], CandidateRay] | None
    )  # None if it factors nothing, and so finds no ray
    finished: Callable[[Any], Array] | None = None  # whether it hands over to the next stage
    # (point, μ) such that the final s and z move as dz = −μ H(point) ds. It gives the derivatives.
    anchor: Callable[[Task, Any], tuple[Array, Array]] | None = None
    closing: int = 0  # the steps that it needs before a limit, to make its point feasible
    seeks_e: bool = False  # whether an e makes it needless, in a solve that wants one
    in_numpy: bool = False  # whether a plain call on a CPU runs it so, or else compiles it
    # The splitting's way to the derivatives, in place of an anchor.
    respond: Callable[[Task, Any, Vectors, Array], Vectors] | None = None
    # What a plain call ends with, once the clock or the keyboard has stopped the steps.
    close: Callable[[Task, Any], Any] | None = None
    # For a method whose iterates tend to an exact ray. It follows each step, once any candidate ray has been
    # dealt with. A trace examines such a method's best candidate ray only after its loop.
    resume: Callable[[Task, Any], Any] | None = None
    # What the next stage finds in `Hints.handed_over`, from this one's last state.
    hand_over: Callable[[Any], Any] = lambda state: None

    @property
    def is_euclidean(self) -> bool:
        """Whether its projector is the one for a diagonal metric."""
        return self.respond is not None

    @property
    def needs_e(self) -> bool:
        return not (self.seeks_e or self.is_euclidean)
