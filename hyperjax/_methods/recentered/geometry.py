"""The geometry of one round: the inner product of the Hessian at e, and projection in it.

Until an interior point is known the problem is relaxed to

    minimise c·x + penalty·t   subject to   A x = b,   h − G x + t·d ∈ cone,   t ≥ 0,

where d is the cone's direction. A point is v = (x, t), and its polynomial is p(s)·t^ν for a cone of
degree ν. Once t = 0 it stays there, and the same code serves the problem itself.
"""

import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._cones.stacked import StackedFrame
from hyperjax._prepare.program import Program
from hyperjax._projectors.base import Saddle


def relaxed_slack(program: Program, direction: Array, v: Array) -> Array:
    return program.slack(v[:-1]) + v[-1] * direction


@record
class Geometry:
    program: Program
    direction: Array
    point: Array
    relaxed: Array  # whether t may move
    frame: StackedFrame
    factor: Saddle
    # t is a border of the factored matrix. With it, the projection gains the term lift·(lift·g),
    # where `lift` is the unit vector that raises t and is orthogonal to every move of x alone.
    lift: Array
    lift_multipliers: Array

    def slack_step(self, dv: Array) -> Array:
        return dv[-1] * self.direction - self.program.G @ dv[:-1]

    def pull_back(self, z: Array, on_t: Array = 0.0) -> Array:
        """The functional z·s + on_t·t as one on v."""
        last = jnp.where(self.relaxed, self.direction @ z + on_t, 0)
        return jnp.append(-(self.program.G.T @ z), last)

    def over_t(self, value: Array, t: Array | None = None) -> Array:
        """value / t, or 0 when the problem is not relaxed."""
        t = self.point[-1] if t is None else t
        return jnp.where(self.relaxed, value / jnp.where(self.relaxed, t, 1), 0)

    def extend(self, functional: Array, dx: Array, y: Array) -> tuple[Array, Array]:
        """Turn the projection of `functional` at fixed t into the one where t moves too."""
        share = self.lift @ functional
        return jnp.append(dx, 0) + share * self.lift, y + share * self.lift_multipliers

    def project(self, functional: Array) -> tuple[Array, Array]:
        """The gradient of a linear functional within A dx = 0, and A's multipliers."""
        dx, y = self.factor.solve(functional[:-1], jnp.zeros_like(self.program.b))
        return self.extend(functional, dx, y)


@record
class LevelSet:
    """The moves that also keep the objective as it is."""

    geometry: Geometry
    objective: Array
    steepest: Array  # the projected objective
    multipliers: Array

    @property
    def slope_squared(self) -> Array:
        return jnp.maximum(self.objective @ self.steepest, 0)

    def share(self, dv: Array) -> Array:
        """How much of `steepest` there is in dv."""
        squared = self.slope_squared
        return jnp.where(squared > 0, self.objective @ dv / jnp.where(squared > 0, squared, 1), 0)

    def flatten(self, dv: Array) -> Array:
        return dv - self.share(dv) * self.steepest

    def project(self, functional: Array) -> tuple[Array, Array]:
        """The functional less its part along the objective and A's rows, and its projection."""
        dv, y = self.geometry.project(functional)
        return self.reduce(functional, dv, y)

    def reduce(self, functional: Array, dv: Array, y: Array) -> tuple[Array, Array]:
        share = self.share(dv)
        along_rows = self.geometry.program.A.T @ (y - share * self.multipliers)
        reduced = functional - share * self.objective - jnp.append(along_rows, 0)
        return reduced, self.flatten(dv - share * self.steepest)
