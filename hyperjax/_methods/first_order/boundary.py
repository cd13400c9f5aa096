"""A linear model of the cone's boundary near a point, from one gradient.

The boundary is made of *pieces*: a piece is a block, or one row of an orthant. Each has a *depth*,
which is its least eigenvalue λ_min relative to an interior base point, and a *normal*, which is the
gradient of that depth in the slack. A piece is feasible where its depth is not negative. A normal's
product with the base point is 1.

The paper smooths λ_min to f̂_μ, whose gradient is a convex combination of these normals. Where
several pieces bind, a small μ makes its weights a stiff function of the point. So here they are
solved for instead, as multipliers.
"""

from typing import NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, Indices, Mask, Matrix, Scalar, Vector
from hyperjax._arrays.xp import join
from hyperjax._cones.interface.stacked import StackedCone
from hyperjax._linalg.dense import factor_lu
from hyperjax._platform.loops import while_loop
from hyperjax._polynomials.laguerre import Neighbour

# The nearest pieces that get a multiplier. Each costs a solve with the metric in every step.
MOST_PIECES = 10
# This power of the precision is added to the multipliers' matrix, for normals that are parallel.
_RIDGE_POWER = 0.8
# The exchanges allowed for each multiplier. Only in exact arithmetic are they sure to end.
_EXCHANGES_FOR_EACH = 8


class Boundary(NamedTuple):
    depths: Vector  # one for each piece
    normals: Vector  # of all pieces, side by side in one vector of the cone
    mean_eigenvalue: Scalar  # over the whole cone


def count_pieces(cone: StackedCone) -> int:
    return sum(stack.size if stack.block.separable else stack.count for stack in cone.stacks)


def neighbours_at_base(cone: StackedCone, base: Vector) -> list[Neighbour]:
    """Return the base point as each stack's first neighbour. All its eigenvalues are 1."""
    neighbours = []
    for point in cone.pieces(base):
        ones = xp.full_like(point[:, :1], 1)
        neighbours.append(Neighbour(point, smallest=ones, mean=ones))
    return neighbours


def probe(
    cone: StackedCone, s: Vector, base: Vector, neighbours: list[Neighbour], inset: Scalar
) -> tuple[Boundary, list[Neighbour]]:
    """Return the boundary as seen from the slack s, and s as each stack's next neighbour.

    A *neighbour* is an earlier point with what is known of its eigenvalues, which gives the search
    for λ_min its start. Normals are taken `inset` inside the boundary. Within a standard block,
    `inset` is the smoothing μ.
    """
    probes = cone.over(
        lambda block, s, base, neighbour: block.probe(s, base, neighbour, inset),
        s,
        base,
        neighbours,
    )
    depths, normals, next_neighbours = zip(*probes, strict=True)
    eigenvalue_sum = sum(
        stack.block.degree * xp.sum(neighbour.mean)
        for stack, neighbour in zip(cone.stacks, next_neighbours, strict=True)
    )
    boundary = Boundary(join(depths), join(normals), eigenvalue_sum / cone.degree)
    return boundary, list(next_neighbours)


def on_rows(cone: StackedCone, values: Vector) -> Vector:
    """Repeat each piece's value on all of its rows."""
    by_stack = []
    start = 0
    for stack in cone.stacks:
        count = stack.size if stack.block.separable else stack.count
        column = values[start : start + count, None]
        by_stack.append(xp.broadcast_to(column, (count, stack.size // count)))
        start += count
    return join(by_stack)


def select_nearest(depths: Vector) -> Matrix:
    """Return the rows of the identity that pick the `MOST_PIECES` pieces of least depth."""
    if depths.size <= MOST_PIECES:
        return xp.eye(depths.size, depths)
    # Taking off the least depth keeps the nearest ones apart in single precision.
    keys = (depths - xp.lowest(depths)).astype(np.float32)
    if xp.traced(keys):
        chosen: Indices = jax.lax.top_k(-keys, MOST_PIECES)[1]
    else:
        chosen = np.argpartition(keys, MOST_PIECES)[:MOST_PIECES]
    return (chosen[:, None] == xp.arange(depths.size, depths)).astype(depths.dtype)


class _MurtyState(NamedTuple):
    is_positive: Mask  # the guess of which multipliers are
    m: Vector
    has_changed: Flag  # whether the last turn corrected the guess
    count: Scalar


def multipliers(matrix: Matrix, linear: Vector) -> Vector:
    """Return the m ≥ 0 that minimises ½ m·matrix·m + linear·m, for a small semidefinite matrix.

    Each turn guesses which entries are positive, and solves for those with the others at 0. The
    guess is wrong for an entry that comes out negative, or is 0 and has a negative gradient.
    """
    # Scale the matrix to a unit diagonal.
    diagonal = xp.diagonal(matrix)
    scale = xp.where(diagonal > 0, 1 / xp.sqrt(diagonal), 0)
    if linear.size == 1:
        return xp.maximum(-linear * scale**2, 0)
    identity = xp.eye(linear.size, linear)
    matrix = matrix * scale * scale[:, None] + xp.eps(linear) ** _RIDGE_POWER * identity
    linear = linear * scale

    def exchange(state: _MurtyState) -> _MurtyState:
        is_positive = state.is_positive
        restricted = xp.where(is_positive & is_positive[:, None], matrix, identity)
        m = factor_lu(restricted).solve(-linear * is_positive)
        margins = xp.where(is_positive, m, matrix @ m + linear)  # negative where the guess is wrong
        # Murty's rule corrects only the first wrong entry, and so cannot cycle.
        is_first = xp.arange(is_positive.size, m) == xp.argmax(margins < 0)
        return _MurtyState(
            is_positive=is_positive ^ (is_first & (margins < 0)),
            m=m,
            has_changed=(margins < 0).any(),
            count=state.count + 1,
        )

    def unfinished(state: _MurtyState) -> Flag:
        return state.has_changed & (state.count < _EXCHANGES_FOR_EACH * linear.size)

    # The first m only gives the loop its shape.
    start = _MurtyState(is_positive=linear < 0, m=linear, has_changed=np.True_, count=np.int32(0))
    return xp.maximum(while_loop(unfinished, exchange, start).m, 0) * scale
