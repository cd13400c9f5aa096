"""Split a program into its independent *parts*.

Two variables are in one part if an equality, a block of the cone or an entry of P joins them,
directly or through others. So the parts are the connected components of that graph, and each is a
problem by itself. `sizes.py` gives each one its own units.
"""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Flag, has_tracer
from hyperjax._linalg.operators import Diagonal, column_minima
from hyperjax._platform.loops import while_anyone
from hyperjax._prepare.program import Program, Vectors


def label_parts(program: Program, wanted: Flag) -> tuple[Vectors, int]:
    """Return the part of each variable, equality and row of the cone, and a bound on the labels.

    Unless `wanted`, every variable has the label 0. NumPy labels known matrices, even in a trace,
    and its labels are consecutive. With traced matrices there may be up to n + 1, with gaps.
    """
    first_stack, *other_stacks = program.cone.stacks
    is_one_block = not other_stacks and first_stack.count == 1 and not first_stack.block.separable
    one_part = Vectors(*(np.zeros(v.size, np.int32) for v in (program.c, program.b, program.h)))
    if xp.never(wanted) or (is_one_block and isinstance(program.G, Diagonal)):
        return one_part, 1
    if has_tracer((program.A, program.G, program.P)):
        return _first_variables(program, wanted), program.c.size + 1
    labels = _first_variables(program, np.True_)
    distinct = np.unique(np.concatenate(labels))
    if distinct.size == 1:
        return one_part, 1
    renumbered = (np.searchsorted(distinct, vector).astype(np.int32) * wanted for vector in labels)
    return Vectors(*renumbered), distinct.size


def _first_variables(program: Program, wanted: Flag) -> Vectors:
    """Label each variable and row by the first variable of its part, or by 0 unless `wanted`.

    A row with no variable gets n. Each variable starts with its index, and the least labels spread
    along the graph until none changes. Labels are floats meanwhile, so that ∞ can stand for none.
    """
    n, dtype = program.c.size, program.c.dtype

    def spread(carry: tuple[Vectors, Flag]) -> tuple[Vectors, Flag]:
        labels, _ = carry
        old = labels.x
        # Each equality and block takes its variables' least label, and hands it back to them all.
        # `column_minima(M, v)` is, for each column, the least v among its nonzero entries' rows.
        y = column_minima(program.A.T, old)
        z = program.cone.by_block(column_minima(program.G.T, old), "min")
        of_neighbours = xp.minimum(column_minima(program.A, y), column_minima(program.G, z))
        if program.P is not None:
            of_neighbours = xp.minimum(of_neighbours, column_minima(program.P, old))
        # Two shortcuts spare a long chain one turn for each link. A variable also hands that label
        # to the variable that its old label names. Then it takes the label of its label.
        handed_over = xp.least_by(of_neighbours, old.astype(np.int32), n)
        new = xp.minimum(old, xp.minimum(of_neighbours, handed_over))
        new = xp.take(new, new.astype(np.int32))
        return Vectors(new, y, z), xp.some(new != old)

    def has_changed(carry: tuple[Vectors, Flag]) -> Flag:
        _, changed = carry
        return changed

    start = Vectors(
        x=np.arange(n, dtype=dtype) * wanted,
        y=np.zeros(program.b.size, dtype),
        z=np.zeros(program.h.size, dtype),
    )
    if has_tracer((program.A, program.G, program.P)):
        start = xp.staged(start)
    labels, _ = while_anyone(has_changed, spread, (start, wanted))
    return Vectors(*(xp.minimum(vector, n).astype(np.int32) for vector in labels))
