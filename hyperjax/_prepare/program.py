"""The form of a problem that the methods see, and the units in which it is scaled.

A `Program` has the variables x, the slack s = h − G x, the multipliers y of A x = b, and the dual z
of the cone. Its duals are feasible if c + P x + Aᵀy + Gᵀz = 0 and z is in the dual cone.
"""

from dataclasses import replace
from typing import NamedTuple

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Mask, Scalar, Vector, record, static
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._linalg.operators import Operator, entrywise, stored

# A user's e may miss an equality by this share of the row's terms, to allow for single precision.
_E_TOLERANCE = 1e-6
# In those terms each entry of e gains this share of the largest one, or of 1 if that is less. So a
# row whose variables should all be 0 can pass.
_E_FLOOR = 1e-3


@record
class Program:
    """Minimise c·x + ½ xᵀPx + offset subject to A x = b and h − G x ∈ cone."""

    c: Vector
    A: Operator
    b: Vector
    G: Operator
    h: Vector
    offset: Scalar
    cone: StackedCone
    P: Operator | None = None
    # Whether the objective is ½‖x‖² and stands for the distance ‖x‖, to which `tol` then refers.
    is_distance: bool = static(default=False)

    @property
    def sizes(self) -> tuple[Operator, Operator]:
        """The entrywise |A| and |G|. Concrete ones are cached, but a tracer must not be."""
        if "_sizes" in self.__dict__:
            return self.__dict__["_sizes"]
        sizes = entrywise(abs, self.A), entrywise(abs, self.G)
        if xp.traced(*map(stored, sizes)):
            return sizes
        return vars(self).setdefault("_sizes", sizes)

    def without_objective(self) -> "Program":
        return replace(self, c=xp.zeros_like(self.c), P=None)

    def curvature(self, x: Vector) -> Vector:
        """Return P x."""
        return xp.zeros_like(x) if self.P is None else self.P @ x

    def gradient(self, x: Vector) -> Vector:
        """Return the objective's gradient, c + P x."""
        return self.c if self.P is None else self.c + self.P @ x

    def value(self, x: Vector, weights: Vector = 1.0) -> Scalar:
        """Return the objective without its offset, with each variable's term weighted."""
        return (self.c if self.P is None else self.c + self.P @ x / 2) @ (weights * x)

    def slack(self, x: Vector) -> Vector:
        return self.h - self.G @ x

    def meets_equalities(self, e: Vector) -> Flag:
        """Whether a user's e has A e = b, up to the rounding of single precision."""
        abs_A, _ = self.sizes
        terms = abs_A @ (abs(e) + _E_FLOOR * xp.minimum(xp.largest(e), 1)) + abs(self.b)
        return (abs(self.A @ e - self.b) <= _E_TOLERANCE * terms).all()

    def dual_image(self, y: Vector, z: Vector) -> Vector:
        """Return Aᵀy + Gᵀz."""
        return self.A.T @ y + self.G.T @ z if y.size else self.G.T @ z

    def dual_value(self, y: Vector, z: Vector) -> Scalar:
        """Return −b·y − h·z, which feasible duals prove as a bound on a linear objective."""
        return -self.b @ y - self.h @ z


class Vectors(NamedTuple):
    """A number for each variable, each equality and each row of the cone."""

    x: Vector
    y: Vector
    z: Vector


@record
class Units:
    """What multiplies a scaled quantity to give the user's.

    All are powers of two. So the scaled program holds the user's own digits, and what is checked on
    one is checked on the other.

    Parts of a problem that share no variable have the same solutions however their costs are
    weighted. So each such part has a unit of cost to itself.
    """

    x: Vector
    equality: Vector  # of each row of A x − b
    s: Vector
    objective: Scalar  # the largest of the parts' units of cost, in which values are reported
    objectives: Vectors  # for each variable and row, its part's unit of cost
    weights: Vectors  # what turns the scaled objective's terms into the user's, over `objective`
    live_rows: Mask  # False for a row of the cone that presolve switched off. It has z = 0

    @property
    def y(self) -> Vector:
        return self.objectives.y / self.equality

    @property
    def z(self) -> Vector:
        return self.live_rows * self.objectives.z / self.s

    def scaled(self, x: Vector, y: Vector, z: Vector) -> Vectors:
        """Return the user's point and duals in these units. z must be in the stacked order."""
        return Vectors(x / self.x, y / self.y, z * self.s / self.objectives.z * self.live_rows)
