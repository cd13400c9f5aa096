"""A general block's part of a ray: z = ∇log p(point) − H·move, with point − move in the cone.

Such a z is H times a vector of the cone, and so is in the dual cone. Where the true ray has a zero
it lies on the boundary, and is the limit as that entry of the point grows. So negligible entries of
z send theirs of the point far out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._blocks.base import Block
from hyperjax._blocks.face import Face, rounding
from hyperjax._blocks.frame import Frame


class Witness(NamedTuple):
    point: Array
    move: Array


@record
class _EllipsoidFace(Face):
    frame: Frame

    def weigh(self, force: Array) -> Array:
        kept = self.scale > 0
        return jnp.where(kept, self.frame.hessian(jnp.where(kept, force, 0)), 0)


def _far_out(block: Block, kept: Array, witness: Witness) -> tuple[Array, Frame, Array, Array]:
    """The new point, its frame, the move, and z."""
    point = jnp.where(kept | ~kept.any(), witness.point, witness.point / rounding(witness.point))
    frame, move = block.frame(point), jnp.where(kept, witness.move, 0)
    return point, frame, move, frame.gradient() - frame.hessian(move)


def face(block: Block, kept: Array, witness: Witness) -> Face:
    _, frame, _, z = _far_out(block, kept, witness)
    return _EllipsoidFace(jnp.where(kept, z, 0), kept * jnp.max(jnp.abs(z)), frame)


def holds(block: Block, kept: Array, witness: Witness) -> Array:
    """Whether z is zero, or within δ times its largest entry of the dual cone."""
    point, _, move, z = _far_out(block, kept, witness)
    vanished = jnp.all(kept | (jnp.abs(z) <= rounding(z) * jnp.max(jnp.abs(z))))
    pairs = jnp.stack([point, point - move]), jnp.stack([witness.point, point])
    inside = jnp.all(jax.lax.map(lambda own: block.smallest(*own), pairs) > 0)
    return ~kept.any() | (vanished & inside)
