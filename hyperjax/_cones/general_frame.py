"""The frames of a cone of which only log p is known. A large block's Hessian is never formed."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

from hyperjax._backend.arrays import Array, record
from hyperjax._backend.operators import take
from hyperjax._cones.frame import Frame, SoftMin, spread_weights
from hyperjax._cones.lines import Lines, lines_of
from hyperjax._polynomials import line
from hyperjax._polynomials.laguerre import Neighbour

# Up to this dimension, forming H costs less than the products with it that a round needs.
LARGEST_EXPLICIT = 400


def general_frame(cone: Any, e: Array) -> "GeneralFrame":
    lines = lines_of(cone, e)
    if cone.dim > LARGEST_EXPLICIT:
        return _ImplicitFrame(lines, *line.gradient(lines.log_p, e))
    value, gradient, hessian = cone._log_derivatives(lines.scale * e)
    return ExplicitFrame(lines, value, lines.scale * gradient, -(lines.scale**2) * hessian)


@record
class GeneralFrame(Frame):
    lines: Lines
    value: Array
    slope: Array

    def point(self) -> Array:
        return self.lines.e

    def gradient(self) -> Array:
        return self.slope

    @abstractmethod
    def hessian(self, u: Array) -> Array: ...

    def inverse_hessian(self, z: Array) -> Array:
        return cho_solve(cho_factor(definite(self._matrix())), z)

    def _matrix(self) -> Array:
        return jax.vmap(self.hessian)(jnp.eye(self.slope.size, dtype=self.slope.dtype))

    def entries(self, positions: Array, inverse: bool) -> Array:
        picks = (positions[:, None] == jnp.arange(self.slope.size)).astype(self.slope.dtype)
        return self.gram(picks, inverse)

    def _square(self, u: Array) -> Array:
        """u·Hu, or a little more: the allowance covers the rounding of H's largest term."""
        allowance = jnp.finfo(u.dtype).eps * (jnp.abs(u) @ jnp.abs(self.slope)) ** 2
        return jnp.abs(u @ self.hessian(u)) + allowance

    def _moments(self, u: Array) -> line.Moments:
        mean = self.slope @ u / self.lines.cone.degree
        return line.Moments(mean, self._square(u - mean * self.lines.e))

    def min_eigenvalue(self, u: Array) -> Array:
        one = jnp.ones((), u.dtype)
        return self.lines.smallest(u, Neighbour(0 * u, 0 * one, 0 * one)).smallest

    def soft_min(self, u: Array, mu: Array) -> SoftMin:
        return self.lines.soft_min(u, mu, self.lines.moments(u))

    def rough_soft_min(self, u: Array, mu: Array) -> SoftMin:
        return self.lines.soft_min(u, mu, self._moments(u), rough=True)

    def contains(self, s: Array) -> Array:
        return self.lines.smallest(s, self._moments(s), 0.0, 0.0).smallest > 0

    def barrier(self, s: Array) -> tuple[Array, Array]:
        degree = self.lines.cone.degree
        mean = self.slope @ s / degree
        value, gradient = line.gradient(self.lines.log_p, s / mean)
        value += degree * jnp.log(mean) - self.value
        return jnp.where(self.contains(s) & jnp.isfinite(value), value, -jnp.inf), gradient / mean

    def certifies(self, z: Array, u: Array) -> Array:
        return self._square(u) < 1

    def approximation(self) -> tuple[Array, Array, Array]:
        """Near a smooth boundary H is ggᵀ plus a far smaller part, which one probe measures.

        Where p is linear in each variable, the diagonal of H is that of ggᵀ.
        """
        g, weights = self.slope, spread_weights(self.slope)
        probe = jnp.cos(jnp.arange(g.size, dtype=g.dtype) ** 2) / jnp.sqrt(weights)
        probe -= (g @ probe) / (g @ (g / weights)) * g / weights
        share = jnp.abs(probe @ self.hessian(probe)) / (probe @ (weights * probe))
        return share * weights, g[None], jnp.ones(1, g.dtype)


def definite(matrix: Array) -> Array:
    """H is singular if the cone holds a line, and may be so by rounding."""
    diagonal = jnp.diag(matrix)
    floor = 64 * jnp.finfo(diagonal.dtype).eps
    return matrix + jnp.diag(floor * jnp.where(diagonal > 0, diagonal, jnp.max(diagonal)))


@record
class ExplicitFrame(GeneralFrame):
    matrix: Array  # H

    def hessian(self, u: Array) -> Array:
        return self.matrix @ u

    def _matrix(self) -> Array:
        return self.matrix

    def entries(self, positions: Array, inverse: bool) -> Array:
        unit = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        rows = take(self.inverse_hessian(unit) if inverse else self.matrix, positions)
        return jnp.take(rows, positions, axis=1, mode="clip")

    def _square(self, u: Array) -> Array:
        weight = jnp.abs(u) @ jnp.sqrt(jnp.abs(jnp.diag(self.matrix)))
        return jnp.abs(u @ self.matrix @ u) + jnp.finfo(u.dtype).eps * weight**2


@record
class _ImplicitFrame(GeneralFrame):
    def hessian(self, u: Array) -> Array:
        return _hessian_product(self.lines, u)


@jax.jit
def _hessian_product(lines: Lines, u: Array) -> Array:
    """Under `jit`, it is traced once for all the places that need it."""
    return -jax.jvp(lambda at: line.gradient(lines.log_p, at)[1], (lines.e,), (u,))[1]


@record
class SplitFrame(GeneralFrame):
    """With g the gradient, H = ggᵀ + diag(diagonal_part) + rowsᵀ·core·rows, exactly."""

    diagonal_part: Array
    rows: Array
    core: Array

    def hessian(self, u: Array) -> Array:
        rest = self.diagonal_part * u + (self.core @ (self.rows @ u)) @ self.rows
        return rest + (self.slope @ u) * self.slope

    def entries(self, positions: Array, inverse: bool) -> Array:
        if inverse:
            return super().entries(positions, inverse)
        rows = self.rows[:, positions]
        own = jnp.where(positions[:, None] == positions, self.diagonal_part[positions], 0)
        return own + rows.T @ self.core @ rows + jnp.outer(*[self.slope[positions]] * 2)

    def approximation(self) -> tuple[Array, Array, Array]:
        """Entries that the diagonal leaves out have rows of their own, from which they borrow."""
        squares, given = self.slope**2, self.diagonal_part > 0
        share = jnp.sum(given * self.diagonal_part) / jnp.sum(given * squares)
        loan = jnp.where(self.diagonal_part == 0, jnp.where(given.any(), share, 1) * squares, 0)
        lengths = jnp.sum(jnp.where(self.diagonal_part == 0, self.rows**2, 0), axis=1)
        debt = (self.rows**2 @ loan) / jnp.where(lengths > 0, lengths, 1) ** 2
        values, vectors = jnp.linalg.eigh(self.core - jnp.diag(debt))
        terms = (vectors * jnp.sqrt(jnp.abs(values))).T @ self.rows
        signs = jnp.append(jnp.where(values < 0, -1, 1), 1).astype(values.dtype)
        return jnp.abs(self.diagonal_part) + loan, jnp.concatenate([terms, self.slope[None]]), signs
