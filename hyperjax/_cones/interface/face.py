"""The face of a cone that a ray nearly lies on, and the moves that keep the ray there."""

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record


@record
class Face:
    """A block's part of a ray, with what was negligible set to zero.

    `scale` is each entry's natural size, and 0 for an entry that must stay zero.
    """

    point: Array
    scale: Array

    def tangent(self, move: Array) -> Array:
        """The orthogonal projection, in units of `scale`, on the moves that keep the rank."""
        return move

    def weigh(self, force: Array) -> Array:
        """The move that a least-squares step makes of `force`."""
        return self.scale * self.tangent(self.scale * force)


def entrywise_face(vector: Array, kept: Array) -> Face:
    """Entries that are independent of each other are measured by their own size."""
    point = xp.where(kept, vector, 0)
    return Face(point, abs(point))


def inset(like: Array) -> float:
    """How far inside the cone a face's point stays, so that a check with no tolerance agrees."""
    return rounding(like) / 8


def rounding(like: Array) -> float:
    """δ: the relative change in each entry of the data for which a ray must be exact.

    It leaves room for the rounding of a long sum, and for nothing else.
    """
    return 64 * xp.eps(like)
