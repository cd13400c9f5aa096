"""The nonnegative orthant: its block, frame and scaling, and the public cone.

Its polynomial is p(x) = x₁ ⋯ xₙ. Relative to an interior point e, the eigenvalues of u are uᵢ/eᵢ,
and the Hessian of −log p is diag(1/e²). This is the simplest example of a block, and
`interface/oracles.py` says what each of its methods must return.
"""

import jax.numpy as jnp
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Scalar, Vector, record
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
    """All the orthants of a problem, merged into one block. Each row is a cone by itself."""

    separable = True
    standard = True
    closed_form = True
    split_rank = 0  # its metrics are diagonal

    def log_p(self, x: Vector) -> Scalar:
        return xp.total(xp.log(x))

    def frame(self, e: Vector) -> Frame:
        return _OrthantFrame(e=e, squares=e * e)

    def scaling(self, s: Vector, z: Vector, pair: None) -> Scaling:
        """W = diag(z/s), which is the Hessian at the point √(s/z)."""
        ratio = s / z
        metric = _OrthantFrame(e=xp.sqrt(ratio), squares=ratio)
        return _OrthantScaling(metric=metric, gradient=1 / s, z=z)

    def excess(self, slack: Vector, s: Vector, tau: Scalar, pair: None) -> Vector:
        """Each row that is not positive is raised to just above zero. No other row changes."""
        return xp.where(slack > 0, 0, np.finfo(slack.dtype).tiny ** 0.5 - slack)

    def probe(
        self, s: Vector, e: Vector, near: Neighbour, inset: Scalar
    ) -> tuple[Vector, Vector, Neighbour]:
        """Each row is a flat piece of the boundary, so each gets its eigenvalue and its slope."""
        eigenvalues = s / e
        smallest = eigenvalues.min(axis=-1, keepdims=True)
        mean = eigenvalues.mean(axis=-1, keepdims=True)
        return eigenvalues, 1 / e, Neighbour(s, smallest, mean)

    def depths(self, s: Vector) -> Vector:
        return s

    def eased(self, s: Vector, room: Vector) -> Vector:
        return s + room

    def parts(self, v: Vector) -> tuple[Vector, Vector, None]:
        return xp.maximum(v, 0), xp.maximum(-v, 0), None

    def face(self, v: Vector, floor: Scalar, cut: Scalar) -> Face:
        return entrywise_face(v, v > floor)

    def holds(self, v: Vector, noise: Vector) -> Flag:
        """The signs must be exact: `noise` is not used."""
        return xp.halved(v >= 0, "min").all(axis=-1, keepdims=True)

    def _costs(self) -> Costs:
        return self._usual_costs(hessian=20.0 * self.dim)


@record
class _OrthantFrame(SplitMetric, Frame):
    """The orthant seen from e, where H = diag(1/e²)."""

    e: Vector
    squares: Vector  # e², which is the diagonal of H⁻¹

    def point(self) -> Vector:
        return self.e

    def gradient(self) -> Vector:
        return 1 / self.e

    def hessian(self, u: Vector) -> Vector:
        return u / self.squares

    def inverse_hessian(self, z: Vector) -> Vector:
        return z * self.squares

    def third(self, a: Vector, b: Vector) -> Vector:
        return a * b / (self.e * self.squares)

    def diagonal(self, inverse: bool) -> Vector:
        return self.squares if inverse else 1 / self.squares

    def split(self, inverse: bool) -> Terms:
        return without_terms(self.diagonal(inverse))

    def min_eigenvalue(self, u: Vector) -> Scalar:
        return (u / self.e).min(axis=-1, keepdims=True)

    def soft_min(self, u: Vector, mu: Scalar) -> SoftMin:
        value, weights = soft_weights(u / self.e, mu)
        return SoftMin(self.min_eigenvalue(u), value, weights / self.e)

    def barrier(self, s: Vector) -> tuple[Scalar, Vector]:
        inside = (s > 0).all(axis=-1, keepdims=True)
        return xp.where(inside, xp.total(xp.log(s / self.e)), -np.inf), 1 / s

    def certifies(self, z: Vector, u: Vector) -> Flag:
        return (z >= 0).all(axis=-1, keepdims=True)


@record
class _OrthantScaling(Scaling):
    metric: _OrthantFrame  # W = diag(z/s)
    gradient: Vector  # 1/s
    z: Vector

    def predict(self, ds: Vector, target: Scalar) -> Prediction:
        """The corrector is Mehrotra's, ds·dz/s. A row's one eigenvalue is both of its extremes."""
        relative_ds = ds * self.gradient
        dz = target * self.gradient - self.z * (1 + relative_ds)
        return Prediction(low=relative_ds, high=relative_ds, corrector=relative_ds * dz)

    def inverse_step(self, ds: Vector, dz: Vector) -> tuple[Vector, Vector]:
        relative_ds = ds * self.gradient
        relative_dz = dz / self.z
        return -xp.minimum(relative_ds, relative_dz), abs(relative_ds)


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
    def direction(self) -> Vector:  # type: ignore[override]
        return np.ones(self.dim)

    def log_polynomial(self, x: Vector) -> Scalar:
        return xp.log(x).sum()

    _log_abs_polynomial = log_polynomial  # which leaves out no constant

    def _polynomial(self, x: Vector) -> Scalar:
        return jnp.prod(x)

    def _eigenvalues(self, x: Vector, e: Vector) -> Vector:
        return x / e

    def _widened(self, dim: int) -> Cone:
        return Nonnegative(dim)

    def _gradient_cost(self) -> float:
        return 300.0 * self.dim


def orthant_of(size: int) -> StackedCone:
    """The orthant as a stacked cone. Its `frame(e)` is a way to get the metric diag(1/e²)."""
    return StackedCone((stack_of(Nonnegative(size)),))
