"""The memory of L-BFGS, in a metric that is known only by its projection."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array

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
        moves, changes, images = (
            old.at[slot].set(jnp.where(wanted, new, old[slot]))
            for old, new in zip(self[:3], (move, change, image), strict=True)
        )
        return Memory(moves, changes, images, self.count + wanted)

    def forget(self) -> "Memory":
        return self._replace(count=0 * self.count)

    def direction(self, gradient: Array, projected: Array, scale: Array) -> Array:
        """The two loops, from scale·P. P is linear, so `images` spare them any new projection."""
        held = jnp.minimum(self.count, len(self.moves))

        def pair(age: Array) -> tuple[Array, Array, Array, Array]:
            slot = (self.count - 1 - age) % len(self.moves)
            move, change = self.moves[slot], self.changes[slot]
            return slot, move, change, jnp.sum(move * change)

        def down(age: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (remainder, image, alphas), (slot, move, change, curvature) = carry, pair(age)
            alpha = jnp.sum(move * remainder) / curvature
            return (
                remainder - alpha * change,
                image - alpha * self.images[slot],
                alphas.at[age].set(alpha),
            )

        def up(turn: Array, direction: Array) -> Array:
            _, move, change, curvature = pair(age := held - 1 - turn)
            return direction + (alphas[age] - jnp.sum(change * direction) / curvature) * move

        start = (gradient, projected, jnp.zeros(len(self.moves), gradient.dtype))
        _, image, alphas = jax.lax.fori_loop(0, held, down, start)
        return jax.lax.fori_loop(0, held, up, scale * image)


def empty_memory(like: Array, most: int = _MOST_PAIRS) -> Memory:
    pairs = min(max(_NUMBERS // like.size, _FEWEST_PAIRS), most)
    blank = jnp.broadcast_to(0 * like, (pairs, like.size))
    return Memory(blank, blank, blank, jnp.int32(0))
