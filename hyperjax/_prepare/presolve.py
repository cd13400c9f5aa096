"""Switch off the inequalities that cannot bind, and scale the program.

No array changes its shape, so this also runs in a trace. A row that cannot bind is *idle*, and is
replaced by 0 ≤ 1. The others are *live*. Concrete data stays in NumPy, and compiles nothing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Mask, Vector, has_tracer, ones_like
from hyperjax._cones.interface.stacked import separable_rows
from hyperjax._linalg.operators import entrywise, rescale, stored, support
from hyperjax._platform.loops import while_anyone
from hyperjax._prepare.equilibration import equilibrate
from hyperjax._prepare.program import Program, Units, Vectors
from hyperjax._prepare.sizes import choose_units, power_of_two


@np.errstate(all="ignore")
def presolve(program: Program) -> tuple[Program, Units]:
    """Return the scaled program, and the units that turn its quantities back into the user's."""
    if program.is_distance:
        return _presolve_distance(program)
    live = _live_rows(program)
    without_idle_rows = _switch_off(program, live)
    # Known matrices are equilibrated by NumPy, even if only the trace can tell which rows are idle.
    has_known_matrices = not has_tracer((program.A, program.G, program.P))
    scales = equilibrate(program if has_known_matrices and xp.traced(live) else without_idle_rows)
    units = choose_units(without_idle_rows, live, *map(power_of_two, scales))
    return in_units(program, units), units


def _presolve_distance(program: Program) -> tuple[Program, Units]:
    """Scale a projection. All of x and s share one unit, the size of h, which keeps lengths."""
    nonzero_count = xp.maximum((program.h != 0).sum(), 1).astype(program.h.dtype)
    unit = power_of_two(abs(program.h).sum() / nonzero_count)
    x = xp.full_like(program.c, unit)
    s = xp.full_like(program.h, unit)
    empty = program.b  # a projection has no equalities
    objectives = Vectors(x**2, empty, s**2)
    units = Units(
        x=x,
        equality=empty,
        s=s,
        objective=unit**2,
        objectives=objectives,
        weights=_equal_weights(objectives),
        live_rows=np.ones(s.size, bool),
    )
    return replace(program, h=program.h / unit), units


def _equal_weights(like: Vectors) -> Vectors:
    return Vectors(*map(ones_like, like))


def _switch_off(program: Program, live: Mask) -> Program:
    """Replace the rows that are not `live` by 0 ≤ 1."""
    if xp.never(~live):
        return program
    G = rescale(program.G, live.astype(program.c.dtype), ones_like(program.c))
    return replace(program, G=G, h=xp.where(live, program.h, 1))


def _live_rows(program: Program) -> Mask:
    """Mark each row of the cone as live, unless it is an inequality that cannot bind.

    That is one with h = ∞, or one that holds and has only fixed variables. The latter could
    otherwise leave the problem without an interior.
    """
    is_inequality = separable_rows(program.cone)
    if not is_inequality.any():
        return ~is_inequality
    unfixed, x = _fixed_variables(program)
    always_holds = xp.all_of(support(program.G) @ unfixed == 0, program.slack(x) >= 0)
    return ~(is_inequality & (always_holds | (program.h == np.inf)))


class _Fixing(NamedTuple):
    unfixed: Vector  # 0 for a variable that is fixed, and 1 for any other
    x: Vector  # the fixed values, and 0 elsewhere
    fixes_one: Mask  # the equalities that have exactly one variable left unfixed


def _fixed_variables(program: Program) -> tuple[Vector, Vector]:
    """Find the variables that the equalities fix one by one, as `_Fixing.unfixed` and `_Fixing.x`.

    An equality fixes a variable if that is its only one not yet fixed, which may then let
    others do the same. If several fix one variable at once, it takes their least-squares value.
    """
    A, dtype = program.A, program.c.dtype
    pattern = support(A)

    def fix_more(state: _Fixing) -> _Fixing:
        squares = entrywise(xp.square, A).T @ state.fixes_one.astype(dtype)
        is_newly_fixed = (state.unfixed > 0) & (squares > 0)
        residual = xp.where(state.fixes_one, program.b - A @ state.x, 0)
        values = A.T @ residual / xp.where(is_newly_fixed, squares, 1)
        unfixed = xp.where(is_newly_fixed, 0, state.unfixed)
        return _Fixing(
            unfixed=unfixed,
            x=xp.where(is_newly_fixed, values, state.x),
            # A turn that fixed nothing ends the loop.
            fixes_one=(pattern @ unfixed == 1) & xp.some(is_newly_fixed),
        )

    ones = ones_like(program.c)
    state = _Fixing(unfixed=ones, x=0 * ones, fixes_one=pattern @ ones == 1)
    if not xp.never(state.fixes_one):
        state = xp.staged(state) if xp.traced(program.b) else state
        state = while_anyone(lambda state: xp.some(state.fixes_one), fix_more, state)
    return state.unfixed, state.x


def in_units(program: Program, units: Units) -> Program:
    """Return the scaled program. For fixed units it is linear in the data, as derivatives need."""
    program = _switch_off(program, units.live_rows)
    cost_scales = units.x / units.objectives.x
    return Program(
        c=program.c * cost_scales,
        A=rescale(program.A, 1 / units.equality, units.x),
        b=program.b / units.equality,
        G=rescale(program.G, 1 / units.s, units.x),
        h=xp.where(units.live_rows, program.h / units.s, 1),
        offset=program.offset / units.objective,
        cone=program.cone,
        P=None if program.P is None else rescale(program.P, cost_scales, units.x),
        is_distance=program.is_distance,
    )


def epigraph_in_units(epigraph: Program, units: Units) -> tuple[Program, Units]:
    """Scale a program's epigraph, given the program's units, and return the epigraph's too.

    The epigraph has one more variable t, and ends with the block (t, 1, F x), where FᵀF = P. That
    block gets the units (u, 1, √u, …, √u) for the objective's unit u, which map its cone to itself.

    Independent parts of the program may have other units of cost than u, but t joins them all. So
    F's columns are rescaled, to make t stand for the scaled program's ½ xᵀPx.
    """
    unit = units.objective
    block_dim = epigraph.h.size - units.s.size
    block_units = unit ** np.array([1, 0] + [0.5] * (block_dim - 2), units.x.dtype)
    objectives = Vectors(
        x=xp.append(units.objectives.x, unit),
        y=units.objectives.y,
        z=xp.concatenate([units.objectives.z, 0 * block_units + unit]),
    )
    units = Units(
        x=xp.append(units.x, unit),
        equality=units.equality,
        s=xp.concatenate([units.s, block_units]),
        objective=unit,
        objectives=objectives,
        weights=_equal_weights(objectives),
        live_rows=xp.append(units.live_rows, np.ones(block_dim, bool)),
    )
    scaled = in_units(epigraph, units)

    # Multiply the block's columns by √(u / their unit of cost), and leave G's other rows alone.
    row_count = units.s.size
    in_block = (np.arange(row_count) >= row_count - block_dim).astype(units.x.dtype)
    change = stored(rescale(scaled.G, in_block, xp.sqrt(unit / objectives.x) - 1))
    return replace(scaled, G=entrywise(lambda values: values + change, scaled.G)), units
