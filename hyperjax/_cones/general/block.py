"""Mehrotra's step on any hyperbolic cone, from the derivatives of log p.

At the slack s, let g be ∇log p and H the Hessian of −log p. For the dual vector z, put v = H⁻¹z.
On the span of s and any two other points, p is a determinant with s as the identity (Helton and
Vinnikov). Write U and V for the matrices of u and v. Two facts about matrices then carry over:

1. H maps the cone into its dual, as u·Hv = tr(UV) ≥ 0. So z is dual feasible if v lies in the cone,
   and the eigenvalues of v relative to s play the part of an LP's *products* sᵢzᵢ.
2. W = ½ ∇³log p[v] is then positive semidefinite, as u·Wu = tr(UVU) ≥ 0, and W s = z. So W can
   scale the step.

The method therefore needs no formula for the dual cone. `interface/oracles.py` says what each of a
block's methods must return, and the docstrings here say how a general block gets it.
"""

from abc import abstractmethod

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Scalar, Vector, record, static
from hyperjax._cones.general.frame import SIGN_ONLY, GeneralFrame, Oracle, oracle_near
from hyperjax._cones.general.witness import WitnessOracles
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.descriptions import PolynomialCone
from hyperjax._cones.interface.face import Face, rounding
from hyperjax._cones.interface.frame import Frame
from hyperjax._cones.interface.local import Local, Pair
from hyperjax._cones.interface.metric import Metric
from hyperjax._cones.interface.scaling import Prediction, Scaling
from hyperjax._polynomials.laguerre import Neighbour, left_of_roots, moments_of, origin
from hyperjax._polynomials.line import Moments

# The error allowed in an eigenvalue that bounds a step, which goes at most 0.99 of the way.
_STEP_ACCURACY = 2e-2
# The error allowed in an eigenvalue of the predictor, which only sets the centring factor σ.
_PREDICTOR_ACCURACY = 0.1
# An inverse step below this allows the whole step, and shows a centred point. So the search for an
# eigenvalue stops once it is known to be above minus this.
_HARMLESS_INVERSE_STEP = 0.1
# The error allowed in λ_min by `probe`, as a share of the depth at which it takes the normal.
_PROBE_ACCURACY = 1e-3
# Dikin's ellipsoid has a squared radius of 1. `excess` trusts this much, as a margin for rounding.
_TRUSTED_SQUARED_RADIUS = 0.8


@record
class GeneralBlock(WitnessOracles, Block):
    """The base of a block that has a polynomial, but is not an orthant, second-order or PSD cone.

    A subclass writes `local` and `_costs`. It may override `oracle` with faster derivatives.
    """

    cone: PolynomialCone
    # Whether the cone is known to hold no line. Only a `Dual` sets it, for the block inside it.
    pointed: bool = static(default=False)

    approximation_rank = 1  # see `GeneralMetric.approximation`

    @property
    def is_dense(self) -> bool:
        """Whether the block knows no structure in H, and forms it as a matrix.

        `Dual` reads it too: only for such a block does it test H for a line in the cone.
        """
        return False

    @abstractmethod
    def local(self, s: Vector, before: Local | None = None) -> Local:
        """The derivatives at s. They cannot come from a frame, since `frame` is made from them."""

    def oracle(self, e: Vector) -> Oracle:
        """An evaluator of log p and its derivatives, for points that are about as large as e."""
        return oracle_near(self.cone, e)

    def log_p(self, x: Vector) -> Scalar:
        value, _ = self.oracle(x).gradient(x)
        return value

    def frame(self, e: Vector) -> Frame:
        local = self.local(e)
        return GeneralFrame(
            oracle=self.oracle(e),
            metric=local.metric(None, local.g),
            e=e,
            g=local.g,
            magnitudes=abs(local.g),  # H's largest term is ggᵀ
        )

    def smallest(self, u: Vector, e: Vector) -> Scalar:
        return self.oracle(e).smallest(u, e, origin(u)).smallest

    def contains(self, s: Vector, e: Vector = None) -> Flag:
        if e is None:
            e = self.direction + 0 * s
        return self.oracle(e).smallest(s, e, origin(s), 0.0, SIGN_ONLY).smallest > 0

    def probe(
        self, s: Vector, e: Vector, near: Neighbour, inset: Scalar
    ) -> tuple[Array, Vector, Neighbour]:
        oracle = self.oracle(e)
        root = oracle.smallest(s, e, near, _PROBE_ACCURACY * inset)
        return root.smallest, oracle.normal(root, e, inset), root

    def central(self, s: Vector, mu: Scalar) -> tuple[Vector, Pair]:
        """As H s = g, the central z = μg has v = μs, with no solve."""
        local = self.local(s)
        return mu * local.g, Pair(local, mu * s)

    def pair(self, s: Vector, z: Vector, least: Scalar, before: Pair) -> tuple[Pair, Flag]:
        pair, accepted = self.unconfirmed_pair(s, z, least, before)
        return pair, accepted & pair.local.confirms(pair.v, z, least)

    def unconfirmed_pair(
        self, s: Vector, z: Vector, least: Scalar, before: Pair
    ) -> tuple[Pair, Flag]:
        """Solve for v, and accept the point if all of v's eigenvalues are above `least`.

        An exact v has g·v = s·z, by Euler's identity. That is a free check on the solve, whose
        error must be well within the margin that `least` gives.
        """
        local = self.local(s, before.local)
        v = local.solve(z)
        solve_is_accurate = abs(xp.dot(local.g, v) - xp.dot(s, z)) < least * self.degree**0.5 / 2
        # In units of `least`, the search need only tell on which side of 1 the eigenvalue lies.
        window = (1.0, 1.0)
        moments = local.moments(v / least, self.degree)
        smallest = local.least(self.degree, v / least, s, moments, 0.0, window)
        return Pair(local, v), solve_is_accurate & (smallest > 1)

    def confirms(self, z: Vector, least: Scalar, pair: Pair) -> Flag:
        """An error below v's least eigenvalue cannot take v out of the cone.

        So the margin can be wider than `least`, where v's moments bound that eigenvalue well, by
        Samuelson's inequality. `Local.confirms` allows an error of √degree times its margin, so the
        bound is divided by that.
        """
        lower_bound = left_of_roots(self.degree, pair.local.moments(pair.v, self.degree))
        margin = xp.maximum(least, lower_bound / self.degree**0.5)
        return pair.local.confirms(pair.v, z, margin)

    def inner_pair(
        self, s: Vector, z: Vector, least: Scalar, before: Pair
    ) -> tuple[Pair, Flag, Scalar]:
        """v is scaled to meet g·v = s·z, which takes out the first order of its error.

        The products' reciprocals are the eigenvalues of s relative to v, so their sum is the
        derivative of log p at v along s.
        """
        (local, v), accepted = self.pair(s, z, least, before)
        unit_v = v * self.degree / xp.dot(local.g, v)  # its mean eigenvalue is 1
        mean_product = xp.dot(s, z) / self.degree
        _, sum_of_reciprocals, _ = local.curve(unit_v, s)
        return Pair(local, mean_product * unit_v), accepted, sum_of_reciprocals / mean_product

    def lines(self, pair: Pair, ds: Vector, z: Vector, dz: Vector, safe: bool) -> tuple[Array, ...]:
        accuracy = _STEP_ACCURACY if safe else _PREDICTOR_ACCURACY
        return _eigenvalues_of_moves(pair.local, pair.v, z, ds, dz, self.degree, accuracy)

    def scaling(self, s: Vector, z: Vector, pair: Pair) -> Scaling:
        local, v = pair
        return _GeneralScaling(
            metric=local.metric(v, z), gradient=local.g, local=local, v=v, z=z, degree=self.degree
        )

    def excess(self, slack: Vector, s: Vector, tau: Scalar, pair: Pair) -> Vector:
        """Dikin's ellipsoid at s lies in the cone, so `slack` is inside if τ·slack is in that."""
        in_ellipsoid = pair.local.square(tau * slack - s) < _TRUSTED_SQUARED_RADIUS
        return xp.where(in_ellipsoid, 0, s / tau - slack)

    def face(self, v: Vector, floor: Scalar, cut: Scalar) -> Face:
        """The cone's faces are unknown, so only tiny entries are dropped. The others move alike."""
        kept = abs(v) > floor
        largest_entry = abs(v).max(axis=-1, keepdims=True)
        return Face(point=xp.where(kept, v, 0), scale=kept * largest_entry)

    def holds(self, v: Vector, noise: Vector) -> Flag:
        """Whether v is zero, or in the cone but for rounding. `noise` is not used.

        λ_min may be below zero by a rounding δ. But an eigenvalue of −δ can hide an entry of √δ, so
        that is not enough. p must also be zero, or have the signs that it has inside the cone:
        positive, and growing along the direction.
        """
        e = self.direction + 0 * v
        size = abs(v).max(axis=-1, keepdims=True)
        oracle = self.oracle(e)
        # The oracle keeps p in range only at about the size of e.
        v = v * abs(e).max(axis=-1, keepdims=True) / xp.positive_or(size, 1)
        log_p, gradient = oracle.gradient(v)
        floor = -rounding(v) * self.degree
        nearly_inside = oracle.smallest(v, e, origin(v), 0.0, (floor, floor)).smallest >= floor
        p_is_zero = log_p == -np.inf
        has_inner_signs = xp.isfinite(log_p) & (xp.dot(gradient, e) > 0)
        return (size == 0) | (nearly_inside & (p_is_zero | has_inner_signs))


def _eigenvalues_of_moves(
    local: Local, v: Vector, z: Vector, ds: Vector, dz: Vector, degree: int, accuracy: float
) -> tuple[Array, Array, Array]:
    """Return the least eigenvalue of each move, the sum of all, and the sum of their squares.

    Each has the shape (2, count, 1): first for ds relative to s, then for H⁻¹dz relative to v. The
    second stands for dz in the dual cone. H is that of the present s, so the step that it allows is
    tested again at the new point.
    """
    # v and H⁻¹dz are divided by μ, so that p is in range. That leaves the eigenvalues alone.
    mu = xp.dot(local.s, z) / degree
    bases = xp.stack([local.s, v / mu])
    moves = xp.stack([ds, local.solve(dz) / mu])
    _, sums, sums_of_squares = local.curve(bases, moves)
    moments = moments_of(sums, sums_of_squares, degree)
    # A bound is near enough once it cannot shorten a step.
    window = (-np.inf, -_HARMLESS_INVERSE_STEP)
    smallest = local.least(degree, moves, bases, moments, accuracy, window)
    return smallest, sums, sums_of_squares


@record
class _GeneralScaling(Scaling):
    metric: Metric  # W
    gradient: Vector  # g
    local: Local
    v: Vector
    z: Vector
    degree: int = static()

    def scale(self, ds: Vector) -> Vector:
        """W ds, with W s = z put in exactly, since along s, W is far smaller than its rounding.

        ds is split into a multiple of s, whose image is that multiple of z, and a part orthogonal
        to s, which alone goes through W. W is symmetric, so the product of that part's image with s
        must be the part's product with z. A multiple of s is added to make it so.
        """
        s = self.local.s
        z = self.z
        multiple_of_s = xp.dot(s, ds) / xp.dot(s, s)
        orthogonal = ds - multiple_of_s * s
        image = self.metric.hessian(orthogonal)
        correction = (xp.dot(z, orthogonal) - xp.dot(s, image)) / xp.dot(s, s)
        return image + multiple_of_s * z + correction * s

    def predict(self, ds: Vector, target: Scalar) -> Prediction:
        """The corrector is ½ ∇³log p[ds, H⁻¹dz].

        The largest eigenvalue of ds is minus the least of −ds, so one search finds both extremes.
        They prove nothing, so it takes the estimate from above, which settles sooner.
        """
        local = self.local
        dz = target * self.gradient - self.z - self.scale(ds)
        mean, scatter = local.moments(ds, self.degree)
        moves = xp.stack([ds, -ds])
        bases = xp.stack([local.s, local.s])
        moments = Moments(xp.stack([mean, -mean]), scatter)
        window = None
        from_above = True
        low, minus_high = local.least(
            self.degree, moves, bases, moments, _PREDICTOR_ACCURACY, window, from_above
        )
        return Prediction(low=low, high=-minus_high, corrector=local.third(ds, local.solve(dz)))

    def inverse_step(self, ds: Vector, dz: Vector) -> tuple[Array, Array]:
        """The least eigenvalues give the inverse steps, and the size of the move too.

        Near the central path dz mirrors ds, so the least eigenvalue of each is minus the other's
        largest.
        """
        smallest, _, _ = _eigenvalues_of_moves(
            self.local, self.v, self.z, ds, dz, self.degree, _STEP_ACCURACY
        )
        return -smallest, abs(smallest)
