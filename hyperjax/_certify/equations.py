"""The linear equations that a ray (u, v) must meet, where u is free and v lies in a cone.

Both kinds of ray have this form, so one cleaner serves them:

    infeasibility:   u = y, v = z,       Aᵀy + Gᵀz = 0
    unboundedness:   u = x, v = slack,   A x = 0, P x = 0 and G x + slack = 0
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Scalar, Vector
from hyperjax._linalg.operators import Operator, as_scipy, entrywise, stored


class Homogeneous(ABC):
    """Linear equations in (u, v) whose right side is zero."""

    @abstractmethod
    def map(self, function: Callable[[Array], Array]) -> "Homogeneous":
        """Return the equations with `function` applied to each coefficient."""

    @abstractmethod
    def apply(self, u: Vector, v: Vector) -> Vector:
        """Return each equation's residual."""

    @abstractmethod
    def transposed(self, multipliers: Vector) -> tuple[Vector, Vector]:
        """Return the transposed matrix times a multiplier for each equation, in u and in v."""

    @property
    @abstractmethod
    def entries(self) -> int:
        """How many coefficients are stored."""

    def error(self, u: Vector, v: Vector, v_sizes: Vector) -> Scalar:
        """Return the largest residual, each as a share of the sum of its own terms' sizes."""
        terms = self.map(abs).apply(abs(u), v_sizes)
        return xp.largest(self.apply(u, v) / xp.positive_or(terms, np.finfo(u.dtype).tiny))


@dataclasses.dataclass(frozen=True)
class Equations(Homogeneous):
    """free·u + conic·v = 0, where `free` is one or more matrices on top of each other.

    v enters only the equations of the last of them. With no `conic` matrix v is a slack, and enters
    as it is. `map` leaves that identity alone, which is right for `abs` and for squares.
    """

    free: tuple[Operator, ...]
    conic: Operator | None

    def map(self, function: Callable[[Array], Array]) -> "Equations":
        conic = None if self.conic is None else entrywise(function, self.conic)
        return Equations(tuple(entrywise(function, matrix) for matrix in self.free), conic)

    def apply(self, u: Vector, v: Vector) -> Vector:
        *upper, last = (matrix @ u for matrix in self.free)
        return xp.concatenate([*upper, last + (v if self.conic is None else self.conic @ v)])

    def transposed(self, multipliers: Vector) -> tuple[Vector, Vector]:
        in_u = 0.0
        start = 0
        for matrix in self.free:
            piece = multipliers[start : start + matrix.shape[0]]
            in_u = in_u + matrix.T @ piece
            start += matrix.shape[0]
        # `piece` now belongs to the last matrix, whose equations are those with v.
        return in_u, piece if self.conic is None else self.conic.T @ piece

    @property
    def entries(self) -> int:
        return sum(stored(matrix).size for matrix in (*self.free, self.conic) if matrix is not None)

    @property
    def height(self) -> int:
        """How many equations there are."""
        return sum(matrix.shape[0] for matrix in self.free)

    def in_scipy(self) -> tuple[scipy.sparse.sparray, scipy.sparse.sparray]:
        """Return the whole matrices of u and of v."""
        free = scipy.sparse.vstack([as_scipy(matrix) for matrix in self.free], format="csr")
        if self.conic is not None:
            return free, as_scipy(self.conic)
        height = free.shape[0]
        slacks = self.free[-1].shape[0]
        return free, scipy.sparse.eye_array(height, slacks, k=slacks - height, format="csr")


@dataclasses.dataclass(frozen=True)
class OneOfTwo(Homogeneous):
    """Either the `first` equations or the `second`, as a traced flag decides.

    They share their v. u joins the unknowns of both, and the part that is not meant must be zero.
    The residuals are joined likewise, with zeros for the equations that are not meant.
    """

    is_first: Flag
    first: Equations
    second: Equations

    def map(self, function: Callable[[Array], Array]) -> "OneOfTwo":
        return OneOfTwo(self.is_first, self.first.map(function), self.second.map(function))

    def split(self, u: Vector) -> tuple[Vector, Vector]:
        """Return the first equations' part of u, and the second's."""
        width = self.first.free[0].shape[1]
        return u[:width], u[width:]

    def apply(self, u: Vector, v: Vector) -> Vector:
        first_u, second_u = self.split(u)
        first = xp.where(self.is_first, self.first.apply(first_u, v), 0)
        second = xp.where(self.is_first, 0, self.second.apply(second_u, v))
        return xp.concatenate([first, second])

    def transposed(self, multipliers: Vector) -> tuple[Vector, Vector]:
        first_u, first_v = self.first.transposed(multipliers[: self.first.height])
        second_u, second_v = self.second.transposed(multipliers[self.first.height :])
        return xp.concatenate([first_u, second_u]), first_v + second_v

    @property
    def entries(self) -> int:
        return self.first.entries + self.second.entries
