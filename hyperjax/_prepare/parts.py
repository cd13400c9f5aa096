"""The parts of a program that no row, block or entry of P joins."""

import numpy as np

from hyperjax._backend import xp
from hyperjax._backend.arrays import Array
from hyperjax._backend.loops import while_loop
from hyperjax._backend.operators import Diagonal, column_minima
from hyperjax._prepare.program import Program, Vectors


def label_parts(program: Program, wanted: Array) -> tuple[Vectors, int]:
    """Each part is named by its first variable, and that of the rows without one by n.

    Unless `wanted`, all is one part. Also how many names there may be.
    """
    n, (first, *others) = program.c.size, program.cone.stacks
    one_block = not others and first.count == 1 and not first.block.separable
    if (one_block and isinstance(program.G, Diagonal)) or not (xp.traced(wanted) or wanted):
        return Vectors(
            *(xp.zeros_like(v, dtype=np.int32) for v in (program.c, program.b, program.h))
        ), 1

    def of_rows(labels: Array) -> tuple[Array, Array]:
        of_G = program.cone.by_block(column_minima(program.G.T, labels), "min")
        return column_minima(program.A.T, labels), of_G

    def join(carry: tuple[Vectors, Array]) -> tuple[Vectors, Array]:
        """A variable hands its neighbours' least label to the one that it is named by."""
        old = carry[0].x
        y, z = of_rows(old)
        least = xp.minimum(column_minima(program.A, y), column_minima(program.G, z))
        least = least if program.P is None else xp.minimum(least, column_minima(program.P, old))
        new = xp.minimum(old, xp.minimum(least, xp.least_by(least, old.astype(np.int32), n)))
        new = xp.take(new, new.astype(np.int32))
        return Vectors(new, y, z), (new != old).any()

    start = Vectors(
        xp.arange(n, program.c).astype(program.c.dtype) * wanted,
        xp.zeros_like(program.b),
        xp.zeros_like(program.h),
    )
    labels = while_loop(lambda carry: carry[1], join, (start, wanted))[0]
    return Vectors(*(xp.minimum(part, n).astype(np.int32) for part in labels)), n + 1
