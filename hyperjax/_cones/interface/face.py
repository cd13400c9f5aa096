"""The face of a cone that a ray nearly lies on, and the moves that keep the ray there.

A ray proves a problem infeasible or unbounded. An iterate that is nearly one has tiny entries or
eigenvalues where the true ray has zeros. `_certify/rays.py` cleans it: each block sets those to
zero, and least-squares steps within the resulting face then restore the ray's equations.
"""

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Mask, Vector, record


@record
class Face:
    """A block's part of a ray. A curved cone overrides `tangent` or `weigh`."""

    point: Vector  # the block's entries, with what was negligible set to zero
    scale: Vector  # each entry's natural size, and 0 for an entry that must stay zero

    def tangent(self, move: Vector) -> Vector:
        """Project a move, given in units of `scale`, on the moves that keep the point's rank."""
        return move

    def weigh(self, force: Vector) -> Vector:
        """Multiply by the weight matrix of the least-squares step, whose range is the face.

        `force` is the transposed equations times their multipliers. The result is the point's move.
        """
        return self.scale * self.tangent(self.scale * force)


def entrywise_face(vector: Vector, kept: Mask) -> Face:
    """The face on which only the `kept` entries move, each in proportion to its size."""
    point = xp.where(kept, vector, 0)
    return Face(point=point, scale=abs(point))


def inset(like: Array) -> float:
    """How far inside the cone a face's point stays, so that a check with no tolerance agrees.

    The distance is in units of the face's `scale`. It is not the inset of a radial projection.
    """
    return rounding(like) / 8


def rounding(like: Array) -> float:
    """δ, for the dtype of `like`: a ray must be exact for data within a relative δ in each entry.

    δ leaves room for the rounding of a long sum, and for nothing else.
    """
    return 64 * xp.eps(like)
