"""What each part of the solver asks of a block: one small class for each.

`Block` joins them. Most methods have a default that is right for a self-dual cone, so a new block
writes the abstract ones and then only those that it can do better.

Every method serves a stack of like blocks at once, in NumPy or in a trace. A vector has the shape
(count, dim), and a number or a flag for each block has the shape (count, 1).

    p          the block's polynomial; −log p is its barrier, and H the barrier's Hessian
    direction  the block's default interior point
    e          any interior point; the eigenvalues of u relative to e are the roots of p(u − λe)
    s, z       a slack, in the cone, and a dual vector, in the dual cone
    products   the eigenvalues of H⁻¹z relative to s. In an orthant they are sᵢzᵢ, and on the
               central path all are μ
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Mask, Scalar, Vector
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

    # Whether each entry is a cone by itself, so that blocks merge and each row may be scaled alone.
    # Only the orthant may set it: `stack_cone` merges all such blocks, whatever their classes.
    separable: ClassVar[bool] = False
    # Whether it is an orthant, a second-order cone or a PSD cone, each of which is self-dual.
    standard: ClassVar[bool] = False
    # Whether its vectors are packed positive semidefinite matrices, of order `degree`.
    semidefinite: ClassVar[bool] = False
    # Whether it has a polynomial, as Renegar's methods need.
    hyperbolic: ClassVar[bool] = True
    # Whether `dual_holds` can test a vector of the dual cone directly, with no `Witness`.
    closed_form: ClassVar[bool] = False
    # Whether it evaluates p by the cone's own formula alone, with no closed form or exact sum.
    is_black_box: ClassVar[bool] = False
    # Whether the direction is the same whatever the cone's numbers are.
    fixed_direction: ClassVar[bool] = False

    @property
    def dim(self) -> int:
        return self.cone.dim

    @property
    def degree(self) -> int:
        return self.cone.degree

    @property
    def direction(self) -> Vector:
        """It may lack the stack's axis. `direction + 0 * s` has the shape and namespace of s."""
        return self.cone.direction

    @property
    def hermitian(self) -> bool:
        """For a `semidefinite` block, whether its matrices are complex."""
        return False

    @abstractmethod
    def log_p(self, x: Vector) -> Scalar:
        """log p(x), up to a constant, for an x inside the cone."""

    def trace(self, e: Vector) -> Vector:
        """∇log p(e), where e is the direction. Its product with u sums the eigenvalues of u.

        This default is for a cone in which that gradient is parallel to e.
        """
        return e * self.degree / xp.dot(e, e)

    @abstractmethod
    def frame(self, e: Vector) -> Frame:
        """This block seen from e: its eigenvalues relative to e, and H there."""

    def smallest(self, u: Vector, e: Vector) -> Scalar:
        """λ_min(u), relative to e. If it is not exact, it errs downwards."""
        return self.frame(e).min_eigenvalue(u)

    def contains(self, s: Vector) -> Flag:
        """Whether s is interior."""
        return self.smallest(s, self.direction + 0 * s) > 0

    def depths(self, s: Vector) -> Array:
        """λ_min(s), relative to the direction. An orthant gives one for each row."""
        return self.smallest(s, self.direction + 0 * s)

    def excess(self, slack: Vector, s: Vector, tau: Scalar, pair: Any) -> Vector:
        """A change that brings `slack` into the cone, and so measures its violation.

        `slack` is h − G x at the point under test, and s/τ is the iterate's slack, which is known
        to be in the cone. The change is zero if `slack` is interior, and else leads to s/τ. τ is
        the scale of the homogeneous embedding, and 1 in the splitting.
        """
        return xp.where(self.contains(slack), 0, s / tau - slack)


class FirstOrderOracles(BasicOracles):
    """For the first-order path. Renegar's other methods need only `BasicOracles.frame`."""

    def probe(
        self, s: Vector, e: Vector, near: Neighbour, inset: Scalar
    ) -> tuple[Array, Vector, Neighbour]:
        """Return λ_min(s) relative to e, its gradient, and the `near` for the next call.

        No Hessian is formed. `near` describes the last point, from which a search for the root may
        start. The gradient is smoothed: it is taken `inset` inside the boundary, or with that as
        the soft minimum's μ. An orthant gives a λ_min for each row.

        A `Neighbour` holds a point, a lower bound on its eigenvalues, and their mean.
        """
        frame = self.frame(e)
        soft = frame.soft_min(s, inset)
        mean = xp.dot(frame.gradient(), s) / self.degree
        return soft.smallest, soft.gradient, Neighbour(s, soft.smallest, mean)


class PrimalDualOracles(BasicOracles):
    """For the primal–dual method.

    A *pair* is whatever a block computes from an iterate's s and z, and wants back in its later
    calls at that iterate. The method never looks inside it. A standard block's is None.
    """

    def central(self, s: Vector, mu: Scalar) -> tuple[Vector, Any]:
        """Return z = μ∇log p(s), which puts s on the central path, and the pair of s and that z."""
        return mu * self.frame(s).gradient(), None

    def pair(self, s: Vector, z: Vector, least: Scalar, before: Any) -> tuple[Any, Flag]:
        """Return the pair of a trial point, and whether the point is acceptable.

        It is if z is in the dual cone, and no product is below `least`. `before` is the pair of the
        last iterate. A self-dual block accepts any point, as its step length has kept z inside.

        The line search passes a share of μ as `least`, already times `StackedCone.general_weight`.
        """
        return None, np.True_

    def unconfirmed_pair(
        self, s: Vector, z: Vector, least: Scalar, before: Any
    ) -> tuple[Any, Flag]:
        """`pair`, with no check on the rounding of p's derivatives.

        That is enough for a line search. A certificate needs `confirms` as well.
        """
        return self.pair(s, z, least, before)

    def confirms(self, z: Vector, least: Scalar, pair: Any) -> Flag:
        """Whether an accepted `unconfirmed_pair` proves z dual feasible, in spite of rounding."""
        return np.True_

    @abstractmethod
    def scaling(self, s: Vector, z: Vector, pair: Any) -> Scaling:
        """The scaling W, with W s = z, in which the step from this iterate is taken."""


class SplittingOracles(BasicOracles):
    """For the splitting, which projects a vector v on the cone in each iteration.

    An exact projection may be dear. So the method calls `parts` and `slope` once a round, and
    `follow` in the iterations between.
    """

    @property
    def has_projection(self) -> bool:
        """Whether the block implements `parts`."""
        return self.standard

    def parts(self, v: Vector) -> tuple[Vector, Vector, Any]:
        """Return the projection s of v, then s − v, which is in the dual cone, and v's spectrum.

        The spectrum is whatever `slope` needs, such as a matrix's eigendecomposition.
        """
        raise NotImplementedError

    def slope(self, spectrum: Any, stretch: Array, dtype: Any) -> Any:
        """The projection's derivative at v, in whatever form `follow` wants, and in this dtype.

        `spectrum` comes from `parts`. Since then, a new step size has multiplied s − v by
        `stretch`, which is one number for the stack. The derivative is wanted at that new v.
        """
        return None

    def follow(self, slope: Any, s: Vector, change: Vector, v: Vector) -> Vector:
        """The projection of v, at least to first order, given that s is that of v − change."""
        projection, _, _ = self.parts(v)
        return projection


class DerivativeOracles(BasicOracles):
    """For the derivatives of a solution, which come from the central path's equations."""

    def local(self, s: Vector, before: Local | None = None) -> Local:
        """The derivatives of log p at s. A block may reuse `before`, those of a point nearby."""
        frame = self.frame(s)
        return FromFrame(s=s, g=frame.gradient(), frame=frame)

    def gradient(self, s: Vector) -> Vector:
        """∇log p(s), in a form that JAX can differentiate twice, in s and in the cone's numbers.

        This default is Taylor's polynomial about s itself. `move` has the value zero and the
        derivative of s, so JAX never differentiates the frame. A cone that has numbers must
        override it.
        """
        local = self.local(xp.constant(s))
        move = s - xp.constant(s)
        return local.g - local.hessian(move) + local.third(move, move)


class RootOracles(DerivativeOracles):
    """What a `Root` cone asks of the blocks inside it. These defaults serve the standard ones.

    That cone holds the (u, x) with x in an inner cone and u ≤ p(x)^(1/degree).
    """

    def inner_pair(
        self, s: Vector, z: Vector, least: Scalar, before: Pair
    ) -> tuple[Pair, Flag, Scalar]:
        """Return what `pair` does, and then the sum of the products' reciprocals.

        The root cone forms the products' harmonic mean from that sum, to test its own dual vector.
        `root/block.py` states that test.

        In a standard block the sum is ∇log p(s)·∇log p(z). Such a block only tests that s and z are
        interior, and ignores `least`. Neither it nor the root cone reads the pair's v, so s stands
        in for v.
        """
        local = self.local(s)
        frame_at_z = self.frame(z)
        inside = frame_at_z.contains(s) & frame_at_z.contains(z)
        return Pair(local, s), inside, xp.dot(local.g, frame_at_z.gradient())

    def lines(self, pair: Pair, ds: Vector, z: Vector, dz: Vector, safe: bool) -> tuple[Array, ...]:
        """Return the least eigenvalue of a move, the sum of all, and the sum of their squares.

        Each has the shape (2, count, 1): first for ds relative to s, then for dz relative to z.
        A least eigenvalue that is not exact errs downwards. `safe` says that it will bound a step.
        Otherwise it is for the predictor, and may have a larger error.
        """
        frame = self.frame(xp.stack([pair.local.s, z]))
        moves = xp.stack([ds, dz])
        sums = xp.dot(frame.gradient(), moves)
        sums_of_squares = xp.dot(moves, frame.hessian(moves))
        return frame.min_eigenvalue(moves), sums, sums_of_squares


class Witness(NamedTuple):
    """A proof that z = ∇log p(point) − H(point)·move is in the dual cone.

    That z is H times point − move, and H maps the cone into its dual. So the proof holds if
    point − move is in the cone. A block whose dual has a closed form needs no witness, and puts z
    in both fields.
    """

    point: Vector
    move: Vector


class CertificateOracles(BasicOracles):
    """For the tests of a solution, and of a ray that proves a problem infeasible or unbounded."""

    def eased(self, s: Vector, room: Vector) -> Vector:
        """Move s about as deep into the cone as it can go, if each entry may move by its `room`.

        By default the move is along the direction, until some entry has used up its room.
        """
        longest_steps = xp.where(self.direction == 0, np.inf, room / abs(self.direction))
        return s + longest_steps.min(axis=-1, keepdims=True) * self.direction

    def sizes(self, v: Vector) -> Vector:
        """For each entry of a vector of the cone, the size that its rounding is relative to."""
        return abs(v)

    @abstractmethod
    def face(self, v: Vector, floor: Scalar, cut: Scalar) -> Face:
        """A ray's part in this block, without its negligible entries and eigenvalues.

        `floor` is the absolute size below which an entry is dropped. `cut` is a relative size, for
        eigenvalues. The cleaner's `floor` is `cut` times the whole ray's largest entry.
        """

    @abstractmethod
    def holds(self, v: Vector, noise: Vector) -> Flag:
        """Whether v is in the cone, if each entry may change by its `noise`."""

    def dual_holds(self, z: Vector, noise: Vector) -> Flag:
        """Whether z is in the dual cone, in the same sense. It needs a `closed_form`."""
        return self.holds(z, noise)

    def witness(self, s: Vector, z: Vector, pair: Any) -> Witness:
        """The witness for the z of a primal–dual iterate."""
        return Witness(point=z, move=z)

    def find_witness(
        self, z: Vector, near: Vector, centred: Flag = np.False_
    ) -> tuple[Vector, Vector, Flag]:
        """Seek a witness for a z that came with none, such as that of a stored solution.

        Returns its point and its move, and whether each block's z is zero or shown dual feasible.
        The search starts at `near`, and runs only in NumPy. `centred` is a flag for each block, or
        one for all. Where it is set, the search also tries to bring the move's H-norm below √δ,
        with δ from `rounding`. The test of a root cone needs so small a move.
        """
        return z, z, self.dual_holds(z, _STORED_NOISE * abs(z))

    def dual_ray_face(
        self, z: Vector, kept: Mask, point: Vector, move: Vector, floor: Scalar, cut: Scalar
    ) -> Face:
        """`face` for a dual ray z, whose `Witness` has this `point` and `move`.

        `kept` marks the entries that are not tiny.
        """
        return self.face(z, floor, cut)

    def dual_ray_holds(self, z: Vector, kept: Mask, point: Vector, move: Vector) -> Flag:
        """Whether a cleaned dual ray z is zero, or in the dual cone but for its rounding."""
        return self.dual_holds(z, rounding(z) / 2 * abs(z))


class MetricStructure(BasicOracles):
    """For the choice of a projector: the form that the block's `Metric` has."""

    # Whether the metric is a small dense matrix in closed form. A sparse factorisation then keeps
    # the block's rows as unknowns, and takes that matrix as it is.
    has_small_dense_metric: ClassVar[bool] = False

    @property
    def split_rank(self) -> int | None:
        """The rank of `Metric.split`, or None if the metric is not a diagonal plus low rank."""
        return None

    @property
    def is_low_rank(self) -> bool:
        """Whether `Metric.approximation` is exact."""
        return self.split_rank is not None

    @property
    def approximation_rank(self) -> int:
        """The number of terms of rank one in `Metric.approximation`."""
        return self.split_rank or 0

    @property
    def reads_entries(self) -> bool:
        """Whether an entry of the metric costs far less than a product with it."""
        return True
