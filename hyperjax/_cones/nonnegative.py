"""The nonnegative orthant."""

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.base import Cone, whole_number
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.costs import Costs
from hyperjax._cones.interface.face import Face, entrywise_face
from hyperjax._cones.interface.frame import Frame, SoftMin, soft_weights
from hyperjax._cones.interface.metric import SplitMetric, Terms, without_terms
from hyperjax._cones.interface.scaling import Prediction, Scaling
from hyperjax._cones.interface.stacked import StackedCone, stack_of
from hyperjax._polynomials.laguerre import Neighbour


@record
class OrthantBlock(Block):
    separable = standard = closed_form = True
    split_rank = 0

    def log_p(self, x: Array) -> Array:
        return xp.total(xp.log(x))

    def frame(self, e: Array) -> Frame:
        return _OrthantFrame(e, e * e)

    def scaling(self, s: Array, z: Array, pair: None) -> Scaling:
        return _OrthantScaling(_OrthantFrame(xp.sqrt(ratio := s / z), ratio), 1 / s, z)

    def excess(self, slack: Array, s: Array, tau: Array, pair: None) -> Array:
        return xp.where(slack > 0, 0, np.finfo(slack.dtype).tiny ** 0.5 - slack)

    def probe(
        self, s: Array, e: Array, near: Neighbour, inset: Array
    ) -> tuple[Array, Array, Neighbour]:
        """Each row is a piece of the boundary, with a λ of its own."""
        values = s / e
        least, mean = values.min(axis=-1, keepdims=True), values.mean(axis=-1, keepdims=True)
        return values, 1 / e, Neighbour(s, least, mean)

    def depths(self, s: Array) -> Array:
        return s

    def eased(self, s: Array, room: Array) -> Array:
        return s + room

    def parts(self, v: Array) -> tuple[Array, Array, None]:
        return xp.maximum(v, 0), xp.maximum(-v, 0), None

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        return entrywise_face(v, v > floor)

    def holds(self, v: Array, noise: Array) -> Array:
        return xp.halved(v >= 0, "min").all(axis=-1, keepdims=True)

    def _costs(self) -> Costs:
        return self._usual_costs(hessian=20.0 * self.dim)


@record
class _OrthantFrame(SplitMetric, Frame):
    e: Array
    squares: Array

    def point(self) -> Array:
        return self.e

    def gradient(self) -> Array:
        return 1 / self.e

    def hessian(self, u: Array) -> Array:
        return u / self.squares

    def inverse_hessian(self, z: Array) -> Array:
        return z * self.squares

    def third(self, a: Array, b: Array) -> Array:
        return a * b / (self.e * self.squares)

    def diagonal(self, inverse: bool) -> Array:
        return self.squares if inverse else 1 / self.squares

    def split(self, inverse: bool) -> Terms:
        return without_terms(self.diagonal(inverse))

    def min_eigenvalue(self, u: Array) -> Array:
        return (u / self.e).min(axis=-1, keepdims=True)

    def soft_min(self, u: Array, mu: Array) -> SoftMin:
        value, weights = soft_weights(u / self.e, mu)
        return SoftMin(self.min_eigenvalue(u), value, weights / self.e)

    def barrier(self, s: Array) -> tuple[Array, Array]:
        inside = (s > 0).all(axis=-1, keepdims=True)
        return xp.where(inside, xp.total(xp.log(s / self.e)), -np.inf), 1 / s

    def certifies(self, z: Array, u: Array) -> Array:
        return (z >= 0).all(axis=-1, keepdims=True)


@record
class _OrthantScaling(Scaling):
    metric: _OrthantFrame
    gradient: Array
    z: Array

    def predict(self, ds: Array, target: Array) -> Prediction:
        ratios = ds * self.gradient
        dz = target * self.gradient - self.z * (1 + ratios)
        return Prediction(ratios, ratios, ratios * dz)

    def inverse_step(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        of_s, of_z = ds * self.gradient, dz / self.z
        return -xp.minimum(of_s, of_z), abs(of_s)


class Nonnegative(Cone):
    """The vectors of n entries, none negative: the cone of p(x) = x₁ ⋯ xₙ.

    >>> Nonnegative(3).eigenvalues([3.0, -1.0, 2.0])
    array([-1.,  2.,  3.])
    """

    _block = OrthantBlock
    _overflows = False

    def __init__(self, n: int) -> None:
        self.dim = self.degree = whole_number(n, "n", 1)

    def __repr__(self) -> str:
        return f"Nonnegative({self.dim})"

    @property
    def direction(self) -> Array:  # type: ignore[override]
        return np.ones(self.dim)

    def log_polynomial(self, x: Array) -> Array:
        return xp.log(x).sum()

    _log_size = log_polynomial

    def _polynomial(self, x: Array) -> Array:
        return jnp.prod(x)

    def _eigenvalues(self, x: Array, e: Array) -> Array:
        return x / e

    def _widened(self, dim: int) -> Cone:
        return Nonnegative(dim)

    def _gradient_cost(self) -> float:
        return 300.0 * self.dim


def orthant_of(size: int) -> StackedCone:
    """Its frames are the diagonal metrics."""
    return StackedCone((stack_of(Nonnegative(size)),))
