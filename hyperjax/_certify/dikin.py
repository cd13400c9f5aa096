"""A general block's part of a ray: z = ∇log p(point) − H·move, with point − move in the cone.

Such a z is H times a vector of the cone, and so is in the dual cone. Where the true ray has a zero
it lies on the boundary, and is the limit as that entry of the point grows. So negligible entries of
z send theirs of the point far out.
"""

import functools
from typing import Any, NamedTuple, cast

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, record
from hyperjax._blocks.base import Block
from hyperjax._blocks.face import Face, rounding
from hyperjax._blocks.frame import Frame
from hyperjax._blocks.general import GeneralBlock
from hyperjax._blocks.root import RootBlock, joined_face
from hyperjax._blocks.root_metric import Inner, headed

# In the search for a witness: v's least eigenvalue as a share of its mean, and the most steps.
_LEAST, _MOST_STEPS = 1e-2, 2000
# The relative change of a stored z that counts as rounding.
_NOISE = 1e-12


class Witness(NamedTuple):
    point: Array
    move: Array


def _any(flags: Array) -> Array:
    return flags.any(axis=-1, keepdims=True)


def _top(vectors: Array) -> Array:
    return abs(vectors).max(axis=-1, keepdims=True)


def _tails(*vectors: Array) -> list[Array]:
    """The x of a root cone's (u, x)."""
    return [v[..., 1:] for v in vectors]


def witness_of(block: Block, s: Array, z: Array, pair: Any) -> Witness:
    """z = H(s) v, which is H v/μ² at the point s/μ. A dual cone in closed form needs none."""
    if block.closed_form:
        return Witness(z, z)
    if isinstance(block, RootBlock):
        parts = zip(
            *(inner := block.inner(s)).over(witness_of, *_tails(s, z), pair.pairs), strict=True
        )
        return Witness(*(headed(0 * s[..., :1], inner.join(part)) for part in parts))
    mu = xp.dot(s, z) / block.degree
    return Witness(s / mu, (s - pair.v / mu) / mu)


@record
class _EllipsoidFace(Face):
    frame: Frame

    def weigh(self, force: Array) -> Array:
        kept = self.scale > 0
        return xp.where(kept, self.frame.hessian(xp.where(kept, force, 0)), 0)


def _far_out(
    block: Block, kept: Array, point: Array, move: Array
) -> tuple[Array, Frame, Array, Array]:
    """The new point, its frame, the move, and z."""
    point = xp.where(kept | ~_any(kept), point, point / rounding(point))
    frame, move = block.frame(point), xp.where(kept, move, 0)
    return point, frame, move, frame.gradient() - frame.hessian(move)


def face(block: Block, z: Array, kept: Array, *witness: Array, floor: Array, cut: Array) -> Face:
    """Of any block's part of a dual ray. `kept` are the entries that were not negligible."""
    if block.closed_form:
        return block.face(z, floor, cut)
    if isinstance(block, RootBlock):
        own, inner = functools.partial(face, floor=floor, cut=cut), block.inner(z)
        first = xp.where(-z[..., :1] > floor, z[..., :1], 0)
        return joined_face(inner, first, inner.over(own, *_tails(z, kept, *witness)))
    _, frame, _, z = _far_out(block, kept, *witness)
    return _EllipsoidFace(xp.where(kept, z, 0), kept * _top(z), frame)


def holds(block: Block, z: Array, kept: Array, *witness: Array) -> Array:
    """Whether z is zero, or within δ times its largest entry of the dual cone."""
    if block.closed_form:
        return block.dual_holds(z, rounding(z) / 2 * abs(z))
    if isinstance(block, RootBlock):

        def far(block: Block, kept: Array, *witness: Array) -> Any:
            return witness if block.standard else _far_out(block, kept, *witness)[::2]

        inner, tails = block.inner(z), _tails(z, kept, *witness)
        whole = map(inner.join, zip(*inner.over(far, *tails[1:]), strict=True))
        return inner.all(inner.over(holds, *tails)) & _bounds_the_root(inner, z, *whole)
    point, _, move, z = _far_out(block, kept, *witness)
    vanished = ~_any(~kept & ~(abs(z) <= rounding(z) * _top(z)))
    lines = xp.stack([point, point - move]), xp.stack([witness[0], point])
    return ~_any(kept) | (vanished & cast(GeneralBlock, block).contains(*lines).all(axis=0))


def _bounds_the_root(inner: Inner, z: Array, *witness: Array) -> Array:
    """For (−a, H(s) v) with v in the cone: whether 0 ≤ a ≤ d·φ(v)/φ(s)²."""

    def own(block: Block, z: Array, e: Array, point: Array, move: Array) -> Array:
        both = (e, z * xp.dot(e, e) / block.degree) if block.standard else (point, point - move)
        return xp.stack(both)

    of_s, of_v = inner.height(inner.join(inner.over(own, z[..., 1:], inner.direction(), *witness)))
    most, a = inner.degree * of_v / of_s**2 * (1 + rounding(z)), -z[..., :1]
    return (a == 0) | ((a > 0) & (a <= most))


def find_witness(
    block: Block, z: Array, near: Array, centred: Array = np.False_
) -> tuple[Array, Array, Array]:
    """A witness, and whether each block is zero or shown to be dual feasible.

    Damped Newton steps on z·s − log p(s) end where ∇log p(s) = z, if z is inside the dual cone.
    The test is the primal–dual method's, and passes long before. A root cone's is sharp only once
    s is `centred` there.
    """
    if block.closed_form:
        return z, z, block.dual_holds(z, _NOISE * abs(z))
    if isinstance(block, RootBlock):
        inner, zero = block.inner(z), 0 * z[..., :1]
        found = inner.over(find_witness, *_tails(z, near), inner.repeated(z[..., :1] != 0))
        point, move, inside = map(inner.join, zip(*found, strict=True))
        inside = ~_any(~inside) & _bounds_the_root(inner, z, point, move)
        return headed(zero, point), headed(zero, move), inside
    e = block.direction + 0 * z
    s = xp.where(block.smallest(near, e) > 0, near, e)
    pair = block.central(s, 1.0)[1]
    for count in range(_MOST_STEPS):
        pair, found = block.pair(s, z, _LEAST * (mu := xp.dot(s, z) / block.degree), pair)
        square = pair.local.square(step := s - pair.v / mu)
        found &= (mu > 0) & (~centred | (square < rounding(z)) | (count > _MOST_STEPS // 10))
        if (found | ~(mu > 0)).all():
            break
        # The first turns only find a basis in which the Hessian has its digits.
        s = xp.where(found | (count < 2), s, s + step / (1 + xp.sqrt(square)))
    return *witness_of(block, s, z, pair), found | ~_any(z)
