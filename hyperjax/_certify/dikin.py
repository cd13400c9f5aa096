"""A general block's part of a ray: z = ∇log p(point) − H·move, with point − move in the cone.

Such a z is H times a vector of the cone, and so is in the dual cone. Where the true ray has a zero
it lies on the boundary, and is the limit as that entry of the point grows. So negligible entries of
z send theirs of the point far out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hyperjax._backend.arrays import Array, record
from hyperjax._blocks.base import Block
from hyperjax._blocks.face import Face, rounding
from hyperjax._blocks.frame import Frame
from hyperjax._blocks.stacked import StackedCone, join

# In the search for a witness: v's least eigenvalue as a share of its mean, and the most steps.
_LEAST, _MOST_STEPS = 1e-2, 2000


class Witness(NamedTuple):
    point: Array
    move: Array


def witness_of(block: Block, s: Array, z: Array, pair: Any) -> Witness:
    """z = H(s) v, which is H v/μ² at the point s/μ. A standard block needs none."""
    if block.standard:
        return Witness(z, z)
    mu = s @ z / block.degree
    return Witness(s / mu, (s - pair.v / mu) / mu)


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


def find_witness(cone: StackedCone, z: Array, near: Array) -> tuple[Witness, Array]:
    """Also, for each row, whether its block is standard, or zero, or shown to be dual feasible.

    Damped Newton steps on z·s − log p(s) end where ∇log p(s) = z, if z is inside the dual cone.
    The test is the primal–dual method's, and passes long before.
    """

    def own(block: Block, z: Array, near: Array, e: Array) -> tuple[Array, Array, Array]:
        if block.standard:
            return z, z, jnp.ones(z.shape, bool)

        def newton(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
            s, before, _, count = carry
            pair, found = block.pair(s, z, _LEAST * (mu := s @ z / block.degree), before)
            step = s - pair.v / mu
            moved = s + step / (1 + jnp.sqrt(pair.local.square(step)))
            # The first turns only find a basis in which the Hessian has its digits.
            return jnp.where(found | (count < 2), s, moved), pair, found & (mu > 0), count + 1

        def unfinished(carry: tuple[Array, Any, Array, Array]) -> Array:
            return ~carry[2] & (carry[3] < _MOST_STEPS) & (carry[0] @ z > 0)

        s = jnp.where(block.smallest(near, e) > 0, near, e)
        start = (s, block.central(s, jnp.ones((), s.dtype))[1], jnp.array(False), jnp.int32(0))
        s, pair, found, _ = jax.lax.while_loop(unfinished, newton, start)
        point, move = witness_of(block, s, z, pair)
        return point, move, jnp.full(z.shape, found | ~z.any())

    point, move, found = map(join, zip(*cone.over(own, z, near, cone.direction()), strict=True))
    return Witness(point, move), found
