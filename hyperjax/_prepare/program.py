"""A problem in the form that the methods see: stacked blocks, presolved rows, balanced numbers."""

from dataclasses import replace

import numpy as np

from hyperjax._backend.arrays import Array, namespace, record
from hyperjax._backend.operators import Operator, entrywise, largest
from hyperjax._cones.stacked import StackedCone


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

    def curvature(self, x: Array) -> Array:
        return namespace(x).zeros_like(x) if self.P is None else self.P @ x

    def gradient(self, x: Array) -> Array:
        return self.c if self.P is None else self.c + self.P @ x

    def value(self, x: Array) -> Array:
        return self.c @ x if self.P is None else (self.c + self.P @ x / 2) @ x

    def slack(self, x: Array) -> Array:
        return self.h - self.G @ x

    def meets_equalities(self, e: Array) -> Array:
        """Whether a given e has A e = b, up to the rounding of single precision."""
        terms = entrywise(abs, self.A) @ abs(e) + abs(self.b)
        return (abs(self.A @ e - self.b) <= 1e-6 * (terms + 1e-3 * largest(terms))).all()

    def dual_image(self, y: Array, z: Array) -> Array:
        return self.A.T @ y + self.G.T @ z

    def dual_value(self, y: Array, z: Array) -> Array:
        return -self.b @ y - self.h @ z

    def bound(self, x: Array, y: Array, z: Array) -> Array:
        """The bound that duals with c + P x + Aᵀy + Gᵀz = 0 prove."""
        linear = self.dual_value(y, z)
        return linear if self.P is None else linear - x @ (self.P @ x) / 2


@record
class Units:
    """What multiplies a scaled quantity to give the user's.

    All are powers of two. So the scaled program holds the user's own digits, and what is checked on
    one is checked on the other. A row that presolve switched off has z = 0.
    """

    x: Array
    equality: Array
    s: Array
    objective: Array
    live_rows: Array

    def with_epigraph(self, rows: int) -> "Units":
        """Units for one more variable t, and the rows (t, 1, F x). They map that cone to itself."""
        xp = namespace(self)
        own = self.objective ** xp.asarray([1, 0] + [0.5] * (rows - 2), self.x.dtype)
        x, s = xp.append(self.x, self.objective), xp.concatenate([self.s, own])
        return replace(self, x=x, s=s, live_rows=xp.append(self.live_rows, np.ones(rows, bool)))

    @property
    def y(self) -> Array:
        return self.objective / self.equality

    @property
    def z(self) -> Array:
        return self.live_rows * self.objective / self.s


def separable_rows(cone: StackedCone) -> Array:
    return np.repeat([s.block._separable for s in cone.stacks], [s.size for s in cone.stacks])
