"""What a method must offer to the driver, and the part of its state that others read.

A *stage* is a method as the driver sees it: `init`, `step`, and a few optional functions. Its state
is a named tuple with a field `progress`. That is all that the driver reads, and what the next stage
starts from. The same code runs in NumPy and in a trace, so every flag and count may be traced.

A *candidate ray* is an iterate that nearly proves the problem infeasible or unbounded. Its *ratio*
is its residual over its gain, so smaller is better; see `_certify/rays.py`. A method only reports
one, by `Progress.suspect`. The driver then cleans and tests it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Mask, Scalar, Vector
from hyperjax._certify.rays import CandidateRay, first_ray_threshold
from hyperjax._model.solution import Status
from hyperjax._prepare.program import Program, Vectors
from hyperjax._prepare.task import Hints, Task

# The value of `Progress.status` until there is a `Status`.
RUNNING = -1
# After a candidate ray has failed, the next must be this many times better, since cleaning one
# costs more than a step.
_BETTER_CANDIDATE = 30.0
# A method that has stalled has nothing to lose by a poor candidate ray, with a ratio up to this.
_LAST_CHANCE_RATIO = 1e-3


class Progress(NamedTuple):
    """The best point and the best checked duals so far, in the scaled program."""

    x: Vector
    # How far x is from feasible: h − G x + shift·direction is in the cone. It is never negative.
    # It is 0 if the slack needs no excess, and ∞ until there is a point. For a general block it is
    # only an estimate: see `optimum.shift_for`.
    shift: Scalar
    e: Vector  # a strictly feasible x that is well inside, or NaN
    y: Vector  # NaN, like z, until duals have passed their test, if only on the epigraph
    z: Vector
    bound: Scalar  # on the optimum, from below, as y and z prove it
    ray: Vector  # a proven ray of unboundedness, or NaN
    status: Scalar  # a `Status`, or RUNNING
    method: Scalar  # the place in `METHODS` of the one at work
    gradients: Scalar  # the work so far, which `max_gradients` limits
    rounds: Scalar  # each stage counts its own; `paper.py` counts MainAlgo's outer iterations
    barrier_gradients: Scalar  # the evaluations that `recentered/` spends on centring
    # Whether x, y and z have passed the test for OPTIMAL. If this is set at the end, the driver
    # reports OPTIMAL, whatever `status` is.
    certified: Flag
    # Each of these has two entries: for infeasibility, and for unboundedness.
    suspected: Mask  # whether the method has a candidate ray for the driver, which clears this
    ray_thresholds: Vector  # the ratio that the next candidate ray must beat

    def conclude(self, condition: Flag, status: Status | Scalar) -> "Progress":
        """Set the status if the condition holds. The first conclusion stands.

        Only code that sets `status` directly overrules it, as the driver does for a proven ray.
        """
        if xp.never(condition):
            return self
        concludes = condition & (self.status == RUNNING)
        if xp.never(concludes):
            return self
        return self._replace(status=xp.where(concludes, status, self.status).astype(np.int32))

    def suspect(
        self, infeasibility: Scalar, unboundedness: Scalar, last: Flag = False
    ) -> "Progress":
        """Ask the driver to examine the method's candidate ray, if one of its ratios is small.

        With `last`, the method may get no better one, so a poor ratio will do.
        """
        ratios = xp.stack([infeasibility, xp.where(self.has_ray, np.inf, unboundedness)])
        suspected = ratios < xp.where(last, _LAST_CHANCE_RATIO, self.ray_thresholds)
        ray_thresholds = xp.where(suspected, ratios / _BETTER_CANDIDATE, self.ray_thresholds)
        return self._replace(suspected=suspected, ray_thresholds=ray_thresholds)

    @property
    def has_ray(self) -> Flag:
        return xp.isfinite(self.ray[0])

    @property
    def has_e(self) -> Flag:
        return xp.isfinite(self.e[0])


def first_progress(program: Program, x: Vector, shift: Scalar) -> Progress:
    """Return the progress that holds this point, with nothing proven."""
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
        ray_thresholds=xp.full(2, first_ray_threshold(x), x),
    )


State = Any  # a stage's own named tuple, with a field `progress`


class Stage(NamedTuple):
    """A method's functions and traits. A solve runs its stages in turn, while it has no status."""

    name: str
    method: str  # as `Solution.method` reports it
    # Makes the first state, from the progress of the stages before.
    init: Callable[[Task, Hints, Progress], State]
    # Runs one round, which ends with the checks.
    step: Callable[[Task, State], State]
    # Gives the candidate that `Progress.suspect` reported. None for a stage that finds no ray.
    candidate_ray: Callable[[Task, State], CandidateRay] | None
    # Says whether the stage hands over to the next one.
    finished: Callable[[State], Flag] | None = None
    # Gives a (point, μ) such that the final s and z move as dz = −μ H(point) ds, where H is the
    # barrier's Hessian. The solution's derivatives come from that. The point has the slack's shape,
    # and μ is either one number or one for each row.
    anchor: Callable[[Task, State], tuple[Vector, Vector]] | None = None
    closing: int = 0  # the steps that it needs before a limit, to make its point feasible
    # Whether it needs no e, and can find one for a later stage. Unless it is the first stage, it is
    # skipped in a solve that wants an e and has one. See also `needs_e`.
    seeks_e: bool = False
    in_numpy: bool = False  # whether a plain call on a CPU runs it in NumPy, or else compiles it
    # The splitting's way to the derivatives, in place of an anchor: see `splitting/derivative.py`.
    # It maps changes of the optimality equations to (dx, dy, dz), or to 0 if the flag is false.
    respond: Callable[[Task, State, Vectors, Flag], Vectors] | None = None
    # What a plain call ends with, once the clock or the keyboard has stopped the steps.
    close: Callable[[Task, State], State] | None = None
    # Lets the method start again after a stall or a proven ray. The driver calls it after each
    # step, and again after it has examined a candidate ray, so it must do nothing while one is
    # `suspected`. It also marks a method whose iterates tend to an exact ray: a trace examines
    # only its best candidate, after the loop.
    resume: Callable[[Task, State], State] | None = None
    # Gives what the next stage finds in `Hints.handed_over`, from this one's last state.
    hand_over: Callable[[State], Any] = lambda state: None

    @property
    def is_euclidean(self) -> bool:
        """Whether its projector is the one for a diagonal metric, as the splitting's is."""
        return self.respond is not None

    @property
    def needs_e(self) -> bool:
        """Whether a solve that ends with this stage wants an e, as Renegar's methods do.

        The driver asks this only of the last stage, and sets `settings.wants_e` from it. So a new
        last stage that needs no e must set `seeks_e`, unless it `is_euclidean`.
        """
        return not (self.seeks_e or self.is_euclidean)
