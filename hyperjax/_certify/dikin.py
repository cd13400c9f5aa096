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
from hyperjax._blocks.root import RootBlock, height, joined_face
from hyperjax._blocks.stacked import StackedCone, join

# In the search for a witness: v's least eigenvalue as a share of its mean, and the most steps.
_LEAST, _MOST_STEPS = 1e-2, 2000
# The relative change of a stored z that counts as rounding.
_NOISE = 1e-12


class Witness(NamedTuple):
    point: Array
    move: Array


def witness_of(block: Block, s: Array, z: Array, pair: Any) -> Witness:
    """z = H(s) v, which is H v/μ² at the point s/μ. A dual cone in closed form needs none."""
    if block.closed_form:
        return Witness(z, z)
    if isinstance(block, RootBlock):
        parts = zip(*block.inner.over(witness_of, s[1:], z[1:], pair.pairs), strict=True)
        return Witness(*(jnp.append(0, join(part)) for part in parts))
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


def face(block: Block, z: Array, kept: Array, witness: Witness, floor: Array, cut: Array) -> Face:
    """Of any block's part of a dual ray. `kept` are the entries that were not negligible."""
    if block.closed_form:
        return block.face(z, floor, cut)
    if isinstance(block, RootBlock):

        def own(block: Block, z: Array, kept: Array, *witness: Array) -> Face:
            return face(block, z, kept, Witness(*witness), floor, cut)

        faces = block.inner.over(own, *(v[1:] for v in (z, kept, *witness)))
        return joined_face(block.inner, jnp.where(-z[0] > floor, z[0], 0), faces)
    _, frame, _, z = _far_out(block, kept, witness)
    return _EllipsoidFace(jnp.where(kept, z, 0), kept * jnp.max(jnp.abs(z)), frame)


def holds(block: Block, z: Array, kept: Array, witness: Witness) -> Array:
    """Whether z is zero, or within δ times its largest entry of the dual cone."""
    if block.closed_form:
        return block.dual_holds(z, rounding(z) / 2 * jnp.abs(z))
    if isinstance(block, RootBlock):

        def own(block: Block, z: Array, kept: Array, *witness: Array) -> tuple[Array, Witness]:
            far = witness if block.standard else _far_out(block, kept, Witness(*witness))[::2]
            return holds(block, z, kept, Witness(*witness)), Witness(*far)

        inside, far = zip(
            *block.inner.over(own, *(v[1:] for v in (z, kept, *witness))), strict=True
        )
        whole = Witness(*map(join, zip(*far, strict=True)))
        return jnp.all(join(inside)) & _bounds_the_root(block.inner, z, whole)
    point, _, move, z = _far_out(block, kept, witness)
    vanished = jnp.all(kept | (jnp.abs(z) <= rounding(z) * jnp.max(jnp.abs(z))))
    pairs = jnp.stack([point, point - move]), jnp.stack([witness.point, point])
    depths = jax.lax.map(lambda own: block.smallest(*own), pairs)
    return ~kept.any() | (vanished & jnp.all(depths > 0))


def _bounds_the_root(cone: StackedCone, z: Array, witness: Witness) -> Array:
    """For (−a, H(s) v) with v in the cone: whether 0 ≤ a ≤ d·φ(v)/φ(s)²."""

    def own(block: Block, z: Array, e: Array, point: Array, move: Array) -> tuple[Array, Array]:
        return (e, z * (e @ e) / block.degree) if block.standard else (point, point - move)

    e = jnp.asarray(cone.direction(), z.dtype)
    both = jnp.stack(list(map(join, zip(*cone.over(own, z[1:], e, *witness), strict=True))))
    of_s, of_v = jax.lax.map(lambda point: height(cone, point), both)
    most = cone.degree * of_v / of_s**2 * (1 + rounding(z))
    return (z[0] == 0) | ((z[0] < 0) & (-z[0] <= most))


def find_witness(
    cone: StackedCone, z: Array, near: Array, centred: Array = False
) -> tuple[Witness, Array]:
    """Also, for each row, whether its block is standard, or zero, or shown to be dual feasible.

    Damped Newton steps on z·s − log p(s) end where ∇log p(s) = z, if z is inside the dual cone.
    The test is the primal–dual method's, and passes long before. A root cone's is sharp only once
    s is `centred` there.
    """

    def own(block: Block, z: Array, near: Array, e: Array) -> tuple[Array, Array, Array]:
        if block.closed_form:
            inside = block.standard or block.dual_holds(z, _NOISE * jnp.abs(z))
            return z, z, jnp.full(z.shape, inside)
        if isinstance(block, RootBlock):
            witness, found = find_witness(block.inner, z[1:], near[1:], z[0] != 0)
            inside = jnp.all(found) & _bounds_the_root(block.inner, z, witness)
            inside &= jnp.all(join(block.inner.over(_if_standard, z[1:])))
            return *(jnp.append(0, part) for part in witness), jnp.full(z.shape, inside)  # type: ignore[return-value]

        def newton(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
            s, before, _, count = carry
            pair, found = block.pair(s, z, _LEAST * (mu := s @ z / block.degree), before)
            step = s - pair.v / mu
            moved = s + step / (1 + jnp.sqrt(square := pair.local.square(step)))
            found &= ~jnp.asarray(centred) | (square < rounding(z)) | (count > _MOST_STEPS // 10)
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


def _if_standard(block: Block, z: Array) -> Array:
    return block.holds(z, _NOISE * jnp.abs(z)) if block.standard else jnp.array(True)
