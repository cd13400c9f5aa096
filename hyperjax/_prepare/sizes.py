"""Guess how large x and the duals will be, and choose the program's units from that.

Once the matrices are equilibrated, the right-hand sides show the size of x, and the costs that of
the duals. But not every one of them should count:

- A right-hand side that x = 0 violates is a *demand*: some x must be that large.
- One that x = 0 meets is only a *limit*, and may be a user's way of saying "no bound". So a limit
  counts only while it is near the size found so far. A *far* one gets a unit of its own, in which
  it is 1 and its row tiny.

The duals are alike. A cost is only a limit on them if it pushes its variable against a bound of 0.

Where the data's sizes are widely spread, each independent *part* of the program (see `parts.py`)
gets its own two sizes. So a size here is a vector with one entry for each part. Many branches only
keep a result concrete where a trace's constants settle it, which spares the compiler.
`xp.never(v)` is their test: it holds if v is concrete and all zero.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, Flag, Indices, Mask, Scalar, Vector, ones_like
from hyperjax._cones.interface.stacked import separable_rows
from hyperjax._linalg.operators import diagonal_of, entrywise, support
from hyperjax._platform.loops import repeat, select
from hyperjax._prepare.parts import label_parts
from hyperjax._prepare.program import Program, Units, Vectors

# How often a size takes in the limits that are near it. Each pass may bring further ones near.
_WIDENING_PASSES = 3


def far_ratio(like: Array) -> float:
    """Return the ratio of sizes that counts as far: 90 in double precision, and 7 in single."""
    return float(np.finfo(like.dtype).eps) ** -0.125


def power_of_two(values: Array) -> Array:
    """Round each positive value to the nearest power of two by ratio, and any other to 1."""
    return xp.without_mantissa(xp.where(values > 0, values, 1) * 2**0.5)


class _Sides(NamedTuple):
    """Right-hand sides, or costs, as evidence of a size. They are after equilibration."""

    sizes: Vector  # absolute values. One of 0 is no evidence
    limits: Vector  # for a limit, the largest size in its block; 0 for a demand
    # Whether it is not far above its coefficients in the user's units. Such a limit is not taken
    # for "no bound", so it counts even if it is far from the size found so far.
    is_modest: Mask


class _LabelledSides(NamedTuple):
    sides: _Sides
    parts: Indices  # the part of each entry


class _TypicalSize(NamedTuple):
    """What the evidence shows, for each part."""

    size: Vector  # 0 if there is no evidence
    has_demand: Mask


def choose_units(
    program: Program, live: Mask, A_scales: Vector, G_scales: Vector, column_scales: Vector
) -> Units:
    """Return the units: the scales that equilibrate the matrices, times the sizes guessed here.

    The scales multiply A's rows, G's rows and the columns, and must be powers of two. Each part
    gets a primal size, for x and s, and a dual one. Their product is its unit of cost.
    """
    cone_sides = _cone_sides(program, live, G_scales)
    # Every equality is a demand. Its scale is positive, and gives the masks their shape.
    equality_sides = _Sides(abs(A_scales * program.b), limits=0 * A_scales, is_modest=A_scales > 0)
    costs, pushed_bounds = _costs(program, column_scales)
    is_spread = _is_spread(equality_sides, cone_sides) | _is_spread(costs)
    parts, part_count = label_parts(program, is_spread)

    of_costs, of_sides, curvature = _typical_sizes(
        program,
        column_scales,
        part_count,
        _LabelledSides(costs, parts.x),
        _LabelledSides(equality_sides, parts.y),
        _LabelledSides(cone_sides, parts.z),
    )
    # The duals balance the gradient c + P x, so they are as large as either of its terms.
    dual = xp.maximum(of_costs.size, curvature * of_sides.size)
    primal, dual = _with_defaults(of_sides.size, dual, of_sides.has_demand | of_costs.has_demand)
    if xp.never(~of_sides.has_demand):
        # A demand settles the size of x. If that is concrete, so are a trace's scaled matrices, so
        # it is taken without the defaults, which depend on the costs.
        primal = power_of_two(of_sides.size)

    # A far limit gives its slack a larger unit. A far cost holds its variable near 0, so it gives
    # that variable, and the slack of its bound, a smaller one.
    x = column_scales * _of_part(primal, parts.x)
    s = _of_part(primal, parts.z) / G_scales
    s = s * _far_factors(program, cone_sides.limits, _of_part(primal, parts.z))
    if pushed_bounds is not None:
        shrinkage = _far_factors(program, costs.limits, _of_part(dual, parts.x))
        shrinkage = shrinkage * ones_like(program.c)
        x = x / shrinkage
        s = s / xp.where(pushed_bounds > 0, support(program.G) @ shrinkage, 1)

    objectives = Vectors(*(_of_part(primal * dual, labels) for labels in parts))
    if part_count == 1:
        objective = (primal * dual)[0]
        weights = Vectors(*map(ones_like, objectives))
    else:
        objective = xp.largest(objectives.x)
        weights = Vectors(*(cost_units / objective for cost_units in objectives))
    return Units(
        x=x,
        equality=_of_part(primal, parts.y) / A_scales,
        s=s,
        objective=objective,
        objectives=objectives,
        weights=weights,
        live_rows=live,
    )


def _cone_sides(program: Program, live: Mask, G_scales: Vector) -> _Sides:
    """Return the evidence in h.

    A block is a limit if its h looks interior, by a test that needs no eigenvalues. Where the
    cone's direction is not 0, h must have the direction's sign, and more of its square than on the
    other entries.
    """
    cone = program.cone
    h = program.h * live
    direction = cone.direction()
    block_size = cone.by_block(abs(h), "max")  # `by_block` gives each row its block's result
    signs = xp.where(direction == 0, -1, 1)
    signed_squares = signs * (h / xp.where(block_size > 0, block_size, 1)) ** 2
    is_limit = cone.by_block(signed_squares, "sum") > 0
    is_limit = is_limit & cone.by_block((direction == 0) | (h * direction > 0), "min")
    coefficient_size = cone.by_block(entrywise(abs, program.G) @ ones_like(program.c), "max")
    return _Sides(
        sizes=abs(G_scales * h),
        limits=xp.where(is_limit, G_scales * block_size, 0),
        is_modest=block_size <= far_ratio(h) * coefficient_size,
    )


def _costs(program: Program, column_scales: Vector) -> tuple[_Sides, Vector | None]:
    """Return the evidence in c, and a 1 for each bound of 0 that a cost pushes against.

    The latter has an entry for each row of the cone. It is None if no row is a bound of 0.
    """
    c, G = program.c, program.G
    coefficient_size = entrywise(abs, G).T @ ones_like(program.h)
    coefficient_size = coefficient_size + entrywise(abs, program.A).T @ ones_like(program.b)
    sizes = abs(column_scales * c)
    is_modest = abs(c) <= far_ratio(c) * coefficient_size
    is_zero_bound = xp.all_of(
        separable_rows(program.cone), support(G) @ ones_like(c) == 1, program.h == 0
    )
    if xp.never(is_zero_bound):
        return _Sides(sizes, limits=0 * ones_like(c), is_modest=is_modest), None
    pushed_bounds = (is_zero_bound & (G @ xp.sign(c) < 0)).astype(c.dtype)
    limits = xp.where(support(G).T @ pushed_bounds > 0, sizes, 0)
    return _Sides(sizes, limits, is_modest), pushed_bounds


def _is_spread(*groups: _Sides) -> Flag:
    """Whether the positive sizes differ by more than the far ratio squared.

    Here and below the groups stay apart, since joining them would gather sharded vectors.
    """
    sizes = [group.sizes for group in groups]
    least = xp.stack([xp.lowest(xp.where(vector > 0, vector, np.inf)) for vector in sizes]).min()
    largest = xp.stack(list(map(xp.largest, sizes))).max()
    return largest > far_ratio(least) ** 2 * least


def _typical_sizes(
    program: Program,
    column_scales: Vector,
    part_count: int,
    costs: _LabelledSides,
    *right_sides: _LabelledSides,
) -> tuple[_TypicalSize, _TypicalSize, Vector]:
    """Return each part's typical cost and right-hand side, and the mean of P's diagonal."""
    no_ceiling = np.full(part_count, np.inf, program.c.dtype)
    zeros = np.zeros(part_count, program.c.dtype)
    if program.P is None and xp.traced(costs.parts):
        # A trace compiles one search for both, in which the right-hand sides form further parts.
        shifted = (_LabelledSides(sides, parts + part_count) for sides, parts in right_sides)
        size, has_demand = _typical_size(np.tile(no_ceiling, 2), costs, *shifted)
        of_costs = _TypicalSize(size[:part_count], has_demand[:part_count])
        return of_costs, _TypicalSize(size[part_count:], has_demand[part_count:]), 0.0

    if xp.never(costs.sides.limits):  # every cost is a demand, so no search is needed
        mean_cost = _positive_mean(zeros, (costs.sides.sizes, costs.parts))
        of_costs = _TypicalSize(mean_cost, has_demand=mean_cost > 0)
    else:
        of_costs = _typical_size(no_ceiling, costs)
    curvature: Vector = 0.0
    ceiling = no_ceiling
    if program.P is not None:  # the unconstrained minimiser, about c/P, is one more limit on x
        curvature = _positive_mean(zeros, (column_scales**2 * diagonal_of(program.P), costs.parts))
        ceiling = xp.where(curvature > 0, of_costs.size / curvature, no_ceiling)
    return of_costs, _typical_size(ceiling, *right_sides), curvature


def _typical_size(ceiling: Vector, *groups: _LabelledSides) -> _TypicalSize:
    """Return, for each part, the mean of its sizes that are not far.

    What is far depends on that mean, so it is found by passes. The first takes the mean of the
    demands. A part with none starts from its least limit, or from `ceiling` if that is less. Each
    later pass takes the mean of the demands, the modest limits, and those near the last mean.
    """
    groups = tuple(group for group in groups if group.parts.size)
    if xp.traced(groups[0].parts):  # each sum over traced parts is a scatter, so there is only one
        groups = (jax.tree.map(lambda *pieces: xp.concatenate(pieces), *groups),)
    least_by_group = (
        xp.least_by(xp.where(sides.sizes > 0, sides.limits, np.inf), parts, ceiling.size)
        for sides, parts in groups
    )
    least_limit = functools.reduce(xp.minimum, least_by_group)  # 0 in a part with a demand

    def one_pass(turn: Scalar, size: Vector) -> Vector:
        def counted(sides: _Sides, parts: Indices) -> Vector:
            is_near = sides.is_modest | (sides.limits <= far_ratio(size) * _of_part(size, parts))
            return xp.where(select(turn == 0, sides.limits == 0, is_near), sides.sizes, 0)

        return _positive_mean(size, *((counted(sides, parts), parts) for sides, parts in groups))

    start = least_limit if xp.never(least_limit > 0) else xp.minimum(least_limit, ceiling)
    size = repeat(1 + _WIDENING_PASSES, one_pass, xp.where(start < np.inf, start, 0))
    return _TypicalSize(size, has_demand=least_limit == 0)


def _with_defaults(primal: Vector, dual: Vector, has_demand: Mask) -> tuple[Vector, Vector]:
    """Round both sizes to powers of two, and fill in those that the data leave open.

    `has_demand` says whether any of a part's right-hand sides or costs is a demand. A part with no
    right-hand side, no cost or no demand has an optimum of 0, if any.

    Such a part adds nothing to the objective, but its errors count in the gap by its unit of cost.
    A large unit would therefore make the solve need more digits. So that unit is lowered to the
    least of the other parts', and to at most 1. The primal size takes that change, unless only the
    dual one was open.
    """
    is_known = (primal > 0) & (dual > 0) & has_demand
    has_side, has_cost = primal > 0, dual > 0
    primal, dual = power_of_two(primal), power_of_two(dual)
    least_unit = xp.minimum(xp.lowest(xp.where(is_known, primal * dual, 1)), 1)
    shrink = xp.where(is_known, 1, xp.minimum(least_unit / (primal * dual), 1))
    shrinks_dual = has_side & ~has_cost
    return primal * xp.where(shrinks_dual, 1, shrink), dual * xp.where(shrinks_dual, shrink, 1)


def _far_factors(program: Program, limits: Vector, size: Vector) -> Vector:
    """Return limit/size as a power of two for each far limit, and 1 for every other entry."""
    if xp.never(limits):
        return 1.0
    return xp.where(limits > far_ratio(program.c) * size, power_of_two(limits / size), 1)


def _of_part(values: Vector, parts: Indices) -> Vector:
    """Give each entry the value of its part."""
    if not xp.traced(values, parts):
        return values[parts]
    return xp.broadcast_to(values, parts.shape) if values.size == 1 else xp.take(values, parts)


def _positive_mean(otherwise: Vector, *groups: tuple[Vector, Indices]) -> Vector:
    """Return the mean of each part's positive sizes, or `otherwise` for a part that has none.

    A group is some sizes, and the part of each.
    """
    part_count = otherwise.size
    number, total = 0, 0
    for sizes, parts in groups:
        is_positive = (sizes > 0).astype(sizes.dtype)
        if xp.traced(sizes, parts):  # one scatter serves both sums
            sums = xp.sum_by(xp.stack([is_positive, sizes]).T, parts, part_count).T
        else:
            sums = xp.sum_by(is_positive, parts, part_count), xp.sum_by(sizes, parts, part_count)
        number = number + sums[0]
        total = total + sums[1]
    return xp.where(number > 0, total / xp.maximum(number, 1), otherwise)
