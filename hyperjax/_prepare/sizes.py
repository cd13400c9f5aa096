"""How large x and the duals are likely to be, which sets their units.

A right-hand side that x = 0 misses is a *demand*: some x must be that large. One that x = 0 meets
is only a *limit*, and may be a user's way of saying "no bound". So limits count only while they are
near the size found so far. A *far* one gets a unit of its own, in which it is 1 and its row tiny.

The duals are alike. A cost is only a limit on them if it pushes its variable against a bound of 0.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, ones_like
from hyperjax._cones.interface.stacked import separable_rows
from hyperjax._linalg.operators import diagonal_of, entrywise, support
from hyperjax._platform.loops import repeat, select
from hyperjax._prepare.parts import label_parts
from hyperjax._prepare.program import Program, Units, Vectors

_PASSES = 3


def far_ratio(like: Array) -> float:
    """The ratio of sizes that counts as far: 90 in double precision, and 7 in single."""
    return float(np.finfo(like.dtype).eps) ** -0.125


def power_of_two(values: Array) -> Array:
    """The nearest one; 1 for 0."""
    return xp.without_mantissa(xp.where(values > 0, values, 1) * 2**0.5)


class _Sides(NamedTuple):
    """Right-hand sides, or costs, after the matrices' equilibration."""

    sizes: Array
    limits: Array  # the size of the limit that an entry belongs to; 0 for a demand
    modest: Array  # whether it is near 1 in the user's own units, and so is meant


_Group = tuple[_Sides, Array]  # with each entry's part


def _is_spread(*groups: _Sides) -> Array:
    """The groups stay apart here and below, since joining them would gather sharded vectors."""
    sizes = [group.sizes for group in groups]
    least = xp.stack([xp.lowest(xp.where(own > 0, own, np.inf)) for own in sizes]).min()
    return xp.stack(list(map(xp.largest, sizes))).max() > far_ratio(least) ** 2 * least


def _of_part(values: Array, parts: Array) -> Array:
    """For each entry, the value of its part."""
    if not xp.traced(values, parts):
        return values[parts]
    return xp.broadcast_to(values, parts.shape) if values.size == 1 else xp.take(values, parts)


def _mean(otherwise: Array, *groups: tuple[Array, Array]) -> Array:
    """For each part, the mean of its positive sizes. A group is sizes, with each one's part."""
    count, number, total = otherwise.size, 0, 0
    for sizes, parts in groups:
        counted = (sizes > 0).astype(sizes.dtype)
        if xp.traced(sizes, parts):  # one sum serves both
            own = xp.sum_by(xp.stack([counted, sizes]).T, parts, count).T
        else:
            own = xp.sum_by(counted, parts, count), xp.sum_by(sizes, parts, count)
        number, total = number + own[0], total + own[1]
    return xp.where(number > 0, total / xp.maximum(number, 1), otherwise)


def _typical(ceiling: Array, *groups: _Group) -> tuple[Array, Array]:
    """For each part, the mean of what is not far, or 0; and whether it has a demand.

    The search starts from the mean of the demands. Without one, it starts from the least limit, or
    from `ceiling`.
    """
    groups = tuple(group for group in groups if group[1].size)
    if xp.traced(groups[0][1]):  # each sum over traced parts is a scatter, so there is only one
        groups = (jax.tree.map(lambda *same: xp.concatenate(same), *groups),)
    least = functools.reduce(xp.minimum, (
        xp.least_by(xp.where(sides.sizes > 0, sides.limits, np.inf), parts, ceiling.size)
        for sides, parts in groups
    ))  # fmt: skip

    def widen(turn: Array, size: Array) -> Array:
        def counted(sides: _Sides, parts: Array) -> Array:
            is_near = sides.modest | (sides.limits <= far_ratio(size) * _of_part(size, parts))
            return xp.where(select(turn == 0, sides.limits == 0, is_near), sides.sizes, 0)

        return _mean(size, *((counted(sides, parts), parts) for sides, parts in groups))

    first = least if xp.never(least > 0) else xp.minimum(least, ceiling)
    return repeat(1 + _PASSES, widen, xp.where(first < np.inf, first, 0)), least == 0


def _right_sides(program: Program, live: Array, rows: Array) -> _Sides:
    """Those of the cone. A block is a limit if its h leans the way of the cone's direction."""
    cone, h = program.cone, program.h * live
    direction, size = cone.direction(), cone.by_block(abs(h), "max")
    shares = xp.where(direction == 0, -1, 1) * (h / xp.where(size > 0, size, 1)) ** 2
    leaning = cone.by_block(shares, "sum") > 0
    leaning = leaning & cone.by_block((direction == 0) | (h * direction > 0), "min")
    reach = cone.by_block(entrywise(abs, program.G) @ ones_like(program.c), "max")
    return _Sides(abs(rows * h), xp.where(leaning, rows * size, 0), size <= far_ratio(h) * reach)


def _costs(program: Program, columns: Array) -> tuple[_Sides, Array]:
    """Also the rows of the bounds that costs push against, or None if no row is a bound of 0."""
    c, G = program.c, program.G
    reach = entrywise(abs, G).T @ ones_like(program.h)
    reach = reach + entrywise(abs, program.A).T @ ones_like(program.b)
    sizes, modest = abs(columns * c), abs(c) <= far_ratio(c) * reach
    bounds = xp.all_of(separable_rows(program.cone), support(G) @ ones_like(c) == 1, program.h == 0)
    if xp.never(bounds):
        return _Sides(sizes, 0 * ones_like(c), modest), None
    holding = (bounds & (G @ xp.sign(c) < 0)).astype(c.dtype)
    return _Sides(sizes, xp.where(support(G).T @ holding > 0, sizes, 0), modest), holding


def _typical_sizes(
    program: Program, columns: Array, count: int, costs: _Group, *sides: _Group
) -> tuple[tuple[Array, Array], tuple[Array, Array], Array]:
    """`_typical` of the costs, and of the right sides; and the mean of P's diagonal."""
    ceiling, none = np.full(count, np.inf, program.c.dtype), np.zeros(count, program.c.dtype)
    if program.P is None and xp.traced(costs[1]):  # one search serves both, as further parts
        shifted = ((own, parts + count) for own, parts in sides)
        size, demanded = _typical(np.tile(ceiling, 2), costs, *shifted)
        return (size[:count], demanded[:count]), (size[count:], demanded[count:]), 0.0
    if xp.never(costs[0].limits):  # every cost is a demand
        dual = _mean(none, (costs[0].sizes, costs[1]))
        pulled = dual > 0
    else:
        dual, pulled = _typical(ceiling, costs)
    stiffness = 0.0
    if program.P is not None:  # the unconstrained minimiser is one more limit on x
        stiffness = _mean(none, (columns**2 * diagonal_of(program.P), costs[1]))
        ceiling = xp.where(stiffness > 0, dual / stiffness, ceiling)
    return (dual, pulled), _typical(ceiling, *sides), stiffness


def choose_units(
    program: Program, live: Array, equalities: Array, rows: Array, columns: Array
) -> Units:
    """The last three are the scales that equilibrate the matrices."""
    ratio, sides = far_ratio(program.c), _right_sides(program, live, rows)
    demands = _Sides(abs(equalities * program.b), 0 * equalities, equalities > 0)
    costs, holding = _costs(program, columns)
    parts, count = label_parts(program, _is_spread(demands, sides) | _is_spread(costs))
    (dual, pulled), (primal, pushed), stiffness = _typical_sizes(
        program, columns, count, (costs, parts.x), (demands, parts.y), (sides, parts.z)
    )
    completed, dual = _completed(primal, xp.maximum(dual, stiffness * primal), pushed | pulled)
    # A demand settles the size of x. If that is known, so are a trace's scaled matrices.
    primal = power_of_two(primal) if xp.never(~pushed) else completed

    def excess(limits: Array, size: Array) -> Array:
        if xp.never(limits):
            return 1.0
        return xp.where(limits > ratio * size, power_of_two(limits / size), 1)

    x, s = columns * _of_part(primal, parts.x), _of_part(primal, parts.z) / rows
    s = s * excess(sides.limits, _of_part(primal, parts.z))
    if holding is not None:
        of_x = excess(costs.limits, _of_part(dual, parts.x)) * ones_like(program.c)
        x, s = x / of_x, s / xp.where(holding > 0, support(program.G) @ of_x, 1)
    objectives = Vectors(*(_of_part(primal * dual, part) for part in parts))
    if count == 1:
        objective, weights = (primal * dual)[0], Vectors(*map(ones_like, objectives))
    else:
        objective = xp.largest(objectives.x)
        weights = Vectors(*(part / objective for part in objectives))
    return Units(x, _of_part(primal, parts.y) / equalities, s, objective, objectives, weights, live)


def _completed(primal: Array, dual: Array, demanding: Array) -> tuple[Array, Array]:
    """Powers of two, with the sizes that the data leave open.

    A part with no right-hand side, no cost or no demand has an optimum of 0, if any. It is given
    the least objectives, so that it asks no more digits of the others.
    """
    known = (primal > 0) & (dual > 0) & demanding
    has_side, has_cost = primal > 0, dual > 0
    primal, dual = power_of_two(primal), power_of_two(dual)
    least = xp.minimum(xp.lowest(xp.where(known, primal * dual, 1)), 1)
    share = xp.where(known, 1, xp.minimum(least / (primal * dual), 1))
    of_dual = has_side & ~has_cost
    return primal * xp.where(of_dual, 1, share), dual * xp.where(of_dual, share, 1)
