"""How large x and the duals are likely to be, which sets their units.

A right-hand side that x = 0 misses is a *demand*: some x must be that large. One that x = 0 meets
is only a *limit*, and may be a user's way of saying "no bound". So limits count only while they are
near the size found so far. A *far* one gets a unit of its own, in which it is 1 and its row tiny.

The duals are alike. A cost is only a limit on them if it pushes its variable against a bound of 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array
from hyperjax._backend.loops import repeat
from hyperjax._backend.operators import diagonal_of, entrywise, support
from hyperjax._blocks.stacked import separable_rows
from hyperjax._prepare.parts import label_parts
from hyperjax._prepare.program import Program, Units, Vectors

_PASSES = 3


def far_ratio(like: Array) -> float:
    """The ratio of sizes that counts as far: 90 in double precision, and 7 in single."""
    return float(np.finfo(like.dtype).eps) ** -0.125


def power_of_two(values: Array) -> Array:
    """The nearest one; 1 for 0."""
    exponents = xp.rint(xp.log2(xp.where(values > 0, values, 1)))
    return xp.ldexp(xp.full_like(values, 1), exponents.astype(np.int32))


class _Sides(NamedTuple):
    """Right-hand sides, or costs, after the matrices' equilibration."""

    sizes: Array
    limits: Array  # the size of the limit that an entry belongs to; 0 for a demand
    modest: Array  # whether it is near 1 in the user's own units, and so is meant


def _is_spread(*groups: _Sides) -> Array:
    """The groups stay apart here and below, since joining them would gather sharded vectors."""
    sizes = [group.sizes for group in groups]
    least = xp.stack([xp.lowest(xp.where(own > 0, own, np.inf)) for own in sizes]).min()
    return xp.stack(list(map(xp.largest, sizes))).max() > far_ratio(least) ** 2 * least


def _typical(ceiling: Array, *groups: tuple[_Sides, Array]) -> tuple[Array, Array]:
    """For each part, the mean of what is not far, or 0; and whether it has a demand.

    A group comes with each entry's part. Without a demand, the search starts from the least limit,
    or from `ceiling`.
    """
    count, dtype = ceiling.size, ceiling.dtype

    def mean(counts: Callable[[_Sides, Array], Array], otherwise: Array) -> Array:
        number = total = 0
        for sides, parts in groups:
            counted = xp.where(counts(sides, parts), sides.sizes, 0)
            number += xp.sum_by((counted > 0).astype(dtype), parts, count)
            total += xp.sum_by(counted, parts, count)
        return xp.where(number > 0, total / xp.maximum(number, 1), otherwise)

    def widen(_: int, size: Array) -> Array:
        reach = far_ratio(size) * size
        return mean(lambda sides, parts: sides.modest | (sides.limits <= reach[parts]), size)

    least, demanded = ceiling, mean(lambda sides, _: sides.limits == 0, 0)
    for sides, parts in groups:
        limits = xp.where(sides.limits > 0, sides.limits, np.inf)
        least = xp.minimum(least, xp.least_by(limits, parts, count))
    first = xp.where(demanded > 0, demanded, xp.where(least < np.inf, least, 0))
    return repeat(_PASSES, widen, first), demanded > 0


def _right_sides(program: Program, live: Array, rows: Array) -> _Sides:
    """Those of the cone. A block is a limit if its h leans the way of the cone's direction."""
    cone, h = program.cone, program.h * live
    direction, size = cone.direction(), cone.by_block(abs(h), "max")
    shares = xp.where(direction == 0, -1, 1) * (h / xp.where(size > 0, size, 1)) ** 2
    leaning = cone.by_block(shares, "sum") > 0
    leaning &= cone.by_block((direction == 0) | (h * direction > 0), "min")
    reach = cone.by_block(entrywise(abs, program.G) @ xp.full_like(program.c, 1), "max")
    return _Sides(abs(rows * h), xp.where(leaning, rows * size, 0), size <= far_ratio(h) * reach)


def _costs(program: Program, columns: Array) -> tuple[_Sides, Array]:
    """Also the rows of the bounds that costs push against."""
    c, G = program.c, program.G
    holding = (support(G) @ xp.full_like(c, 1) == 1) & (program.h == 0) & (G @ xp.sign(c) < 0)
    holding = (holding & separable_rows(program.cone)).astype(c.dtype)
    reach = entrywise(abs, G).T @ xp.full_like(holding, 1)
    reach += entrywise(abs, program.A).T @ xp.full_like(program.b, 1)
    sizes, held = abs(columns * c), support(G).T @ holding > 0
    return _Sides(sizes, xp.where(held, sizes, 0), abs(c) <= far_ratio(c) * reach), holding


def choose_units(
    program: Program, live: Array, equalities: Array, rows: Array, columns: Array
) -> Units:
    """The last three are the scales that equilibrate the matrices."""
    ratio, sides = far_ratio(program.c), _right_sides(program, live, rows)
    demands = _Sides(abs(equalities * program.b), 0 * equalities, equalities > 0)
    costs, holding = _costs(program, columns)
    parts, count = label_parts(program, _is_spread(demands, sides) | _is_spread(costs))
    ceiling = xp.full(count, np.inf, program.c)

    dual, pulled = _typical(ceiling, (costs, parts.x))
    stiffness = 0.0
    if program.P is not None:  # the unconstrained minimiser is one more limit on x
        curved = columns**2 * diagonal_of(program.P)
        stiffness = _typical(ceiling, (_Sides(curved, 0 * curved, curved > 0), parts.x))[0]
        ceiling = xp.where(stiffness > 0, dual / stiffness, ceiling)
    primal, pushed = _typical(ceiling, (demands, parts.y), (sides, parts.z))
    primal, dual = _completed(primal, xp.maximum(dual, stiffness * primal), pushed | pulled)

    def excess(limits: Array, size: Array) -> Array:
        return xp.where(limits > ratio * size, power_of_two(limits / size), 1)

    of_x = excess(costs.limits, dual[parts.x])
    of_s = excess(sides.limits, primal[parts.z])
    of_s /= xp.where(holding > 0, support(program.G) @ of_x, 1)
    objectives = Vectors(*((primal * dual)[part] for part in parts))
    x, s = columns * primal[parts.x] / of_x, primal[parts.z] / rows * of_s
    objective = xp.largest(objectives.x)
    weights = Vectors(*(part / objective for part in objectives))
    return Units(x, primal[parts.y] / equalities, s, objective, objectives, weights, live)


def _completed(primal: Array, dual: Array, demanding: Array) -> tuple[Array, Array]:
    """Powers of two, with the sizes that the data leave open.

    A part with no right-hand side, no cost or no demand has an optimum of 0, if any. It is given
    the least objectives, so that it asks no more digits of the others.
    """
    known = (primal > 0) & (dual > 0) & demanding
    has_side, has_cost = primal > 0, dual > 0
    primal, dual = power_of_two(primal), power_of_two(dual)
    least = xp.minimum(xp.where(known, primal * dual, 1).min(), 1)
    share = xp.where(known, 1, xp.minimum(least / (primal * dual), 1))
    of_dual = has_side & ~has_cost
    return primal * xp.where(of_dual, 1, share), dual * xp.where(of_dual, share, 1)
