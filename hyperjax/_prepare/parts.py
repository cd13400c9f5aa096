"""The parts of a program that no row, block or entry of P joins."""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array, has_tracer
from hyperjax._linalg.operators import Diagonal, column_minima
from hyperjax._platform.loops import while_anyone
from hyperjax._prepare.program import Program, Vectors


def label_parts(program: Program, wanted: Array) -> tuple[Vectors, int]:
    """The number of the part of each variable and row, and how many numbers there may be.

    Unless `wanted`, all is one part. NumPy labels known matrices, even in a trace.
    """
    first, *others = program.cone.stacks
    one_block = not others and first.count == 1 and not first.block.separable
    whole = Vectors(*(np.zeros(v.size, np.int32) for v in (program.c, program.b, program.h))), 1
    if xp.never(wanted) or (one_block and isinstance(program.G, Diagonal)):
        return whole
    if has_tracer((program.A, program.G, program.P)):
        return _first_variables(program, wanted), program.c.size + 1
    labels = _first_variables(program, np.True_)
    names = np.unique(np.concatenate(labels))
    if names.size == 1:
        return whole
    numbers = (np.searchsorted(names, own).astype(np.int32) * wanted for own in labels)
    return Vectors(*numbers), names.size


def _first_variables(program: Program, wanted: Array) -> Vectors:
    """That of each part, or n for the rows without a variable. Unless `wanted` it is 0."""
    n, dtype = program.c.size, program.c.dtype

    def join(carry: tuple[Vectors, Array]) -> tuple[Vectors, Array]:
        """A variable hands its neighbours' least label to the one that it is named by."""
        old = carry[0].x
        y = column_minima(program.A.T, old)
        z = program.cone.by_block(column_minima(program.G.T, old), "min")
        least = xp.minimum(column_minima(program.A, y), column_minima(program.G, z))
        least = least if program.P is None else xp.minimum(least, column_minima(program.P, old))
        new = xp.minimum(old, xp.minimum(least, xp.least_by(least, old.astype(np.int32), n)))
        new = xp.take(new, new.astype(np.int32))
        return Vectors(new, y, z), xp.some(new != old)

    rows = (np.zeros(side.size, dtype) for side in (program.b, program.h))
    start = Vectors(np.arange(n, dtype=dtype) * wanted, *rows)
    if has_tracer((program.A, program.G, program.P)):
        start = xp.staged(start)
    labels = while_anyone(lambda carry: carry[1], join, (start, wanted))[0]
    return Vectors(*(xp.minimum(part, n).astype(np.int32) for part in labels))
