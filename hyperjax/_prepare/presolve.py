"""Switch off idle rows, and choose units. Concrete data stays in NumPy, and compiles nothing."""

from dataclasses import replace

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer, ones_like
from hyperjax._cones.interface.stacked import separable_rows
from hyperjax._linalg.operators import entrywise, rescale, stored, support
from hyperjax._platform.loops import while_anyone
from hyperjax._prepare.equilibration import equilibrate
from hyperjax._prepare.program import Program, Units, Vectors
from hyperjax._prepare.sizes import choose_units, power_of_two


def _switch_off(program: Program, live: Array) -> Program:
    """Replace the rows that are not `live` by 0 ≤ 1. Shapes stay, so this works on traced data."""
    if xp.never(~live):
        return program
    G = rescale(program.G, live.astype(program.c.dtype), ones_like(program.c))
    return replace(program, G=G, h=xp.where(live, program.h, 1))


def _fixed_variables(program: Program) -> tuple[Array, Array]:
    """0 for each variable that the equalities fix, and 1 for the others; and the fixed values.

    A variable is fixed by an equality in which it is the only one not yet fixed.
    """
    A, in_A, dtype = program.A, support(program.A), program.c.dtype

    def fix(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        loose, x, single = carry
        weight = entrywise(xp.square, A).T @ single.astype(dtype)
        found = (loose > 0) & (weight > 0)
        value = A.T @ xp.where(single, program.b - A @ x, 0) / xp.where(found, weight, 1)
        loose = xp.where(found, 0, loose)
        return loose, xp.where(found, value, x), (in_A @ loose == 1) & xp.some(found)

    loose = ones_like(program.c)
    start = (loose, 0 * loose, in_A @ loose == 1)
    if xp.never(start[2]):
        return start[:2]
    start = xp.staged(start) if xp.traced(program.b) else start
    return while_anyone(lambda carry: xp.some(carry[2]), fix, start)[:2]


def _live_rows(program: Program) -> Array:
    """False for an inequality that cannot bind: h = ∞, or it holds and its variables are fixed.

    Such a row would otherwise leave the problem without an interior.
    """
    separable = separable_rows(program.cone)
    if not separable.any():
        return ~separable
    loose, x = _fixed_variables(program)
    settled = xp.all_of(support(program.G) @ loose == 0, program.slack(x) >= 0)
    return ~(separable & (settled | (program.h == np.inf)))


@np.errstate(all="ignore")
def presolve(program: Program) -> tuple[Program, Units]:
    """For a distance, all of x and s have the size of h as their unit, which keeps lengths."""
    if program.is_distance:
        count = xp.maximum((program.h != 0).sum(), 1).astype(program.h.dtype)
        unit = power_of_two(abs(program.h).sum() / count)
        x, s = (xp.full_like(v, unit) for v in (program.c, program.h))
        objectives, live = Vectors(x**2, program.b, s**2), np.ones(s.size, bool)
        units = Units(x, program.b, s, unit**2, objectives, _even(objectives), live)
        return replace(program, h=program.h / unit), units
    live = _live_rows(program)
    reduced = _switch_off(program, live)
    # Known matrices are equilibrated by NumPy, even if only the trace can tell which rows are idle.
    is_known = not has_tracer((program.A, program.G, program.P))
    scales = equilibrate(program if is_known and xp.traced(live) else reduced)
    units = choose_units(reduced, live, *map(power_of_two, scales))
    return in_units(program, units), units


def _even(like: Vectors) -> Vectors:
    return Vectors(*map(ones_like, like))


def in_units(program: Program, units: Units) -> Program:
    """The scaled program. It is linear in the data."""
    program, costs = _switch_off(program, units.live_rows), units.x / units.objectives.x
    return Program(
        c=program.c * costs,
        A=rescale(program.A, 1 / units.equality, units.x),
        b=program.b / units.equality,
        G=rescale(program.G, 1 / units.s, units.x),
        h=xp.where(units.live_rows, program.h / units.s, 1),
        offset=program.offset / units.objective,
        cone=program.cone,
        P=None if program.P is None else rescale(program.P, costs, units.x),
        is_distance=program.is_distance,
    )


def epigraph_in_units(lifted: Program, units: Units) -> tuple[Program, Units]:
    """The same for a program with one more variable t, and the rows (t, 1, F x) at its end.

    Their units map that cone to itself. t joins all parts, so it stands for the scaled P.
    """
    unit, rows = units.objective, lifted.h.size - units.s.size
    own = unit ** np.array([1, 0] + [0.5] * (rows - 2), units.x.dtype)
    x, s = xp.append(units.x, unit), xp.concatenate([units.s, own])
    live = xp.append(units.live_rows, np.ones(rows, bool))
    of_x = xp.append(units.objectives.x, unit)
    objectives = Vectors(
        of_x, units.objectives.y, xp.concatenate([units.objectives.z, 0 * own + unit])
    )
    units = Units(x, units.equality, s, unit, objectives, _even(objectives), live)
    scaled, of_F = in_units(lifted, units), (np.arange(s.size) >= s.size - rows).astype(x.dtype)
    extra = stored(rescale(scaled.G, of_F, xp.sqrt(unit / of_x) - 1))
    return replace(scaled, G=entrywise(lambda values: values + extra, scaled.G)), units
