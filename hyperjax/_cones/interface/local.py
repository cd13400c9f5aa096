"""The derivatives of log p at one point s inside each block of a stack."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.interface.metric import Metric
from hyperjax._polynomials.laguerre import smallest_root
from hyperjax._polynomials.line import Moments


@record
class Local(ABC):
    """g is ∇log p(s), and H the Hessian of −log p there."""

    s: Array
    g: Array

    @abstractmethod
    def hessian(self, u: Array) -> Array:
        """H u."""

    @abstractmethod
    def solve(self, z: Array) -> Array:
        """H⁻¹z, or NaN if it cannot be found."""

    @abstractmethod
    def third(self, a: Array, b: Array) -> Array:
        """½ ∇³log p[a, b]. For a = s it is H b."""

    def metric(self, v: Array | None, z: Array) -> Metric:
        """For general blocks: a scaling such as ½ ∇³log p[v], where H v = z. Without v it is H."""
        raise NotImplementedError

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        """A `Curve`, for any x that is about as large as s. For general blocks."""
        raise NotImplementedError

    def least(self, degree: int, x: Array, e: Array, known: Any, *stopping: Any) -> Array:
        """λ_min(x) relative to e, with the arguments of `smallest_root`. For general blocks."""
        return smallest_root(self.curve, degree, x, e, known, *stopping).smallest

    def confirms(self, v: Array, z: Array, margin: Array) -> Array:
        """Whether z = H v is more than rounding: whether v errs by less than this eigenvalue."""
        return np.True_

    def square(self, u: Array) -> Array:
        """u·Hu, or a little more: the allowance covers the rounding of H's largest term."""
        return abs(xp.dot(u, self.hessian(u))) + xp.eps(u) * xp.dot(abs(u), abs(self.g)) ** 2

    def moments(self, u: Array, degree: int) -> Moments:
        """Of the eigenvalues of u, relative to s."""
        mean = xp.dot(self.g, u) / degree
        return Moments(mean, self.square(u - mean * self.s))


class Pair(NamedTuple):
    local: Local
    v: Array


@record
class FromFrame(Local):
    """Those of a standard block, whose frames have them in closed form."""

    frame: Any

    def hessian(self, u: Array) -> Array:
        return self.frame.hessian(u)

    def solve(self, z: Array) -> Array:
        return self.frame.inverse_hessian(z)

    def third(self, a: Array, b: Array) -> Array:
        return self.frame.third(a, b)


@record
class FromPolynomial(Local):
    """Those of log p from those of p. With R = ∇²p/p, H = ggᵀ − R and H⁻¹ = ssᵀ/(d − 1) − R⁻¹.

    Near a smooth part of the boundary R has only the root of H's condition number.
    """

    @abstractmethod
    def second(self, u: Array) -> Array:
        """R u."""

    @abstractmethod
    def solve_second(self, z: Array) -> Array:
        """R⁻¹z."""

    @abstractmethod
    def cubic(self, a: Array, b: Array) -> Array:
        """∇³p[a, b]/p."""

    def hessian(self, u: Array) -> Array:
        return self.g * xp.dot(self.g, u) - self.second(u)

    def solve(self, z: Array) -> Array:
        degree = xp.rint(xp.dot(self.g, self.s))
        return self.s * xp.dot(self.s, z) / (degree - 1) - self.solve_second(z)

    def third(self, a: Array, b: Array) -> Array:
        g, image = self.g, self.hessian(a)
        products = image * xp.dot(g, b) + g * xp.dot(image, b) - xp.dot(g, a) * self.second(b)
        return (products + self.cubic(a, b)) / 2
