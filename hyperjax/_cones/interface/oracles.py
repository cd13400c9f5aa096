"""What each part of the solver asks of a block: one small class for each.

`Block` joins them. Most methods have a default that is right for a self-dual cone, so a new block
writes the abstract ones and then only those that it can do better.

Every method serves a stack of like blocks at once, in NumPy or in a trace. A vector has the shape
(count, dim), and a number for each block has the shape (count, 1).
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._cones.interface.descriptions import DescribedCone
from hyperjax._cones.interface.face import Face, rounding
from hyperjax._cones.interface.frame import Frame
from hyperjax._cones.interface.local import FromFrame, Local, Pair
from hyperjax._cones.interface.scaling import Scaling
from hyperjax._polynomials.laguerre import Neighbour

# The relative change of a stored z that counts as rounding, when a solution is verified.
_STORED_NOISE = 1e-12


class BasicOracles(ABC):
    """What any part may ask: the cone's size, its kind, and where its boundary is."""

    cone: DescribedCone

    # Each entry is a cone of its own, so that blocks merge and each row may be scaled alone.
    separable: ClassVar[bool] = False
    # The orthant, second-order and PSD cones, each of which is its own dual.
    standard: ClassVar[bool] = False
    # Whether its vectors are packed positive semidefinite matrices, of order `degree`.
    semidefinite: ClassVar[bool] = False
    # Whether it has a polynomial, as Renegar's methods need.
    hyperbolic: ClassVar[bool] = True
    # Whether `dual_holds` can test a vector of the dual cone directly, with no witness.
    closed_form: ClassVar[bool] = False
    # Whether the direction is the same whatever the cone's own numbers are.
    fixed_direction: ClassVar[bool] = False

    @property
    def dim(self) -> int:
        return self.cone.dim

    @property
    def degree(self) -> int:
        return self.cone.degree

    @property
    def direction(self) -> Array:
        return self.cone.direction

    @property
    def hermitian(self) -> bool:
        """For a `semidefinite` block, whether its matrices are complex."""
        return False

    @abstractmethod
    def log_p(self, x: Array) -> Array:
        """Up to a constant, for an x inside the cone."""

    def trace(self, e: Array) -> Array:
        """∇log p(e), for e the direction. By default the two are parallel."""
        return e * self.degree / xp.dot(e, e)

    @abstractmethod
    def frame(self, e: Array) -> Frame:
        """This block seen from e."""

    def smallest(self, u: Array, e: Array) -> Array:
        """λ_min(u), relative to e. If it is not exact, it errs downwards."""
        return self.frame(e).min_eigenvalue(u)

    def contains(self, s: Array) -> Array:
        """Whether s is interior."""
        return self.smallest(s, self.direction + 0 * s) > 0

    def depths(self, s: Array) -> Array:
        """λ_min relative to the direction; in an orthant, that of each row."""
        return self.smallest(s, self.direction + 0 * s)

    def excess(self, slack: Array, s: Array, tau: Array, pair: Any) -> Array:
        """What brings `slack` into the cone: nothing, or else the way to the iterate's s/τ."""
        return xp.where(self.contains(slack), 0, s / tau - slack)


class FirstOrderOracles(BasicOracles):
    """For the first-order path. Renegar's other methods need only `BasicOracles.frame`."""

    def probe(
        self, s: Array, e: Array, near: Neighbour, inset: Array
    ) -> tuple[Array, Array, Neighbour]:
        """λ_min(s) and its gradient, with no Hessian; and s as the next neighbour."""
        frame = self.frame(e)
        soft, mean = frame.soft_min(s, inset), xp.dot(frame.gradient(), s) / self.degree
        return soft.smallest, soft.gradient, Neighbour(s, soft.smallest, mean)


class PrimalDualOracles(BasicOracles):
    """For the primal–dual method. A `pair` is what a block keeps of an iterate's s and z."""

    def central(self, s: Array, mu: Array) -> tuple[Array, Any]:
        """z = μ∇log p(s), and the pair."""
        return mu * self.frame(s).gradient(), None

    def pair(self, s: Array, z: Array, least: Array, before: Any) -> tuple[Any, Array]:
        """Also the dual test: whether z is in the dual cone, and no product with s below `least`.

        A self-dual block keeps nothing, and its step length has seen to the test.
        """
        return None, np.True_

    def unconfirmed_pair(self, s: Array, z: Array, least: Array, before: Any) -> tuple[Any, Array]:
        """`pair`, with p's derivatives taken on trust. That is enough to steer by."""
        return self.pair(s, z, least, before)

    def confirms(self, z: Array, least: Array, pair: Any) -> Array:
        """Whether such a pair is more than rounding, and so proves z dual feasible."""
        return np.True_

    @abstractmethod
    def scaling(self, s: Array, z: Array, pair: Any) -> Scaling: ...


class SplittingOracles(BasicOracles):
    """For the splitting, which needs the nearest point of the cone."""

    @property
    def has_projection(self) -> bool:
        return self.standard

    def parts(self, v: Array) -> tuple[Array, Array, Any]:
        """The nearest point s to v, then s − v, which is in the dual cone; and v's spectrum."""
        raise NotImplementedError

    def slope(self, spectrum: Any, stretch: Array, dtype: Any) -> Any:
        """What `follow` needs at v, once s − v is multiplied by `stretch`."""
        return None

    def follow(self, slope: Any, s: Array, change: Array, v: Array) -> Array:
        """The nearest point to v, at least to first order. That to v − change is s."""
        return self.parts(v)[0]


class DerivativeOracles(BasicOracles):
    """For the derivatives of a solution, which come from the central path's equations."""

    def local(self, s: Array, before: Local | None = None) -> Local:
        """`before` is that of a point nearby."""
        return FromFrame(s, (frame := self.frame(s)).gradient(), frame)

    def gradient(self, s: Array) -> Array:
        """∇log p(s), with two derivatives in s and in the cone's numbers that JAX can take.

        This default is Taylor's polynomial, for a cone that has no numbers.
        """
        local, move = self.local(xp.constant(s)), s - xp.constant(s)
        return local.g - local.hessian(move) + local.third(move, move)


class RootOracles(DerivativeOracles):
    """For a `Root` cone, of the blocks inside it. These defaults serve the standard ones."""

    def inner_pair(
        self, s: Array, z: Array, least: Array, before: Pair
    ) -> tuple[Pair, Array, Array]:
        """As `pair`, and then the sum of the products' reciprocals."""
        local, frame = self.local(s), self.frame(z)
        inside = frame.contains(s) & frame.contains(z)
        return Pair(local, s), inside, xp.dot(local.g, frame.gradient())

    def lines(self, pair: Pair, ds: Array, z: Array, dz: Array, safe: bool) -> tuple[Array, ...]:
        """The least eigenvalue, their sum and that of their squares: for ds, and for dz."""
        frame, moves = self.frame(xp.stack([pair.local.s, z])), xp.stack([ds, dz])
        sums = xp.dot(frame.gradient(), moves), xp.dot(moves, frame.hessian(moves))
        return frame.min_eigenvalue(moves), *sums


class Witness(NamedTuple):
    """Shows that z = ∇log p(point) − H(point)·move is in the dual cone.

    That holds if point − move is in the cone. A block whose dual has a closed form needs none,
    and puts z in both fields.
    """

    point: Array
    move: Array


class CertificateOracles(BasicOracles):
    """For the tests of a point and of a ray."""

    def eased(self, s: Array, room: Array) -> Array:
        """About the deepest point whose entries are within their `room` of those of s."""
        shares = xp.where(self.direction == 0, np.inf, room / abs(self.direction))
        return s + shares.min(axis=-1, keepdims=True) * self.direction

    def sizes(self, v: Array) -> Array:
        """What the rounding of each entry of a vector of the cone is relative to."""
        return abs(v)

    @abstractmethod
    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        """A ray's part in this block, without entries below `floor` or eigenvalues below `cut`."""

    @abstractmethod
    def holds(self, v: Array, noise: Array) -> Array:
        """Whether v is in the cone once each entry may change by its `noise`."""

    def dual_holds(self, z: Array, noise: Array) -> Array:
        """The same for the dual cone, where that has a closed form."""
        return self.holds(z, noise)

    def witness(self, s: Array, z: Array, pair: Any) -> Witness:
        """The witness for the z of a primal–dual iterate."""
        return Witness(z, z)

    def find_witness(
        self, z: Array, near: Array, centred: Array = np.False_
    ) -> tuple[Array, Array, Array]:
        """A witness's point and move, and whether each block's z is zero or shown dual feasible.

        The search starts at `near`, and runs only in NumPy. Where `centred`, it goes on until the
        move is only rounding, which the test of a root cone needs.
        """
        return z, z, self.dual_holds(z, _STORED_NOISE * abs(z))

    def dual_ray_face(
        self, z: Array, kept: Array, point: Array, move: Array, floor: Array, cut: Array
    ) -> Face:
        """`face` for a dual ray with this witness. `kept` marks the entries that are not tiny."""
        return self.face(z, floor, cut)

    def dual_ray_holds(self, z: Array, kept: Array, point: Array, move: Array) -> Array:
        """Whether z is zero, or as near the dual cone as the rounding of its largest entry."""
        return self.dual_holds(z, rounding(z) / 2 * abs(z))


class MetricStructure(BasicOracles):
    """For the choice of a projector: the form that the block's `Metric` has."""

    # Whether the metric is a small dense matrix in closed form. A sparse factorisation then keeps
    # the block's rows as unknowns, and takes that matrix as it is.
    has_small_dense_metric: ClassVar[bool] = False

    @property
    def split_rank(self) -> int | None:
        """The rank of the correction in `Metric.split`, for a metric that has that form."""
        return None

    @property
    def is_low_rank(self) -> bool:
        """Whether `Metric.approximation` is exact."""
        return self.split_rank is not None

    @property
    def approximation_rank(self) -> int:
        return self.split_rank or 0

    @property
    def reads_entries(self) -> bool:
        """Whether an entry of the metric costs far less than a product with it."""
        return True
