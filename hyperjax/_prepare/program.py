"""A problem in the form that the methods see: stacked blocks, presolved rows, balanced numbers."""

from dataclasses import replace
from typing import NamedTuple

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._linalg.operators import Operator, entrywise, stored


@record
class Program:
    """Minimise c·x + ½ xᵀPx + offset subject to A x = b and h − G x ∈ cone."""

    c: Array
    A: Operator
    b: Array
    G: Operator
    h: Array
    offset: Array
    cone: StackedCone
    P: Operator | None = None
    # Whether the objective is ½‖x‖² and stands for the distance ‖x‖, to which `tol` then refers.
    is_distance: bool = static(default=False)

    @property
    def sizes(self) -> tuple[Operator, Operator]:
        """|A| and |G|. Concrete ones are kept."""
        if "_sizes" in self.__dict__:
            return self.__dict__["_sizes"]
        found = entrywise(abs, self.A), entrywise(abs, self.G)
        return found if xp.traced(*map(stored, found)) else vars(self).setdefault("_sizes", found)

    def without_objective(self) -> "Program":
        return replace(self, c=xp.zeros_like(self.c), P=None)

    def curvature(self, x: Array) -> Array:
        return xp.zeros_like(x) if self.P is None else self.P @ x

    def gradient(self, x: Array) -> Array:
        return self.c if self.P is None else self.c + self.P @ x

    def value(self, x: Array, weights: Array = 1.0) -> Array:
        return (self.c if self.P is None else self.c + self.P @ x / 2) @ (weights * x)

    def slack(self, x: Array) -> Array:
        return self.h - self.G @ x

    def meets_equalities(self, e: Array) -> Array:
        """Whether a given e has A e = b, up to the rounding of single precision."""
        sizes = self.sizes[0]
        terms = sizes @ (abs(e) + 1e-3 * xp.minimum(xp.largest(e), 1)) + abs(self.b)
        return (abs(self.A @ e - self.b) <= 1e-6 * terms).all()

    def dual_image(self, y: Array, z: Array) -> Array:
        return self.A.T @ y + self.G.T @ z if y.size else self.G.T @ z

    def dual_value(self, y: Array, z: Array) -> Array:
        return -self.b @ y - self.h @ z


class Vectors(NamedTuple):
    """A number for each variable, each equality and each row of the cone."""

    x: Array
    y: Array
    z: Array


@record
class Units:
    """What multiplies a scaled quantity to give the user's.

    All are powers of two. So the scaled program holds the user's own digits, and what is checked on
    one is checked on the other. A row that presolve switched off has z = 0.

    Parts of a problem that share no variable have the same solutions however their costs are
    weighted. So each has its own unit of cost, in `objectives`. `objective` is the largest.
    """

    x: Array
    equality: Array
    s: Array
    objective: Array
    objectives: Vectors
    weights: Vectors  # what turns the scaled objective's terms into the user's, over `objective`
    live_rows: Array

    @property
    def y(self) -> Array:
        return self.objectives.y / self.equality

    @property
    def z(self) -> Array:
        return self.live_rows * self.objectives.z / self.s

    def scaled(self, x: Array, y: Array, z: Array) -> Vectors:
        """The user's point and duals in these units."""
        return Vectors(x / self.x, y / self.y, z * self.s / self.objectives.z * self.live_rows)
