"""The bounds that a linear program's rows put on single variables, and what they show of it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from hyperjax._backend.arrays import Array
from hyperjax._backend.operators import Operator, column_minima, entrywise, support
from hyperjax._prepare.program import Program


class Box(NamedTuple):
    lower: Array
    upper: Array
    flat: Array  # whether some row holds only on the box's boundary, so that there is no interior


def _upper_bounds(matrix: Operator, side: Array, sign: int) -> Array:
    """On sign·x, from those rows of matrix·x ≤ side that have one entry."""
    ones = jnp.ones(matrix.shape[1], side.dtype)
    entry = sign * (matrix @ ones)
    single = (support(matrix) @ ones == 1) & (entry > 0)
    return column_minima(matrix, jnp.where(single, side / entry, jnp.inf))


def _forced(matrix: Operator, side: Array, lower: Array, upper: Array) -> Array:
    """The rows in which no x of the box has matrix·x < side."""
    least, unbounded = jnp.zeros_like(side), jnp.zeros_like(side)
    for part, ends in ((jnp.maximum, lower), (jnp.minimum, upper)):
        own, finite = entrywise(functools.partial(part, 0), matrix), jnp.isfinite(ends)
        least += own @ jnp.where(finite, ends, 0)
        unbounded += jnp.abs(own @ (~finite).astype(side.dtype))
    return (unbounded == 0) & (least >= side)


def box_of(program: Program) -> Box:
    """Every row of the program's cone must be an inequality of its own."""
    A, b, G, h = program.A, program.b, program.G, program.h
    lower, upper = -_upper_bounds(G, h, -1), _upper_bounds(G, h, 1)
    ones, in_A = jnp.ones_like(lower), support(A)
    value = column_minima(A, jnp.where(in_A @ ones == 1, b / (A @ ones), jnp.inf))
    fixed = jnp.isfinite(value)
    lower, upper = jnp.where(fixed, value, lower), jnp.where(fixed, value, upper)
    tight = _forced(A, b, lower, upper) | _forced(A, -b, -upper, -lower)
    flat = (tight & (in_A @ jnp.where(fixed, 0, ones) > 0)).any()
    return Box(lower, upper, flat | _forced(G, h, lower, upper).any())
