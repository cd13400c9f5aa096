"""How a general block proves that z is in its dual cone, for which it has no formula.

Let H be the Hessian of −log p at an interior point. A *witness* is such a point and a move, with

    z = ∇log p(point) − H·move = H·(point − move),  and point − move in the cone.

H maps the cone into its dual, so z is then in the dual cone.

A dual ray, which proves a problem infeasible, often has exact zeros. Where it does it lies on the
dual cone's boundary, and is only the limit of such z as those entries of the point grow. So the
entries of the point at which z is negligible are sent far out.
"""

from abc import abstractmethod

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Mask, Scalar, Vector, record
from hyperjax._cones.interface.face import Face, rounding
from hyperjax._cones.interface.frame import Frame
from hyperjax._cones.interface.local import Pair
from hyperjax._cones.interface.oracles import (
    BasicOracles,
    CertificateOracles,
    PrimalDualOracles,
    Witness,
)

# The search for a witness accepts v = H⁻¹z once its least eigenvalue is this share of their mean.
# The primal–dual method's line search asks for the same share.
_LEAST_PRODUCT = 1e-2
# The search gives up after this many Newton steps, and z is then not shown to be dual feasible.
_MOST_STEPS = 2000
# After this many, a search that should also centre its point accepts any witness.
_MOST_CENTRING_STEPS = _MOST_STEPS // 10
# The search's first turns leave the point alone. In each, a dense black box whitens its last basis
# again, until H has its digits in that basis.
_TURNS_FOR_BASIS = 2


class WitnessOracles(PrimalDualOracles, CertificateOracles):
    """The tests of a dual vector, for a cone whose dual has no closed form.

    In the tests of a ray, `kept` marks the entries of z that are not negligible. Those tests ignore
    the z that they are passed, and compute it anew from the witness. The two agree because the
    cleaner, in `_certify/rays.py`, starts from the z of `dual_ray_face`, changes it by H times a
    force, and takes that force from the move that it passes next. `Face.weigh` defines a force.
    """

    @abstractmethod
    def contains(self, s: Vector, e: Vector = None) -> Flag:
        """Whether s is interior, by its eigenvalues relative to e: by default the direction."""

    def witness(self, s: Vector, z: Vector, pair: Pair) -> Witness:
        """The pair has z = H(s) v. As H(s/μ) = μ²H(s), take point = s/μ and point − move = v/μ².

        With μ the mean of v's eigenvalues, the move is zero on the central path.
        """
        mu = xp.dot(s, z) / self.degree
        return Witness(point=s / mu, move=(s - pair.v / mu) / mu)

    def dual_ray_face(
        self, z: Vector, kept: Mask, point: Vector, move: Vector, floor: Scalar, cut: Scalar
    ) -> Face:
        _, frame, _, z = send_witness_far_out(self, kept, point, move)
        return _EllipsoidFace(
            point=xp.where(kept, z, 0), scale=kept * _largest_entry(z), frame=frame
        )

    def dual_ray_holds(self, z: Vector, kept: Mask, point: Vector, move: Vector) -> Flag:
        """Whether no entry is kept, or the far witness is valid and its z is zero in the others.

        `point` is taken to be interior, as a witness's is, and is not tested. Any interior point
        can stand for the direction in a test of membership, since all give the same cone.
        """
        far_point, _, move, z = send_witness_far_out(self, kept, point, move)
        # The comparison is written so that a NaN is not within rounding.
        within_rounding = abs(z) <= rounding(z) * _largest_entry(z)
        dropped_entries_vanish = ~any_entry(~kept & ~within_rounding)
        # The far point must be interior as seen from the first, and then the moved one from it.
        tested = xp.stack([far_point, far_point - move])
        seen_from = xp.stack([point, far_point])
        witness_is_valid = self.contains(tested, seen_from).all(axis=0)
        return ~any_entry(kept) | (dropped_entries_vanish & witness_is_valid)

    def find_witness(
        self, z: Vector, near: Vector, centred: Flag = np.False_
    ) -> tuple[Vector, Vector, Flag]:
        """Seek a witness by damped Newton steps on z·s/μ − log p(s), where μ = s·z/degree.

        If z is inside the dual cone, they end at an s with z = μ∇log p(s). Each s is tested as the
        primal–dual method tests a trial point, by whether v = H⁻¹z is well inside the cone, and
        that test passes long before the end. A block that has passed keeps its s while the others
        go on. One with μ ≤ 0 has failed for good, as s is interior.

        A block that must be `centred` also waits for a squared Newton decrement below the rounding
        δ, for up to `_MOST_CENTRING_STEPS`. That decrement is the H-norm of the witness's move.
        """
        e = self.direction + 0 * z
        s = xp.where(self.smallest(near, e) > 0, near, e)
        _, pair = self.central(s, 1.0)
        for count in range(_MOST_STEPS):
            mu = xp.dot(s, z) / self.degree
            pair, proven = self.pair(s, z, _LEAST_PRODUCT * mu, pair)
            newton_step = s - pair.v / mu  # H⁻¹(∇log p(s) − z/μ)
            squared_decrement = pair.local.square(newton_step)
            centred_enough = (
                ~centred | (squared_decrement < rounding(z)) | (count > _MOST_CENTRING_STEPS)
            )
            proven &= (mu > 0) & centred_enough
            if (proven | ~(mu > 0)).all():
                break
            stays = proven | (count < _TURNS_FOR_BASIS)
            # The damping keeps the step within Dikin's ellipsoid, and so s in the cone.
            s = xp.where(stays, s, s + newton_step / (1 + xp.sqrt(squared_decrement)))
        point, move = self.witness(s, z, pair)
        return point, move, proven | ~any_entry(z)


def send_witness_far_out(
    block: BasicOracles, kept: Mask, point: Vector, move: Vector
) -> tuple[Vector, Frame, Vector, Vector]:
    """Send a witness far out in the entries that are not `kept`, so that its z vanishes there.

    Those entries of the point are divided by the rounding δ, and those of the move become zero. A
    block that keeps no entry keeps its point. Returns the new point, its frame, the move, and z.

    The new g has g·point = degree. So if the point has gone out along a ray u of the cone, g·u
    falls as 1 over the distance. Nothing here ensures that the new point is interior, or that z
    vanishes: `dual_ray_holds` tests both.
    """
    point = xp.where(kept | ~any_entry(kept), point, point / rounding(point))
    frame = block.frame(point)
    move = xp.where(kept, move, 0)
    return point, frame, move, frame.gradient() - frame.hessian(move)


def any_entry(flags: Mask) -> Flag:
    """For each block, whether any of its entries is true, or not zero."""
    return flags.any(axis=-1, keepdims=True)


def _largest_entry(vectors: Vector) -> Scalar:
    return abs(vectors).max(axis=-1, keepdims=True)


@record
class _EllipsoidFace(Face):
    """A face on which z moves by H times a vector, so that the witness's move can follow it.

    With H as the weight, a least-squares step makes the least change of that move in the norm of
    Dikin's ellipsoid.
    """

    frame: Frame  # at the far point

    def weigh(self, force: Vector) -> Vector:
        kept = self.scale > 0
        return xp.where(kept, self.frame.hessian(xp.where(kept, force, 0)), 0)
