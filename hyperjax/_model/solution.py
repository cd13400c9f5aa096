"""What a solve returns: a `Solution`, with its `Status`, its `Stats` and its `History`.

A solution is a pytree of arrays, so that it can leave `jit` and be batched. It therefore stores its
status and its method as integers, and properties turn those back into names. Users pickle these
classes, so their fields and the meaning of the integers must not change.
"""

import enum
from typing import NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Matrix, Scalar, Vector, has_tracer, record


class Status(enum.IntEnum):
    """How a solve ended. The first three are reported only with a checked certificate.

    >>> print(Status.OPTIMAL)
    OPTIMAL
    """

    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    ITERATION_LIMIT = 3
    TIME_LIMIT = 4
    INTERRUPTED = 5
    STALLED = 6
    INVALID_DATA = 7

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"Status.{self.name}"

    def __format__(self, specification: str) -> str:
        wants_number = specification.endswith("d")
        return format(self.value if wants_number else self.name, specification)

    @property
    def advice(self) -> str:
        """What the status means, and what to do about it."""
        return _ADVICE[self]


CERTIFIED = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)

_ADVICE = {
    Status.OPTIMAL: "x is feasible, and y and z prove that its objective is optimal within tol.",
    Status.INFEASIBLE: "No x meets the constraints. The large entries of the ray (y, z) point to "
    "those that conflict.",
    Status.UNBOUNDED: "The objective improves without end along `ray`. Look for a missing "
    "constraint or a wrong sign.",
    Status.ITERATION_LIMIT: "x is the best point so far. Raise max_gradients, or loosen tol.",
    Status.TIME_LIMIT: "x is the best point so far. Raise time_limit, or loosen tol.",
    Status.INTERRUPTED: "x is the best point so far. Pass this solution as warm_start to go on.",
    Status.STALLED: "Rounding stopped all progress before tol was proven; x is the best point "
    "found. Loosen tol, rescale the data, or remove constraints that leave no interior. With "
    "your own p, the cause may be cancellation among its terms: give it in factors, or as a "
    "Polynomial with exact coefficients.",
    Status.INVALID_DATA: "Traced data held NaN or infinity, P was not positive semidefinite, e "
    "was not strictly feasible, or a number of the cone or an option was out of range. "
    "Solve outside the trace to get an error that names the argument.",
}


# A solution stores its method's index here, so a new method goes at the end.
METHODS = ("recentered", "primal-dual", "main", "agm", "splitting", "burer-monteiro")


class Stats(NamedTuple):
    """The work that a solve did.

    `gradients` counts the gradients of f̂_μ, the paper's smoothed λ_min. A step of a method that
    has no f̂_μ counts as one. `barrier_gradients` counts the evaluations of the barrier that the
    re-centred method spent on centring.
    """

    gradients: Scalar
    rounds: Scalar
    barrier_gradients: Scalar


class History(NamedTuple):
    """The course of a solve, one row for each record. In a trace, unused rows hold NaN.

    `shift` bounds the violation: the slack plus that multiple of the cone's direction is inside the
    cone. It is 0 once a strictly feasible point is known. `time` is NaN in a trace, and `x` is None
    unless `keep_iterates` was set.
    """

    round: Vector
    gradients: Vector
    objective: Vector
    bound: Vector
    shift: Vector
    time: Vector  # in seconds
    x: Matrix  # (rows, variables)


@record
class Solution:
    """The best point found, with what is proven about it. It is a pytree.

    Attributes:
        x, s: The best feasible point found, and s = h − G x.
        objective: sign·(c·x + ½ xᵀPx) + offset; infinite if INFEASIBLE or UNBOUNDED.
        y, z: Duals with c + Px + Aᵀy + Gᵀz = 0 and z in the dual cone; NaN while there are none.
            For INFEASIBLE they are a ray: Aᵀy + Gᵀz = 0 and b·y + h·z = −1.
        bound: sign·(−b·y − h·z − ½ xᵀPx) + offset, a proven bound on the optimum; infinite
            without duals.
        violation: How far s lies outside the cone: −λ_min(s), or 0.
        ray: For UNBOUNDED, a direction with A ray = 0, −G ray in the cone and c·ray = −1. Else NaN.
        factor: After "burer-monteiro", the thin R for which R Rᴴ is the matrix of low rank: s for
            a matrix variable, and z for an LMI. Else None.
    """

    x: Vector
    s: Vector
    objective: Scalar
    y: Vector
    z: Vector
    bound: Scalar
    violation: Scalar
    ray: Vector
    stats: Stats
    history: History
    _code: Scalar  # the integer value of `status`
    _block_duals: Vector  # z before it was mapped back through intersections and pullbacks
    _method: Scalar = 0  # the index of `method` in `METHODS`
    factor: Matrix = None
    _likely: Scalar = -1  # the code of `likely_status`, or −1 where that is `status`
    # Whether `status` is OPTIMAL. A trace that reads `status` has to compile the proofs of rays,
    # and one that reads only this does not.
    _is_optimal: Flag = False

    @property
    def status(self) -> Status:
        """A `Status`. In a trace or for a batch, an array of their integer values."""
        code = self._code
        return code if has_tracer(code) or np.ndim(code) else Status(int(code))

    @property
    def likely_status(self) -> Status:
        """INFEASIBLE or UNBOUNDED if a plain call ended with a ray that is only nearly exact.

        That ray is in `y` and `z`, or in `ray`, and proves nothing. Otherwise this is `status`.
        """
        code = xp.where(self._likely < 0, self._code, self._likely)
        return code if has_tracer(code) or np.ndim(code) else Status(int(code))

    @property
    def method(self) -> str:
        """The method that found x. Inside a trace, its place in `METHODS` as an array.

        For a batch, it names each method that any member ended with, separated by commas.
        """
        if has_tracer(self._method):
            return self._method
        return ", ".join(METHODS[code] for code in np.unique(self._method))

    def __repr__(self) -> str:
        if has_tracer(self) or not isinstance(self._code, np.generic | np.ndarray | jax.Array):
            return "Solution(traced)"
        if np.ndim(self._code):
            codes, counts = np.unique(self._code, return_counts=True)
            tally = ", ".join(
                f"{count} {Status(code)}" for code, count in zip(codes, counts, strict=True)
            )
            return f"Solution(batch of shape {np.shape(self._code)}: {tally})"
        return (
            f"Solution({self.status}, objective={float(self.objective):.9g}, "
            f"bound={float(self.bound):.9g}, violation={float(self.violation):.3g}, "
            f"rounds={int(self.stats.rounds)}, gradients={int(self.stats.gradients)})"
        )
