"""The linear equations that a ray (u, v) must meet, where u is free and v lies in a cone."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._linalg.operators import Operator, as_scipy, entrywise, stored


class Homogeneous(ABC):
    @abstractmethod
    def map(self, function: Callable[[Array], Array]) -> "Homogeneous":
        """With `function` of each coefficient."""

    @abstractmethod
    def apply(self, u: Array, v: Array) -> Array:
        """The residuals."""

    @abstractmethod
    def transposed(self, multipliers: Array) -> tuple[Array, Array]:
        """The forces on u and on v."""

    @property
    @abstractmethod
    def entries(self) -> int:
        """How many coefficients are stored."""

    def error(self, u: Array, v: Array, sizes: Array) -> Array:
        """The largest entry of the residual, beside its own terms. `sizes` are those of v."""
        terms = self.map(abs).apply(abs(u), sizes)
        return xp.largest(self.apply(u, v) / xp.positive_or(terms, np.finfo(u.dtype).tiny))


@dataclasses.dataclass(frozen=True)
class Equations(Homogeneous):
    """free·u + conic·v = 0 for a ray (u, v) with v in a cone. `free` is a stack of matrices.

    With no `conic` matrix, v is a slack: it enters the last of the equations as it is.
    """

    free: tuple[Operator, ...]
    conic: Operator | None

    def map(self, function: Callable[[Array], Array]) -> "Equations":
        conic = None if self.conic is None else entrywise(function, self.conic)
        return Equations(tuple(entrywise(function, part) for part in self.free), conic)

    def apply(self, u: Array, v: Array) -> Array:
        *first, last = (part @ u for part in self.free)
        return xp.concatenate([*first, last + (v if self.conic is None else self.conic @ v)])

    def transposed(self, multipliers: Array) -> tuple[Array, Array]:
        u, start = 0.0, 0
        for part in self.free:
            piece = multipliers[start : start + part.shape[0]]
            u, start = u + part.T @ piece, start + part.shape[0]
        return u, piece if self.conic is None else self.conic.T @ piece

    @property
    def entries(self) -> int:
        return sum(stored(M).size for M in (*self.free, self.conic) if M is not None)

    @property
    def height(self) -> int:
        return sum(part.shape[0] for part in self.free)

    def in_scipy(self) -> tuple[Any, Any]:
        """The matrices of u and of v."""
        free = scipy.sparse.vstack([as_scipy(part) for part in self.free], format="csr")
        if self.conic is not None:
            return free, as_scipy(self.conic)
        height, size = free.shape[0], self.free[-1].shape[0]
        return free, scipy.sparse.eye_array(height, size, k=size - height, format="csr")


@dataclasses.dataclass(frozen=True)
class OneOfTwo(Homogeneous):
    """The `first` equations or the `second`, as only a trace knows. They share their v.

    u holds that of both, and the part that is not meant must be zero.
    """

    is_first: Array
    first: Equations
    second: Equations

    def map(self, function: Callable[[Array], Array]) -> "OneOfTwo":
        return OneOfTwo(self.is_first, self.first.map(function), self.second.map(function))

    def apart(self, u: Array) -> tuple[Array, Array]:
        return u[: (width := self.first.free[0].shape[1])], u[width:]

    def apply(self, u: Array, v: Array) -> Array:
        of_first, of_second = self.apart(u)
        first = xp.where(self.is_first, self.first.apply(of_first, v), 0)
        return xp.concatenate([first, xp.where(self.is_first, 0, self.second.apply(of_second, v))])

    def transposed(self, multipliers: Array) -> tuple[Array, Array]:
        first = self.first.transposed(multipliers[: self.first.height])
        second = self.second.transposed(multipliers[self.first.height :])
        return xp.concatenate([first[0], second[0]]), first[1] + second[1]

    @property
    def entries(self) -> int:
        return self.first.entries + self.second.entries
