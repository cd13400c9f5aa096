"""Mehrotra's step on any hyperbolic cone, from the derivatives of log p.

Let H be the Hessian of −log p at s, and v = H⁻¹z. On the span of s and any two other points, p is a
determinant with s as the identity (Helton and Vinnikov). Two facts about matrices follow:

1. H maps the cone into its dual, as tr(UV) ≥ 0. So z is dual feasible if v lies in the cone, and
   the eigenvalues of v relative to s play the part of the products sᵢzᵢ.
2. W = ½ ∇³log p[v] is then positive semidefinite, as tr(UVU) ≥ 0, and W s = z.
"""

from abc import abstractmethod

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record, static
from hyperjax._cones.general.frame import GeneralFrame, Oracle, oracle_near
from hyperjax._cones.general.witness import ByWitness
from hyperjax._cones.interface.block import Block
from hyperjax._cones.interface.descriptions import PolynomialCone
from hyperjax._cones.interface.face import Face, rounding
from hyperjax._cones.interface.frame import Frame
from hyperjax._cones.interface.local import Local, Pair
from hyperjax._cones.interface.metric import Metric
from hyperjax._cones.interface.scaling import Prediction, Scaling
from hyperjax._polynomials.laguerre import Neighbour, left_of_roots, moments_of, origin
from hyperjax._polynomials.line import Moments

# The error allowed in an eigenvalue that bounds a step, which goes at most 0.99 of the way; and in
# one of the predictor's, which only sets σ.
_ACCURACY, _ROUGHLY = 2e-2, 0.1
# An inverse step below this allows the whole step, and shows a centred point.
_HARMLESS = 0.1


@record
class GeneralBlock(ByWitness, Block):
    cone: PolynomialCone
    pointed: bool = static(default=False)  # whether the cone is known to hold no line

    approximation_rank = 1

    @property
    def is_dense(self) -> bool:
        """Whether it knows no structure in the Hessian of −log p, and forms that as a matrix."""
        return False

    @abstractmethod
    def local(self, s: Array, before: Local | None = None) -> Local:
        """No frame serves here, since frames are made from this."""

    def oracle(self, e: Array) -> Oracle:
        """For points that are about as large as e."""
        return oracle_near(self.cone, e)

    def log_p(self, x: Array) -> Array:
        return self.oracle(x).gradient(x)[0]

    def frame(self, e: Array) -> Frame:
        local = self.local(e)
        return GeneralFrame(self.oracle(e), local.metric(None, local.g), e, local.g, abs(local.g))

    def smallest(self, u: Array, e: Array) -> Array:
        return self.oracle(e).smallest(u, e, origin(u)).smallest

    def contains(self, s: Array, e: Array = None) -> Array:
        e = self.direction + 0 * s if e is None else e
        return self.oracle(e).smallest(s, e, origin(s), 0.0, (0.0, 0.0)).smallest > 0

    def probe(
        self, s: Array, e: Array, near: Neighbour, inset: Array
    ) -> tuple[Array, Array, Neighbour]:
        oracle = self.oracle(e)
        found = oracle.smallest(s, e, near, 1e-3 * inset)
        return found.smallest, oracle.normal(found, e, inset), found

    def central(self, s: Array, mu: Array) -> tuple[Array, Pair]:
        local = self.local(s)
        return mu * local.g, Pair(local, mu * s)

    def pair(self, s: Array, z: Array, least: Array, before: Pair) -> tuple[Pair, Array]:
        pair, inside = self.unconfirmed_pair(s, z, least, before)
        return pair, inside & pair.local.confirms(pair.v, z, least)

    def unconfirmed_pair(
        self, s: Array, z: Array, least: Array, before: Pair
    ) -> tuple[Pair, Array]:
        """Euler's identity gives g·v = s·z. Rounding must keep that well within the margin."""
        local = self.local(s, before.local)
        v = local.solve(z)
        accurate = abs(xp.dot(local.g, v) - xp.dot(s, z)) < least * self.degree**0.5 / 2
        known = local.moments(v / least, self.degree)
        found = local.least(self.degree, v / least, s, known, 0.0, (1.0, 1.0))
        return Pair(local, v), accurate & (found > 1)

    def confirms(self, z: Array, least: Array, pair: Pair) -> Array:
        """An error below v's least eigenvalue cannot take it out of the cone."""
        bound = left_of_roots(self.degree, pair.local.moments(pair.v, self.degree))
        return pair.local.confirms(pair.v, z, xp.maximum(least, bound / self.degree**0.5))

    def inner_pair(
        self, s: Array, z: Array, least: Array, before: Pair
    ) -> tuple[Pair, Array, Array]:
        """v is scaled to meet Euler's identity, which takes out the first order of its error."""
        (local, v), inside = self.pair(s, z, least, before)
        v, mean = v * self.degree / xp.dot(local.g, v), xp.dot(s, z) / self.degree
        return Pair(local, mean * v), inside, local.curve(v, s)[1] / mean

    def lines(self, pair: Pair, ds: Array, z: Array, dz: Array, safe: bool) -> tuple[Array, ...]:
        return _both_lines(*pair, z, ds, dz, self.degree, _ACCURACY if safe else _ROUGHLY)

    def scaling(self, s: Array, z: Array, pair: Pair) -> Scaling:
        return _GeneralScaling(pair.local.metric(pair.v, z), pair.local.g, *pair, z, self.degree)

    def excess(self, slack: Array, s: Array, tau: Array, pair: Pair) -> Array:
        """Dikin's ellipsoid at s lies in the cone."""
        return xp.where(pair.local.square(tau * slack - s) < 0.8, 0, s / tau - slack)

    def face(self, v: Array, floor: Array, cut: Array) -> Face:
        kept = abs(v) > floor
        return Face(xp.where(kept, v, 0), kept * abs(v).max(axis=-1, keepdims=True))

    def holds(self, v: Array, noise: Array) -> Array:
        """An eigenvalue of −δ can hide an entry of √δ, so p itself must have its inner sign."""
        e, size = self.direction + 0 * v, abs(v).max(axis=-1, keepdims=True)
        oracle, v = self.oracle(e), v * abs(e).max(axis=-1, keepdims=True) / xp.positive_or(size, 1)
        (value, gradient), floor = oracle.gradient(v), -rounding(v) * self.degree
        near = oracle.smallest(v, e, origin(v), 0.0, (floor, floor)).smallest >= floor
        upright = (value == -np.inf) | (xp.isfinite(value) & (xp.dot(gradient, e) > 0))
        return (size == 0) | (near & upright)


def _both_lines(
    local: Local, v: Array, z: Array, ds: Array, dz: Array, degree: int, accuracy: float
) -> tuple[Array, ...]:
    """As `Block.lines`: for ds relative to s, and for H⁻¹dz relative to v."""
    mu = xp.dot(local.s, z) / degree
    bases, moves = xp.stack([local.s, v / mu]), xp.stack([ds, local.solve(dz) / mu])
    _, total, squares = local.curve(bases, moves)
    known = moments_of(total, squares, degree)
    # A bound is near enough once it cannot shorten a step.
    found = local.least(degree, moves, bases, known, accuracy, (-np.inf, -_HARMLESS))
    return found, total, squares


@record
class _GeneralScaling(Scaling):
    metric: Metric
    gradient: Array
    local: Local
    v: Array
    z: Array
    degree: int = static()

    def scale(self, ds: Array) -> Array:
        """Along s, W is far smaller than its rounding. So W s = z is put in exactly, both ways."""
        s, z, dot = self.local.s, self.z, xp.dot
        along = dot(s, ds) / dot(s, s)
        image = self.metric.hessian(rest := ds - along * s)
        return image + along * z + (dot(z, rest) - dot(s, image)) / dot(s, s) * s

    def predict(self, ds: Array, target: Array) -> Prediction:
        local, dz = self.local, target * self.gradient - self.z - self.scale(ds)
        (mean, scatter), lines = (
            local.moments(ds, self.degree),
            (xp.stack([ds, -ds]), xp.stack([local.s] * 2)),
        )
        known = Moments(xp.stack([mean, -mean]), scatter)
        low, high = local.least(self.degree, *lines, known, _ROUGHLY, None, True)
        return Prediction(low, -high, local.third(ds, local.solve(dz)))

    def inverse_step(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        """Near the central path dz mirrors ds, so the least of each is the other's largest."""
        least = _both_lines(self.local, self.v, self.z, ds, dz, self.degree, _ACCURACY)[0]
        return -least, abs(least)
