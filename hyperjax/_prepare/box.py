"""Read the bounds that a linear program's rows put on single variables."""

import numpy as np

from hyperjax._arrays import xp
from hyperjax._arrays.trees import Vector
from hyperjax._linalg.operators import column_minima, support
from hyperjax._prepare.program import Program


def _upper_bounds(program: Program, sign: int) -> Vector:
    """Return the tightest upper bound on each entry of sign·x, or ∞ where there is none."""
    G, ones = program.G, xp.full_like(program.c, 1)
    coefficients = sign * (G @ ones)  # a row with one entry sums to that entry
    is_bound = (support(G) @ ones == 1) & (coefficients > 0)
    return column_minima(G, xp.where(is_bound, program.h / coefficients, np.inf))


def box_of(program: Program) -> tuple[Vector, Vector]:
    """Return the lower and upper bounds on x that the rows of G with one entry give.

    The program's cone must be an orthant, so that each row is an inequality by itself.
    """
    return -_upper_bounds(program, -1), _upper_bounds(program, 1)
