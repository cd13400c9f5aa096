"""The derivatives of log p at one point s inside each block of a stack.

p is the block's polynomial and d its degree. g is ∇log p(s), and H is the Hessian of −log p at s.
As p is homogeneous, g·s = d and H s = g. For a dual vector z, v is H⁻¹z.

A block is *standard* if it is an orthant, a second-order cone or a PSD cone, and else *general*.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector, record
from hyperjax._cones.interface.frame import Frame
from hyperjax._cones.interface.metric import Metric
from hyperjax._polynomials.laguerre import Neighbour, smallest_root
from hyperjax._polynomials.line import Moments


@record
class Local(ABC):
    """Three derivatives of log p at s. Only general blocks need `metric`, `curve` and `least`."""

    s: Vector
    g: Vector

    @abstractmethod
    def hessian(self, u: Vector) -> Vector:
        """H u."""

    @abstractmethod
    def solve(self, z: Vector) -> Vector:
        """H⁻¹z, or NaN if it cannot be found."""

    @abstractmethod
    def third(self, a: Vector, b: Vector) -> Vector:
        """½ ∇³log p[a, b]. For a = s it is H b."""

    def metric(self, v: Vector | None, z: Vector) -> Metric:
        """A scaling W with W s = z, such as ½ ∇³log p[v]. If v is None, z is g and W is H."""
        raise NotImplementedError

    def curve(self, x: Vector, along: Vector) -> tuple[Scalar, Scalar, Scalar]:
        """log p(x), its derivative along a line, and minus its second. x is about as large as s."""
        raise NotImplementedError

    def least(
        self, degree: int, x: Vector, e: Vector, known: Moments | Neighbour, *stopping: Any
    ) -> Scalar:
        """λ_min(x) relative to e, by Laguerre's iteration.

        `known` gives its start: the moments of x's eigenvalues relative to e, or a point near x.
        `stopping` holds the `accuracy`, `window` and `from_above` of `smallest_root`. A block that
        has exact eigenvalues overrides this, and ignores both.

        The result is a lower bound, within the absolute `accuracy`. A `window` (a, b) ends the
        search once λ_min is seen to be at most a, or above b. `from_above` asks for an upper bound.
        """
        return smallest_root(self.curve, degree, x, e, known, *stopping).smallest

    def confirms(self, v: Vector, z: Vector, margin: Scalar) -> Flag:
        """Whether z = H v holds in spite of rounding, to within `margin` in v's eigenvalues.

        v in the cone proves z dual feasible only if z = H v, so a certificate asks for this.
        The margin is for the eigenvalues' root mean square, so v's error may have an H-norm of
        √d·margin. This default is for a block whose derivatives are known to keep their digits.
        """
        return np.True_

    def square(self, u: Vector) -> Scalar:
        """u·Hu, or a little more: the allowance covers the rounding of H's largest term, ggᵀ."""
        return abs(xp.dot(u, self.hessian(u))) + xp.eps(u) * xp.dot(abs(u), abs(self.g)) ** 2

    def moments(self, u: Vector, degree: int) -> Moments:
        """The mean and the scatter of the eigenvalues of u, relative to s.

        The scatter is the sum of their squared distances from the mean. The eigenvalues sum to g·u,
        and their squares to u·Hu.
        """
        mean = xp.dot(self.g, u) / degree
        return Moments(mean, self.square(u - mean * self.s))


class Pair(NamedTuple):
    """What a general block keeps of a primal–dual iterate (s, z)."""

    local: Local  # the derivatives at s
    v: Vector  # H⁻¹z, whose eigenvalues relative to s play the part of an LP's products sᵢzᵢ


@record
class FromFrame(Local):
    """The derivatives of a standard block, whose frame at s has them in closed form."""

    frame: Frame

    def hessian(self, u: Vector) -> Vector:
        return self.frame.hessian(u)

    def solve(self, z: Vector) -> Vector:
        return self.frame.inverse_hessian(z)

    def third(self, a: Vector, b: Vector) -> Vector:
        return self.frame.third(a, b)


@record
class FromPolynomial(Local):
    """The derivatives of log p, for a subclass that supplies those of p itself.

    With R = ∇²p/p, H = ggᵀ − R. As R s = (d − 1) g, Sherman and Morrison's formula gives
    H⁻¹ = ssᵀ/(d − 1) − R⁻¹. R is the better matrix to invert: near a smooth part of the boundary,
    its condition number is only the square root of H's.

    The degree must be at least 2. The cones that use this class lower to a half-space at degree 1.
    """

    @abstractmethod
    def second(self, u: Vector) -> Vector:
        """R u."""

    @abstractmethod
    def solve_second(self, z: Vector) -> Vector:
        """R⁻¹z."""

    @abstractmethod
    def cubic(self, a: Vector, b: Vector) -> Vector:
        """∇³p[a, b]/p."""

    def hessian(self, u: Vector) -> Vector:
        return self.g * xp.dot(self.g, u) - self.second(u)

    def solve(self, z: Vector) -> Vector:
        degree = xp.rint(xp.dot(self.g, self.s))  # Euler's identity
        return self.s * xp.dot(self.s, z) / (degree - 1) - self.solve_second(z)

    def third(self, a: Vector, b: Vector) -> Vector:
        """Differentiate −H b along a. g changes by −H a, and R b by ∇³p[a, b]/p − (g·a) R b."""
        g = self.g
        Ha = self.hessian(a)
        lower_order = Ha * xp.dot(g, b) + g * xp.dot(Ha, b) - xp.dot(g, a) * self.second(b)
        return (lower_order + self.cubic(a, b)) / 2
