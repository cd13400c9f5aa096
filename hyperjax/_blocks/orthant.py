"""The block of the nonnegative orthant."""

import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._backend.reductions import every, highest, lowest
from hyperjax._blocks.base import Block
from hyperjax._blocks.face import Face, entrywise_face
from hyperjax._blocks.frame import Frame, SoftMin, soft_weights
from hyperjax._blocks.scaling import NesterovTodd, Scaling
from hyperjax._polynomials.laguerre import Neighbour


@record
class Orthant(Block):
    separable = standard = closed_form = True
    split_rank = 0

    def frame(self, e: Array) -> Frame:
        return _OrthantFrame(e)

    def scaling(self, s: Array, z: Array, pair: None) -> Scaling:
        return _OrthantScaling(_OrthantFrame(jnp.sqrt(s / z)), jnp.sqrt(s) * jnp.sqrt(z))

    def excess(self, slack: Array, s: Array, tau: Array, pair: None) -> Array:
        return jnp.where(slack > 0, 0, jnp.finfo(slack.dtype).tiny ** 0.5 - slack)

    def probe(
        self, s: Array, e: Array, near: Neighbour, inset: Array
    ) -> tuple[Array, Array, Neighbour]:
        """Each row is a piece of the boundary, with a λ of its own."""
        return s / e, 1 / e, Neighbour(s, jnp.min(s / e), jnp.mean(s / e))

    def parts(self, v: Array) -> tuple[Array, Array, None]:
        return jnp.maximum(v, 0), jnp.maximum(-v, 0), None

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        return entrywise_face(v, v > floor)

    def holds(self, v: Array, noise: Array) -> Array:
        return every(v >= 0)

    @property
    def hessian_cost(self) -> float:
        return 20.0 * self.dim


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
class _OrthantScaling(NesterovTodd):
    metric: _OrthantFrame
    values: Array

    def dual(self) -> Array:
        return self.values

    def scale(self, ds: Array) -> Array:
        return ds / self.metric.e

    def unscale(self, scaled: Array) -> Array:
        return scaled / self.metric.e

    def gradient(self) -> Array:
        return 1 / self.values

    def corrector(self, ds: Array, first: Array, second: Array) -> Array:
        return first * second / self.values

    def _span(self, scaled: Array, safe: bool) -> Array:
        ratios = scaled / self.values
        return jnp.stack([lowest(ratios), highest(ratios)])
