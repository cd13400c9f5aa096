"""The derivatives of log p at one point s inside a cone."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._blocks.metric import Metric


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

    @abstractmethod
    def metric(self, v: Array | None, z: Array) -> Metric:
        """The matrix ½ ∇³log p[v], where H v = z. Without v it is H."""

    @abstractmethod
    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        """As `line.curve`, at any x that is about as large as s."""

    def square(self, u: Array) -> Array:
        """u·Hu, or a little more: the allowance covers the rounding of H's largest term."""
        allowance = jnp.finfo(u.dtype).eps * (jnp.abs(u) @ jnp.abs(self.g)) ** 2
        return jnp.abs(u @ self.hessian(u)) + allowance


class Pair(NamedTuple):
    local: Local
    v: Array


@record
class FromFrame(Local):
    """Those of a standard block, whose frames have them in closed form."""

    block: Any

    def hessian(self, u: Array) -> Array:
        return self.block.frame(self.s).hessian(u)

    def solve(self, z: Array) -> Array:
        return self.block.frame(self.s).inverse_hessian(z)

    def third(self, a: Array, b: Array) -> Array:
        return jax.jvp(lambda at: self.block.frame(at).hessian(b), (self.s,), (-a / 2,))[1]

    def metric(self, v: Array | None, z: Array) -> Metric:
        return self.block.scaling(self.s, z, None).metric

    def curve(self, x: Array, along: Array) -> tuple[Array, Array, Array]:
        frame = self.block.frame(x)
        return frame.barrier(x)[0], frame.gradient() @ along, along @ frame.hessian(along)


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
        return self.g * (self.g @ u) - self.second(u)

    def solve(self, z: Array) -> Array:
        return self.s * (self.s @ z) / (jnp.round(self.g @ self.s) - 1) - self.solve_second(z)

    def third(self, a: Array, b: Array) -> Array:
        g, image = self.g, self.hessian(a)
        return (image * (g @ b) + g * (image @ b) + self.cubic(a, b) - (g @ a) * self.second(b)) / 2
