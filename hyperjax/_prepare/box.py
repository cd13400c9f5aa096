"""The bounds that a linear program's rows put on single variables."""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Array
from hyperjax._linalg.operators import column_minima, support
from hyperjax._prepare.program import Program


def _upper_bounds(program: Program, sign: int) -> Array:
    """On sign·x, from the rows that have one entry."""
    G, ones = program.G, xp.full_like(program.c, 1)
    entry = sign * (G @ ones)
    single = (support(G) @ ones == 1) & (entry > 0)
    return column_minima(G, xp.where(single, program.h / entry, np.inf))


def box_of(program: Program) -> tuple[Array, Array]:
    """Every row of the program's cone must be an inequality of its own."""
    return -_upper_bounds(program, -1), _upper_bounds(program, 1)
