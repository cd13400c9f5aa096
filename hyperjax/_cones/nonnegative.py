"""The nonnegative orthant."""

import jax.numpy as jnp
import numpy as np

from hyperjax._backend.arrays import Array, record
from hyperjax._cones.base import Cone, whole_number
from hyperjax._cones.face import Face, entrywise_face
from hyperjax._cones.frame import Frame, SoftMin, soft_weights
from hyperjax._cones.scaling import Scaling
from hyperjax._polynomials.laguerre import Neighbour


class Nonnegative(Cone):
    """The vectors of n entries, none negative: the cone of p(x) = x₁ ⋯ xₙ.

    >>> Nonnegative(3).eigenvalues([3.0, -1.0, 2.0])
    array([-1.,  2.,  3.])
    """

    _separable = True
    _standard = _isotropic = _closed = True
    _split_rank = 0
    _invertible = True
    _overflows = False

    def __init__(self, n: int) -> None:
        self.dim = self.degree = whole_number(n, "n", 1)

    def __repr__(self) -> str:
        return f"Nonnegative({self.dim})"

    @property
    def direction(self) -> Array:  # type: ignore[override]
        return np.ones(self.dim)

    def log_polynomial(self, x: Array) -> Array:
        return jnp.sum(jnp.log(x))

    def _polynomial(self, x: Array) -> Array:
        return jnp.prod(x)

    def _eigenvalues(self, x: Array, e: Array) -> Array:
        return x / e

    def _widened(self, dim: int) -> Cone:
        return Nonnegative(dim)

    def _frame(self, e: Array) -> Frame:
        return _OrthantFrame(e)

    def _scaling(self, s: Array, z: Array) -> Scaling:
        return _OrthantScaling(_OrthantFrame(jnp.sqrt(s / z)), jnp.sqrt(s) * jnp.sqrt(z))

    def _probe(
        self, s: Array, e: Array, near: Neighbour, inset: Array
    ) -> tuple[Array, Array, Neighbour]:
        """Each row is a piece of the boundary, with a λ of its own."""
        return s / e, 1 / e, Neighbour(s, jnp.min(s / e), jnp.mean(s / e))

    def _face(self, v: Array, floor: Array, cut: Array) -> Face:
        return entrywise_face(v, v > floor)

    def _holds(self, v: Array, noise: Array) -> Array:
        return jnp.all(v >= 0)

    def _hessian_cost(self) -> float:
        return 20.0 * self.dim

    def _gradient_cost(self) -> float:
        return 300.0 * self.dim


@record
class _OrthantFrame(Frame):
    e: Array

    def point(self) -> Array:
        return self.e

    def gradient(self) -> Array:
        return 1 / self.e

    def hessian(self, u: Array) -> Array:
        return u / self.e**2

    def inverse_hessian(self, z: Array) -> Array:
        return z * self.e**2

    def split(self, inverse: bool) -> tuple[Array, Array, Array]:
        return (
            self.e ** (2 if inverse else -2),
            jnp.zeros((0, self.e.size), self.e.dtype),
            self.e[:0],
        )

    def diagonal(self, inverse: bool) -> Array:
        return self.split(inverse)[0]

    def entries(self, positions: Array, inverse: bool) -> Array:
        return jnp.where(positions[:, None] == positions, self.split(inverse)[0][positions], 0)

    def min_eigenvalue(self, u: Array) -> Array:
        return jnp.min(u / self.e)

    def soft_min(self, u: Array, mu: Array) -> SoftMin:
        value, weights = soft_weights(u / self.e, mu)
        return SoftMin(self.min_eigenvalue(u), value, weights / self.e)

    def barrier(self, s: Array) -> tuple[Array, Array]:
        return jnp.where(jnp.min(s) > 0, jnp.sum(jnp.log(s / self.e)), -jnp.inf), 1 / s

    def certifies(self, z: Array, u: Array) -> Array:
        return jnp.min(z) >= 0


@record
class _OrthantScaling(Scaling):
    frame: _OrthantFrame
    values: Array

    def point(self) -> Array:
        return self.values

    def whiten(self, ds: Array) -> Array:
        return ds / self.frame.e

    def unwhiten(self, scaled: Array) -> Array:
        return scaled / self.frame.e

    def reciprocal(self) -> Array:
        return 1 / self.values

    def quotient(self, first: Array, second: Array) -> Array:
        return first * second / self.values

    def span(self, scaled: Array, safe: bool) -> Array:
        return jnp.stack([jnp.min(scaled / self.values), jnp.max(scaled / self.values)])
