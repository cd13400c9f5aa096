"""The memory of L-BFGS, in a metric that is known only by its projection."""

from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._platform.loops import repeat

# More pairs never hurt the count of steps. They are few only where a vector is long.
_FEWEST_PAIRS, _MOST_PAIRS, _NUMBERS = 6, 30, 2**17


class Memory(NamedTuple):
    """Moves, the changes of the gradient along them, and those changes projected."""

    moves: Array
    changes: Array
    images: Array
    count: Array  # of all the pairs so far; the oldest is overwritten

    def remember(self, wanted: Array, move: Array, change: Array, image: Array) -> "Memory":
        slot = self.count % len(self.moves)
        if not xp.traced(wanted):  # NumPy writes in place, since the vectors may be long
            for rows, new in zip(self[:3], (move, change, image), strict=True) if wanted else ():
                rows[slot] = new
            return self._replace(count=self.count + wanted)
        moves, changes, images = (
            old.at[slot].set(xp.where(wanted, new, old[slot]))
            for old, new in zip(self[:3], (move, change, image), strict=True)
        )
        return Memory(moves, changes, images, self.count + wanted)

    def forget(self) -> "Memory":
        return self._replace(count=0 * self.count)

    def direction(self, gradient: Array, projected: Array, scale: Array) -> Array:
        """The two loops, from scale·P. P is linear, so `images` spare them any new projection."""
        held = xp.minimum(self.count, len(self.moves))

        def pair(age: Array) -> tuple[Array, Array, Array, Array]:
            slot = (self.count - 1 - age) % len(self.moves)
            move, change = self.moves[slot], self.changes[slot]
            return slot, move, change, xp.dot(move, change)[0]

        def down(age: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (remainder, image, alphas), (slot, move, change, curvature) = carry, pair(age)
            alpha = xp.dot(move, remainder)[0] / curvature
            return (
                remainder - alpha * change,
                image - alpha * self.images[slot],
                xp.put(alphas, age, alpha),
            )

        def up(turn: Array, direction: Array) -> Array:
            _, move, change, curvature = pair(age := held - 1 - turn)
            return direction + (alphas[age] - xp.dot(change, direction)[0] / curvature) * move

        start = (gradient, projected, xp.full(len(self.moves), 0, gradient))
        _, image, alphas = repeat(held, down, start)
        return repeat(held, up, scale * image)


def empty_memory(like: Array, most: int = _MOST_PAIRS) -> Memory:
    pairs = min(max(_NUMBERS // like.size, _FEWEST_PAIRS), most)
    if xp.traced(like):  # so that it is sharded as the vectors are
        return Memory(*(xp.broadcast_to(0 * like, (pairs, like.size)),) * 3, np.int32(0))
    return Memory(*np.zeros((3, pairs, like.size)), np.int32(0))  # type: ignore[call-arg]
