"""The boundary near a point, from one gradient: each block's λ_min and normal.

∇f̂_μ is a convex combination of the blocks' normals. Where several blocks bind, a small μ makes its
weights a stiff function of the point, so they are solved for instead, as multipliers.
"""

from typing import NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._linalg.dense import factor_lu
from hyperjax._platform.loops import while_loop
from hyperjax._polynomials.laguerre import Neighbour

# The nearest pieces that get a multiplier. Each costs a projection in every step.
MOST_PIECES = 10


class Boundary(NamedTuple):
    """A piece is a block, or one row of an orthant."""

    depths: Array  # λ_min of each piece
    normals: Array  # their gradients, side by side in one vector of the cone
    mean: Array  # of all the eigenvalues


def pieces(cone: StackedCone) -> int:
    return sum(stack.size if stack.block.separable else stack.count for stack in cone.stacks)


def at_base(cone: StackedCone, base: Array) -> list[Neighbour]:
    """The point that eigenvalues are relative to, as its own neighbour."""
    return [Neighbour(part, *(xp.full_like(part[:, :1], 1),) * 2) for part in cone.pieces(base)]


def probe(
    cone: StackedCone, s: Array, base: Array, near: list[Neighbour], inset: Array
) -> tuple[Boundary, list[Neighbour]]:
    """Normals are taken `inset` inside the boundary, which is also μ within a standard block."""
    found = cone.over(lambda block, *own: block.probe(*own, inset), s, base, near)
    depths, normals, nearer = zip(*found, strict=True)
    total = sum(s.block.degree * xp.sum(n.mean) for s, n in zip(cone.stacks, nearer, strict=True))
    return Boundary(join(depths), join(normals), total / cone.degree), list(nearer)


def spread(cone: StackedCone, values: Array) -> Array:
    """Each piece's value on all of its rows."""
    parts, start = [], 0
    for stack in cone.stacks:
        count = stack.size if stack.block.separable else stack.count
        parts.append(
            xp.broadcast_to(values[start : start + count, None], (count, stack.size // count))
        )
        start += count
    return join(parts)


def nearest(depths: Array) -> Array:
    """A row of zeros and a one for each of the pieces that get a multiplier."""
    if depths.size <= MOST_PIECES:
        return xp.eye(depths.size, depths)
    keys = (depths - xp.lowest(depths)).astype(np.float32)
    if xp.traced(keys):
        chosen: Array = jax.lax.top_k(-keys, MOST_PIECES)[1]
    else:
        chosen = np.argpartition(keys, MOST_PIECES)[:MOST_PIECES]
    return (chosen[:, None] == xp.arange(depths.size, depths)).astype(depths.dtype)


def multipliers(matrix: Array, linear: Array) -> Array:
    """The m ≥ 0 that minimises ½ m·matrix·m + linear·m, by exchanging the set of positive ones."""
    diagonal = xp.diagonal(matrix)
    scale = xp.where(diagonal > 0, 1 / xp.sqrt(diagonal), 0)
    if linear.size == 1:
        return xp.maximum(-linear * scale**2, 0)
    unit = xp.eye(linear.size, linear)
    ridge = xp.eps(linear) ** 0.8  # for normals that are parallel
    matrix, linear = matrix * scale * scale[:, None] + ridge * unit, linear * scale

    def exchange(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        free, _, _, count = carry
        m = factor_lu(xp.where(free & free[:, None], matrix, unit)).solve(-linear * free)
        wrong = xp.where(free, m, matrix @ m + linear)
        # Murty's rule, one at a time, cannot cycle.
        flip = xp.arange(free.size, m) == xp.argmax(wrong < 0)
        return free ^ (flip & (wrong < 0)), m, (wrong < 0).any(), count + 1

    start = (linear < 0, linear, np.True_, np.int32(0))
    m = while_loop(lambda c: c[2] & (c[3] < 8 * linear.size), exchange, start)[1]
    return xp.maximum(m, 0) * scale
