"""A general block's part of a dual ray: z = ∇log p(point) − H·move, with point − move in the cone.

Such a z is H times a vector of the cone, and so is in the dual cone. Where the true ray has a zero
it lies on the boundary, and is the limit as that entry of the point grows. So negligible entries of
z send theirs of the point far out.
"""

from abc import abstractmethod

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._cones.interface.face import Face, rounding
from hyperjax._cones.interface.frame import Frame
from hyperjax._cones.interface.local import Pair
from hyperjax._cones.interface.oracles import (
    BasicOracles,
    CertificateOracles,
    PrimalDualOracles,
    Witness,
)

# In the search for a witness: v's least eigenvalue as a share of its mean, and the most steps.
_LEAST, _MOST_STEPS = 1e-2, 2000


class ByWitness(PrimalDualOracles, CertificateOracles):
    """The tests of a dual vector, for a cone whose dual has no closed form."""

    @abstractmethod
    def contains(self, s: Array, e: Array = None) -> Array:
        """Whether s is interior, by its eigenvalues relative to the interior point e."""

    def witness(self, s: Array, z: Array, pair: Pair) -> Witness:
        """z = H(s) v, which is H v/μ² at the point s/μ."""
        mu = xp.dot(s, z) / self.degree
        return Witness(s / mu, (s - pair.v / mu) / mu)

    def dual_ray_face(
        self, z: Array, kept: Array, point: Array, move: Array, floor: Array, cut: Array
    ) -> Face:
        _, frame, _, z = far_out(self, kept, point, move)
        return _EllipsoidFace(xp.where(kept, z, 0), kept * _top(z), frame)

    def dual_ray_holds(self, z: Array, kept: Array, point: Array, move: Array) -> Array:
        far_point, _, move, z = far_out(self, kept, point, move)
        vanished = ~any_entry(~kept & ~(abs(z) <= rounding(z) * _top(z)))
        # The far point must be interior as seen from the first, and then the moved one from it.
        tested = xp.stack([far_point, far_point - move])
        seen_from = xp.stack([point, far_point])
        return ~any_entry(kept) | (vanished & self.contains(tested, seen_from).all(axis=0))

    def find_witness(
        self, z: Array, near: Array, centred: Array = np.False_
    ) -> tuple[Array, Array, Array]:
        """Damped Newton steps on z·s − log p(s) end where ∇log p(s) = z, if z is dual interior.

        The test is the primal–dual method's, and passes long before.
        """
        e = self.direction + 0 * z
        s = xp.where(self.smallest(near, e) > 0, near, e)
        pair = self.central(s, 1.0)[1]
        for count in range(_MOST_STEPS):
            pair, found = self.pair(s, z, _LEAST * (mu := xp.dot(s, z) / self.degree), pair)
            square = pair.local.square(step := s - pair.v / mu)
            found &= (mu > 0) & (~centred | (square < rounding(z)) | (count > _MOST_STEPS // 10))
            if (found | ~(mu > 0)).all():
                break
            # The first turns only find a basis in which the Hessian has its digits.
            s = xp.where(found | (count < 2), s, s + step / (1 + xp.sqrt(square)))
        return *self.witness(s, z, pair), found | ~any_entry(z)


def far_out(
    block: BasicOracles, kept: Array, point: Array, move: Array
) -> tuple[Array, Frame, Array, Array]:
    """The new point, its frame, the move, and z."""
    point = xp.where(kept | ~any_entry(kept), point, point / rounding(point))
    frame, move = block.frame(point), xp.where(kept, move, 0)
    return point, frame, move, frame.gradient() - frame.hessian(move)


def any_entry(flags: Array) -> Array:
    return flags.any(axis=-1, keepdims=True)


def _top(vectors: Array) -> Array:
    return abs(vectors).max(axis=-1, keepdims=True)


@record
class _EllipsoidFace(Face):
    frame: Frame

    def weigh(self, force: Array) -> Array:
        kept = self.scale > 0
        return xp.where(kept, self.frame.hessian(xp.where(kept, force, 0)), 0)
