"""The memory of L-BFGS, in a metric that is known only by its projection.

The projection P takes a gradient to a move: it applies the metric's inverse, and keeps the linear
constraints. It costs a linear solve. So the caller passes each gradient together with its
projection, and nothing here applies P.
"""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Matrix, Scalar, Vector
from hyperjax._platform.loops import repeat

# More pairs never hurt the count of steps, so short vectors get this many.
_MOST_PAIRS = 30
# Long vectors get fewer, so that each of the memory's matrices has about this many entries,
_ENTRIES = 2**17
# but never fewer than this.
_FEWEST_PAIRS = 6


class Memory(NamedTuple):
    """A ring of *pairs*: a move, and the change of the gradient along it. Each pair is a row."""

    moves: Matrix
    changes: Matrix
    projected_changes: Matrix
    count: Scalar  # of all the pairs so far; the oldest is overwritten

    def remember(
        self, wanted: Flag, move: Vector, change: Vector, projected_change: Vector
    ) -> "Memory":
        """Add this pair if it is `wanted`. In NumPy the old memory must not be used afterwards.

        The caller must want only pairs with move·change > 0. So `change` is the new gradient less
        the old for a function that is minimised, and the old less the new for one that is
        maximised.
        """
        slot = self.count % len(self.moves)
        if not xp.traced(wanted):
            if wanted:  # NumPy writes in place, since the vectors may be long
                self.moves[slot] = move
                self.changes[slot] = change
                self.projected_changes[slot] = projected_change
            return self._replace(count=self.count + wanted)

        def written(rows: Matrix, new: Vector) -> Matrix:
            return rows.at[slot].set(xp.where(wanted, new, rows[slot]))

        return Memory(
            moves=written(self.moves, move),
            changes=written(self.changes, change),
            projected_changes=written(self.projected_changes, projected_change),
            count=self.count + wanted,
        )

    def forget(self) -> "Memory":
        return self._replace(count=0 * self.count)

    def direction(self, gradient: Vector, projected: Vector, scale: Scalar) -> Vector:
        """Return the inverse Hessian times `gradient`, whose projection is `projected`.

        The result points uphill, so a caller that minimises must negate it.

        This is the two-loop recursion, with scale·P as the first guess of the inverse Hessian.
        Between the loops it needs P of what is left of the gradient. P is linear, so the first loop
        updates that projection along with the gradient.
        """
        held = xp.minimum(self.count, len(self.moves))

        def pair(age: Scalar) -> tuple[Scalar, Vector, Vector, Scalar]:
            """Return a pair's slot, move, change and curvature. The newest has age 0."""
            slot = (self.count - 1 - age) % len(self.moves)
            move, change = self.moves[slot], self.changes[slot]
            return slot, move, change, xp.dot(move, change)[0]

        def newest_first(age: Scalar, carry: tuple[Vector, ...]) -> tuple[Vector, ...]:
            remainder, projected_remainder, alphas = carry
            slot, move, change, curvature = pair(age)
            alpha = xp.dot(move, remainder)[0] / curvature
            return (
                remainder - alpha * change,
                projected_remainder - alpha * self.projected_changes[slot],
                xp.put(alphas, age, alpha),
            )

        def oldest_first(turn: Scalar, direction: Vector) -> Vector:
            age = held - 1 - turn
            _, move, change, curvature = pair(age)
            beta = xp.dot(change, direction)[0] / curvature
            return direction + (alphas[age] - beta) * move

        start = (gradient, projected, xp.full(len(self.moves), 0, gradient))
        _, projected_remainder, alphas = repeat(held, newest_first, start)
        return repeat(held, oldest_first, scale * projected_remainder)


def empty_memory(like: Vector, most: int = _MOST_PAIRS) -> Memory:
    """Return a memory for vectors `like` this one, which holds no more than `most` pairs."""
    pairs = min(max(_ENTRIES // like.size, _FEWEST_PAIRS), most)
    if xp.traced(like):
        # Zeros that are made from the vector are sharded as it is.
        moves = changes = projected_changes = xp.broadcast_to(0 * like, (pairs, like.size))
    else:
        moves, changes, projected_changes = np.zeros((3, pairs, like.size))
    return Memory(moves, changes, projected_changes, count=np.int32(0))
